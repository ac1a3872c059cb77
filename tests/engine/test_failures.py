"""Killed workers, killed clients and failing disks, with real processes."""

import contextlib
import functools
import inspect
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import dask
import pytest
from distributed import WorkerPlugin
from numpy.testing import assert_array_equal

import dask_whiten as dw
from dask_whiten._engine.tile import routing
from dask_whiten._engine.tile.folder import Folder
from dask_whiten.cli import main
from dask_whiten.cli._cluster import local_cluster
from tests import oracles

OPTIONS = {"target": "z", "features": ["a"], "kernel": dw.Exponential(0.3, 0.1), "tile_size": 500}
RUN = "run in.parquet w.zarr --coords lon,lat --target z --features a --range 0.3 --nugget 0.1"
COMMAND = [*RUN.split(), "--tile-size", "500", "--quiet"]
FRAME = oracles.table(34_000)
STAGES = ("scan", "split.relay0", "tile", "order", "nearest", "answer", "link", "solve", "write")


@pytest.fixture(scope="module")
def expected():
    w = dw.whiten(FRAME, **OPTIONS)
    assert len(w._training.layout.tiles) > routing.FAN  # so that the shuffles have relays
    return oracles.arrays(w)


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    FRAME.to_parquet("in.parquet", row_group_size=5000)


def assert_finished(expected):
    assert_array_equal(oracles.arrays(dw.open_zarr("w.zarr")), expected)
    assert sorted(os.listdir()) == ["in.parquet", "tmp", "w.zarr"]


def start(*more, **options):
    command = [sys.executable, "-m", "dask_whiten", *COMMAND, *more]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)


def stop_at(pattern, how, *more):
    """Run the command, and signal its process group once a file like ``pattern`` exists."""
    # A shell's background job inherits an ignored SIGINT, and would pass that on.
    listen = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with start(*more, start_new_session=True, preexec_fn=listen) as process:
        while process.poll() is None:
            with contextlib.suppress(FileNotFoundError):
                if any(Path("w.zarr.partial").glob(pattern)):
                    break
            time.sleep(0.002)
        os.killpg(process.pid, how)
        return process.communicate(timeout=120)[1], process.returncode


class Killer(WorkerPlugin):
    """Kills the first worker that reaches each stage."""

    def __init__(self, folder):
        self.folder = folder

    def transition(self, key, start, finish, **_):
        stage = (key[0] if isinstance(key, tuple) else key).split("-")[0]
        if finish == "executing" and stage in STAGES:
            with contextlib.suppress(FileExistsError):
                (self.folder / stage).touch(exist_ok=False)
                time.sleep(0.002)  # the task's own thread is under way
                os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.slow
def test_a_worker_killed_in_each_stage(expected, tmp_path_factory):
    kills = tmp_path_factory.mktemp("kills")
    # Dask suspects every task that waited on a worker when it died.
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 99}),
        local_cluster(2) as client,
    ):
        client.register_plugin(Killer(kills))
        dw.whiten("in.parquet", **OPTIONS).to_zarr("w.zarr")
    assert sorted(os.listdir(kills)) == sorted(STAGES)
    assert_finished(expected)


@pytest.mark.parametrize(
    "pattern",
    [pytest.param("scratch/*/*/*.search-*", marks=pytest.mark.slow), "draft-*/done/write-*"],
)
def test_a_killed_client_resumes_without_repeating_work(expected, pattern, monkeypatch, capsys):
    assert stop_at(pattern, signal.SIGKILL)[1] == -signal.SIGKILL
    with pytest.raises(ValueError, match=r"incomplete.*--resume"):
        dw.open_zarr("w.zarr")
    partial = Path("w.zarr.partial")
    finished = {p.name for p in (*partial.glob("scratch/*/*/*-*"), *partial.glob("*/done/*-*"))}

    assert main(COMMAND) == 1
    assert "Pass --resume" in capsys.readouterr().err
    assert main([*COMMAND, "--resume", "--nugget", "0.2", "--n-neighbors", "9"]) == 1
    assert "the kernel, n_neighbors changed" in capsys.readouterr().err
    os.rename("in.parquet", "tmp/original")
    FRAME.assign(z=-FRAME["z"]).to_parquet("in.parquet", row_group_size=5000)
    assert main([*COMMAND, "--resume"]) == 1
    assert "the input changed" in capsys.readouterr().err
    os.replace("tmp/original", "in.parquet")

    written, write = Counter(), Folder.write
    monkeypatch.setattr(Folder, "write", lambda f, n, b: written.update([n]) or write(f, n, b))
    assert main([*COMMAND, "--resume"]) == 0
    assert len(finished) > 200
    assert set(written.values()) == {1}
    assert not finished & set(written)
    assert_finished(expected)


@pytest.mark.parametrize("more", [[], pytest.param(["--workers", "2"], marks=pytest.mark.slow)])
@pytest.mark.slow
def test_ctrl_c_leaves_only_what_resume_needs(expected, more):
    pattern = "draft-*/done/write-*" if more else "scratch/*/*/*.order-*"  # workers keep stages
    message, status = stop_at(pattern, signal.SIGINT, *more)
    assert (status, message.strip().splitlines()[:-1]) == (130, [])
    assert "--resume" in message
    assert [name for name in os.listdir("w.zarr.partial") if "draft-" not in name] == ["scratch"]
    assert len(list(Path("w.zarr.partial/scratch").rglob("*"))) == 3 or not more
    assert [path.name for path in Path("w.zarr.partial").rglob(".*")] == [".job.json"]
    assert not [path for path in Path("tmp").rglob("*") if path.is_file() and path.stat().st_size]
    assert main([*COMMAND, "--resume"]) == 0
    assert_finished(expected)


def test_a_full_disk_keeps_the_old_store(expected):
    old = oracles.arrays(dw.whiten(FRAME[:99], **OPTIONS).to_zarr("w.zarr"))
    limit = (40_000, 40_000)  # bytes in a file
    process = start(
        "--overwrite", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    )
    (message,) = process.communicate(timeout=120)[1].splitlines()
    assert process.returncode == 1
    assert "failed: File too large. Check its free space" in message
    assert_array_equal(oracles.arrays(dw.open_zarr("w.zarr")), old)
    assert main([*COMMAND, "--overwrite", "--resume"]) == 0
    assert_finished(expected)


@pytest.mark.slow
def test_an_id_column_is_refused_within_a_cap_on_memory():
    """One-hot encoded, these ids would take 720 GB."""
    oracles.table(300_000).assign(a=[f"id {k}" for k in range(300_000)]).to_parquet("in.parquet")
    cap = functools.partial(resource.setrlimit, resource.RLIMIT_DATA, (2**31, 2**31))
    threads = dict.fromkeys(("OMP_NUM_THREADS", "DASK_NUM_WORKERS"), "2")  # their stacks count
    process = start(preexec_fn=cap, env={**os.environ, **threads})
    (message,) = process.communicate(timeout=120)[1].splitlines()
    assert "'a' has at least 300,000 different values" in message
    assert sorted(os.listdir()) == ["in.parquet", "tmp"]


@pytest.mark.slow
def test_two_commands_at_one_target(expected):
    runs = {nugget: start("--nugget", nugget) for nugget in ("0.1", "0.5")}
    messages = {nugget: run.communicate(timeout=120)[1] for nugget, run in runs.items()}
    (winner,) = [nugget for nugget, run in runs.items() if run.returncode == 0]
    assert any("Another run" in text or "exists" in text for text in messages.values())
    kernel = dw.Exponential(0.3, float(winner))
    assert_finished(oracles.arrays(dw.whiten(FRAME, **{**OPTIONS, "kernel": kernel})))


@pytest.mark.slow
def test_workers_that_start_with_an_empty_compile_cache(expected, tmp_path):
    cache = tmp_path / "tmp/cache"
    process = start("--workers", "2", env={**os.environ, "NUMBA_CACHE_DIR": str(cache)})
    assert process.communicate(timeout=300)[1] == ""
    assert_finished(expected)
    # Workers that race to store different signatures of one kernel could mix its files up.
    assert len(list(cache.rglob("*.nbc"))) == len(list(cache.rglob("*.nbi"))) > 5


@pytest.mark.slow
def test_workers_compile_each_kernel_once():
    """Workers that race to store different signatures of one kernel could mix its files up."""

    def signatures():
        modules = [own for name, own in sys.modules.items() if "dask_whiten._compute." in name]
        functions = {f for own in modules for f in vars(own).values() if inspect.isfunction(f)}
        closed = {f.__name__: inspect.getclosurevars(f).nonlocals for f in functions}
        found = {k: own["compiled"] for k, own in closed.items() if "compiled" in own}
        return {(name, str(each)) for name, own in found.items() for each in own.signatures}

    with local_cluster(2) as client:
        dw.whiten("in.parquet", **{**OPTIONS, "tile_size": 2000}, context=True).to_zarr("w.zarr")
        counts = Counter(name for name, _ in set().union(*client.run(signatures).values()))
    assert len(counts) > 5
    assert set(counts.values()) == {1}


@pytest.mark.parametrize("fault", ["read-only", "damaged"])
@pytest.mark.slow
def test_a_useless_compile_cache_is_passed_over(tmp_path, fault):
    package = Path(dw.__file__).parent / "_compute"
    shutil.copytree(package, tmp_path / "kernels", ignore=shutil.ignore_patterns("__pycache__"))
    blocked = str(tmp_path / "in.parquet/cache")  # not even root can make a folder in a file
    environment = {
        **os.environ,
        "NUMBA_CACHE_DIR": blocked,
        "HOME": blocked,
        "XDG_CACHE_HOME": blocked,
    }
    code = "from kernels.halo import *; print(group_rows(np.array([1, 0]), np.array([0, 1])))"

    def run():
        return subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)

    if fault == "read-only":
        (tmp_path / "kernels/__pycache__").touch()
    else:
        run()
        (index,) = (tmp_path / "kernels").rglob("*.nbi")
        index.write_bytes(b"")
    assert run() == "[1 0]\n"
