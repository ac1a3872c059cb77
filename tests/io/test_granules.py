"""Groups, levels, and many files as one table."""

import fsspec
import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import dask_whiten as dw
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from tests.io.helpers import assert_same, gather, options, write_tiff
from tests.store.storages import Bucket

ROLES = {"coords": ("lon", "lat"), "numbers": ["v"]}
DIMS = ("line", "pixel")
KERNEL = dw.Exponential(5, 0.05)


def swath(seed, shape=(4, 3)):
    lon, lat, v = np.random.default_rng(seed).integers(0, 80, (3, *shape)) / 2
    times = pd.date_range("2024-01-01", periods=shape[0], freq="s") + pd.Timedelta(days=seed)
    return xr.Dataset(
        {"v": (DIMS, v)}, {"lon": (DIMS, lon), "lat": (DIMS, lat), "t": ("line", times)}
    )


def rows_of(datasets, names=("lon", "lat", "v")):
    return pd.concat(each.to_dataframe().reset_index()[list(names)] for each in datasets)


@pytest.fixture
def swaths(tmp_path):
    made = [swath(k, shape) for k, shape in enumerate([(4, 3), (2, 3), (0, 3), (9, 5), (1, 2)])]
    for k, each in enumerate(made):
        packed = {"dtype": "i2", "scale_factor": 0.5 / (k + 1), "add_offset": k, "_FillValue": -999}
        each.to_netcdf(tmp_path / f"{k}.nc", encoding={"v": packed} if k % 2 else {})
    return made


def test_swaths_of_any_size_and_packing(swaths, tmp_path, small_partitions):
    table = open_table(tmp_path, **ROLES, time="t")
    assert (table.n_rows, table.grid, table.repeats) == (65, None, ())
    assert_same(gather(table), rows_of(swaths, ("lon", "lat", "v", "t")))


@pytest.mark.slow
def test_the_client_opens_no_granule(swaths, tmp_path, client, monkeypatch):
    for k in range(2):
        day = xr.Dataset({"v": (("time", "lon", "lat"), np.full((1, 2, 1), k))})
        day.assign_coords(time=[k], lon=[0, 1], lat=[0]).to_netcdf(tmp_path / f"day{k}.nc4")
    monkeypatch.setattr("netCDF4.Dataset", None)
    assert_same(gather(open_table(tmp_path / "*.nc", **ROLES)), rows_of(swaths))
    days = open_table(tmp_path / "day*", **ROLES, time="time")
    assert (days.grid.shape, gather(days)["v"].tolist()) == ((2, 2, 1), [0, 0, 1, 1])


@pytest.mark.slow
def test_granules_and_a_covariate_on_s3(swaths, tmp_path, monkeypatch):
    bucket, corner = Bucket(monkeypatch), rasterio.Affine(50, 0, -5, 0, -50, 50)
    write_tiff(tmp_path / "dem.tif", np.full((2, 2), 7.0), corner, 4326)
    bucket.restore({f"in/{path.name}": path.read_bytes() for path in tmp_path.iterdir()})
    options = ReadOptions.from_user(bucket.options, covariates={"h": f"{bucket.url}/in/dem.tif"})
    table = open_table(f"{bucket.url}/in/*.nc", **ROLES, options=options)
    assert_same(gather(table), rows_of(swaths).assign(h=7))
    assert table.rasters["h"].address == f"{bucket.url}/in/dem.tif"


@pytest.mark.parametrize("damage", ["empty", "cut", "cut classic", "no variable", "bad chunk"])
def test_a_broken_granule_is_named_or_skipped(damage, swaths, tmp_path):
    path, whole = tmp_path / "3.nc", swath(3, (60, 50))
    if damage == "bad chunk":
        whole.to_netcdf(path, encoding={"v": {"zlib": True}})
        with h5py.File(path, "r+") as file:
            file["v"].id.write_direct_chunk((0, 0), b"not zlib")
    else:
        whole = whole.drop_vars("v") if damage == "no variable" else whole.drop_vars("t")
        whole.to_netcdf(path, format="NETCDF3_CLASSIC" if "classic" in damage else "NETCDF4")
        content = path.read_bytes()
        path.write_bytes(content[: {"e": 0, "c": len(content) // 2, "n": None}[damage[0]]])
    with pytest.raises(ValueError, match=r"3\.nc.*--skip-broken"):
        gather(open_table(tmp_path, **ROLES))
    with pytest.warns(UserWarning, match=r"Skipped 1 of 5 files as broken: \S*3\.nc"):
        table = open_table(tmp_path, **ROLES, options=options(skip_broken=True))
    assert_same(gather(table), rows_of(swaths[:3] + swaths[4:]))
    with pytest.raises(ValueError, match="No file can be used"):
        open_table(tmp_path, coords=("lon", "x"), options=options(skip_broken=True))


@pytest.mark.parametrize("time", ["day", "time_coverage_start"])
def test_daily_files_have_their_own_time(time, tmp_path):
    days = pd.date_range("2019-01-01", periods=2)
    for day in days:
        coords = {"lon": [0.0, 1], "lat": [5.0], "day": day}
        attrs = {"time_coverage_start": f"{day:%Y-%m-%dT%H:%M:%SZ}"}
        xr.Dataset({"v": (("lat", "lon"), [[1, 2]])}, coords, attrs).to_netcdf(
            tmp_path / f"{day.day}.nc"
        )
    table = open_table(tmp_path, **ROLES, time=time)
    assert (gather(table)[time].tolist(), table.repeats) == (days.repeat(2).tolist(), ())
    assert open_table(tmp_path, **ROLES).repeats[0][1:3] == (2, "day")


def test_variables_in_files_of_their_own_form_one_grid(tmp_path):
    grid = xr.Dataset(
        {n: (("lat", "lon"), [[k, 5]]) for k, n in enumerate("vw")}, {"lon": [0, 1], "lat": [3]}
    )
    for name in "vw":
        grid[[name]].to_netcdf(tmp_path / f"{name}.nc")
    table = open_table(tmp_path, **ROLES, others=["w"])
    assert_same(gather(table), rows_of([grid], ("lon", "lat", "v", "w")))
    grid.to_netcdf(tmp_path / "part1.nc")
    grid[["w"]].assign_coords(lat=[4]).to_netcdf(tmp_path / "part2.nc")
    with pytest.warns(UserWarning, match=r"part2\.nc has no 'v'"):
        open_table(tmp_path / "part*", **ROLES, others=["w"])


def test_tiles_form_a_grid_or_a_table(tmp_path):
    cells = np.arange(24, dtype="f4").reshape(4, 6)
    for k, (i, j) in enumerate([(2, 3), (0, 0), (0, 3), (2, 0)]):
        corner = rasterio.Affine(30, 0, 7e5 + 30 * j, 0, -30, 4e6 - 30 * i)
        part = cells[i : i + 2, j : j + 3]
        write_tiff(tmp_path / f"{k}.tif", part.astype("i2") if k else part, corner, 32617)
    roles = {"coords": ("x", "y"), "numbers": ["band_1"]}
    x, y = (
        each.ravel()
        for each in np.meshgrid(700_015 + 30 * np.arange(6), 3_999_985 - 30 * np.arange(4))
    )
    expected = pd.DataFrame({"x": x, "y": y, "band_1": cells.ravel()}, dtype=float)
    table = open_table(tmp_path, **roles)
    assert table.grid.shape == (4, 6)
    assert_same(gather(table), expected)

    three = ReadOptions.from_user(covariates={"h": tmp_path / "[012].tif"})
    sampled = gather(open_table(expected, coords=("x", "y"), options=three))["h"]
    np.testing.assert_array_equal(
        sampled, np.where((x < 700_090) & (y < 3_999_940), np.nan, cells.ravel())
    )

    write_tiff(tmp_path / "4.tif", np.int16([[99]]), rasterio.Affine(2, 0, 2e5, 0, -2, 4e6), 32618)
    table = open_table(tmp_path, **roles)
    assert (table.grid, pyproj.CRS(table.crs).to_epsg()) == (None, 32617)
    moved = pyproj.Transformer.from_crs(32618, 32617).transform(200_001, 3_999_999)
    expected.loc[24] = [*moved, 99]
    assert_same(gather(table).sort_values("band_1"), expected)

    write_tiff(tmp_path / "5.tif", np.int16([[0]]), rasterio.Affine(2, 0, 7e5, 0, -2, 4e6), None)
    with pytest.raises(ValueError, match=r"5\.tif names no coordinate reference system"):
        open_table(tmp_path, **roles)


@pytest.mark.parametrize("form", ["nc", "url", "zarr", "tree"])
def test_variables_in_several_groups(form, tmp_path):
    whole = swath(0).assign_coords(line=[10, 20, 30, 40])
    bare = whole.reset_coords().drop_vars("line")
    data = xr.DataTree.from_dict(
        {
            "/": whole[["line"]],
            "geo": bare[["lon", "lat"]],
            "product": bare[["v"]],
            "product/support": (bare[["v"]] * 2).assign(qa=bare["v"] > 9),
        }
    )
    if form == "zarr":
        data.to_zarr(data := tmp_path / "a.zarr", consolidated=False)
    elif form != "tree":
        data.to_netcdf(data := tmp_path / "a.nc")
    if form == "url":
        fsspec.filesystem("memory").put(str(data), data := f"memory://{tmp_path.name}.nc")
    expected = rows_of([whole]).to_numpy()
    table = open_table(data, coords=("geo/lon", "geo/lat"), numbers=["product/v"])
    np.testing.assert_array_equal(gather(table), expected)
    assert table.grid.frame["line"].values.tolist() == [10, 20, 30, 40]
    within = ReadOptions.from_user(read_options={"group": "product"}, where="support/qa")
    table = open_table(data, coords=("/geo/lon", "lat"), numbers=["v", "support/v"], options=within)
    np.testing.assert_array_equal(
        gather(table).iloc[:, 2:], expected[:, 2:] * [1, 2, 0] + (expected[:, 2:] <= 9) * [0, 0, 1]
    )
    with pytest.raises(ValueError, match="'v' is in 2 groups: 'product', 'product/support'"):
        open_table(data, **ROLES)
    with pytest.raises(ValueError, match=r"Did you mean 'product/v'.*'geo/lon'.*groups are: 'geo'"):
        open_table(data, coords=("lon", "lat"), numbers=["product/w"])


def test_a_name_with_a_group_goes_through_a_store(tmp_path):
    whole = swath(0, (8, 5)).reset_coords()
    groups = {"geo": whole[["lon", "lat"]], "product": whole[["v"]]}
    xr.DataTree.from_dict(groups).to_netcdf(path := tmp_path / "a.nc")
    options = {"kernel": KERNEL, "metric": "euclidean"}
    w = dw.whiten(path, ("geo/lon", "geo/lat"), target="product/v", **options)
    w.to_zarr(tmp_path / "s.zarr")
    expected = dw.SpatialRegressor(n_predict_neighbors=30, **options).fit(whole, "v").predict(whole)
    np.testing.assert_allclose(dw.load(tmp_path / "s.zarr").predict(path), expected)


def test_groups_that_use_one_name_for_two_dimensions_are_not_paired(tmp_path):
    track = xr.Dataset({name: ("time", [1.0, 2, 3]) for name in ("lon", "lat", "v")})
    groups = {"a": track.assign_coords(time=[0, 1, 2]), "b": track.assign_coords(time=[7, 8, 9])}
    xr.DataTree.from_dict(groups).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(ValueError, match="share no dimension"):
        open_table(tmp_path / "a.nc", coords=("a/lon", "a/lat"), numbers=["b/v"])


def test_beams_of_plain_hdf5(tmp_path):
    rng, expected = np.random.default_rng(0), []
    with h5py.File(tmp_path / "shots.h5", "w") as file:
        file["METADATA/version"], _ = 2, file.create_group("BEAM0011")
        for beam, n in (("BEAM0000", 7), ("BEAM0001", 5), ("BEAM0010", 1)):
            values = rng.uniform(0, 50, (n, 8))
            file[f"{beam}/lon"], file[f"{beam}/lat"], file[f"{beam}/canopy/h"] = values.T[:3]
            file[f"{beam}/rh"] = values[:, 3:]
            expected.append(values[:, [0, 1, 6, 2]])
    roles = {"coords": ("lon", "lat"), "numbers": ["rh[3]", "canopy/h"]}
    table = open_table(tmp_path / "shots.h5", **roles, options=options(group="BEAM*"))
    np.testing.assert_array_equal(gather(table), np.concatenate(expected))
    with pytest.raises(ValueError, match=r"--group 'BEAM\*'"):
        open_table(tmp_path / "shots.h5", **roles)
    with pytest.raises(ValueError, match=r"no group 'gt\*'. Its groups are: 'BEAM0000'"):
        open_table(tmp_path / "shots.h5", **roles, options=options(group="gt*"))


def test_a_square_grid_with_unnamed_dimensions():
    lat, lon = dims = ("phony_dim_0", "phony_dim_1")
    square = xr.Dataset({"lon": (lon, [1, 2]), "lat": (lat, [7, 8]), "v": (dims, [[3, 4], [5, 6]])})
    table = open_table(square, **ROLES)
    assert table.grid.dims == dims
    assert gather(table).to_numpy().tolist() == [[1, 7, 3], [2, 7, 4], [1, 8, 5], [2, 8, 6]]


CUBE = xr.Dataset(
    {"v": (("day", "depth", "lon", "lat"), np.arange(6.0).reshape(2, 3, 1, 1))},
    {
        "day": pd.to_datetime(["2024-01-31", "2024-02-29"]),
        "depth": np.float32([0.1, 0, 850]),
        "zone": ("depth", ["top", "mid", "bed"]),
    },
)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("v[1][2]", 5),
        ("v[-1][#0]", 3),
        ("v[0][850]", 2),
        ("v[depth=0][1]", 4),
        ("v[2024-02][0.1]", 3),
        ("v[zone='bed'][day=2024-01-31]", 2),
        ("v[1][0]", "could be a position or a label"),
        ("v[1][7]", "positions 0 to 2, with the labels '0.1', '0', '850'"),
        ("v[depth=1]", "names no levels"),
        ("v[level=1]", "no dimension 'level'"),
        ("v[1][1][1]", "no dimension left"),
    ],
)
def test_levels(name, expected):
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            open_table(CUBE, coords=("lon", "lat"), numbers=[name])
    else:
        table = open_table(CUBE, coords=("lon", "lat"), numbers=[name])
        assert (gather(table)[name].tolist(), table.repeats) == ([expected], ())


def test_a_level_is_never_one_of_the_time():
    table = open_table(CUBE, coords=("lon", "lat"), numbers=["v[2]"], time="day")
    assert gather(table)["v[2]"].tolist() == [2, 5]
