"""Intervals where the rows say least: at new stations, in gaps, and for second readings."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss

import dask_whiten as dw
from tests.model.fields import is_covered, network, scattered, waves

pytestmark = pytest.mark.usefixtures("one_thread")
XY = ("x", "y")
LATTICE = pd.DataFrame(np.indices((20, 20), float).reshape(2, -1).T, columns=XY)


@pytest.mark.parametrize(
    ("n_known", "params"),
    [
        (30, {}),
        (7, {"features": []}),
        (30, {"kernel": dw.Exponential()}),
        pytest.param(30, {"estimator": Ridge(), "method": "backfit"}, marks=pytest.mark.slow),
        pytest.param(30, {"estimator": Ridge()}, marks=pytest.mark.slow),
    ],
)
def test_intervals_hold_at_new_stations_and_stay_narrow_at_known_ones(n_known, params):
    shares = []
    for seed in range(5):
        known, new = network(n_known, 16, seed)
        is_kept = known["day"] != 8
        model = dw.SpatialRegressor(coords=XY, time="day", **params).fit(known[is_kept], "z")
        shares.append(is_covered(model, new, new["z"]).mean())
        assert np.median(model.predict(known[~is_kept], True)[1]) < 0.3
    assert np.mean(shares) > 0.9


def test_a_classifier_is_no_worse_than_a_guess_at_new_stations():
    ratios = []
    for seed in range(3):
        known, new = network(30, 12, seed)
        edges = np.quantile(known["z"], [0.6, 0.85])
        seen, truth = np.digitize(known.pop("z"), edges), np.digitize(new.pop("z"), edges)
        model = dw.SpatialClassifier(coords=XY, time="day").fit(known, seen)
        guess = np.tile(np.bincount(seen) / len(seen), (len(truth), 1))
        ratios.append(log_loss(truth, model.predict_proba(new)) / log_loss(truth, guess))
    assert np.mean(ratios) < 1.03


def test_draws_at_new_stations_have_about_their_std():
    def readings(n, seed):
        random, places = scattered(n, seed)
        rows = places.merge(pd.DataFrame({"day": np.arange(30.0)}), how="cross")
        z = np.sin(8 * rows["x"]) + np.cos(11 * rows["y"]) + np.sin(rows["day"] / 3)
        return rows, z + 0.3 * random.normal(size=len(rows))

    new = readings(4, 99)[0]
    for seed in range(4):
        model = dw.SpatialRegressor(coords=XY, time="day").fit(*readings(30, seed))
        ratios = model.sample(new, 500).std(axis=1) / model.predict(new, True)[1]
        assert 0.95 < np.median(ratios) < 1.1
        assert ratios.max() < 1.5


def rough(seed):
    covariance = np.exp(-cdist(LATTICE, LATTICE) / 6)
    return np.linalg.cholesky(covariance) @ np.random.default_rng(seed).normal(size=400)


@pytest.mark.parametrize("field", [rough, lambda seed: waves(LATTICE, 4, seed)])
def test_intervals_hold_for_second_readings_and_for_the_surface(field):
    for seed in range(10):
        surface = field(seed)
        first, second = surface + np.random.default_rng(seed + 50).normal(0, 0.2, (2, 400))
        model = dw.SpatialRegressor(coords=XY).fit(LATTICE, first)
        assert is_covered(model, LATTICE, second).mean() > 0.8
        assert is_covered(model, LATTICE, surface, include_noise=False).mean() > 0.8


def test_a_smooth_field_with_no_noise_is_still_interpolated():
    surface = waves(LATTICE, 4)
    prediction, std = dw.SpatialRegressor(coords=XY).fit(LATTICE, surface).predict(LATTICE, True)
    assert np.abs(prediction - surface).max() < 0.005
    assert std.max() < 0.02


def test_a_named_kernel_is_calibrated_in_gaps_if_it_was_estimated():
    cells = pd.DataFrame(np.indices((90, 90), float).reshape(2, -1).T, columns=XY)
    height = waves(cells, 5)
    centres = np.random.default_rng(0).uniform(5, 85, (16, 2))
    in_gap = cdist(cells, centres).min(axis=1) < 6
    known = cells[~in_gap], height[~in_gap]
    estimated = dw.SpatialRegressor(coords=XY, kernel=dw.Exponential()).fit(*known)
    given = dw.SpatialRegressor(coords=XY, kernel=estimated.kernel_).fit(*known)
    np.testing.assert_allclose(estimated.predict(cells[in_gap]), given.predict(cells[in_gap]))
    assert is_covered(estimated, cells[in_gap], height[in_gap]).mean() > 0.85
    assert is_covered(given, cells[in_gap], height[in_gap]).mean() < 0.75  # it is taken at its word
