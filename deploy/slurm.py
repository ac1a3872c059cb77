"""Run a dask-whiten command on workers that SLURM starts.

    python deploy/slurm.py --interface ib0 --workers 8 -- \\
        run input.parquet whitened.zarr --coords lon,lat --target temp

The scheduler and the client live in this process. The workers are cancelled when it ends. A
worker hands its data over and leaves before its walltime is up, and a new job takes its place.
All of them use TLS, with temporary certificates unless Dask's configuration requires your own.
"""

import argparse
import contextlib
import os
import re
import shutil
import signal
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import dask
import psutil

from dask_whiten._base.errors import require

GIB_PER_THREAD = 2
# Shares of the walltime. Workers leave between 70% and 90% of it, so some remain to take the data.
LIFETIME, STAGGER = 0.8, 0.1
# Dask serves HTTP even with no dashboard, by default on every interface, and without TLS.
HTTP_ADDRESS = "127.0.0.1:0"


def positive(text: str) -> int:
    """Parse a count of at least 1."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def seconds_of(walltime: str) -> int:
    """Read a time limit in any of sbatch's forms. 0 is no limit."""
    if walltime.upper() in ("UNLIMITED", "INFINITE"):
        return 0
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", walltime)):
        raise ValueError(f"--walltime takes a time such as 90, 04:00:00 or 2-00, not {walltime!r}")
    days, fields = match[1], [int(field) for field in match[2].split(":")]
    units = (3600, 60, 1) if days or len(fields) == 3 else (60, 1)
    return 86400 * int(days or 0) + sum(n * unit for n, unit in zip(fields, units, strict=False))


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the launcher's options, and refuse those that cannot work."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--interface", required=True, help="the nodes' private network interface, such as ib0")
    add("--workers", type=positive, default=4, help="SLURM jobs, of one worker each (default: 4)")
    add("--threads", type=positive, default=4, help="cores a worker (default: 4)")
    add("--memory", help=f"memory a worker (default: {GIB_PER_THREAD}GiB a thread)")
    add("--walltime", default="04:00:00", help="time limit of each job (default: 04:00:00)")
    add("--partition", help="SLURM partition")
    add("--account", help="SLURM account")
    add("--wait", type=positive, default=3600, help="seconds to wait for a worker (default: 3600)")
    add("--dry-run", action="store_true", help="print a worker's batch script and submit nothing")
    add("command", nargs="*", help="after --, the arguments of dask-whiten")
    options = parser.parse_args(argv)
    try:
        options.seconds = seconds_of(options.walltime)
    except ValueError as error:
        parser.error(str(error))
    if options.interface not in (interfaces := psutil.net_if_addrs()):
        parser.error(
            f"this machine has no interface {options.interface!r}; it has {', '.join(interfaces)}"
        )
    if not options.dry_run and not options.command:
        parser.error("give the arguments of dask-whiten after --")
    if not options.dry_run and shutil.which("sbatch") is None:
        parser.error("sbatch was not found; run this on a SLURM cluster, or add --dry-run")
    return options


@contextlib.contextmanager
def open_cluster(options: argparse.Namespace) -> Iterator[Any]:
    """Start a scheduler with no workers, and let only this process's client and its jobs in."""
    from distributed import Security

    settings: dict[str, Any] = {"distributed.scheduler.http.routes": []}
    security = Security()
    if not security.require_encryption:
        security = Security.temporary()
        # The command makes its own client, which reads these.
        settings["distributed.comm.require-encryption"] = True
        settings["distributed.comm.tls.ca-file"] = security.tls_ca_file
        settings["distributed.comm.tls.client.cert"] = security.tls_client_cert
        settings["distributed.comm.tls.client.key"] = security.tls_client_key
    with dask.config.set(settings), make_cluster(options, security) as cluster:
        yield cluster


def make_cluster(options: argparse.Namespace, security: Any) -> Any:
    """Describe the jobs. Settings not given here come from Dask's own."""
    jobqueue = require("dask_jobqueue", "slurm", "Running on SLURM")
    # A temporary key reaches the workers as a file that only its owner can read.
    key_folder = dask.config.get("jobqueue.slurm.shared-temp-directory", None) or os.getcwd()
    lifetime = [
        *("--lifetime", f"{LIFETIME * options.seconds:.1f}s"),
        *("--lifetime-stagger", f"{STAGGER * options.seconds:.1f}s"),
    ]
    return jobqueue.SLURMCluster(
        job_name="dask-whiten",
        cores=options.threads,
        processes=1,  # The kernels release the GIL, and threads share tiles without copying.
        memory=options.memory or f"{GIB_PER_THREAD * options.threads}GiB",
        walltime=options.walltime,
        queue=options.partition,
        account=options.account,
        interface=options.interface,
        protocol="tls://",
        security=security,
        shared_temp_directory=key_folder,
        job_script_prologue=[
            *(dask.config.get("jobqueue.slurm.job-script-prologue") or ()),
            "export DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'",
        ],
        scheduler_options={"dashboard": False, "dashboard_address": HTTP_ADDRESS},
        worker_command="dask worker",
        worker_extra_args=[
            *(lifetime if options.seconds else ()),
            *dask.config.get("jobqueue.slurm.worker-extra-args"),
            *("--no-dashboard", "--dashboard-address", HTTP_ADDRESS),
        ],
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on a new cluster, and return its exit status."""
    options = parse(argv)
    with open_cluster(options) as cluster:
        if options.dry_run:
            print(cluster.job_script())
            return 0

        from dask_whiten import cli

        cluster.adapt(minimum_jobs=options.workers, maximum_jobs=options.workers)
        print(f"Waiting for the first worker at {cluster.scheduler_address}", file=sys.stderr)
        try:
            cluster.wait_for_workers(1, timeout=options.wait)
        except TimeoutError:
            print(
                f"No worker connected within {options.wait} s. If the jobs were still queued, "
                "raise --wait; if they ran, read slurm-*.out and check --interface.",
                file=sys.stderr,
            )
            return 1
        return cli.main([*options.command, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    # SLURM ends a job with SIGTERM. Leaving through the `with` block cancels the workers.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    sys.exit(main())
