"""What cannot be done is refused at once, in a few true words."""

import io
import os
import re
import shutil
import sys
import tomllib
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr

import dask_whiten as dw
from dask_whiten._base.errors import in_bytes, require
from dask_whiten._io.formats.delimited import reader
from dask_whiten._model.predict.draws import results
from dask_whiten.cli import main
from tests import oracles

ROOT, ROWS = Path(__file__).parents[2], oracles.table(80)[["lon", "lat", "z"]]
GIVEN = {"kernel": dw.Exponential(0.3, 0.1), "metric": "euclidean", "n_neighbors": 5}
MODEL = ["--coords=lon,lat", "--target=z", "--metric=euclidean", "--range=0.3", "--nugget=0.1"]


@pytest.fixture
def free(tmp_path, monkeypatch, one_thread):
    """Work in a folder with a saved model, and give a function that sets its disk's free bytes."""
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    dw.SpatialRegressor(**GIVEN).fit(ROWS, "z").save("model.zarr")
    usage = shutil.disk_usage(".")
    return lambda n: monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=n))


def test_a_map_that_cannot_fit_is_refused_with_its_size(free, capsys):
    words = ["grid", "model.zarr", "map.tif", "--resolution=0.01", "--bounds=0,0,1,1"]
    free(200_000)
    assert main(words) == 1
    said = capsys.readouterr().err
    assert "A map of 100 by 100 cells needs at least 240 kB" in said and "200 kB free" in said
    assert sorted(os.listdir()) == ["model.zarr", "rows.csv"]
    assert main([*words, "--dtype=float32"]) == 0


def test_a_map_of_mostly_empty_cells_is_not_refused(free):
    words = ["grid", "model.zarr", "map.nc", "--resolution=0.02", "--bounds=0,0,6,6"]
    free(300_000)
    assert main(words) == 1
    assert main([*words, "--max-distance=0.05"]) == 0
    assert os.path.getsize("map.nc") < 300_000


def test_a_fill_and_draws_that_cannot_fit_their_disk_are_refused(free, capsys):
    axis, cells = np.linspace(0, 1, 20), np.random.default_rng(0).normal(size=(20, 20))
    scene = xr.Dataset({"z": (("lat", "lon"), cells)}, {"lat": axis, "lon": axis})
    scene.where(cells > -1).to_netcdf("scene.nc")
    free(9000)
    assert main(["fill", "scene.nc", "filled.nc", *MODEL]) == 1
    assert "20 by 20 cells needs at least 9.6 kB" in capsys.readouterr().err
    assert main(["predict", "model.zarr", "rows.csv", "draws.csv", "--n-draws=1000000"]) == 1
    assert "80 rows by 1,000,000 columns needs at least 960 MB" in capsys.readouterr().err
    assert main(["predict", "model.zarr", "rows.csv", "predictions.csv"]) == 0


def test_draws_that_cannot_fit_in_memory_are_refused_unless_they_are_lazy(monkeypatch):
    model, new = dw.SpatialRegressor(**GIVEN).fit(ROWS, "z"), ROWS[["lon", "lat"]]
    monkeypatch.setattr(results, "free_memory", lambda: 100_000)
    with pytest.raises(ValueError, match=r"100 draws of 80 rows are 64 kB.* only 100 kB"):
        model.sample(new, 100)
    assert model.sample(new, 70).shape == (80, 70)
    assert model.sample(dd.from_pandas(new, npartitions=2), 100).compute().shape == (80, 100)


def test_sizes_are_worded():
    sizes = {0: "0 bytes", 999: "999 bytes", 999_700: "1 MB", 1.234e9: "1.23 GB", 2e18: "2,000 PB"}
    assert {size: in_bytes(size) for size in sizes} == sizes


@pytest.mark.parametrize(
    ("last", "said"),
    [
        ("1.5," * 20_000, "Line 4 .* is longer than the limit of 10,000 characters"),
        ('1,2,"' + "3" * 80_000 + '"', "Line 4 .* is longer than the limit"),
        ('1,2,"3\n' + "1,2,3\n" * 20_000, "Line 4 .* quotation mark that is never closed within"),
    ],
    ids=["fields", "one field", "open quotation"],
)
def test_a_row_with_no_end_is_blamed_on_its_true_cause(tmp_path, monkeypatch, last, said):
    monkeypatch.setattr(reader, "BLOCK_BYTES", 5_000)
    monkeypatch.setattr(reader, "MAX_ROW", 10_000)
    (path := tmp_path / "rows.csv").write_text(f"lon,lat,z\n0,0,1\n0,1,2\n{last}\n")
    with pytest.raises(ValueError, match=said) as caught:
        dw.whiten(path, target="z", **GIVEN)
    assert len(str(caught.value)) < 400


@pytest.mark.parametrize(
    ("start", "line"),
    [
        ("lon,lat,z," + "a," * 600_000 + "b\n", 1),
        ("lon,lat,z,note\n0,0,1," + "x" * 200_000 + "\n", 2),
        ("lon,lat,z,note\n0,0,1," + "x" * 2_000_000 + "\n", 2),
    ],
    ids=["header", "field", "row"],
)
def test_a_long_line_at_the_top_is_named(tmp_path, start, line):
    (path := tmp_path / "rows.csv").write_text(start)
    with pytest.raises(ValueError, match=f"Line {line} of .* is too long"):
        dw.whiten(path, target="z", **GIVEN)


@pytest.mark.parametrize("sign", ["&", "and", "or"])
def test_a_long_chain_of_tests_is_read(sign):
    where = f" {sign} ".join(["(z > 0)"] * 2_000)
    w = dw.whiten(ROWS, target="z", where=where, **GIVEN)
    np.testing.assert_array_equal(w.row, np.flatnonzero(ROWS["z"] > 0))


@pytest.mark.parametrize(
    ("where", "said"),
    [
        ("(" * 10_000 + "z > 0" + ")" * 10_000, "nested more than 50 deep"),
        ("not " * 10_000 + "z > 0", "nested more than 50 deep"),
        ("z > 0 and " * 10_000 + "z = 1", "Write == to compare"),
        ("z > 0 and " * 10_000 + "1 > 0", "names no column"),
        ("z > 0 and " * 200_000 + "z > 0", "the limit is 1,000,000"),
        ("z" * 100_000 + " > 0", "up to 300 characters"),
        (f"z > '{'a' * 100_000}'", "up to 300 characters"),
        ("z > " + "9" * 100_000, "up to 300 characters"),
    ],
    ids=range(8),
)
def test_a_long_condition_gets_a_short_refusal(where, said):
    with pytest.raises(ValueError, match=said) as caught:
        dw.whiten(ROWS, target="z", where=where, **GIVEN)
    assert len(str(caught.value)) < 600


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_letter_that_the_terminal_lacks_is_escaped(free, monkeypatch, encoding):
    ROWS.rename(columns={"z": "żwir"}).to_csv("rows.csv", index=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(shown := io.BytesIO(), encoding))
    assert main(["run", "rows.csv", "w.zarr", *MODEL, "--target=żwir"]) == 0
    assert main(["info", "rows.csv"]) == 0
    sys.stdout.flush()
    assert shown.getvalue().count(rb"\u017cwir") >= 2


def test_a_missing_extra_is_installed_by_its_own_packages_names():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for extra, packages in extras["optional-dependencies"].items():
        if extra not in ("test", "benchmark"):
            with pytest.raises(ImportError, match="Install it with: pip install") as caught:
                require("no_such_package", extra, "This")
            named = re.findall(r'"(.*?)"', str(caught.value))
            assert sorted(map(str.lower, named)) == sorted(map(str.lower, packages))


def test_nothing_tells_users_to_fetch_the_project_by_name():
    texts = [*ROOT.glob("*.md"), *ROOT.glob("examples/*.*"), *ROOT.glob("d*/**/*.md")]
    texts += ROOT.glob("d*/**/*.py")
    by_name = re.compile(r"""install (-\S+ )*\\?["']?dask[-_]whiten""")
    assert len(texts) > 300
    assert [path.name for path in texts if by_name.search(path.read_text())] == []
