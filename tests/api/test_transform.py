"""The numbers: against the paper's program, and against dense algebra."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import dask_whiten as dw
from dask_whiten._model.least_squares import fit_least_squares
from tests import oracles
from tests.fields import krige

ROLES = {"target": "z", "features": ["a", "b"]}
KERNEL = dw.Exponential(0.3, 0.1)


@pytest.mark.parametrize("tile_size", [250_000, 40])
def test_matches_the_authors_program(shared, tile_size):
    names = ("train", "new", "train_whitened", "new_whitened")
    train, new, expected, expected_new = (pd.read_csv(shared / f"expected/{n}.csv") for n in names)
    keys, columns = ["smoothness", "range", "nugget"], ["intercept", "rh", "uwind"]
    assert expected.groupby(keys).ngroups == 3
    for values, rows in expected.groupby(keys):
        w = dw.whiten(
            train,
            target="pm25",
            features=["rh", "uwind"],
            kernel=dw.Matern(**dict(zip(keys, values, strict=True))),
            metric="euclidean",
            ordering="given",
            tile_size=tile_size,
        )
        assert_allclose(oracles.arrays(w)[:, :-1], rows[[*columns, "pm25"]], rtol=0, atol=1e-8)
        result, rows = w.transform(new), expected_new.groupby(keys).get_group(values)
        assert_allclose(result.X, rows[columns], rtol=0, atol=1e-8)
        assert_allclose(result.variance, rows["variance"], rtol=0, atol=1e-8)
        back = np.sqrt(rows["variance"]) * 2.5 + rows["neighbor_term"]
        assert_allclose(result.recorrelate(np.full(len(new), 2.5)), back, rtol=0, atol=1e-8)


def assert_dense(frame, matrix, **options):
    w = dw.whiten(frame, **ROLES, n_neighbors=len(frame) - 1, tile_size=15, **options)
    columns = oracles.with_intercept(frame, "abz")
    expected = oracles.dense_whiten(matrix, w.graph.order.compute(), columns)
    assert_allclose(oracles.arrays(w)[:, :-1], expected, atol=1e-9)
    assert_allclose(np.log(w.variance).sum(), np.linalg.slogdet(matrix)[1], atol=1e-9)


@pytest.mark.parametrize(
    ("kernel", "smoothness"),
    [
        (dw.Exponential(0.3, 0.05), 0.5),
        (dw.Spherical(0.3, 0.05), None),
        *((dw.Matern(smoothness=nu, range=0.3, nugget=0.05), nu) for nu in (0.2, 1.5, 2.1, 2.5)),
    ],
)
def test_all_neighbours_give_the_dense_cholesky_factor(kernel, smoothness):
    frame = oracles.table(70)
    matrix = oracles.correlation(frame[["lon", "lat"]], 0.3, 0.05, smoothness)
    assert_dense(frame, matrix, kernel=kernel)


def test_anisotropy():
    frame, angle = oracles.table(50), np.radians(30)
    along = frame["lon"] * np.cos(angle) + frame["lat"] * np.sin(angle)
    across = frame["lat"] * np.cos(angle) - frame["lon"] * np.sin(angle)
    matrix = oracles.correlation(np.column_stack([along, 4 * across]), 0.3, 0.1)
    assert_dense(frame, matrix, kernel=dw.Exponential(0.3, 0.1, anisotropy=(30, 4)))


@pytest.mark.parametrize("metric", ["euclidean", "sphere"])
@pytest.mark.parametrize("dated", [False, True])
def test_space_and_time(metric, dated):
    frame, hours = oracles.table(50), np.random.default_rng(0).integers(500, size=50)
    frame["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(hours, "h") if dated else hours / 24
    space = oracles.on_sphere(frame) if metric == "sphere" else frame[["lon", "lat"]].to_numpy()
    distance, days = np.ptp(space) / (3 if metric == "euclidean" else 200), hours[:, None] / 24
    options = {"metric": metric, "time": "t"}

    joint = dw.Exponential(distance, 0.1, time_range=pd.Timedelta(days=5) if dated else 5)
    matrix = oracles.correlation(np.hstack([space / distance, days / 5]), 1, 0.1)
    assert_dense(frame, matrix, kernel=joint, **options)

    product = dw.Separable(dw.Spherical(distance, 0.1), dw.Matern(smoothness=1.2, range=5))
    matrix = oracles.correlation(space, distance, 0.1, None) * oracles.correlation(days, 5, 0, 1.2)
    assert_dense(frame, matrix, kernel=product, **options)


@pytest.mark.parametrize("noise", [None, "noise"])
def test_least_squares_is_gls_and_universal_kriging(noise):
    frame = oracles.table(90).assign(noise=np.linspace(0, 1, 90) if noise else 0.0)
    train, new, kernel = frame[:70], frame[70:], dw.Exponential(0.3, 0.1, variance=noise and 2.0)
    w = dw.whiten(train, **ROLES, kernel=kernel, noise=noise, n_neighbors=70, tile_size=20)
    matrix = oracles.correlation(frame[["lon", "lat"]], 0.3, 0.1) + np.diag(frame["noise"] / 2)
    inverse, cross = np.linalg.inv(matrix[:70, :70]), matrix[70:, :70]
    X, X_new = oracles.with_intercept(train, "ab"), oracles.with_intercept(new, "ab")
    spread = np.linalg.inv(X.T @ inverse @ X)
    beta = spread @ X.T @ inverse @ train["z"]
    assert_allclose(np.linalg.lstsq(*dask.compute(w.X, w.y))[0], beta, atol=1e-10)

    residual, gap = train["z"] - X @ beta, X_new - cross @ inverse @ X
    share = np.diag(matrix[70:, 70:] - cross @ inverse @ cross.T + gap @ spread @ gap.T)
    variance = 2.0 if noise else residual @ inverse @ residual / 67
    result = krige(w, new)
    assert_allclose(result["prediction"], X_new @ beta + cross @ inverse @ residual, atol=1e-10)
    assert_allclose(result["std"], np.sqrt(variance * share), atol=1e-10)


def test_least_squares_survives_collinear_and_offset_features():
    random = np.random.default_rng(0)
    flag, x = random.integers(2, size=500), random.normal(size=500)
    X = np.column_stack([np.ones(500), flag, 1 - flag, 1e7 + x, np.zeros(500), np.full(500, 3.0)])
    y = 2 * flag + x + random.normal(size=500)
    fit = fit_least_squares(da.from_array(X, (23, -1)), da.from_array(y, 100))
    clean = np.column_stack([np.ones(500), flag, x])
    assert_allclose(X @ fit.coef, clean @ np.linalg.lstsq(clean, y)[0], atol=1e-6)
    assert_allclose(((X @ fit.root) ** 2).sum(), 3)


@pytest.mark.parametrize("kernel", [dw.Exponential(0, 0), dw.Exponential(0.3, 1)])
def test_no_correlation_changes_nothing(kernel):
    frame = oracles.table(80, "coincident")
    w = dw.whiten(frame, **ROLES, kernel=kernel)
    assert_array_equal(oracles.arrays(w)[:, :-1], oracles.with_intercept(frame, "abz"))
    assert_array_equal(w.transform(frame).recorrelate(frame["a"]), frame["a"])


def test_several_targets_equal_one_at_a_time():
    frame, options = oracles.table(), {"features": ["a"], "kernel": KERNEL, "tile_size": 70}
    both = dw.whiten(frame, target=["z", "b"], **options)
    kriged = krige(both, frame[:9])
    for k, name in enumerate("zb"):
        one = dw.whiten(frame, target=name, **options)
        assert_array_equal(both.y[:, k], one.y)
        for column, values in krige(one, frame[:9]).items():
            assert_allclose(kriged[f"{column}_{name}"], values)
    assert list(both.to_dataframe().columns) == ["intercept", "a", "z", "b", "variance"]


def test_arrays_have_equal_chunks_in_either_row_order():
    frame, options = oracles.table(330), {**ROLES, "kernel": KERNEL, "tile_size": 100}
    w, tiled = dw.whiten(frame, **options), dw.whiten(frame, row_order="tile", **options)
    for result in (w, tiled):
        assert result.X.chunks == ((100, 100, 100, 30), (3,))
        assert result.y.chunks == result.variance.chunks == result.row.chunks == result.X.chunks[:1]
    row = tiled.row.compute()
    assert_array_equal(w.row, np.arange(330))
    assert sorted(row) == list(range(330)) != list(row)
    assert_array_equal(oracles.arrays(tiled), oracles.arrays(w)[row])
    assert_array_equal(tiled.graph.neighbors, w.graph.neighbors.compute()[row])
    assert_array_equal(tiled.to_dataframe().index.compute(), row)


def test_float32_rounds_only_the_result():
    frame = oracles.table()
    single = oracles.arrays(dw.whiten(frame, **ROLES, kernel=KERNEL, dtype="float32"))
    double = oracles.arrays(dw.whiten(frame, **ROLES, kernel=KERNEL))
    assert_array_equal(single, double.astype(np.float32), strict=True)
    with pytest.raises(ValueError, match="too large for float32"):
        dw.whiten(frame.assign(z=1e300), **ROLES, kernel=KERNEL, dtype="float32").y.compute()


def test_a_graph_is_reused_without_a_search(monkeypatch):
    frame, other = oracles.table(), dw.Matern(smoothness=1.5, range=0.1, nugget=0.3)
    first = dw.whiten(frame, kernel=KERNEL, tile_size=50, n_neighbors=9)
    fresh = dw.whiten(frame, **ROLES, kernel=other, tile_size=50, n_neighbors=9)
    monkeypatch.setattr("dask_whiten._engine.tile.exchange.nearest", None)
    again = dw.whiten(frame, **ROLES, kernel=other, graph=first.graph)
    assert_array_equal(oracles.arrays(again), oracles.arrays(fresh))

    for changed in (frame[1:], frame[::-1], frame.assign(lon=frame["lon"] + 1e-9)):
        with pytest.raises(ValueError, match="built for other points"):
            dw.whiten(changed, kernel=other, graph=first.graph)
    with pytest.raises(ValueError, match="n_neighbors=9, not 30"):
        dw.whiten(frame, kernel=other, graph=first.graph, n_neighbors=30)


def test_whitening_removes_the_correlation():
    frame = oracles.table(1500)
    points = frame[["lon", "lat"]].to_numpy()
    factor = np.linalg.cholesky(oracles.correlation(points, 0.3, 0.1))
    frame["z"] = factor @ np.random.default_rng(0).normal(size=1500)
    y = dw.whiten(frame, target="z", kernel=KERNEL, tile_size=200).y.compute()
    nearest = np.argsort(cdist(points, points), axis=1)[:, 1]
    assert np.corrcoef(frame["z"], frame["z"][nearest])[0, 1] > 0.5
    assert abs(np.corrcoef(y, y[nearest])[0, 1]) < 0.1
    assert abs(y.std() - 1) < 0.06


def test_recorrelate_checks_its_argument():
    frame = oracles.table(50)
    new = dw.whiten(frame, **ROLES, kernel=KERNEL).transform(frame[:10])
    expected, values = new.recorrelate(np.arange(10.0)).compute(), da.arange(10.0, chunks=3)
    for form in (values, values[:, None], values[values >= 0], list(range(10))):
        assert_array_equal(new.recorrelate(form), expected)
    with pytest.raises(ValueError, match=r"shape \(9,\)"):
        new.recorrelate(np.zeros(9))
    with pytest.raises(ValueError, match="no target"):
        dw.whiten(frame, kernel=KERNEL).transform(frame).recorrelate(np.zeros(50))


def test_reprs_escape_names():
    frame = oracles.table(20).rename(columns={"a": "<b>a"})
    w = dw.whiten(frame, features=["<b>a"], kernel=KERNEL)
    assert "Exponential(range=0.3, nugget=0.1)" in repr(w)
    assert "&lt;b&gt;a" in w._repr_html_()
    assert "<b>a" not in w._repr_html_()
