"""A secret that goes in by any way comes out in no output, pickle, log or message."""

import contextlib
import copy
import json
import logging
import math
import multiprocessing
import os
import pickle
import subprocess
import sys
import traceback
import warnings
from multiprocessing.reduction import ForkingPickler
from unittest import mock

import cloudpickle
import fsspec
import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_array_equal

import dask_whiten as dw
from dask_whiten._io import remote, retry
from dask_whiten._io.credentials import hidden, scrubbed
from dask_whiten._io.paths import list_files
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from dask_whiten.cli import main
from tests import oracles
from tests.safety.web import LOGIN, SECRET, web_server
from tests.store.storages import s3_server

ROWS = oracles.table(120)[["lon", "lat", "z"]]
KERNEL = dw.Exponential(0.3, 0.1)
GIVEN = {"target": "z", "kernel": KERNEL, "metric": "euclidean", "n_neighbors": 5}
FLAGS = ["--coords=lon,lat", "--target=z", "--metric=euclidean", "--range=0.3", "--nugget=0.1"]
INPUTS = ("rows.csv", "rows.parquet", "scene.nc", "classic.nc", "scene.zarr")
WAYS = ("password", "signature", "header", "s3")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, axis = tmp_path_factory.mktemp("served"), np.linspace(-0.1, 1.1, 8)
    ROWS.to_csv(folder / "rows.csv", index=False)
    ROWS.to_parquet(folder / "rows.parquet")
    cells = np.random.default_rng(0).uniform(1, 2, (8, 8))
    cells[3, 3] = np.nan
    scene = xr.Dataset({"z": (("lat", "lon"), cells)}, {"lat": axis, "lon": axis})
    scene.to_netcdf(folder / "scene.nc")
    scene.to_netcdf(folder / "classic.nc", format="NETCDF3_CLASSIC")
    square = {"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]]}
    (folder / "area.geojson").write_text(json.dumps(square))
    scene.to_zarr(folder / "scene.zarr", zarr_format=2)
    raster = scene["z"].fillna(1.5).rename(lon="x", lat="y").rio.write_crs(4326)
    raster.rio.to_raster(folder / "height.tif")
    dw.whiten(ROWS, **GIVEN).to_zarr(folder / "w.zarr")
    return folder


class Way:
    """Hold a way to reach the files, and the storage options that go with it."""

    def __init__(self, pattern, options=None, server=None):
        self.url, self.options, self.server = pattern.format, options, server
        self.flags = ["--storage-options", json.dumps(options)] if options else []


@pytest.fixture(params=WAYS)
def way(request, files, monkeypatch):
    monkeypatch.setattr(retry, "_WAITS", (0,))
    if request.param == "s3":
        with s3_server() as options:
            options["secret"] = SECRET
            filesystem = fsspec.filesystem("s3", **options)
            with contextlib.suppress(FileExistsError):  # the mock's buckets outlive its server
                filesystem.mkdir("secrets")
            filesystem.put(f"{files}/", "secrets", recursive=True)
            yield Way("s3://secrets/{}", options)
            filesystem.rm("secrets", recursive=True)
        return
    with web_server(files) as server:
        patterns = {
            "password": f"http://reader:{SECRET}@{server.host}/{{}}",
            "signature": f"http://{server.host}/{{}}?expires=1&sig={SECRET}",
            "header": f"http://{server.host}/{{}}",
        }
        headers = {"headers": {"Authorization": f"Bearer {SECRET}"}}
        yield Way(patterns[request.param], headers if request.param == "header" else None, server)


def holds_secret(data):
    data = data if isinstance(data, bytes) else data.encode()
    return SECRET.encode() in data or LOGIN.encode() in data


def results_of(way):
    """Make every kind of result, from every kind of input."""
    storage = {"storage_options": way.options}
    sampled = {"covariates": {"height": way.url("height.tif")}, **storage}
    results = {}
    for name in INPUTS:
        w = dw.whiten(way.url(name), **GIVEN, **storage)
        assert len(w.y.compute()) in (63, 120)
        results |= {name: w, f"X of {name}": w.X, f"derived from {name}": 2 * w.X}
    for raster in ("scene.nc", "scene.zarr"):
        covariates = {"height": way.url(raster)}
        results[f"sampling {raster}"] = dw.whiten(ROWS, **GIVEN, covariates=covariates, **storage)
    w = dw.whiten(way.url("rows.csv"), **GIVEN, **sampled)
    results |= {"frame": w.to_dataframe(), "graph": w.graph, "neighbors": w.graph.neighbors}
    results["new rows"] = w.transform(way.url("rows.parquet"), **sampled)
    stored = results["store"] = dw.open_zarr(way.url("w.zarr"), **storage)
    assert_array_equal(stored.y, results["rows.csv"].y)
    results |= {"batches": stored.batches(10), "loaded": dw.load(way.url("w.zarr"), **storage)}
    model = results["model"] = dw.SpatialRegressor(kernel=KERNEL, metric="euclidean")
    model.fit(way.url("rows.csv"), "z", **sampled)
    results["predictions"] = model.predict(way.url("rows.parquet"), **sampled)
    results["draws"] = model.sample(way.url("rows.parquet"), 2, **sampled)
    like = way.url("height.tif")
    results["map"] = model.predict_grid(like=like, mask=like, **sampled)
    assert np.isfinite(results["map"]["prediction"].compute()).all()
    for mask in ("height.tif", "area.geojson"):
        filled = dw.fill_gaps(way.url("scene.nc"), **GIVEN, mask=way.url(mask), **storage)
        assert filled["z"].notnull().all()
        results[f"filled in {mask}"] = filled
    return results


def failures_of(way):
    """Return the tracebacks of mistakes and of failed requests."""
    storage = {"storage_options": way.options}
    rows = way.url("rows.csv")
    attempts = [
        lambda: dw.whiten(way.url("absent.csv"), **GIVEN, **storage),
        lambda: dw.whiten(way.url("absent/*.csv"), **GIVEN, **storage),
        lambda: dw.whiten(rows, **GIVEN, covariates={"height": rows}, **storage),
        lambda: dw.whiten(rows, **GIVEN, covariates={"h": way.url("scene.nc") + ":no"}, **storage),
        lambda: dw.open_zarr(way.url("absent.zarr"), **storage),
        lambda: dw.whiten(rows, **GIVEN, **storage).to_zarr(rows),
        *(lambda name=name: dw.whiten(way.url(name), target="typo", **storage) for name in INPUTS),
    ]
    found = [failure(attempt) for attempt in attempts]
    if way.server:
        stored = dw.open_zarr(way.url("w.zarr"), **storage)
        filled = dw.fill_gaps(way.url("scene.zarr"), **GIVEN, **storage)
        way.server.n_gets_left = 0
        found += [failure(stored.y.compute), failure(filled.compute)]
        found += [failure(lambda n=n: dw.whiten(way.url(n), **GIVEN, **storage)) for n in INPUTS]
        way.server.n_gets_left = math.inf
    return found


def failure(attempt):
    with pytest.raises(Exception) as caught:
        attempt()
    return "".join(traceback.format_exception(caught.value)) + repr(caught.value)


def run_commands(way, bucket):
    rows, height = way.url("rows.csv"), way.url("height.tif")
    sampled = ["--covariates", f"height={height}"]
    commands = [
        (0, "info", rows),
        (0, "info", way.url("w.zarr")),
        (0, "run", rows, "run.zarr", *FLAGS, *sampled),
        (0, "fit", rows, f"{bucket}fit.zarr", *FLAGS, *sampled),
        (0, "predict", way.url("w.zarr"), rows, f"{bucket}predictions.csv"),
        (0, "grid", rows, f"{bucket}map.nc", *FLAGS, *sampled, "--like", height, "--mask", height),
        (0, "fill", way.url("scene.nc"), "filled.zarr", *FLAGS),
        (0, "report", way.url("w.zarr"), "report.html"),
        (1, "grid", rows, "map.tif", "--resolution", "0.1"),
        (1, "predict", "run.zarr", rows, way.url("predictions.xyz")),
        (1, "run", way.url("absent.csv"), "absent.zarr", *FLAGS),
    ]
    for status, *words in commands:
        assert main([*words, *way.flags]) == status, words
    for wrong in ([rows], ["--storage-option", json.dumps({"secret": SECRET})]):
        with pytest.raises(SystemExit):
            main(["info", rows, *wrong])


@pytest.mark.slow
@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_secret_comes_out_nowhere(way, on_cluster, request, tmp_path, monkeypatch, capfd, caplog):
    client = request.getfixturevalue("client") if on_cluster else None
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO)
    logging.getLogger("werkzeug").setLevel(logging.ERROR)  # the S3 mock's own log
    bucket = "" if way.server else way.url("out/")
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        results = results_of(way)
        said = dict(enumerate(failures_of(way)))
        results["model"].save("model.zarr")
        results["sampling scene.zarr"].to_zarr("sampled.zarr")
        results["scene.zarr"].to_zarr("scene.zarr")
        kept = {"scratch": f"{bucket}scratch", "resume": True, "storage_options": way.options}
        results["resumable"] = dw.whiten(way.url("rows.csv"), **GIVEN, **kept)
        run_commands(way, bucket)
    for name, result in results.items():
        said[f"the pickle of {name}"] = cloudpickle.dumps(result)
        said[f"the repr of {name}"] = repr(result) + getattr(result, "_repr_html_", str)()
    said |= {str(path): path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    if bucket:
        filesystem = fsspec.filesystem("s3", **way.options, use_listings_cache=False)
        said |= filesystem.cat(filesystem.find(bucket))
    said |= {"printed": "".join(capfd.readouterr()), "logged": caplog.text}
    said["warned"] = "".join(str(each.message) for each in warned)
    if client:
        said["the cluster's logs"] = repr((client.get_worker_logs(), client.get_scheduler_logs()))
    assert "run.zarr/zarr.json" in "".join(map(str, said)) and "Wrote" in said["printed"]
    assert [name for name, data in said.items() if holds_secret(data)] == []


def _sum_of_y(w):
    return float(w.y.compute().sum())


@pytest.mark.slow
def test_a_result_still_reads_in_this_process_and_in_its_children(way):
    w = dw.open_zarr(way.url("w.zarr"), storage_options=way.options)
    expected = _sum_of_y(w)
    assert _sum_of_y(pickle.loads(pickle.dumps(w))) == _sum_of_y(copy.deepcopy(w)) == expected
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply_async(np.asarray, (w.y,)).get(120).sum() == expected


@pytest.mark.slow
def test_a_pickle_elsewhere_finds_credentials_in_the_environment_or_says_so(way):
    w = dw.open_zarr(way.url("w.zarr"), storage_options=way.options)
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).y.compute().sum())"
    env = {**os.environ, "AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test"}
    n_asked = len(way.server.asked) if way.server else 0
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(w), env=env, capture_output=True
    )
    assert b"A pickle does not keep the credentials" in done.stderr
    if way.server is None:
        assert float(done.stdout) == _sum_of_y(w)
        return
    assert done.returncode == 1
    if "?" in way.url(""):  # without its query, a link may give other data
        assert len(way.server.asked) == n_asked


def test_a_query_reaches_the_server_as_it_was_typed(files):
    with web_server(files) as server:
        query = f"lon,lat,z&time%3E=2020&sig={SECRET}"
        w = dw.whiten(f"http://{server.host}/rows.csv?{query}", **GIVEN)
        assert_array_equal(w.y, dw.whiten(files / "rows.csv", **GIVEN).y)
        assert set(server.asked) == {f"/rows.csv?{query}"}


@pytest.mark.parametrize("n_allowed", [0, 1])
def test_a_raster_whose_access_ends_is_not_called_damaged(tmp_path, n_allowed):
    axis = np.linspace(0, 1, 800)  # larger than what is read ahead
    cells = xr.DataArray(np.ones((800, 800)), {"y": axis, "x": axis}).rio.write_crs(4326)
    cells.rio.to_raster(tmp_path / "large.tif")
    with web_server(tmp_path) as server:
        covariates = {"h": f"http://{server.host}/large.tif?sig={SECRET}"}
        options = ReadOptions.from_user(covariates=covariates)
        (part,) = open_table(ROWS, coords=("lon", "lat"), options=options).partitions
        server.n_gets_left = n_allowed
        with pytest.raises(OSError, match="403"):
            part.compute()


def test_links_that_differ_only_in_their_queries_stay_apart(files):
    with web_server(files) as server:
        links = [f"http://{server.host}/rows.csv?part={k}&sig={SECRET}" for k in (1, 2)]
        first, second = list_files(links, None)[0]
        assert first != second and first.url != second.url and first.stamp() != second.stamp()
        assert not holds_secret(repr((first, first.url, first.stamp())))
        server.has_tags = True  # which show that a renewed link gives the same file
        assert first.stamp() == second.stamp()


@pytest.mark.parametrize("prefix", ["simplecache::", "filecache::"])
def test_a_cached_input_can_go_to_a_worker(files, prefix):
    (file,) = list_files([f"{prefix}file://{files}/rows.csv"], None)[0]
    assert pickle.loads(pickle.dumps(file)).read() == (files / "rows.csv").read_bytes()


def test_a_librarys_message_keeps_all_but_its_urls_secrets():
    said = "403, url='http://host/a?x=\"1\"&sig=2' and ftp://a:b@c/d failed"
    assert scrubbed(said) == "403, url='http://host/a?[hidden] and ftp://c/d failed"


def test_a_model_reads_a_covariates_link_again_only_where_it_was_given(files, tmp_path):
    model, new = dw.SpatialRegressor(kernel=KERNEL, metric="euclidean"), ROWS[["lon", "lat"]]
    expected = model.fit(ROWS, "z", covariates={"height": files / "height.tif"}).predict(new)
    with web_server(files) as server:
        model.fit(ROWS, "z", covariates={"height": f"http://{server.host}/height.tif?sig={SECRET}"})
        assert_array_equal(model.predict(new), expected)
        model.save(tmp_path / "model.zarr")
        for_child = ForkingPickler.dumps(model)
        with mock.patch.dict(remote._links, clear=True):
            assert_array_equal(pickle.loads(for_child).predict(new), expected)
        elsewhere = mock.patch.dict(remote._links, clear=True)  # as in another process
        with elsewhere, pytest.raises(ValueError, match="Give the link again, in covariates="):
            dw.load(tmp_path / "model.zarr").predict(new)


def test_options_for_another_storage_do_not_travel_with_a_local_file(files, tmp_path):
    options = {"storage_options": {"secret": SECRET}, "scratch": tmp_path}
    w = dw.whiten(files / "rows.csv", **GIVEN, **options)
    assert not holds_secret(pickle.dumps((w, w.to_zarr(tmp_path / "w.zarr"))))


def test_an_estimator_is_pickled_without_a_scratch_that_has_a_password():
    for scratch, kept in ((f"sftp://me:{SECRET}@host/tmp", None), ("s3://b/tmp", "s3://b/tmp")):
        pickled = pickle.dumps(dw.SpatialRegressor(scratch=scratch))
        assert not holds_secret(repr(dw.SpatialRegressor(scratch=scratch)))
        assert not holds_secret(pickled) and pickle.loads(pickled).scratch == kept


def test_a_login_in_a_url_that_takes_none_is_refused_without_it():
    said = failure(lambda: dw.whiten(f"memory://key:{SECRET}/x@bucket/rows.csv", **GIVEN))
    assert "storage_options" in said and not holds_secret(said)


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("https://me:p@ss@host:8443/a.csv", "https://host:8443/a.csv"),
        ("https://token@host/a.csv?sig=1&se=2", "https://host/a.csv?[hidden]"),
        ("s3://key:se/cret@bucket/a.csv", "s3://bucket/a.csv"),
        ("abfs://box@account/a.csv?sv=1&sig=2", "abfs://box@account/a.csv?[hidden]"),
        ("http://host/a.csv?station=\"A B\"&sig='x'", "http://host/a.csv?[hidden]"),
        ("http://me:it's mine@host/a.csv", "http://host/a.csv"),
        ("http://host?to=me@home", "http://host?[hidden]"),
        ("http://host:80/tile@2x.tif", None),
        ("sftp://me@host/a.csv", None),
        ("s3://bucket/part-?.csv", None),
        ("/data/me:you@home/what?a=1.csv", None),
    ],
)
def test_only_credentials_are_hidden(given, shown):
    assert hidden(given) == hidden(hidden(given)) == (shown or given)
