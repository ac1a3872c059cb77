"""``info`` on inputs: what it lists, and that its suggestion runs as a shell would read it."""

import shlex

import geopandas as gpd
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_whiten as dw
from dask_whiten.cli import main

LON, LAT, V = np.random.default_rng(0).uniform(0, 50, (3, 40))


def beams(path):
    with h5py.File(path, "w") as file:
        for beam, rows in (("BEAM0", slice(25)), ("BEAM1", slice(25, 40))):
            file[f"{beam}/lon_ground"], file[f"{beam}/lat_ground"] = LON[rows], LAT[rows]
            file[f"{beam}/canopy/rh"] = np.column_stack([V, V, V])[rows]


def groups(path):
    place = xr.Dataset({"longitude": ("n", LON), "latitude": ("n", LAT)})
    product = xr.Dataset({"qa_flag": ("n", V), "no2": ("n", V, {"units": "ppb"})})
    xr.DataTree.from_dict({"geo": place, "product": product}).to_zarr(path, consolidated=False)


def text(path):
    columns = {"name\x1b[2J": "a", "x": LON, "y": LAT, "-$(v); it's": V}
    pd.DataFrame(columns).to_csv(path, index=False, sep=";")


def written_points(path):
    points = [f"POINT ({x} {y})" for x, y in zip(LON, LAT, strict=True)]
    pd.DataFrame({"v": V, "WKT": points}).to_csv(path, index=False)


def feather(path):
    pd.DataFrame({"x": LON, "y": LAT, "v": V}).to_feather(path)


def places(path):
    gpd.GeoSeries.from_xy(LON, LAT, crs=4326).to_file(path)


@pytest.mark.parametrize(
    ("write", "name", "shown"),
    [
        (beams, "a.h5", ["BEAM0/canopy (and likewise 'BEAM1/canopy')", "(25 x 3)", "sphere"]),
        (groups, "a.zarr", ["product", "(n: 40)  ppb", "--target /product/no2"]),
        (text, "my $file.csv", ["40 rows", r"name\x1b[2J", "--target=-$(v)"]),
        (written_points, "a.csv", ["--coords WKT --target v"]),
        (feather, "a.arrow", ["Feather", "40 rows", "--coords x,y --target v"]),
        (places, "a.gpkg", ["coords geometry; CRS: WGS 84 (EPSG:4326)"]),
    ],
)
def test_the_suggested_command_works(write, name, shown, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(name)
    assert main(["info", name]) == 0
    out = capsys.readouterr().out
    assert [part for part in shown if part not in out] == []
    program, *words = shlex.split(out.splitlines()[-1])
    assert (program, main([*words, "--quiet"])) == ("dask-whiten", 0)
    assert len(dw.open_zarr("out.zarr").row) == 40


def suggested(path, capsys):
    assert main(["info", str(path)]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("lat", "lon"),
    [
        ("decimalLatitude", "decimalLongitude"),
        ("TH_LAT", "TH_LONG"),
        ("Lat (Y) 4326", "Long (X) 4326"),
        ("X5 latitude", "X6 longitude"),
        ("POINT_Y", "POINT_X"),
    ],
)
def test_coordinates_are_found_by_their_names_and_a_target_by_its_type(lat, lon, tmp_path, capsys):
    columns = {"site": "a", "n": range(40), "year": V // 9, "zinc": V, "lat_error": V}
    pd.DataFrame({**columns, "lon_error": V, lat: LAT, lon: LON}).to_csv(
        tmp_path / "a.csv", index=False
    )
    words = shlex.split(suggested(tmp_path / "a.csv", capsys).splitlines()[-1])
    sphere = ["--metric", "sphere"] * (lat != "POINT_Y")
    assert words[4:] == ["--coords", f"{lon},{lat}", "--target", "zinc", *sphere]


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.parquet"])
def test_a_tables_types_and_ranges_are_shown(name, tmp_path, capsys):
    columns = {"a": [2.5, None, -1], "b": list("uvu"), "c": ["1", "2", "<3"]}
    frame = pd.DataFrame({**columns, "d": pd.date_range("2024-01-30", periods=3)})
    getattr(frame, f"to_{name[2:].replace('xlsx', 'excel')}")(tmp_path / name, index=False)
    out = suggested(tmp_path / name, capsys)
    shown = [
        "-1 to 2.5; 1 missing",
        "2 values: 'u', 'v'",
        "such as '<3'",
        "2024-01-30 to 2024-02-01",
    ]
    assert [part for part in shown if part not in out] == []
    assert out.endswith("No columns look like coordinates. Name them with --coords.\n")


def test_the_axes_are_those_of_the_data_and_bounds_are_no_target(tmp_path, capsys):
    east, north, axis = {"units": "degrees_east"}, {"units": "degrees_north"}, np.arange(8.0)
    axes = {f"{grid}_lon": (f"{grid}_lon", axis, east) for grid in ("polar", "whole")}
    axes |= {
        f"{grid}_lat": (f"{grid}_lat", axis[:5], {**north, "bounds": "edges"})
        for grid in ("south", "whole")
    }
    values = {"edges": (("whole_lat", "side"), V[:10].reshape(5, 2))}
    values["v"] = (("whole_lat", "whole_lon"), V.reshape(5, 8))
    xr.Dataset(values, axes).to_netcdf(tmp_path / "a.nc")
    assert suggested(tmp_path / "a.nc", capsys).endswith(
        "--coords whole_lon,whole_lat --target v\n"
    )


def test_the_target_is_the_first_that_has_units_and_is_no_flag_or_time(tmp_path, capsys):
    stated = {
        "temperature": {},
        "a": {"units": "m", "flag_values": [0, 1]},
        "b": {"units": "days since launch"},
        "quality": {"units": "K"},
        "d": {"units": "K"},
    }
    variables = {name: ("n", V, attrs) for name, attrs in stated.items()}
    xr.Dataset(variables, {"x": ("n", LON), "y": ("n", LAT)}).to_netcdf(tmp_path / "a.nc")
    assert suggested(tmp_path / "a.nc", capsys).endswith("--target quality\n")


@pytest.mark.parametrize(
    ("layer", "values", "flags"),
    [
        ("when", pd.date_range("2024-01-30", periods=5), "--time when"),
        ("depth", list("abcde"), "--pool"),
    ],
)
@pytest.mark.parametrize("name", ["a.csv", "a.gpkg"])
def test_places_that_repeat_get_their_flag(
    name, layer, values, flags, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    rows = pd.DataFrame({"x": LON[:8], "y": LAT[:8]}).merge(pd.Series(values, name=layer), "cross")
    rows["v"] = V
    if name == "a.csv":
        rows.to_csv(name, index=False)
    else:
        points = gpd.points_from_xy(rows.pop("x"), rows.pop("y"), crs=32633)
        gpd.GeoDataFrame(rows, geometry=points).to_file(name)
    command = suggested(name, capsys).splitlines()[-1]
    assert flags in command
    assert main([*shlex.split(command)[1:], "--quiet"]) == 0


def test_a_large_text_file_has_no_row_count(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("dask_whiten._io.rows.listing._SMALL_FILE", 100)
    pd.DataFrame({"x": LON, "y": LAT, "v": V}).to_csv(tmp_path / "a.csv", index=False)
    lines = suggested(tmp_path / "a.csv", capsys).splitlines()
    assert lines[1] == "  The values are those of the first 40 rows."


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target"),
    [
        *{
            "amsr2_l2p.nc": "sea_surface_temperature",
            "argo": "TEMP[0]",
            "ascat": "model_speed",
            "atl08_clip.h5": "asr",
            "autzen_trim.laz": "z",
            "bcsd_obs_1999.nc": "pr[0]",
            "era5.grib": "t2m[0]",
            "gedi_l2a.h5": "delta_time",
            "lcc_km.nc": None,
            "mod09ga.hdf": "num_observations_1km",
            "oisst.nc": "sst",
            "sentinel6": "altitude",
            "srtm.tif": "band_1",
            "zion_points.gpkg": None,
        }.items()
    ],
)
def test_the_command_for_each_real_file_runs(name, target, shared, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = shlex.split(suggested(shared / "files" / name, capsys).splitlines()[-1])
    assert dict(zip(words[4::2], words[5::2], strict=True)).get("--target") == target
    assert main([*words[1:], "--quiet"]) == 0
    assert "pooled" not in capsys.readouterr().err
