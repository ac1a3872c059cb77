from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and expected values, which is not part of the repository."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real data sets in ../shared are absent")
    return SHARED


@pytest.fixture(scope="session")
def _cluster():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster


@pytest.fixture
def client(_cluster):
    """An active client of two worker processes on loopback."""
    from distributed import Client

    with Client(_cluster) as client:
        yield client
