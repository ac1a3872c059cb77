"""Messages name the cause in the words of the place where they are read."""

import gzip
import inspect
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import dask_whiten as dw
from dask_whiten.cli import main
from dask_whiten.diagnostics import local_moran, moran, report, variogram
from tests import oracles

FIT = "in.csv out.zarr --coords lon,lat --target z"


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("run in.csv out.zarr --coords lon,lat --context", "Pass target= (--target)."),
        (f"grid {FIT} --resolution 1 --bounds 1,2", "bounds= (--bounds) must be"),
        (f"grid {FIT} --resolution 1 --preview a.jpg", "preview= (--preview) takes"),
        (f"fit {FIT} --family class --noise a", "--noise is for a target of numbers"),
        (f"fit {FIT} --features tile_size=3", "'tile_size=3'"),
    ],
)
def test_a_message_names_the_flag_and_leaves_the_users_words(
    tmp_path, monkeypatch, capsys, words, said
):
    monkeypatch.chdir(tmp_path)
    oracles.table(50).to_csv("in.csv", index=False)
    assert main(words.split()) == 1
    assert said in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "function", "keywords"),
    [
        ("compare", dw.compare, ["n_splits", "max_rows", "random_state"]),
        ("fit", dw.SpatialRegressor, ["n_neighbors", "tile_size"]),
        ("predict", dw.SpatialRegressor.sample, ["random_state"]),
    ],
)
def test_the_help_gives_the_librarys_defaults(capsys, command, function, keywords):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    shown = " ".join(capsys.readouterr().out.split())
    for name in keywords:
        default = inspect.signature(function).parameters[name].default
        assert re.search(rf"--{name.replace('_', '-')} [A-Z]+ [^-]*default: {default}\b", shown)


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("a.grib", b"GRIB\0\r\x0e\x01", "not a complete GRIB file"),
        ("a.hdf", b"\x0e\x03\x13\x01\0\xc8", "not a complete HDF4 file"),
        ("a.zip", b"\x89HDF\r\n\x1a\n\0", "cannot be read as NetCDF"),
        ("a.tif.gz", gzip.compress(b"II*\0\0", mtime=0), "is not a complete GeoTIFF"),
        ("a.csv", b"GRIB_ID,x,y,v\n1,0,0,\n2,1,1,5\n", "pass missing='drop' (--missing drop)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_command_names_what_it_was_given(tmp_path, capsys, name, content, said):
    path = tmp_path / name
    path.write_bytes(content)
    if name.endswith(".zip"):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("a.nc", content)
    flags = ["--coords", "x,y", "--target", "v", "--missing", "raise"]
    assert main(["run", str(path), str(tmp_path / "s.zarr"), *flags]) == 1
    assert said in capsys.readouterr().err


@pytest.mark.parametrize("function", [moran, local_moran, variogram, dw.fill_gaps])
def test_a_mistyped_option_is_named(function):
    column = {"target" if function is dw.fill_gaps else "values": "v"}
    said = f"^{function.__name__} has no option 'metrik'. Did you mean 'metric'"
    with pytest.raises(TypeError, match=said):
        function(pd.DataFrame(), **column, metrik="sphere")


@pytest.mark.parametrize("given", [False, True])
def test_the_report_advises_estimation_only_for_a_given_kernel(given):
    lon, lat = np.indices((20, 20)).reshape(2, -1)
    rows = pd.DataFrame({"lon": lon, "lat": lat, "v": np.sin(lon / 4) + np.cos(lat / 4)})
    w = dw.whiten(rows, target="v", kernel=dw.Exponential(2 if given else None, 0.5))
    verdict = str(report(w).verdict)
    assert "remains" in verdict
    assert ("estimated" in verdict) == given
