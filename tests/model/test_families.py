"""The arithmetic of each family against plain sums, and whole fits against dense Laplace ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import dask_whiten as dw
from benchmarks import laplace
from benchmarks.families import own_logs
from dask_whiten._model.response.base import Gaussian, HeldOut, Observed
from dask_whiten._model.response.binomial import Binomial
from dask_whiten._model.response.classes import Classes
from dask_whiten._model.response.counts import Counts
from dask_whiten._model.response.positive import Positive
from tests.fields import waves

pytestmark = pytest.mark.usefixtures("one_thread")
Z = np.linspace(-12, 12, 24_001)
WEIGHTS = special.softmax(-(Z**2) / 2)
RANDOM = np.random.default_rng(0)
M, V = RANDOM.normal(0, 1.5, 40), np.geomspace(0.01, 6, 40)
FIELD, EXPOSURE = M[:, None] + np.sqrt(V)[:, None] * Z, RANDOM.uniform(0.5, 20, 40)
COUNTS, RAIN = Counts(1.0, 8.0, 2.5), Positive(2.0, 0.1, 0.4, 1.3)
TRIALS = np.ceil(EXPOSURE).astype(int)
TWO = Classes((0, 1), "i8", np.array([0.5, 0.5]))


def negative_binomial(size, mean):
    return stats.nbinom(size, size / (size + mean))


@pytest.mark.parametrize("name", ["class", "count", "binomial", "positive"])
def test_a_site_moves_its_cavity_as_the_row_does(name):
    random = np.random.default_rng(1)
    if name == "class":
        family, y = TWO, random.integers(2, size=40)
        likelihood = special.expit((2 * y - 1)[:, None] * FIELD)
    elif name == "count":
        family, y = COUNTS, random.poisson(EXPOSURE * np.exp(M + random.normal(size=40)))
        mean = EXPOSURE[:, None] * 8 * np.log1p(np.exp(FIELD) / 8)
        likelihood = negative_binomial(2.5, mean).pmf(y[:, None])
    elif name == "binomial":
        family, y = Binomial(0.5), random.binomial(TRIALS, special.expit(M))
        likelihood = stats.binom.pmf(y[:, None], TRIALS[:, None], special.expit(FIELD))
    else:
        family, y = RAIN, np.zeros(40)
        likelihood = np.less(FIELD, ((0.1 / 2) ** 0.4 - 1) / (0.4 * 1.3))
    rows = likelihood @ WEIGHTS > 1e-6
    weights = (likelihood * WEIGHTS)[rows] / (likelihood @ WEIGHTS)[rows, None]
    mean = (weights * FIELD[rows]).sum(axis=1)
    variance = (weights * (FIELD[rows] - mean[:, None]) ** 2).sum(axis=1)
    exposure = 1.0 * TRIALS if name == "binomial" else EXPOSURE
    sites = family.sites(Observed(y * 1.0, exposure), Gaussian(M[:, None], V[:, None]))
    (z, noise), m, v = sites.take((rows, 0)), M[rows], V[rows]
    assert rows.sum() > 25
    assert_allclose((m + (z - m) * v / (v + noise) - mean) / np.sqrt(v), 0, atol=0.01)
    assert_allclose(v * noise / (v + noise), variance, rtol=0.02)


def test_known_fields_give_the_softmax():
    family, f = Classes(tuple("abcd"), "O", np.full(4, 0.25)), M.reshape(10, 4)
    known, chances, y = Gaussian(f, np.full(f.shape, 1e-9)), special.softmax(f, axis=1), f.argmax(1)
    assert_allclose(family.probabilities(known, 0 * y), chances, atol=3e-4)
    gradient, curvature = family.derivatives(Observed(y, y), known)
    assert_allclose(gradient, np.eye(4)[y] - chances, atol=2e-3)
    assert_allclose(curvature, chances * (1 - chances), atol=2e-3)


def test_calibration_undoes_overconfidence():
    random = np.random.default_rng(2)
    odds = random.normal(0, 2, 20_000)
    y = random.random(len(odds)) < special.expit(odds)
    claimed = Gaussian(1.6 * odds[:, None] + 0.5, np.full((len(y), 1), 1e-9))
    held = HeldOut(Observed(y, y), claimed, np.ones(len(y)), np.zeros(len(y)), np.zeros(1))
    found = TWO.calibrated(held).probabilities(claimed, held.gap)[:, 1]
    assert abs(found - special.expit(odds)).max() < 0.03


@pytest.mark.parametrize("family", [COUNTS, Counts(1.0, 1e4, 1e4), Counts(1.0, 2.0, 0.3)])
def test_the_moments_and_quantiles_of_counts(family):
    mean = family.mean(FIELD[:, ::20], EXPOSURE[:, None])
    weights = special.softmax(-(Z[::20] ** 2) / 2)
    first, second = mean @ weights, (mean + mean**2 * (1 + 1 / family.size)) @ weights
    assert_allclose(family.moments(M, V, EXPOSURE), [first, second - first**2], rtol=1e-3)
    for level in (0.05, 0.5, 0.95):
        k = family.quantile(M, V, EXPOSURE, level)[:, None]
        below, within = (negative_binomial(family.size, mean).cdf(k - j) @ weights for j in (1, 0))
        assert (below < level + 0.003).all() and (within > level - 0.003).all()


@pytest.mark.parametrize("family", [Binomial(0.5), Counts(1.0, 3.0, 8.0, extra_zeros=0.3)])
def test_successes_and_extra_zeros_against_their_whole_distribution(family):
    k, f = np.arange(900)[:, None, None], FIELD[:20, ::100]
    trials, weights = TRIALS[:20, None], special.softmax(-(Z[::100] ** 2) / 2)
    if isinstance(family, Binomial):
        chances = stats.binom.pmf(k, trials, special.expit(f)) @ weights
    else:
        mean = trials * 3 * np.log1p(np.exp(f) / 3)
        chances = (0.7 * negative_binomial(8.0, mean).pmf(k) + 0.3 * (k == 0)) @ weights
    first, second = (k.ravel() ** power @ chances for power in (1, 2))
    given = M[:20], V[:20], 1.0 * TRIALS[:20]
    assert_allclose(family.moments(*given), [first, second - first**2], rtol=1e-3)
    for level in (0.05, 0.5, 0.95):
        assert_array_equal(family.quantile(*given, level), (chances.cumsum(axis=0) < level).sum(0))


def test_the_moments_of_positive_amounts():
    amount = 2 * np.maximum(1 + 0.4 * 1.3 * FIELD, 0) ** 2.5
    amount[amount < 0.1] = 0
    first, second = amount @ WEIGHTS, amount**2 @ WEIGHTS
    assert_allclose(RAIN.moments(M, V, 1), [first, second - first**2], rtol=1e-3, atol=1e-4)


def test_the_power_of_rain_is_found():
    rain = np.maximum(np.random.default_rng(3).normal(-0.3, 1, 20_000), 0) ** 2.5
    found = Positive.of(Observed(rain, np.ones(len(rain))), rain.max(), len(rain), False)
    assert found.power == pytest.approx(0.4, abs=0.051)


@pytest.mark.slow
@pytest.mark.parametrize("name", laplace.TRUTH)
def test_the_log_score_is_near_that_of_a_dense_fit_of_the_true_model(name):
    frame = laplace.simulate(name, 1500, 0)
    train, test = frame[:500], frame[500:]
    ours, dense = (
        f(name, train, test)(test["z"].to_numpy()) for f in (own_logs, laplace.dense_logs)
    )
    assert -ours.mean() < -1.03 * dense.mean()


def test_amounts_without_zeros_are_kriged_in_their_transform():
    frame, kernel = waves(120), dw.Exponential(0.2, 0.1, variance=1.0)
    frame["z"] = np.exp(frame["z"] / 4)
    train, test, options = frame[:90], frame[90:], {"features": [], "n_neighbors": 90}
    model = dw.SpatialRegressor(family="positive", kernel=kernel, **options).fit(train, "z")
    family = model._fitted.response
    plain = dw.SpatialRegressor(kernel=kernel, **options).fit(train, family.field(train["z"]))
    ends = [family.field(end) for end in model.predict_interval(test, 0.8)]
    assert_allclose(ends, plain.predict_interval(test, 0.8), atol=0.01)


@pytest.mark.slow
def test_tiles_and_a_thinned_pilot_change_little(monkeypatch):
    frame = waves(2400)
    frame["z"] = frame["z"] > frame["z"].median()
    train, test, model = frame[:2000], frame[2000:], dw.SpatialClassifier(features=[])
    whole = model.fit(train, "z").predict_proba(test)
    monkeypatch.setattr("dask_whiten._model.fit.latent_kernel.DENSE_ROWS", 1000)
    tiled = model.set_params(tile_size=500).fit(train, "z").predict_proba(test)
    assert abs(whole - tiled).mean() < 0.03 < abs(whole - 0.5).mean() / 4


@pytest.mark.slow
def test_real_clouds_and_fish(shared):
    frame = pd.read_parquet(shared / "data/modis_cloud.parquet")
    train, test = (frame[frame["random_split"] == part] for part in ("train", "test"))
    model = dw.SpatialClassifier(coords=["x", "y"], features=[]).fit(train, "cloud")
    assert ((model.predict_proba(test)[:, 1] - test["cloud"]) ** 2).mean() <= 0.080
    assert_array_equal(model.classes_, [0, 1])

    frame = pd.read_csv(shared / "data/yelloweye.csv").eval("a = log(depth)").eval("b = a * a")
    train, test = frame[frame.index % 5 > 0], frame[::5]
    roles = {"coords": ["x", "y"], "features": ["a", "b"], "exposure": "hook_count"}
    model, y = dw.SpatialRegressor(family="count", **roles), test["catch_count"]
    assert 2 * special.kl_div(y, model.fit(train, y.name).predict(test)).mean() <= 15.1
    assert y.between(*model.predict_interval(test, 0.9)).mean() >= 0.86
