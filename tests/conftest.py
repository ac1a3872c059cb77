import gc
from pathlib import Path

import dask
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
# The cluster stands by for most of the run, and watching itself would take a tenth of the machine.
_QUIET_WHEN_IDLE = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.worker.memory.monitor-interval": "2s",
    "distributed.worker.profile.enabled": False,
}


def pytest_collection_finish():
    """Every collection of garbage would otherwise walk all the modules that the tests import."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and expected values, which is not part of the repository."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real data sets in ../shared are absent")
    return SHARED


@pytest.fixture(scope="session")
def _cluster():
    from distributed import LocalCluster

    with dask.config.set(_QUIET_WHEN_IDLE):
        cluster = LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        )
    with cluster:
        yield cluster


@pytest.fixture
def client(_cluster):
    """An active client of two worker processes on loopback."""
    from distributed import Client

    with Client(_cluster) as client:
        yield client


@pytest.fixture
def one_thread():
    """For tests of small fits, which threads only slow down. A client still takes over."""
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def one_trend(monkeypatch):
    """Every fit of context gets the additive trend of the first, until ``undo()``."""
    from dask_whiten._model.fit import in_context

    fit, found = in_context.fit_additive, []

    def first(*given):
        found.append(fit(*given))
        return found[0]

    monkeypatch.setattr(in_context, "fit_additive", first)
    return monkeypatch
