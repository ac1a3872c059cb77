"""Predictions under the default kernel: neighbours at several scales, and their calibration."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.linear_model import LinearRegression

import dask_whiten as dw
from dask_whiten._model.fit.weights import fit_blend
from dask_whiten._model.kernel import overall
from dask_whiten._model.predict.blend import Blend
from dask_whiten._model.predict.trends import Linear
from dask_whiten.kernels import local_of
from tests.fields import draw, field, gls, patchy, waves

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.usefixtures("one_thread"),
]


def rmse(prediction, truth):
    return np.sqrt(np.mean((prediction - truth) ** 2))


def frame_of(points, **columns):
    return pd.DataFrame(points, columns=["lon", "lat", "depth"][: points.shape[1]]).assign(
        **columns
    )


def dense(points, y, new, distance, noise):
    matrix = np.exp(-cdist(points, points) / distance) + noise * np.eye(len(points))
    mean = gls(matrix, np.ones((len(y), 1)), y)[0]
    return mean + np.exp(-cdist(new, points) / distance) @ np.linalg.solve(matrix, y - mean)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, dw.Exponential(0.6, 0.01)])
def test_survey_lines_are_seen_from_both_sides(kernel):
    random = np.random.default_rng(0)
    points = np.column_stack([np.linspace(0, 1, 4).repeat(400), np.tile(np.linspace(0, 1, 400), 4)])
    new = random.random((200, 2))
    truth = draw(np.exp(-cdist(*[np.concatenate([points, new])] * 2) / 0.6))
    y = truth[:-200] + 0.1 * random.normal(size=1_600)
    model = dw.SpatialRegressor(kernel=kernel, n_predict_neighbors="scales", tile_size=450)
    model.fit(frame_of(points), y)
    prediction, best = model.predict(frame_of(new)), dense(points, y, new, 0.6, 0.01)
    assert rmse(prediction, truth[-200:]) < 1.05 * rmse(best, truth[-200:])
    np.testing.assert_allclose(model.predict(frame_of(new[:7])), prediction[:7], rtol=1e-12)
    if kernel is not None:
        nearest = model.set_params(n_predict_neighbors=None).predict(frame_of(new))
        assert rmse(nearest, best) > 3 * rmse(prediction, best)


def test_repeated_readings_count_as_their_mean():
    random = np.random.default_rng(0)
    points = random.random((260, 2))
    truth = draw(np.exp(-cdist(points, points) / 0.3))
    y = truth[:60, None] + 3 * random.normal(size=(60, 60))
    model = dw.SpatialRegressor(tile_size=900).fit(frame_of(points[:60].repeat(60, 0)), y.ravel())
    best = dense(points[:60], y.mean(axis=1), points[60:], 0.3, 9 / 60)
    assert rmse(model.predict(frame_of(points[60:])), truth[60:]) < 1.05 * rmse(best, truth[60:])


@pytest.mark.slow
@pytest.mark.parametrize(("step", "ratio"), [(1e-3, 100), (5e-3, 20)])
def test_layers_are_found_in_three_dimensions(step, ratio):
    random = np.random.default_rng(0)
    points = np.column_stack(
        [random.random((50, 2)).repeat(25, 0), np.tile(np.arange(25) * step, 50)]
    )
    scaled = points / [0.5, 0.5, 5 * step]
    y = draw(np.exp(-cdist(scaled, scaled)) + 0.02 * np.eye(1_250))
    frame = frame_of(points)
    model = dw.SpatialRegressor(coords=list(frame)).fit(frame[:1_000], y[:1_000])
    best = dense(scaled[:1_000], y[:1_000], scaled[1_000:], 1, 0.02)
    assert rmse(model.predict(frame[1_000:]), y[1_000:]) < 1.05 * rmse(best, y[1_000:])
    assert model.kernel_.at(frame)["ratio"].median() == pytest.approx(ratio, rel=0.5)


@pytest.mark.slow
def test_stations_keep_an_offset_of_their_own():
    # Even steps would tie distances, and the CPU's rounding would then choose the neighbours.
    random, days = np.random.default_rng(0), np.arange(40) + np.sin(np.arange(40) ** 2) / 10
    places = random.random((40, 2))
    space, time = np.exp(-cdist(places, places) / 0.4), 0.7 ** abs(days[:, None] - days)
    z = np.linalg.cholesky(space) @ random.normal(size=(40, 40)) @ np.linalg.cholesky(time).T
    z += random.normal(size=(40, 1))
    frame = frame_of(places.repeat(40, 0), day=np.tile(days, 40), z=z.ravel())
    table = dw.whiten(frame, target="z", time="day").kernel.at(places).median()
    assert 0.25 < table["station"] < 0.75
    assert table["ratio"] < 1.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The target is far out")
@pytest.mark.parametrize("share", [0.001, 0.03])
def test_spikes_steer_neither_the_kernel_nor_the_predictions(share):
    frame, random = field(1_500, nugget=0.02), np.random.default_rng(1)
    train, test = frame[:1_200].copy(), frame[1_200:]
    clean = dw.SpatialRegressor().fit(train, "z")
    rows = random.choice(1_200, round(1_200 * share), replace=False)
    train.loc[rows, "z"] += random.choice([-1, 1], len(rows)) * 0.5 / share
    model = dw.SpatialRegressor().fit(train, "z")
    assert rmse(model.predict(test), test["z"]) < 1.06 * rmse(clean.predict(test), test["z"])
    found, right = (m.kernel_.at(test).median() for m in (model, clean))
    assert found["std"] == pytest.approx(right["std"], rel=0.25)
    assert found["nugget"] < 0.1


def test_intervals_hold_at_every_level_and_in_every_place():
    frame = patchy(7_000)[["lon", "lat", "z", "a"]]
    frame["z"] += 0.2 * np.random.default_rng(0).standard_t(3, 7_000)
    train, test = frame[:4_000], frame[4_000:]
    model = dw.SpatialRegressor(metric="euclidean").fit(train, "z")
    for level in (0.5, 0.8, 0.99, 0.95):
        covered = test["z"].between(*model.predict_interval(test, level))
        # Three standard errors, of the test rows and of the hidden blocks together.
        assert covered.mean() == pytest.approx(level, abs=0.085 * np.sqrt(level * (1 - level)))
    np.testing.assert_allclose(covered.groupby(test["lon"] // 0.25).mean(), 0.95, atol=0.03)


@pytest.mark.parametrize(
    ("estimator", "method"),
    [(None, "whiten"), (LinearRegression(), "whiten"), (LinearRegression(), "backfit")],
)
@pytest.mark.slow
def test_across_wide_gaps_it_is_no_worse_than_no_spatial_part(estimator, method):
    """A feature that is measured with error tells little between close rows, and much at large."""
    frame, random = waves(4_000, distance=0.05), np.random.default_rng(0)
    cover = waves(4_000, distance=0.05).eval("z - 2 * a").to_numpy()
    cover = np.exp(-(cdist(*[frame[["lon", "lat"]]] * 2) ** 2) / 0.001) @ cover
    cover = (cover - cover.mean()) / cover.std()
    frame = frame.assign(
        a=cover + 0.3 * random.normal(size=4_000), z=5 * cover + 0.3 * random.normal(size=4_000)
    )
    train, test = frame[frame["lon"] < 0.7], frame[frame["lon"] > 0.8]
    plain = rmse(LinearRegression().fit(train[["a"]], train["z"]).predict(test[["a"]]), test["z"])
    model = dw.SpatialRegressor(estimator, method=method).fit(train, "z")
    named = dw.SpatialRegressor(kernel=dw.Exponential()).fit(train, "z")
    assert rmse(model.predict(test), test["z"]) < 1.1 * plain < rmse(named.predict(test), test["z"])


AWKWARD = {
    "one coordinate": ({}, {"coords": ["lon"]}),
    "six coordinates": ({}, {"coords": ["lon", "lat", "b", "c", "d", "e"]}),
    "on a line": ({"lat": lambda f: 2 * f["lon"]}, {}),
    "far from the origin": ({"lon": lambda f: f["lon"] + 1e9, "z": lambda f: f["z"] * 1e-60}, {}),
    "mostly zeros": ({"z": lambda f: (f["z"] - 2 * f["a"] - 7).clip(0)}, {}),
    "a step": ({"z": lambda f: 1.0 * (f["lon"] > 0.5)}, {}),
    "a plane": ({"z": lambda f: f["lon"] + f["lat"]}, {}),
    "nine places": ({"lon": lambda f: f["lon"] // 0.34, "lat": lambda f: f["lat"] // 0.34}, {}),
    "at the pole": (
        {"lon": lambda f: 360 * f["lon"], "lat": lambda f: (85 + 6 * f["lat"]).clip(0, 90)},
        {"metric": "sphere"},
    ),
    "two times": ({"t": lambda f: f.index % 2}, {"time": "t"}),
    "noise": ({"noise": lambda f: f["b"] * (f["c"] > 0.5)}, {"noise": "noise"}),
    "many classes": ({"a": lambda f: (f["b"] // 0.03).astype(str)}, {}),
    "one neighbour": ({}, {"n_neighbors": 1}),
    "tiny tiles": ({}, {"tile_size": 12}),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.slow
def test_awkward_rows_are_predicted_about_as_well_as_by_the_exponential(case):
    change, options = AWKWARD[case]
    extra = dict(zip("bcde", np.random.default_rng(0).random((4, 500)), strict=True))
    frame = field(500, nugget=0.05).assign(**extra).assign(**change)
    train, test, found = frame[:350], frame[350:], []
    for kernel in (None, dw.Exponential()):
        model = dw.SpatialRegressor(kernel=kernel, features=["a"], **options).fit(train, "z")
        prediction, std = model.predict(test, return_std=True)
        found.append(dw.diagnostics.scores(test["z"], prediction, std))
    assert found[0]["crps"] < 1.1 * found[1]["crps"]
    assert found[0]["coverage"] > 0.85


def test_several_targets_each_get_their_own_scale(tmp_path):
    frame = patchy(1_600).assign(w=lambda f: 1e3 * (f["z"] + f["a"]))
    dw.whiten(frame[:1_300], target=["z", "w"], features=["a"]).to_zarr(tmp_path / "s.zarr")
    test = frame[1_300:]
    prediction, std = dw.load(tmp_path / "s.zarr").predict(test, return_std=True)
    np.testing.assert_allclose(prediction[:, 1] / 1e3, prediction[:, 0] + test["a"], atol=1e-5)
    np.testing.assert_allclose(((prediction - test[["z", "w"]]) / std).std(), 1, atol=0.15)


def test_the_summary_is_solved_only_where_it_has_weight(monkeypatch):
    frame = patchy(1_600)
    model = dw.SpatialRegressor(features=["a"], tile_size=600, metric="euclidean")
    model.fit(frame[:1_200], "z")
    fitted, solved, forecast = model._fitted, [], Linear.kriging
    names, gaps = ("kernel", "summary", "summary, ordinary"), np.log([0.01, 0.02])
    baseline = dataclasses.replace(fitted.trend, coef=2 * fitted.trend.coef)

    def predict(least):
        blend = Blend(names, np.array([[1, least, 0], [0.2, 0.5, 0.3]]), gaps, baseline)
        model._fitted = dataclasses.replace(fitted, blend=blend)
        solved.clear()
        return model.predict(frame[1_200:], return_std=True), sum(solved)

    monkeypatch.setattr(
        Linear, "kriging", lambda *own: solved.append(own[2].n_queries) or forecast(*own)
    )
    (found, n_some), (expected, n_all) = predict(0.0), predict(1e-300)
    np.testing.assert_array_equal(found, expected)
    assert 450 < n_some < 750 < n_all == 800


@pytest.mark.parametrize(("apart", "is_kept"), [(0.01, False), (0.3, True)])
def test_a_summary_that_changes_nothing_gets_no_weight(apart, is_kept):
    shared, own = np.random.default_rng(0).normal(size=(2, 600, 1))
    errors = np.stack([shared + apart * own, shared - apart * own], axis=1)
    blend = fit_blend(("kernel", "summary"), errors, np.eye(2).repeat(300, 0), np.arange(2.0))
    assert (blend.weights[:, 1] > 0).tolist() == [is_kept, True]  # the widest gaps always keep it


@pytest.mark.slow
def test_a_smooth_field_with_noise_keeps_no_rough_part(monkeypatch):
    random = np.random.default_rng(0)
    points = random.random((3_000, 2))
    z = np.sin(15 * points[:, 0]) * np.cos(11 * points[:, 1]) + 0.3 * random.normal(size=3_000)
    train, test = frame_of(points, z=z), frame_of(random.random((200, 2)))
    model = dw.SpatialRegressor().fit(train, "z")
    monkeypatch.setattr(overall, "IDLE_SHARE", 0)
    whole = dw.SpatialRegressor().fit(train, "z")
    assert [local_of(m.kernel_).kinds for m in (model, whole)] == [("smooth",), ("rough", "smooth")]
    found, expected = (m.predict(test, return_std=True) for m in (model, whole))
    np.testing.assert_allclose(found, expected, atol=0.01)
    assert model.kernel_.at(test)["smoothness"].min() > 2
