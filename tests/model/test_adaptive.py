"""The adaptive kernel: its solve against dense algebra, and its estimate against known fields."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import dask_whiten as dw
from dask_whiten._engine.tile.embedding import Embedding
from dask_whiten._engine.tile.field import Field
from dask_whiten._model.kernel import adaptive
from dask_whiten._model.kernel.covariance import embedding_of
from dask_whiten._model.kernel.local import LocalKernel
from dask_whiten.kernels import fitted_adaptive
from tests.fields import field, patchy, random_kernels, waves
from tests.oracles import local_covariance, local_kernel, on_sphere, with_intercept

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
SUMMARY = dw.Exponential(0.3, 0.1, anisotropy=(10, 2), variance=1.0)


@pytest.mark.parametrize("case", ["plane", "noise", "sphere and time"])
def test_with_all_neighbours_it_matches_a_row_by_row_oracle_and_inverts(case):
    random, frame, sphere = np.random.default_rng(0), field(45), "sphere" in case
    frame = frame.assign(t=random.uniform(0, 50, 45), noise=random.uniform(0, 1, 45))
    points, noise = frame[["lon", "lat"]].to_numpy(), frame["noise"].to_numpy() * (case == "noise")
    options = {"noise": {"noise": "noise"}, "plane": {}}.get(
        case, {"metric": "sphere", "time": "t"}
    )
    if sphere:
        points = np.column_stack([on_sphere(frame), frame["t"]])
    d, n_space = points.shape[1], 2 + sphere
    given = Field(
        n_space,
        sphere,
        np.ascontiguousarray(points[:9, :n_space]),
        random_kernels(9, d, 40 if sphere else 0.3, random),
        np.log([0.05, 0.3]) + 5 * sphere,
        random.normal(0, 0.5, (9, 2)),
    )
    local = LocalKernel(("lon", "lat"), Embedding(np.eye(d), np.zeros(d)), given, (), False, False)
    summary = {"range": 1.0, "nugget": 0.1, "variance": 2.0, "time_range": 1.0 if sphere else None}
    kernel = fitted_adaptive(summary, local)

    def conditional(i, others):
        numbers, factor = local_kernel(
            given, points[i], cdist(points[[i]], points[others]).min(initial=np.inf)
        )
        rows = [*others, i]
        K = local_covariance(numbers, points[rows], sphere) + np.diag(noise[rows] / 2.0)
        b = np.linalg.solve(K[:-1, :-1], K[:-1, -1])
        return b, factor * (K[-1, -1] - K[-1, :-1] @ b)

    result = dw.whiten(
        frame[:40],
        target="z",
        features=["a"],
        kernel=kernel,
        n_neighbors=39,
        tile_size=15,
        **options,
    )
    order, inverse_factor = np.asarray(result.graph.order), np.zeros((40, 40))
    for rank, i in enumerate(order):
        b, v = conditional(i, order[:rank])
        inverse_factor[i, [*order[:rank], i]] = np.append(-b, 1) / np.sqrt(v)
    np.testing.assert_allclose(
        result.X, inverse_factor @ with_intercept(frame[:40], "a"), atol=1e-9
    )
    np.testing.assert_allclose(np.linalg.solve(inverse_factor, result.y.compute()), frame["z"][:40])

    z, new = frame["z"].to_numpy(), result.transform(frame[40:], n_neighbors=40)
    pairs = [conditional(i, np.arange(40)) for i in range(40, 45)]
    whitened = [(z[40 + k] - b @ z[:40]) / np.sqrt(v) for k, (b, v) in enumerate(pairs)]
    np.testing.assert_allclose(new.recorrelate(whitened), z[40:])


@pytest.fixture(scope="module")
def fitted():
    frame = patchy(4_000)
    return frame, dw.whiten(frame, target="z", features=["a"], tile_size=1_500)


def test_it_finds_where_variance_and_direction_change(fitted):
    frame, result = fitted
    west, east = (
        result.kernel.at(frame[abs(frame["lon"] - x) < 0.1]).median() for x in (0.15, 0.85)
    )
    assert 2 < east["std"] / west["std"] < 8
    assert abs(west["angle"] - 45) < 15 and abs(east["angle"] - 135) < 15
    assert min(west["ratio"], east["ratio"]) > 1.5
    X, y = dask.compute(result.X, result.y)
    residual = pd.Series(y - X @ np.linalg.lstsq(X, y)[0])
    for groups in (frame["lon"], result.variance.compute()):
        np.testing.assert_allclose(
            residual.groupby(pd.qcut(groups, 5), observed=True).std(), 1 * residual.std(), rtol=0.15
        )


def test_the_summary_starts_the_parts_under_any_embedding():
    """A turn between the two distances must not reach the logarithm of the parts' matrix."""
    schema, origin = dw.whiten(field(20), kernel=SUMMARY)._contents.training.schema, np.zeros(2)
    other = embedding_of(dw.Exponential(1.0, anisotropy=(170, 3)), schema, origin)
    parts, offsets = adaptive._as_parts(schema, SUMMARY, other), np.eye(2) + 0.3
    matrix = parts.at(parts.vector).field.kernels[0, 4:].reshape(2, 2)
    found, expected = other(offsets) @ matrix.T, embedding_of(SUMMARY, schema, origin)(offsets)
    np.testing.assert_allclose(np.hypot(*found.T), np.hypot(*expected.T) / 0.3)


@pytest.mark.slow
def test_same_bits_for_any_partitioning_and_on_workers(fitted, client):
    frame, result = fitted
    other = dw.whiten(
        dd.from_pandas(frame, npartitions=7), target="z", features=["a"], tile_size=1_500
    )
    assert other.kernel == result.kernel
    np.testing.assert_array_equal(other.X, result.X)


def test_a_fitted_kernel_is_stored_pickled_and_passed_back(fitted, tmp_path):
    frame, result = fitted
    result.to_zarr(tmp_path / "s.zarr")
    stored = dw.open_zarr(tmp_path / "s.zarr").kernel
    assert stored == result.kernel != dw.Adaptive()
    assert b"dask_whiten._" not in pickle.dumps(stored)
    for kernel in (stored, pickle.loads(pickle.dumps(stored)), clone(stored)):
        again = dw.whiten(frame, features=["a"], kernel=kernel, tile_size=1_500)
        np.testing.assert_array_equal(again.X, result.X)
    with pytest.raises(ValueError, match="fitted to the sphere without time"):
        dw.whiten(frame, kernel=stored, metric="euclidean")


def test_a_parameter_of_the_summary_means_the_exponential(fitted):
    kernel = fitted[1].kernel
    expected = dw.Exponential(**{**kernel.get_params(), "range": 0.5})
    assert dw.SpatialRegressor(kernel=kernel).set_params(kernel__range=0.5).kernel == expected
    assert isinstance(kernel, dw.Adaptive)
    with pytest.raises(ValueError, match=r"range cannot be set. Start from Exponential\("):
        kernel.set_params(range=0.5)
    assert isinstance(kernel, dw.Adaptive) and kernel.range != 0.5
    assert kernel.set_params(**kernel.get_params()) is kernel
    model = dw.SpatialRegressor(kernel=kernel)
    assert clone(model).set_params(**model.get_params()).kernel == clone(model).kernel == kernel


@pytest.mark.parametrize("kernel", [None, dw.Adaptive()])
def test_a_search_over_the_range_tries_exponentials(fitted, kernel):
    rows = fitted[0][:120]
    model = dw.SpatialRegressor(kernel=kernel, metric="euclidean")
    grid = {"kernel__range": [0.1, 0.3], "kernel__nugget": [0.2]}
    search = GridSearchCV(model, grid, cv=2, error_score="raise")
    search.fit(rows[["lon", "lat"]], rows["z"])
    best = search.best_params_["kernel__range"]
    assert search.best_estimator_.kernel == dw.Exponential(best, 0.2)
    assert model.kernel is kernel and kernel in (None, dw.Adaptive())


def test_at_takes_frames_and_arrays(fitted):
    frame, kernel = fitted[0][5:8].copy(), fitted[1].kernel
    frame.loc[6, "lat"] = np.nan
    table = kernel.at(frame)
    assert table["std"].isna().to_dict() == {5: False, 6: True, 7: False}
    np.testing.assert_array_equal(table, kernel.at(frame[["lon", "lat"]].to_numpy()))
    assert kernel.at(frame[:0]).shape == (0, table.shape[1])
    with pytest.raises(ValueError, match="needs the columns"):
        kernel.at(frame[["a", "z"]])
    with pytest.raises(ValueError, match="not fitted"):
        dw.Adaptive().at(frame)


@pytest.mark.parametrize("n", [48, 600])
def test_few_rows_or_a_stationary_field_leave_the_exponential(n):
    frame = field(n, distance=0.5, nugget=0.05, stretch=(1, 3))
    result = dw.whiten(frame, target="z", features=["a"], kernel=dw.Adaptive(), metric="euclidean")
    summary = dw.Exponential(**result.kernel.get_params())
    in_double = dw.whiten(frame, target="z", kernel=summary).y
    np.testing.assert_allclose(result.y, in_double, atol=1e-4)
    table = result.kernel.at(frame)
    angle, ratio = summary.anisotropy or (table["angle"][0], 1)
    expected = np.sqrt(summary.variance), summary.range, summary.nugget, 0.5, angle, ratio
    np.testing.assert_allclose(table, np.tile(expected, (n, 1)), rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_a_smooth_field_is_predicted_as_well_as_by_matern():
    frame = waves(1_800)[["lon", "lat"]]
    frame["z"] = np.sin(9 * frame["lon"]) * np.cos(7 * frame["lat"])
    train, test = frame[:1_500], frame[1_500:]
    errors = [
        (dw.SpatialRegressor(kernel=kernel).fit(train, "z").predict(test) - test["z"]).abs().mean()
        for kernel in (None, dw.Matern(smoothness=2.5, range=1, nugget=1e-9))
    ]
    assert errors[0] < 1.5 * errors[1]
