"""``max_learner_rows``: the learner gets a sample, and every row stays a neighbour."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression, Ridge

import dask_whiten as dw
from dask_whiten._learners import fitting
from tests.fields import waves

pytestmark = pytest.mark.usefixtures("one_thread")
FRAME = waves(1_300)
TRAIN, TEST = FRAME[:1_000].sort_values("lon"), FRAME[1_000:]
OPTIONS = {"kernel": dw.Exponential(0.1, 0.2, variance=4.0), "tile_size": 500, "n_neighbors": 10}


@pytest.fixture
def seen(monkeypatch):
    """The X of every fit."""
    found, fit_to = [], fitting.fit_to

    def watched(model, rows, *others, **options):
        found.append(rows.X)
        fit_to(model, rows, *others, **options)

    monkeypatch.setattr(fitting, "fit_to", watched)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("method", ["context", "whiten", "backfit"])
def test_no_fit_gets_more_and_the_neighbours_all_count(seen, method):
    model = dw.SpatialRegressor(Ridge(), method=method, max_learner_rows=200, **OPTIONS)
    found = model.fit(TRAIN, "z").score(TEST, "z")
    assert max(map(len, seen)) == 200
    alone = model.fit(TRAIN.sample(200, random_state=0), "z").score(TEST, "z")
    every = model.set_params(max_learner_rows=None).fit(TRAIN, "z").score(TEST, "z")
    assert every - found < 0.2 * (every - alone)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["context", "whiten"])
def test_families(seen, method):
    options = {"method": method, "max_learner_rows": 300, **OPTIONS}
    model = dw.SpatialClassifier(LogisticRegression(), **options)
    assert (
        model.fit(TRAIN.assign(z=TRAIN["z"] > 5), "z").score(TEST.drop(columns="z"), TEST["z"] > 5)
        > 0.8
    )
    assert max(map(len, seen)) == 300


def test_the_sample_is_the_head_of_a_random_store_for_any_partitioning(seen):
    w = dw.whiten(TRAIN, target="z", features=["a"], context=True, row_order="random", **OPTIONS)
    expected = w.X[:150].compute()
    for rows in (TRAIN, dd.from_pandas(TRAIN, 5, sort=False)):
        seen.clear()
        model = dw.SpatialRegressor(Ridge(), method="context", max_learner_rows=150, **OPTIONS)
        model.fit(rows, "z")
        assert_allclose(seen[0].sort_values("lon"), expected[np.argsort(expected[:, 1])], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("most", [1_000, 1_040, 2_500])
def test_views_stay_within_it(seen, most):
    dw.SpatialRegressor(Ridge(), method="context", max_learner_rows=most, **OPTIONS).fit(TRAIN, "z")
    assert max(1_000, 0.8 * most) <= len(seen[0]) <= most


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*could not be fitted without")
@pytest.mark.parametrize("method", ["context", "whiten", "backfit"])
def test_tiles_with_no_row_in_the_sample(seen, method):
    options = OPTIONS | {"max_learner_rows": 10, "tile_size": 80, "n_neighbors": 5}
    model = dw.SpatialRegressor(DummyRegressor(), method=method, **options)
    assert np.isfinite(model.fit(TRAIN, "z").predict_interval(TEST)).all()
    assert max(map(len, seen)) == 10


def test_a_class_that_the_sample_lacks():
    model = dw.SpatialClassifier(
        LogisticRegression(), method="backfit", max_learner_rows=20, **OPTIONS
    )
    label = np.where(np.arange(300) == 7, "bog", np.where(FRAME["a"][:300] > 0, "fen", "wood"))
    with pytest.warns(UserWarning, match="sample of 20 rows has none of the class 'bog'"):
        model.fit(FRAME[:300].assign(z=label), "z")
    assert model.estimator_.predict([[3.0], [-3.0]]).tolist() == [1, 2]
    with pytest.raises(ValueError, match="has none of the class True"):
        model.fit(FRAME[:300].assign(z=label == "bog"), "z")


def test_dask_input_past_the_limit_is_sampled_with_a_warning(seen, monkeypatch):
    monkeypatch.setattr(fitting, "MAX_GATHERED_BYTES", 400 * 3 * 8)
    rows, model = (
        dd.from_pandas(TRAIN, 2, sort=False),
        dw.SpatialRegressor(Ridge(), method="whiten", **OPTIONS),
    )
    with pytest.warns(UserWarning, match="sample of 400 of the 1,000.*max_learner_rows"):
        found = model.fit(rows, "z").predict(TEST)
    model.fit(TRAIN, "z")  # a frame that is in memory already has no limit
    assert len(seen[-1]) > 400
    assert_array_equal(model.set_params(max_learner_rows=400).fit(TRAIN, "z").predict(TEST), found)
    model.set_params(max_learner_rows=900).fit(rows, "z")
    assert max(map(len, seen[-6:])) == 900


@pytest.mark.parametrize("most", [0, 9, 0.5, "all"])
def test_it_is_a_count(most):
    with pytest.raises(ValueError, match="max_learner_rows must be a whole number"):
        dw.SpatialRegressor(Ridge(), max_learner_rows=most).fit(TRAIN, "z")
