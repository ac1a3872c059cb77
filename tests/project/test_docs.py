"""The code in the README, the manual and the examples runs, and their links lead somewhere."""

import contextlib
import doctest
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4  # noqa: F401  (its first import warns, which must not fall inside a test)
import numpy as np
import pytest
import xarray as xr

import dask_whiten as dw
from dask_whiten.cli import main
from tests.isolation import run_isolated

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "deploy/README.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


def write_the_files_that_the_pages_name():
    data = dw.datasets.make_scenario("linear", 400, random_state=0)
    data[:300].to_csv("stations.csv", index=False)
    data[300:].drop(columns="y").to_csv("sites.csv", index=False)
    survey = data[["lon", "lat", "y", "x1"]].set_axis(["x", "y", "zinc", "depth"], axis=1)
    survey.assign(soil=np.arange(400) % 3).to_csv("survey.csv", index=False)
    cells = dw.datasets.load_elevation().set_index(["lat", "lon"])["elevation"].to_xarray()
    scene = cells[:30, :30].rename("temp")
    scene.where(np.eye(30) == 0).to_netcdf("scene.nc")
    days = np.datetime64("2021-06-01", "ns") + np.arange(6) * np.timedelta64(10, "D")
    series = xr.concat([scene / 100 * (1 + k / 9) for k in range(6)], "time").rename("ndvi")
    series = series.assign_coords(time=days).where(
        np.random.default_rng(0).random((6, 30, 30)) < 0.7
    )
    dw.write_map(series.rename(lon="x", lat="y"), "ndvi/{time}.tif")
    xr.Dataset({"red": series[0], "nir": 2 * series[1].drop_vars("time")}).to_netcdf("bands.nc")
    Path("orbits").mkdir()
    for k in range(2):
        swath = {
            name: (("line", "pixel"), data[name][k::2].to_numpy().reshape(20, 10)) for name in data
        }
        place = {"lon": (*swath["lon"], {"units": "degrees_east"})}
        place["lat"] = *swath["lat"], {"units": "degrees_north"}
        product = xr.Dataset({"no2": swath["y"], "qa": swath["x1"]})
        product["qa"] = product["qa"] + 2
        tree = xr.DataTree.from_dict({"geolocation": xr.Dataset(place), "product": product})
        tree.to_netcdf(f"orbits/{k}.nc")


@pytest.fixture(scope="session")
def named_files(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("named")):
        write_the_files_that_the_pages_name()
    return folder


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::FutureWarning")
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if (blocks(p, "python") or blocks(p, "console")) and p.stem != "tutorial"],
    ids=lambda p: p.name,
)
def test_code_runs(page, named_files):
    shutil.copytree(named_files, ".", dirs_exist_ok=True)
    names = {"__name__": "page"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    for line in "".join(blocks(page, "console")).replace("\\\n", "").splitlines():
        assert main(shlex.split(line.removeprefix("$ dask-whiten"))) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_no_block_escapes_the_tests(page):
    """Blocks for a shell install or deploy. test_deploy.py runs the commands of the recipes."""
    languages = re.findall(r"^```(.*)", page.read_text(), re.MULTILINE)[::2]
    has_shell = page.name == "README.md"
    assert set(languages) <= {"python", "pycon", "console", "text", *["sh"] * has_shell}
    for block in blocks(page, "sh"):
        subprocess.run(["sh", "-n"], input=block, text=True, check=True)
        for target in re.findall(r"^make (\S+)", block, re.MULTILINE):
            assert f"\n{target}:" in (ROOT / "Makefile").read_text()
        for path in re.findall(r"deploy/[\w.]+", block):
            assert (ROOT / path).exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_benchmarks_that_a_page_names_exist(page):
    for module, words in re.findall(r"python -m benchmarks\.(\w+)([^`]*)`", page.read_text()):
        source = (ROOT / f"benchmarks/{module}.py").read_text()
        for word in re.findall(r"(?<!\S)(--[a-z-]+|[a-z_]\w+)(?!\S)", words):
            assert f'"{word}"' in source or f"def {word}(" in source, (module, word)


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::FutureWarning", "error::UserWarning")
def test_the_tutorial_prints_what_it_says(capsys):
    page = ROOT / "docs/tutorial.md"
    exec("".join(blocks(page, "python")), {"__name__": "page"})
    printed = capsys.readouterr().out
    found = re.findall(r"RMSE, \w+: ([\d.]+)", printed)
    said = re.search(r"from about ([\d.]+) degrees to (\d\.\d)", page.read_text()).groups()
    np.testing.assert_allclose(np.array(found, float), np.array(said, float), atol=0.11)
    assert 87 <= int(re.search(r"intervals hold (\d+)%", printed)[1]) <= 93


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w\- ]", "", t).lower().replace(" ", "-") for t in titles}


@pytest.mark.parametrize("block", [block for page in PAGES for block in blocks(page, "pycon")])
def test_examples_at_a_prompt_run(block):
    example = doctest.DocTestParser().get_doctest(block, dict(vars(dw.datasets)), "page", None, 0)
    assert doctest.DocTestRunner().run(example) == (0, block.count(">>>"))


def test_the_api_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs/build_api.py"))["build"]()
    assert built == (ROOT / "docs/api.md").read_text(), "run: python docs/build_api.py"


@pytest.mark.slow
def test_the_cluster_job_then_training_from_its_store(client, monkeypatch, capsys):
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", client.scheduler.address)
    monkeypatch.setattr(sys, "argv", ["example", "work"])
    runpy.run_path(str(ROOT / "examples/cluster_job.py"), run_name="__main__")
    runpy.run_path(str(ROOT / "examples/train_from_store.py"), run_name="__main__")
    # The nugget alone has a standard deviation of 5, and the whole error one of 10.
    rmse, covered = re.search(r"RMSE: ([\d.]+).* (\d+)%", capsys.readouterr().out).groups()
    assert 5 < float(rmse) < 5.6 and 93 <= int(covered) <= 97


@pytest.mark.slow
def test_xgboost_on_a_cluster():
    printed = run_isolated(ROOT / "examples/xgboost_on_cluster.py", "work")
    (kriging, _), (boosted, covered) = re.findall(r"RMSE ([\d.]+).* (\d+)%", printed)
    assert float(boosted) < 0.95 * float(kriging) and 92 <= int(covered) <= 98


@pytest.mark.parametrize(
    ("name", "n_figures", "n_warnings"),
    [
        ("fill_gaps", 3, 0),
        ("granules_to_map", 2, 0),
        ("network_to_map", 3, 0),
        ("tracks_to_map", 6, 2),  # its map and its totals take in summits that no track crossed
    ],
)
@pytest.mark.slow
def test_the_notebooks(monkeypatch, name, n_figures, n_warnings):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / f"examples/{name}.ipynb", as_version=4)
    NotebookClient(notebook, timeout=280).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == n_figures
    warned = re.findall(r"Warning.*", "".join(output.get("text", "") for output in outputs))
    assert len(warned) == n_warnings
    assert all("'elevation' is far outside its training range" in line for line in warned)
    (coverage,) = re.findall(r"'coverage': ([\d.]+)", str(outputs))
    assert 0.85 < float(coverage) < 0.99
