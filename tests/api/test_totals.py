"""Counts and amounts add up, or say why not. The truth is that of a simulation."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.linear_model import Ridge

import dask_whiten as dw
from benchmarks.amounts import places, total_of

pytestmark = pytest.mark.usefixtures("one_thread")
N = 700
QUICK = {"kernel": dw.Exponential(), "n_neighbors": 15}


@pytest.fixture
def drawn():
    """A generator, rows with a feature ``a``, and a field."""
    random = np.random.default_rng(0)
    return random, *places(random, 2 * N)


def fitted(family, rows, y, **options):
    """To the first half. Any warning is an error, unless a test expects it."""
    model = dw.SpatialRegressor(family=family, **{"features": ["a"], **QUICK, **options})
    return model.fit(rows[:N], y[:N])


def quietly(*given, **options):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return fitted(*given, **options)


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (10, 20, 30))]
)
@pytest.mark.slow
def test_a_drawn_total_is_right_or_a_warning_says_why(first):
    found = [total_of(seed, 1_500) for seed in range(first, first + 10)]
    off = [(drawn, ratio, said) for drawn, ratio, said in found if abs(ratio - 1) > 0.15]
    assert len(off) <= 1, off
    assert all(any("total" in message for message in said) for *_, said in off), off


def test_traces_and_a_limit_of_detection_are_censored(drawn):
    random, rows, field = drawn
    rain = 5 * (field + 0.3 * random.normal(size=2 * N)).clip(0) ** 2
    exact = quietly("positive", rows, rain).predict(rows[N:])
    assert exact.sum() == pytest.approx(rain[N:].sum(), rel=0.1)
    traces = np.where(rain > 0, rain, 1e-10 * random.random(2 * N))
    assert_allclose(quietly("positive", rows, traces).predict(rows[N:]), exact, atol=1e-6)
    model = quietly("positive", rows, rain.clip(0.01))
    assert model.predict(rows[N:]).sum() == pytest.approx(exact.sum(), rel=0.03)
    assert model.predict_interval(rows[N:])[0].min() == 0.01


@pytest.mark.slow
def test_amounts_follow_their_units_and_exposure(drawn):
    random, rows, field = drawn
    rows["area"] = random.uniform(1, 5, 2 * N)
    y = random.gamma(4, rows["area"] * np.exp(0.5 * field) / 4)
    model = quietly("positive", rows, y, exposure="area", kernel=None)
    mean, std = model.predict(rows[N:], return_std=True)
    assert_array_equal(model.predict(rows[N:]), mean)
    assert mean.sum() == pytest.approx((rows["area"] * np.exp(0.5 * field))[N:].sum(), rel=0.05)
    doubled = model.predict(rows[N:].assign(area=2 * rows["area"]), return_std=True)
    assert_allclose(doubled, [2 * mean, 2 * std])
    rows["area"] *= 1e4
    other = quietly("positive", rows, 1e-9 * y, exposure="area", kernel=None)
    assert_allclose(other.predict(rows[N:]), 1e-9 * mean, rtol=1e-3)


@pytest.mark.slow
def test_extra_zeros_do_not_widen_std(drawn):
    random, rows, field = drawn
    y = random.poisson(np.exp(2.5 + 0.5 * field)) * (random.random(2 * N) > 0.5)
    model = quietly("count", rows, y)
    mean, std = model.predict(rows[N:], return_std=True)
    assert np.mean(std**2) ** 0.5 == pytest.approx(np.std(y[N:] - mean), rel=0.1)
    assert (model.sample(rows[N:], 8) == 0).mean() == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize(
    ("family", "learner"), [("count", None), ("count", Ridge()), ("positive", None)]
)
@pytest.mark.slow
def test_a_mistyped_value_is_named_and_set_aside(drawn, family, learner):
    (random, rows, field), options = drawn, {"estimator": learner, "method": "context"}
    y = random.poisson(np.exp(1.5 + 0.5 * field)) * 1.0
    clean = fitted(family, rows, y, **options).predict(rows[N:])
    y[17] = 40_404
    with pytest.warns(UserWarning, match=r"out of line in 1 row: row 17 \(40404\)"):
        found = fitted(family, rows, y, **options).predict(rows[N:])
    assert abs(found / clean - 1).mean() < 0.03


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A few rows hold", "ignore:family=")
def test_several_huge_counts_are_refused_until_they_are_said_to_be_real(drawn):
    random, rows, field = drawn
    y = random.poisson(np.exp(0.5 * field)) * 1.0
    y[5:N:120] = [310, 480, 355, 420, 390, 445]
    model = dw.SpatialRegressor(family="count", features=["a"], **QUICK)
    with pytest.raises(ValueError, match=r"in 6 rows.* hold 7\d% of its total.*na_values=\[\]"):
        model.fit(rows[:N], y[:N])
    mean, std = model.fit(rows[:N], y[:N], na_values=[]).predict(rows[N:], return_std=True)
    assert mean.mean() == pytest.approx(y[:N].mean(), rel=0.05)
    assert std.mean() == pytest.approx(y[:N].std(), rel=0.05)
    assert model.sample(rows[N:], 64, random_state=0).mean() == pytest.approx(mean.mean(), rel=0.15)
    whole = model.predict_average(rows[N:])
    assert whole["mean"].item() == pytest.approx(mean.mean())
    assert whole["std"].item() == pytest.approx(y[:N].std() / N**0.5, rel=0.1)
    assert model.predict_interval(rows[N:])[1].max() < 20


@pytest.mark.slow
def test_held_out_rows_show_what_does_not_fit(drawn):
    random, rows, field = drawn
    counts = random.binomial(12, expit(0.2 * field))  # they vary half as much as Poisson ones
    with pytest.warns(UserWarning, match=r"errors are 0\.[67]\d times as large as std implies"):
        fitted("count", rows, counts)
    rain, kernel = (field + 0.2).clip(0) ** 2, dw.Exponential(0.01, 0.01, variance=0.05)
    with pytest.warns(UserWarning, match=r"\d+% of the targets are zeros, where the model has"):
        fitted("positive", rows, rain, kernel=kernel)


def test_zeros_that_come_of_a_small_exposure_are_warned_of(drawn):
    random, rows, field = drawn
    rows["area"] = np.exp(1.5 * random.normal(size=2 * N))
    y = random.gamma(random.poisson(rows["area"] * np.exp(0.7 * field)))
    with pytest.warns(UserWarning, match=r"errors at large exposures are 0\.[67]"):
        fitted("positive", rows, y, exposure="area")


@pytest.mark.slow
def test_a_sample_that_lacks_its_rare_large_values_is_called_unsure():
    _, ratio, said = total_of(112, 1_500)  # whose training rows add up to 0.73 of their means
    assert abs(ratio - 1) < 0.15 or "A few rows hold much of the total" in said[0]


def test_a_total_that_rests_on_a_few_rows_is_called_unsure(drawn):
    random, rows, field = drawn
    with pytest.warns(UserWarning, match="A few rows hold much of the total"):
        fitted("positive", rows, np.exp(field + 2 * random.normal(size=2 * N)))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", [pytest.param("count", marks=pytest.mark.slow), "positive"])
@pytest.mark.slow
def test_the_same_bits_from_workers_and_a_store(drawn, family, client, tmp_path):
    random, rows, field = drawn
    rows["area"] = random.uniform(1, 3, 2 * N)
    rows["y"] = random.poisson(rows["area"] * np.exp(1 + 0.5 * field))
    model = dw.SpatialRegressor(family=family, exposure="area", n_neighbors=10, tile_size=200)
    with dask.config.set(scheduler=client):
        model.fit(dd.from_pandas(rows[:400], npartitions=3), "y").save(tmp_path / "model.zarr")
    with dask.config.set(scheduler="synchronous"):
        models = model.fit(rows[:400], "y"), dw.load(tmp_path / "model.zarr")
        assert_array_equal(*(own.predict(rows[N:], return_std=True) for own in models))
        assert_array_equal(*(own.predict_interval(rows[N:]) for own in models))


def test_successes_are_the_trials_written_out(drawn):
    random, rows, field = drawn
    rows["tested"] = random.integers(1, 9, 2 * N)
    ill = random.binomial(rows["tested"], expit(field + 0.5 * rows["a"] - 1))
    kernel = dw.Exponential(0.15, 1e-4, variance=1.0)
    model = quietly("binomial", rows, ill, exposure="tested", kernel=kernel)
    each = rows[:N].loc[rows.index[:N].repeat(rows["tested"][:N])]
    is_ill = each.groupby(level=0).cumcount() < ill[each.index]
    peer = dw.SpatialClassifier(features=["a"], kernel=kernel, n_neighbors=60).fit(each, is_ill)
    share = model.predict(rows[N:]) / rows["tested"][N:]
    assert abs(share - peer.predict_proba(rows[N:])[:, 1]).mean() < 0.025 < share.std() / 5
    lower, upper = model.predict_interval(rows[N:], 0.8)
    assert (upper <= rows["tested"][N:]).all()
    assert ((lower <= ill[N:]) & (ill[N:] <= upper)).mean() > 0.8
