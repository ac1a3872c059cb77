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


def places(path):
    gpd.GeoSeries.from_xy(LON, LAT, crs=4326).to_file(path)


@pytest.mark.parametrize(
    ("write", "name", "shown"),
    [
        (beams, "a.h5", ["BEAM0/canopy (and likewise 'BEAM1/canopy')", "(25 x 3)", "sphere"]),
        (groups, "a.zarr", ["product", "(n: 40)  ppb", "--target /product/no2"]),
        (text, "my $file.csv", ["40 rows", r"name\x1b[2J", "--target=-$(v)"]),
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
