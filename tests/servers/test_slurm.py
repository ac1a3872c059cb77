"""deploy/slurm.py on a real controller and node. The shortest walltime is a minute."""

import json
import os
import re
import socket
import sys

import pytest

from tests.servers.processes import ROOT, Job, program, until

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/controller
SlurmdSpoolDir={folder}/node
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
KillWait=2
MinJobAge=3600
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=batch Nodes={host} Default=YES
"""
# The first two workers are slow, so that the job outlasts them on any machine. The third hangs.
# It starts only once one has left, because Dask cannot hand results over to a worker that hangs.
PRELOAD = """
import os, signal, time
from distributed import WorkerPlugin

class Hindrance(WorkerPlugin):
    def transition(self, key, start, finish, **_):
        if start == "executing":
            time.sleep(0.3)
            if os.environ["SLURM_JOB_ID"] == "3":
                os.kill(os.getpid(), signal.SIGSTOP)

async def dask_setup(worker):
    if int(os.environ["SLURM_JOB_ID"]) <= 3:
        await worker.plugin_add(Hindrance())
"""


@pytest.fixture
def slurm(processes):
    folder, host = processes.folder, socket.gethostname().split(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, host=host))
    processes.env["SLURM_CONF"] = str(folder / "slurm.conf")
    # With no address but 127.0.0.1, glibc resolves none for SLURM.
    processes.run(program("ip"), "address", "replace", "127.0.0.2/8", "dev", "lo")
    (folder / "munge.key").write_bytes(os.urandom(128))
    munge = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    processes.start(program("munged"), "-F", "-f", f"--socket={folder}/munge.socket", *munge)
    until((folder / "munge.socket").exists, "munged")
    for daemon in ("slurmctld", "slurmd"):
        processes.start(program(daemon), "-D")
    program("sbatch")
    until(lambda: "idle" in processes.run("sinfo"), "the node", 60)


def test_a_job_outlasts_its_workers_walltime(processes, slurm):
    folder, job = processes.folder, Job(6000, 200)
    job.frame.to_parquet(folder / "in.parquet")
    (folder / "preload.py").write_text(PRELOAD)
    processes.run(
        *(sys.executable, ROOT / "deploy/slurm.py", "--interface", "lo", "--partition", "batch"),
        *("--workers", 2, "--threads", 1, "--walltime", 1),
        *("--", "run", "in.parquet", "w.zarr", *job.flags),
        DASK_JOBQUEUE__SLURM__WORKER_EXTRA_ARGS=json.dumps(["--preload", f"{folder}/preload.py"]),
    )
    assert job.is_in(folder / "w.zarr")
    assert not (folder / "w.zarr.partial").exists()

    until(lambda: not processes.run("squeue", "--noheader"), "the last jobs to end", 60)
    states = dict(
        re.findall(r"JobId=(\d+).*?JobState=(\w+)", processes.run("scontrol", "-o", "show", "jobs"))
    )
    left = [number for number in "12" if states[number] == "COMPLETED"]
    assert left
    for number in left:
        log = (folder / f"slurm-{number}.out").read_text()
        assert "worker-lifetime-reached" in log
        assert re.search(r"Registered to: +tls://", log)
    assert not list(folder.glob(".dask-jobqueue*"))  # the temporary key
    assert states["3"] == "TIMEOUT"
    assert len(states) > 3
