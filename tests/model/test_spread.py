"""The variance follows the kind of row, as far as held-out errors bear that out."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge

import dask_whiten as dw
from tests.model.fields import is_covered, scattered, waves

pytestmark = pytest.mark.usefixtures("one_thread")
XY = ("x", "y")


def woodland(n=3_500):
    """Return rows whose ``mass`` scatters about their ``surface`` by 3, and by 30 in forest."""
    random, rows = scattered(n)
    rows["cover"] = random.choice(["bare", "forest"], n, p=[0.7, 0.3])
    is_forest = rows["cover"] == "forest"
    rows["surface"] = 30 + 10 * waves(rows[["x", "y"]], 0.2) + 200 * is_forest
    rows["mass"] = rows["surface"] + random.normal(size=n) * np.where(is_forest, 30, 3)
    return rows[:1_500], rows[1_500:]


TRAIN, TEST = woodland()
IS_FOREST = (TEST["cover"] == "forest").to_numpy()


def regressor(estimator=None, **params):
    return dw.SpatialRegressor(estimator, XY, **{"features": ["cover"], **params})


def from_a_store():
    w = dw.whiten(TRAIN[:900], XY, target="mass", features=["cover"], context=True)
    return w.to_model(Ridge().fit(w.X.compute(), w.y.compute()), TRAIN[900:])


FITS = {
    "kriging": lambda: regressor().fit(TRAIN, "mass"),
    "named kernel": lambda: regressor(kernel=dw.Exponential()).fit(TRAIN, "mass"),
    "context": lambda: regressor(Ridge()).fit(TRAIN, "mass"),
    "whiten": lambda: regressor(Ridge(), method="whiten").fit(TRAIN, "mass"),
    "backfit": lambda: regressor(Ridge(), method="backfit").fit(TRAIN, "mass"),
    "to_model": from_a_store,
}


@pytest.fixture(scope="module")
def model():
    return FITS["kriging"]()


@pytest.mark.parametrize("name", FITS)
def test_std_follows_a_class_under_every_method(name):
    fitted = FITS[name]()
    prediction, std = fitted.predict(TEST, return_std=True)
    error, held = prediction - TEST["mass"].to_numpy(), is_covered(fitted, TEST, TEST["mass"])
    for rows in (IS_FOREST, ~IS_FOREST):
        assert np.sqrt(np.mean(std[rows] ** 2)) == pytest.approx(error[rows].std(), rel=0.2)
        assert 0.92 < held[rows].mean() < 0.99


def test_draws_averages_and_the_surface_follow_it(model):
    rows = TEST[:300]
    assert_allclose(model.sample(rows, 2_000).std(axis=1), model.predict(rows, True)[1], rtol=0.08)
    alone = model.predict_average(rows[:20], np.arange(20))
    assert_allclose(alone["std"], model.predict(rows[:20], True)[1], rtol=1e-6)
    # Bare ground is quiet, but its surface is kriged from noisy neighbours like any other.
    held = is_covered(model, TEST, TEST["surface"], include_noise=False)
    assert min(held[IS_FOREST].mean(), held[~IS_FOREST].mean()) > 0.85
    boxes = (TEST["x"] // 0.2 + 5 * (TEST["y"] // 0.2))[~IS_FOREST]
    found = model.predict_average(TEST[~IS_FOREST], boxes)
    errors = (found["mean"] - TEST["mass"][~IS_FOREST].groupby(boxes).mean()) / found["std"]
    assert 0.5 < np.sqrt(np.mean(errors**2)) < 1.4


def test_it_is_kept_and_has_the_same_bits_for_any_partitioning(model, tmp_path):
    model.save(tmp_path / "m.zarr")
    for other in (
        dw.load(tmp_path / "m.zarr"),
        pickle.loads(pickle.dumps(model)),
        regressor().fit(dd.from_pandas(TRAIN, 4), "mass"),
    ):
        assert_array_equal(other.predict(TEST, True), model.predict(TEST, True))
        assert_array_equal(other.predict_interval(TEST), model.predict_interval(TEST))


def test_intervals_hold_in_every_fifth_of_rain():
    random, rows = scattered(6_000)
    wetness = np.exp(waves(rows, 0.2) + random.normal(size=6_000) * 0.1)
    rows["cloud"] = wetness * random.lognormal(0, 0.8, 6_000)
    rain = random.gamma(random.poisson(rows["cloud"]))
    fitted = regressor(features=["cloud"]).fit(rows[:3_000], rain[:3_000])
    held = is_covered(fitted, rows[3_000:], rain[3_000:])
    for fifth in np.array_split(np.argsort(fitted.predict(rows[3_000:])), 5):
        assert 0.92 < held[fifth].mean() < 0.99


@pytest.mark.parametrize("seed", range(3))
def test_features_that_say_nothing_of_the_scatter_leave_it_alone(seed):
    random, rows = scattered(1_500, seed)
    for k in range(6):  # smooth features can pass for the cause of a patch of large errors
        rows[f"f{k}"] = waves(rows[["x", "y"]], 0.3, 10 * seed + k) + 0.1 * random.random(1_500)
    z = waves(rows[["x", "y"]], 0.1, seed + 99) + random.normal(0, 0.5, 1_500)
    fitted = regressor(features=None).fit(rows[:1_000], z[:1_000])
    low, high = np.quantile(fitted.predict(rows[1_000:], True)[1], [0.05, 0.95])
    assert 0.45 < low < high < 0.7


def test_each_target_has_a_spread_of_its_own(tmp_path):
    even = TRAIN["surface"] + np.random.default_rng(1).normal(0, 10, len(TRAIN))
    TRAIN.assign(even=even).to_parquet(path := tmp_path / "rows.parquet")
    std = regressor().fit(path, ["mass", "even"]).predict(TEST, True)[1]
    of_mass, of_even = std[IS_FOREST].mean(axis=0) / std[~IS_FOREST].mean(axis=0)
    assert of_mass > 5
    assert of_even == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("ignore:Feature 'height' is far outside")
@pytest.mark.parametrize("method", ["context", "backfit"])
def test_std_grows_with_the_distance_beyond_a_features_range(method):
    random, rows = scattered(900)
    rows["height"] = np.r_[random.uniform(0, 1_000, 600), random.uniform(1_200, 2_500, 300)]
    rows["idle"] = random.random(900)
    z = 20 - 0.0065 * rows["height"] + waves(rows[["x", "y"]], 0.2) + random.normal(0, 0.2, 900)
    learner = HistGradientBoostingRegressor(max_iter=40, random_state=0)
    fitted = regressor(learner, features=None, method=method).fit(rows[:600], z[:600])
    assert is_covered(fitted, rows[600:], z[600:]).mean() > 0.9

    def std(**values):
        return np.median(fitted.predict(rows[600:].assign(**values), True)[1])

    assert std(height=2_000) == pytest.approx(6.5, rel=0.25)  # the slope, for 1,000 m more
    assert std(height=500) < 0.8
    assert std(height=500, idle=1.2) < 1.2 * std(height=500)


def test_an_amount_evens_out_over_a_long_exposure_and_keeps_its_rate():
    random, rows = scattered(2_000)
    rate = np.exp(0.5 * waves(rows, 0.3))
    rows["hours"] = np.rint(np.exp(random.uniform(0, np.log(300), 2_000)))
    catch = random.gamma(rows["hours"], rate)
    fitted = regressor(features=[], family="positive", exposure="hours")
    mean, std = fitted.fit(rows[:1_000], catch[:1_000]).predict(rows[1_000:], True)
    squares = pd.Series(((catch[1_000:] - mean) / std) ** 2, rows["hours"][1_000:])
    for some in (squares.index <= 2, squares.index >= 100):
        assert 0.65 < squares[some].mean() ** 0.5 < 1.4
    short, long = (fitted.predict(rows[1_000:].assign(hours=h)) / h for h in (1.0, 200.0))
    assert_allclose(short, long, rtol=1e-3)
    assert long.sum() == pytest.approx(rate[1_000:].sum(), rel=0.07)
