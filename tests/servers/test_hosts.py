"""Workers on separate hosts that share no disk, behind slow links."""

import sys
import time

import pytest
from distributed import Client, Security

from tests.certificates import tls_environment
from tests.servers.minio import BUCKET, Minio
from tests.servers.network import DELAY, HUB, Host
from tests.servers.processes import COMMAND, Job, finished, until

OLD, NEW = Job(2400, 100), Job(2400, 100, seed=1)
STORE, SCHEDULER = f"{BUCKET}/w.zarr", f"tls://{HUB}:8786"


class Site:
    """The scheduler, the client and the S3 server are at the hub. Dask's timeouts are its own.

    They use TLS, set up as deploy/README.md has it.
    """

    def __init__(self, processes, keys):
        self.security = Security.temporary()
        processes.env |= tls_environment(self.security, keys)
        self.processes, self.hosts = processes, [Host(processes, k) for k in (1, 2)]
        self.minio = Minio(processes, HUB)
        dask, quiet = [sys.executable, "-m", "dask"], ["--no-dashboard", "--protocol", "tls"]
        self.scheduler = processes.start(*dask, "scheduler", "--host", HUB, *quiet)
        self.workers = [
            host.start(*dask, "worker", SCHEDULER, "--host", host.address, "--nthreads", 1, *quiet)
            for host in self.hosts
        ]
        with self.client() as client:
            client.wait_for_workers(2, timeout=120)

    def client(self):
        return Client(SCHEDULER, security=self.security, timeout=120, set_as_default=False)

    def run(self, job, *flags, store=STORE):
        source = self.minio.upload(job)
        flags = [*job.flags, *self.minio.flags, "--scheduler", SCHEDULER, *flags]
        return self.processes.start(*COMMAND, "run", source, store, *flags)

    def check_nothing_left(self, *expected):
        assert self.minio.top() == ["in.parquet", *expected]
        with self.client() as client:
            until(lambda: not any(client.has_what().values()), "the workers to let go")
        files = [name for host in self.hosts for name in host.files()]
        assert [name for name in files if not name.endswith("lock")] == []  # those are Dask's


@pytest.fixture
def site(processes, tmp_path_factory):
    return Site(
        processes, tmp_path_factory.mktemp("keys")
    )  # the hosts cannot see the test's folder


def test_the_default_kernel_gives_the_same_bits(site):
    job = Job(6000, 500, is_given=False)
    finished(site.run(job))
    assert job.is_in(STORE, site.minio.options)
    site.check_nothing_left("w.zarr")
    with site.client() as client:
        seen = client.run(
            lambda dask_worker: (len(dask_worker.transfer_incoming_log), dask_worker.latency)
        )
    assert all(n_transfers > 0 and latency > DELAY / 2 for n_transfers, latency in seen.values())


@pytest.mark.parametrize("what", ["store", "scratch", "input"])
def test_a_path_that_only_the_client_sees_is_refused(site, processes, what):
    (own := processes.folder / "own").mkdir()
    NEW.frame.to_parquet(own / "in.parquet")
    source, store, flags = site.minio.upload(NEW), STORE, ["--scheduler", SCHEDULER]
    if what == "scratch":
        flags += ["--scratch", own]
    elif what == "store":
        store = own / "w.zarr"
    else:
        source = own / "in.parquet"
    said = processes.run(
        *COMMAND, "run", source, store, *NEW.flags, *site.minio.flags, *flags, status=1
    )
    assert "do not see the same storage" in said and "Traceback" not in said
    assert [path.name for path in own.iterdir()] == ["in.parquet"]
    site.check_nothing_left()


def test_a_link_that_is_cut_for_ten_seconds(site):
    process = site.run(NEW)
    site.minio.wait_for("w.zarr/X/c", 3)
    site.hosts[0].toggle_link()
    time.sleep(10)
    assert process.poll() is None, process.log()
    site.hosts[0].toggle_link()
    finished(process)
    assert NEW.is_in(STORE, site.minio.options)
    site.check_nothing_left("w.zarr")


@pytest.mark.parametrize(
    "prefix",
    ["w.zarr.partial/draft-", "w.zarr.partial/previous/"],
    ids=["writing", "moving aside"],
)
def test_a_link_that_comes_back_only_after_the_job(site, prefix):
    """The scheduler gives that worker up, but its last tasks live on."""
    OLD.write(STORE, site.minio.options)
    process = site.run(NEW, "--overwrite")
    site.minio.wait_for(prefix, 10)
    site.hosts[0].toggle_link()
    finished(process)
    assert f"Remove worker addr: tls://{site.hosts[0].address}" in site.scheduler.log()
    written = site.minio.keys()
    site.hosts[0].toggle_link()
    site.workers[0].wait(timeout=120)
    assert site.minio.keys() == written
    assert NEW.is_in(STORE, site.minio.options)
    site.check_nothing_left("w.zarr")
