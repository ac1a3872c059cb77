"""Treeging against dense algebra, across tilings, and on awkward input."""

import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from dask_whiten.models import Treeging, _treeging
from dask_whiten.models._ensemble import SphericalFit
from tests.fields import draw, field

pytestmark = pytest.mark.filterwarnings("error")


def spherical(a, b, distance):
    t = cdist(a, b) / distance
    return np.where(t < 1, 1 - 1.5 * t + 0.5 * t**3, 0)


def dense(model, train, new, m):
    """Watson et al.'s Algorithm 1, given the model's subsamples, seeds and kernels."""
    where = ["lon", "lat", *filter(None, [model.time])]
    centre = (train[where].min() + train[where].max()) / 2
    X, X0 = (np.column_stack([t["a"], t[where] - centre]) for t in (train, new))
    y, total = train["z"].to_numpy(), np.zeros(len(new))
    nearest = np.argsort(cdist(X0[:, 1:3], X[:, 1:3]))[:, :m]
    members = zip(model.estimators_, model.kernels_, model.estimators_samples_, strict=True)
    for fitted, kernel, rows in members:

        def between(a, b, kernel=kernel):
            time = spherical(a[:, 3:], b[:, 3:], kernel.time_range) if model.time else 1
            return (1 - kernel.nugget) * spherical(a[:, 1:3], b[:, 1:3], kernel.range) * time

        learner = clone(fitted).fit(X[rows], y[rows])
        residual = y - learner.predict(X)
        total += learner.predict(X0)
        for i, near in enumerate(nearest):
            C = np.intersect1d(near, rows)
            matrix = between(X[C], X[C]) + kernel.nugget * np.eye(len(C))
            total[i] += (between(X0[[i]], X[C]) @ np.linalg.solve(matrix, residual[C]))[0]
    return total / len(model.estimators_)


@pytest.mark.parametrize("learner", [None, LinearRegression()])
@pytest.mark.parametrize(("time", "m"), [(None, 120), ("day", 120), (None, 3)])
def test_matches_a_dense_implementation(learner, time, m):
    frame = field(140)
    if time:
        frame[time] = np.arange(140) % 4
    train, new = frame[:120], frame[120:]
    options = {"n_estimators": 4, "n_neighbors": m, "time": time, "tile_size": 50}
    options["metric"] = "euclidean"
    model = Treeging(learner, random_state=0, **options).fit(train, "z")
    assert [len(rows) for rows in model.estimators_samples_] == [75] * 4
    assert len({tuple(rows) for rows in model.estimators_samples_}) == 4
    assert min(kernel.nugget for kernel in model.kernels_) < 0.8
    np.testing.assert_allclose(model.predict(new), dense(model, train, new, m), atol=1e-8)


def test_the_variogram_finds_both_ranges_and_the_nugget():
    points = np.random.default_rng(0).random((900, 3)) * [1, 1, 10]
    space, time = points[:, :2], points[:, 2:]
    matrix = 0.9 * spherical(space, space, 0.4) * spherical(time, time, 2) + 0.1 * np.eye(900)
    pairs = np.argwhere(np.triu(cdist(*[points / [1, 1, 5]] * 2) < 0.5, 1))
    fit = SphericalFit(points, 2, pairs)
    kernels = [fit(1e4 * draw(matrix, seed)) for seed in range(9)]
    found = np.median([[k.range, k.time_range, 1 - k.nugget] for k in kernels], axis=0)
    np.testing.assert_allclose(found, [0.4, 2, 0.9], rtol=0.2)


def test_partitions_tiles_and_pickling_change_nothing(tmp_path):
    frame = field(300).assign(kind=["p", "q", "r"] * 100)
    frame.loc[:19, ["lon", "lat"]] = 0.5
    frame.loc[250, "a"] = np.nan
    train, new = frame[:220], frame[220:]
    model = Treeging(n_estimators=3, random_state=1)
    expected = model.fit(train, "z").predict(new)
    assert np.flatnonzero(np.isnan(expected)).tolist() == [30]
    model.set_params(tile_size=60, scratch=tmp_path).fit(dd.from_pandas(train, npartitions=3), "z")
    lazy, copy = model.predict(dd.from_pandas(new, npartitions=2)), pickle.dumps(model)
    del model
    assert isinstance(lazy, da.Array)
    np.testing.assert_array_equal(lazy.compute(), expected)
    np.testing.assert_array_equal(pickle.loads(copy).predict(new), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
def test_space_and_time_on_a_cluster(client):
    frame = field(120).assign(day=np.arange(120) % 6)
    model = Treeging(n_estimators=2, time="day", metric="sphere", tile_size=70, random_state=0)
    lazy = dd.from_pandas(frame, npartitions=2)
    found = model.fit(lazy, "z").predict(lazy).compute()
    with dask.config.set(scheduler="synchronous"):
        np.testing.assert_array_equal(found, model.fit(frame, "z").predict(frame))


def test_longitude_and_latitude_are_on_the_sphere_unless_they_are_no_degrees():
    frame = field(100)
    frame = frame.assign(lon=360 * frame["lon"], lat=90 - 20 * frame["lat"])
    options = {"n_estimators": 3, "random_state": 0}
    expected = Treeging(metric="sphere", **options).fit(frame, "z").predict(frame)
    model = Treeging(coords=("lat", "lon"), **options).fit(frame, "z")
    np.testing.assert_allclose(model.predict(frame.assign(lon=frame["lon"] - 360)), expected)
    metres = frame.assign(lon=1000 * frame["lon"], lat=1000 * frame["lat"], day=np.arange(100) % 4)
    planar = Treeging(metric="euclidean", time="day", **options).fit(metres, "z")
    found = Treeging(time="day", **options).fit(metres, "z").predict(metres)
    np.testing.assert_array_equal(found, planar.predict(metres))


def test_a_fill_value_can_be_named():
    frame = field(100)
    filled = frame.assign(z=frame["z"].where(frame.index < 90, -9999))
    model = Treeging(n_estimators=2, random_state=0)
    expected = model.fit(frame[:90], "z").predict(frame)
    with pytest.raises(ValueError, match="na_values"):
        model.fit(filled, "z")
    with pytest.warns(UserWarning, match="Dropped 10 of 100"):
        model.fit(filled, "z", na_values=-9999)
    np.testing.assert_array_equal(model.predict(frame), expected)


def test_a_shuffled_frame_is_refused():
    model = Treeging(n_estimators=2, random_state=0).fit(field(40), "z")
    with pytest.raises(ValueError, match=r"persist\(\)"):
        model.predict(dd.from_pandas(field(40), npartitions=3).shuffle("a"))


def test_an_interpolating_learner_is_reported():
    with pytest.warns(UserWarning, match="no residual to krige"):
        model = Treeging(DecisionTreeRegressor(), n_estimators=2).fit(field(40), "z")
    assert [kernel.nugget for kernel in model.kernels_] == [1, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subsample": 0}, "subsample must be"),
        ({"subsample": 0.02}, "raise subsample"),
        ({"n_estimators": 0}, "n_estimators must be"),
        ({"estimator": LinearRegression}, "regressor such as"),
        ({"coords": ["lon", "lat", "a", "b"]}, "up to 3 dimensions"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        Treeging(**options).fit(field(40).assign(b=1.0), "z")


def test_dask_input_has_a_limit(monkeypatch):
    monkeypatch.setattr(_treeging, "MAX_GATHERED_BYTES", 100)
    with pytest.raises(ValueError, match="limit for Dask input"):
        Treeging().fit(dd.from_pandas(field(40), npartitions=2), "z")


# No check is excused. The trees try every column, so that three of them can reach a good score.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [Treeging(DecisionTreeRegressor(min_samples_leaf=5), [0], n_estimators=3, n_neighbors=8)]
)
def test_estimator_checks(estimator, check):
    check(estimator)
