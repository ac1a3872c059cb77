"""The blend of a learner with context follows the held-out evidence, and its maps have no seams."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import dask_whiten as dw
from dask_whiten._learners.abilities import splits_on_columns
from dask_whiten._model.constants import BLUR, CONTEXT_SHARES, STATION_STEP
from dask_whiten._model.fit import steps, tuning
from dask_whiten._model.fit.blur import Blur
from dask_whiten._model.fit.weights import fit_blend

pytestmark = pytest.mark.usefixtures("one_thread")
NAMES = ("kernel", "baseline", "context")
PRIOR = np.array([CONTEXT_SHARES[name] for name in NAMES])
PRIOR /= PRIOR.sum()


def errors_with_poor_baseline(n, ratio):
    """The others share one error, and the baseline adds its own to reach the ``ratio``."""
    shared, added = np.resize([1.0, -1.0], n), np.resize([1.0, 1.0, -1.0, -1.0], n)
    return np.column_stack([shared, shared + np.sqrt(ratio**2 - 1) * added, shared])[..., None]


def weights_of(errors):
    return fit_blend(NAMES, errors, np.ones((len(errors), 1)), np.zeros(1)).weights[0]


def test_a_candidate_with_twice_the_error_loses_its_weight_after_a_few_places():
    errors = errors_with_poor_baseline(8, 2.0)
    assert np.sqrt(np.mean((errors[..., 0] @ weights_of(errors)) ** 2)) < 1.01
    assert np.sqrt(np.mean((errors[..., 0] @ PRIOR) ** 2)) > 1.1


def test_the_prior_stands_where_a_few_places_cannot_tell_the_candidates_apart():
    assert_allclose(weights_of(errors_with_poor_baseline(8, 1.05)), PRIOR, atol=0.02)


def test_many_places_give_the_least_squares_weights():
    errors = np.random.default_rng(0).normal(size=(50_000, 3)) * [1, 2, 0.8]
    best = np.linalg.solve(errors.T @ errors, np.ones(3))
    assert_allclose(weights_of(errors[..., None]), best / best.sum(), atol=0.002)


def test_an_empty_band_follows_the_next_one_unless_that_is_of_known_stations():
    errors, bands = errors_with_poor_baseline(400, 3.0), np.tile([1.0, 0.0], (400, 1))
    assert fit_blend(NAMES, errors, bands, np.array([0.0, 1.0])).weights[1, 1] < 0.01
    apart = fit_blend(NAMES, errors, bands, np.array([-STATION_STEP, 1.0]))
    assert_allclose(apart.weights[1], PRIOR, atol=1e-6)


def weather(n_stations=60, n_days=100):
    """Each day has its own smooth field, so only that day's stations say anything of it."""
    random = np.random.default_rng(0)
    places = random.random((n_stations, 2))
    waves, phases = random.normal(0, 2.5, (n_days, 2, 20)), random.uniform(0, 7, (n_days, 1, 20))
    z = np.cos(places @ waves + phases).sum(axis=2) / 3
    rows = pd.DataFrame(np.tile(places, (n_days, 1)), columns=["x", "y"])
    rows = rows.assign(day=np.arange(n_days).repeat(n_stations), a=random.normal(size=z.size))
    rows["z"] = z.ravel() + 4 * np.sin(rows["day"] / 15) + random.normal(0, 0.1, z.size)
    is_new = np.arange(z.size) % n_stations < 15
    return rows[~is_new], rows[is_new]


@pytest.mark.slow
def test_at_new_stations_it_does_as_well_as_kriging():
    train, new = weather()
    errors = [
        np.std(dw.SpatialRegressor(x, ("x", "y"), time="day").fit(train, "z").predict(new) - new.z)
        for x in (LGBMRegressor(n_estimators=60, verbose=-1, n_jobs=1), None)
    ]
    assert errors[0] < 1.04 * errors[1]


def test_known_stations_get_bands_of_their_own_only_if_there_are_enough():
    train, _ = weather(30, 20)
    random = np.random.default_rng(1)
    drifting = train.assign(x=train["x"] + random.normal(0, 0.01, len(train)))
    drifting.iloc[15, :2] = drifting.iloc[0, :2]  # one place comes twice
    kernel = dw.Exponential(0.3, 0.1, time_range=5)
    for rows, has_own in ((train, True), (drifting, False)):
        model = dw.SpatialRegressor(Ridge(), ("x", "y"), time="day", kernel=kernel).fit(rows, "z")
        assert (model._fitted.blend.gaps < -STATION_STEP / 2).any() == has_own
        assert bool(model._fitted.blend.station_step) == has_own


def scattered(n, slope=np.cos):
    """The effect of a has a ``slope`` that changes with x."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.random((n, 3)), columns=["x", "y", "a"])
    effect = slope(rows["x"]) * (2 * rows["a"] - 1)
    return rows.assign(z=effect + np.sin(5 * rows["y"]) + random.normal(0, 0.3, n))


def test_a_block_that_is_larger_than_a_place_counts_for_less_in_the_blend(monkeypatch):
    weighed, seen = tuning.weighed, []
    monkeypatch.setattr(tuning, "weighed", lambda *given: seen.append(weighed(*given)) or seen[0])
    dw.SpatialRegressor(Ridge(), ("x", "y"), kernel=dw.Exponential(0.2, 0.2)).fit(
        scattered(1500), "z"
    )
    size, counted = seen[0].hidden.size, seen[0].bands.sum(axis=1) / seen[0].weight
    assert_allclose(counted[size == 1], 1)
    assert counted[size == size.max()].max() < 0.2


def boosted(rows, **options):
    learner = LGBMRegressor(n_estimators=60, verbose=-1, n_jobs=1)
    kernel = dw.Exponential(0.3, 0.3)
    return dw.SpatialRegressor(learner, ("x", "y"), kernel=kernel, **options).fit(rows, "z")


def test_between_tracks_trees_take_smaller_steps_along_a_coordinate(monkeypatch):
    rows = scattered(30_000)
    rows["z"] += np.sin(12 * rows["x"]) * np.cos(9 * rows["y"])
    is_track = (rows["x"] + 0.3 * rows["y"]) * 8 % 1 < 0.07
    new = rows[~is_track][:2000]

    def step_and_error():
        model = boosted(rows[is_track])
        table = model.learner_input(new)
        here, beside = map(model.estimator_.predict, (table, table.assign(x=table["x"] + 0.004)))
        return np.sqrt(np.mean((beside - here) ** 2)), np.std(model.predict(new) - new["z"])

    step, error = step_and_error()
    monkeypatch.setattr(steps, "splits_on_columns", lambda _: False)
    exact_step, exact_error = step_and_error()
    assert step < 0.7 * exact_step
    assert error < 1.02 * exact_error


@pytest.mark.parametrize("has_scratch", [False, True])
def test_an_effect_that_turns_at_a_line_gets_exact_coordinates(has_scratch, tmp_path, monkeypatch):
    rows = scattered(1700, lambda x: 3 * np.sign(x - 0.5))
    found = boosted(rows[:1500], scratch=tmp_path if has_scratch else None).predict(rows[1500:])
    monkeypatch.setattr(steps, "splits_on_columns", lambda _: False)
    assert_array_equal(found, boosted(rows[:1500]).predict(rows[1500:]))


def test_a_blur_keeps_the_distribution_and_follows_from_a_rows_position():
    random = np.random.default_rng(0)
    x = np.sort(np.append(random.normal(size=10_000), random.normal(1e4, 5, 10_000)))
    blur = Blur(1, np.quantile(x, np.linspace(0, 1, 257))[None])
    table, position = np.column_stack([x, x]), np.arange(len(x))
    some = table[::7].copy()
    blur.move(table, position)
    blur.move(some, position[::7])
    assert_array_equal(some, table[::7])
    assert_array_equal(table[:, 0], x)
    share = np.searchsorted(x, table[:, 1]) / len(x)
    assert_allclose(np.sort(share), position / len(x), atol=0.01)
    assert BLUR / 2 < np.abs(share - position / len(x)).max() < BLUR + 0.01


def test_only_trees_get_blurred_coordinates_and_not_behind_the_users_own_step():
    assert splits_on_columns(LGBMRegressor())
    assert splits_on_columns(make_pipeline(StandardScaler(), RandomForestRegressor()))
    assert not splits_on_columns(Ridge())
    own = make_pipeline(FunctionTransformer(np.sin), HistGradientBoostingRegressor())
    assert not splits_on_columns(own)
