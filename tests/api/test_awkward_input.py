import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dask_whiten as dw
from dask_whiten.kernels import fitted_adaptive, local_of
from tests import oracles

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def whiten(frame, **options):
    defaults = {"target": "z", "features": ["a", "b"], "kernel": dw.Exponential(0.3, 0.1)}
    return dw.whiten(frame, **{**defaults, **options})


def numbers(frame, **options):
    return oracles.arrays(whiten(frame, **options))


def with_value(frame, column, rows, value, dtype=None):
    frame = frame.astype({column: dtype or frame[column].dtype})
    frame.loc[rows, column] = value
    return frame


@pytest.fixture
def frame():
    return oracles.table(120, "uniform")


def test_nan_rows_are_dropped_with_one_warning(frame):
    gappy = with_value(with_value(frame, "z", [3, 50], np.nan), "lon", [50, 51, 99], np.nan)
    with pytest.warns(UserWarning, match="Dropped 4 of 120 rows.*3 in 'lon', 2 in 'z'") as caught:
        w = whiten(dd.from_pandas(gappy, npartitions=5), tile_size=30)
    assert [warning.filename for warning in caught] == [__file__]
    kept = gappy.dropna()
    assert_array_equal(w.row, kept.index)
    assert_array_equal(oracles.arrays(w), numbers(kept, tile_size=30))
    assert_array_equal(w.to_dataframe().compute().index, kept.index)
    assert set(w.graph.neighbors.compute().ravel()) <= {-1, *kept.index}
    with pytest.raises(ValueError, match=r"missing in 4 rows.*row 3, 50, 51"):
        whiten(gappy, missing="raise")


@pytest.mark.parametrize("rows", [[], [0, 7], list(range(120))])
def test_nan_rows_stay_in_prediction(frame, rows):
    w = whiten(frame)
    expected = w.transform(frame).recorrelate(np.zeros(120)).compute()
    expected[rows] = np.nan
    assert_array_equal(
        w.transform(with_value(frame, "a", rows, np.nan)).recorrelate([0] * 120), expected
    )


def test_no_new_rows(frame):
    assert whiten(frame).transform(frame[:0]).X.compute().shape == (0, 3)


@pytest.mark.parametrize(
    ("column", "value", "dtype", "message"),
    [
        ("z", np.inf, None, r"'z' is infinite in 2 rows, such as row 5 \(inf\), 70"),
        ("lat", -np.inf, None, "'lat' is infinite"),
        ("lon", 1e200, None, "'lon' is beyond"),
        ("z", "n.d.", object, r"'z' is not a number in 2 rows, such as row 5 \('n.d.'\), 70"),
        ("a", "n.d.", object, "'a' is not a number in 2 rows"),
        ("a", "n.d.", str, "'a' is not a number in 2 rows"),
        ("a", 1j, complex, "'a' is not a number"),
    ],
)
def test_bad_values_are_named(frame, column, value, dtype, message):
    bad = with_value(frame, column, [5, 70], value, dtype)
    for data in (bad, dd.from_pandas(bad, npartitions=3)):
        with pytest.raises(ValueError, match=message):
            whiten(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coords": ("Lon", "lat")}, "no column 'Lon'. Did you mean 'lon'"),
        ({"features": ["a", "a"]}, "twice"),
        ({"features": ["z"]}, "both a target and a feature"),
        ({"n_neighbors": 0}, "n_neighbors must be"),
        ({"n_neighbors": 10**9}, "from 1 to 500"),
        ({"coords": range(17)}, "1 to 16 columns"),
        ({"features": range(6000)}, "limit is 5,000"),
        ({"tile_size": 2.5}, "tile_size must be"),
        ({"metric": "haversine"}, "'euclidean', 'sphere'"),
        ({"metric": "sphere", "coords": ["lon"]}, "needs two coords"),
        ({"ordering": "random"}, "ordering must be"),
        ({"dtype": "int8"}, "dtype must be"),
        ({"kernel": dw.Exponential}, "must be an instance"),
        ({"kernel": dw.Exponential(1, 0.1, time_range=2)}, "pass the time column"),
        ({"kernel": dw.Exponential(1, 0.1, anisotropy=(0, 2)), "coords": ["lon"]}, "exactly two"),
        ({"kernel": dw.Spherical(1, 0.1), "coords": ["lon", "lat", "a", "b"]}, "up to 3 dim"),
        ({"noise": "a", "kernel": dw.Exponential(1, 0.1, variance=1)}, "'a' is negative"),
        ({"resume": True}, "needs scratch="),
    ],
)
def test_bad_options_are_named(frame, options, message):
    with pytest.raises(ValueError, match=message):
        whiten(frame, **options)


@pytest.mark.parametrize(
    "params",
    [{"range": -1}, {"range": np.nan}, {"nugget": 1.5}, {"smoothness": 0}, {"anisotropy": 2}],
)
def test_bad_kernel_parameters_are_named(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        dw.Matern(**params)
    with pytest.raises(ValueError, match=next(iter(params))):
        dw.Matern().set_params(**params)


def test_coincident_points_need_a_nugget():
    frame = oracles.table(400, "coincident")
    assert np.isfinite(numbers(frame, tile_size=40)).all()
    frame = oracles.table(400)
    frame.loc[377, ["lon", "lat"]] = frame.loc[12, ["lon", "lat"]]
    with pytest.raises(ValueError, match=r"in 1 row, such as rows 12 and 377.*nugget above 0"):
        whiten(frame, kernel=dw.Exponential(0.3, 0), tile_size=40)


@pytest.mark.filterwarnings("error::UserWarning")
def test_singular_rows_get_a_jitter(frame):
    w = whiten(frame, kernel=dw.Matern(smoothness=10, range=50, nugget=0))
    result = oracles.arrays(w)
    assert np.isfinite(result).all()
    assert (result[:, -1] > 0).all()


@pytest.mark.parametrize("family", ["normal", "positive"])
def test_singular_rows_are_solved_under_the_default_kernel_and_a_family(frame, family):
    frame = frame.assign(z=np.exp(np.sin(frame["lon"]) + frame["lat"]))
    fitted = dw.SpatialRegressor(features=[]).fit(frame, "z").kernel_
    local = local_of(fitted)
    smooth = np.array([[0.0, 1, 1, 1 / 3, 1e-4, 0, 0, 1e-4]])
    field = local.field._replace(kernels=smooth.repeat(len(local.field.knots), axis=0))
    local = local._replace(field=field, kinds=("smooth",), is_exponential=False)
    kernel = fitted_adaptive(fitted.get_params() | {"variance": 1e6}, local)
    model = dw.SpatialRegressor(features=[], kernel=kernel, family=family).fit(frame, "z")
    assert model.score(frame, "z") > 0.9


def test_a_training_location_without_nugget_gives_the_observed_value(frame):
    new = whiten(frame, kernel=dw.Exponential(0.3, 0), tile_size=30).transform(frame)
    assert np.isfinite(new.X.compute()).all()
    assert_array_equal(new.recorrelate(np.full(120, 99.0)), frame["z"])


@pytest.mark.parametrize("n", [1, 2, 7])
@pytest.mark.parametrize("coords", [["lon"], ["lon", "lat"]])
def test_very_few_rows(frame, n, coords):
    few = frame[:n]
    w = whiten(few, coords=coords, tile_size=2)
    matrix, order = oracles.correlation(few[coords], 0.3, 0.1), w.graph.order.compute()
    expected = oracles.dense_whiten(matrix, order, oracles.with_intercept(few, "abz"))
    assert_allclose(oracles.arrays(w)[:, :-1], expected, atol=1e-12)
    assert np.isfinite(w.transform(frame).X.compute()).all()


def test_no_rows(frame):
    with pytest.raises(ValueError, match="no rows"):
        whiten(frame[:0])
    with pytest.raises(ValueError, match=r"no rows left.*120 in 'a'"):
        whiten(frame.assign(a=np.nan))


def test_units_and_offsets_do_not_matter(frame):
    moved = frame.assign(lon=frame["lon"] * 1e4 + 5e6, lat=frame["lat"] * 1e4 - 7e6)
    assert_allclose(numbers(moved, kernel=dw.Exponential(3e3, 0.1)), numbers(frame), atol=1e-8)
    tiny = frame.assign(lon=frame["lon"] * 1e-30, lat=frame["lat"] * 1e-30)
    assert_allclose(numbers(tiny, kernel=dw.Exponential(3e-31, 0.1)), numbers(frame), atol=1e-10)


def test_any_way_of_writing_longitude(frame):
    frame = frame.assign(lon=frame["lon"] * 360 - 180, lat=frame["lat"] * 180 - 90)
    frame.loc[:1, "lat"] = [90, -90]
    options = {"metric": "sphere", "kernel": dw.Exponential(3000, 0.1)}
    expected = numbers(frame, **options)
    for lon in (frame["lon"] % 360, frame["lon"] + 720, frame["lon"].mask(frame.index < 2, 33)):
        assert_allclose(numbers(frame.assign(lon=lon), **options), expected, atol=1e-9)
    assert_array_equal(numbers(frame, coords=("lat", "lon"), **options), expected)
    with pytest.raises(ValueError, match=r"beyond 90.*swapped"):
        whiten(frame.rename(columns={"lon": "p", "lat": "q"}), coords=("q", "p"), **options)


@pytest.mark.parametrize(
    "dtype", ["int32", "uint8", "float32", "Int64", "Float32", "int64[pyarrow]", object]
)
def test_column_types_and_index_do_not_matter(frame, dtype):
    clean = (frame.abs() * 30).round().assign(b=(frame["b"] > 0) * 1.0)
    other = clean.astype(dtype).astype({"b": "boolean" if dtype == "Int64" else bool})
    other.index = pd.Index(list("qwe") * 40, name="label")
    w = whiten(other, tile_size=50, metric="euclidean")
    assert_array_equal(oracles.arrays(w), numbers(clean, tile_size=50, metric="euclidean"))
    assert list(w.to_dataframe().compute().index) == list(other.index)


def test_reserved_names_are_not_overwritten(frame, tmp_path):
    names = {"lon": "x", "lat": "y", "a": "intercept", "b": "variance", "z": "row"}
    options = {"coords": ("x", "y"), "target": "row", "features": ["intercept", "variance"]}
    w = whiten(frame.rename(columns=names), **options).to_zarr(tmp_path / "w.zarr")
    result = w.to_dataframe().compute()
    assert list(result.columns) == ["intercept", "intercept_", "variance", "row", "variance_"]
    assert_array_equal(result, numbers(frame))


def test_categories_are_one_hot_and_unseen_ones_are_zero(frame):
    frame["soil"] = np.array(["sand", "clay", "peat"])[np.arange(120) // 40]
    dummies = pd.get_dummies(frame, columns=["soil"])
    columns = ["soil_clay", "soil_peat", "soil_sand", "a"]
    expected = whiten(dummies, features=columns)
    for data in (frame.astype({"soil": "category"}), dd.from_pandas(frame, npartitions=4)):
        w = whiten(data, features=["soil", "a"])
        assert w.feature_names == ["intercept", *columns]
        assert_array_equal(w.X, expected.X)
    with pytest.warns(UserWarning, match="unseen in training, such as 'silt'"):
        new = w.transform(frame.assign(soil="silt"))
    assert_array_equal(new.X, expected.transform(dummies.assign(**dict.fromkeys(columns[:3], 0))).X)


def test_an_id_column_is_refused():
    frame = oracles.table(3000).assign(site=[f"site {k}" for k in range(3000)])
    for data in (frame, dd.from_pandas(frame, npartitions=10)):
        with pytest.raises(ValueError, match=r"'site' has at least 3,000 different.*an id"):
            whiten(data, features=["site"])


def test_a_sentinel_is_noticed_and_can_be_declared(frame):
    marked = with_value(frame, "z", [4, 9], -9999)
    with pytest.raises(ValueError, match=r"'z' holds -9999 in 2 rows.*na_values=-9999"):
        whiten(marked)
    with pytest.warns(UserWarning, match="Dropped 2"):
        assert_array_equal(numbers(marked, na_values=-9999), numbers(frame.drop([4, 9])))
    whiten(frame.assign(a=np.arange(9880, 10_000)))  # 9999 in a run of values is no sentinel


def test_new_rows_inherit_the_missing_values_of_training(frame, tmp_path):
    marked = with_value(frame, "a", [4], -77)
    marked.to_csv(tmp_path / "new.csv", index=False)
    w = whiten(frame, na_values={"a": -77}).to_zarr(tmp_path / "w.zarr")
    for new in (marked, tmp_path / "new.csv"):
        assert list(np.flatnonzero(np.isnan(w.transform(new).variance.compute()))) == [4]


def test_a_failed_refit_does_not_leave_the_old_model(frame):
    model = dw.SpatialRegressor(kernel=dw.Exponential(0.3, 0.1)).fit(frame, "z")
    with pytest.raises(ValueError, match="infinite"):
        model.fit(frame.assign(z=np.inf), "a")
    with pytest.raises(ValueError, match="not fitted"):
        model.predict(frame)


def test_many_far_new_points_come_in_bounded_batches(frame):
    w = whiten(frame, features=[], tile_size=40, n_neighbors=5)
    new = pd.DataFrame(np.random.default_rng(0).uniform(1, 4, (70_000, 2)), columns=["lon", "lat"])
    with pytest.warns(UserWarning, match="lie far"):
        result, few = w.transform(new), w.transform(new[::50])
    assert max(result.X.chunks[0]) <= 20_000
    assert_array_equal(result.X.compute()[::50], few.X)


def test_changing_a_kernel_afterwards_leaves_the_result_alone():
    columns = ["lon", "lat", "day", "a", "b", "z"]
    frame = pd.DataFrame(np.random.default_rng(0).random((40, 6)), columns=columns)
    space = dw.Exponential(0.3, 0.1, anisotropy=[30, 2])
    w = whiten(frame, time="day", kernel=dw.Separable(space, dw.Exponential(0.5)))
    before = w.transform(frame[:5]).X.compute()
    space.anisotropy[1] = 9
    space.set_params(range=5.0)
    w.kernel.time.set_params(range=0.01)
    assert_array_equal(w.transform(frame[:5]).X.compute(), before)
