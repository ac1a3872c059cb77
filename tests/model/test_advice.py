"""What estimation refuses, what it warns of, and what it rightly lets pass."""

import numpy as np
import pytest

import dask_whiten as dw
from dask_whiten._model.kernel import scoring
from tests.fields import field, waves

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
EXPONENTIAL = dw.Exponential()


def estimate(data, kernel=None, **options):
    """A warning must point at its caller's file, so the call is made in this one."""
    return dw.whiten(data, **{"target": "z", "features": ["a"], **options}, kernel=kernel).kernel


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"z": 3.0}, {}, "'z' is constant"),
        ({"noise": 900.0}, {"noise": "noise"}, "noise column 'noise'.*must hold variances"),
        ({"z": lambda f: f["z"] * 1e200}, {}, "Rescale"),
        ({"lon": 1.0, "lat": 2.0}, {}, "single location"),
        ({"t": 5}, {"time": "t"}, "single time"),
        ({}, {"target": None}, "range, nugget needs a target"),
    ],
)
def test_what_cannot_be_estimated_is_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        estimate(field(50).assign(**change), **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"z": np.random.default_rng(0).normal(size=2_000)}, {}, "nearly all nugget"),
        ({"z": lambda f: 2 * f["a"] + 1}, {}, "fits the target exactly"),
    ],
)
def test_a_doubtful_estimate_is_explained(change, options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        estimate(waves(2_000).assign(**change), **options)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_nugget_near_zero_is_positive_and_no_cause_for_a_warning():
    assert 0 < estimate(field(500, nugget=0.0)).nugget < 0.02


def test_a_climb_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setitem(scoring.maximize.__kwdefaults__, "n_iterations", 1)
    with pytest.warns(UserWarning, match="has not converged"):
        estimate(field(300), dw.Matern())


@pytest.mark.parametrize("rows", [[5], [0, 17, 640]])
def test_mistyped_values_are_named_and_do_not_steer_the_kernel(rows):
    frame = field(800)
    clean = estimate(frame.drop(index=rows), EXPONENTIAL)
    frame.loc[rows, "z"] = 300.0
    with pytest.warns(UserWarning, match="; ".join(f"row {row}" for row in rows)):
        found = estimate(frame, EXPONENTIAL, tile_size=300)
    for name in ("range", "nugget", "variance"):
        assert getattr(found, name) == pytest.approx(getattr(clean, name), rel=0.15)


def test_a_large_value_that_a_feature_explains_is_no_outlier():
    frame = field(400).assign(b=np.random.default_rng(1).normal(size=400))
    frame.loc[5, "b"] = 500.0
    plain = estimate(frame, EXPONENTIAL, features=["a", "b"])
    found = estimate(frame.assign(z=frame["z"] + 40 * frame["b"]), EXPONENTIAL, features=["a", "b"])
    assert found.range == pytest.approx(plain.range, rel=1e-3)
