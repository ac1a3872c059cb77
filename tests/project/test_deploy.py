"""The recipes in deploy/: their schemas, their safety, and their own commands on loopback."""

import itertools
import json
import os
import re
import runpy
import shlex
import socket
import subprocess
import sys
import sysconfig
import time
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import dask
import fsspec
import jsonschema
import kubernetes_validate
import numpy as np
import pandas as pd
import psutil
import pytest
import yaml
from dask.utils import parse_bytes
from distributed import Security

import dask_whiten as dw
from tests.certificates import check_strangers_are_refused, tls_environment
from tests.servers.processes import until
from tests.store.storages import s3_server

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
DASK_JOB, POLICY = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
CLUSTER = DASK_JOB["spec"]["cluster"]["spec"]
PODS = {
    "scheduler": CLUSTER["scheduler"]["spec"],
    "worker": CLUSTER["worker"]["spec"],
    "job": DASK_JOB["spec"]["job"]["spec"],
}
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
LAUNCHER = [sys.executable, str(DEPLOY / "slurm.py"), "--interface", LOOPBACK]
SLURM = runpy.run_path(str(DEPLOY / "slurm.py"))
KERNEL = ["--range", "0.2", "--nugget", "0.1"]
DEADLINE = 300


def packaged_file(distribution, name):
    """Find a file of an installed distribution, without importing it."""
    # `make test` unpacks the operator here without its many dependencies, for its schema alone.
    path = [str(Path(sys.prefix, "schemas")), *sys.path]
    for found in metadata.distributions(name=distribution, path=path):
        (file,) = (file for file in found.files if file.as_posix().endswith(name))
        return file.read_text()
    pytest.skip(f"{distribution} is not installed; `make test` installs it")


def forbid_unknown_fields(schema):
    """Kubernetes drops a misspelt field of a custom resource. Make it an error."""
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
    for child in [*schema.get("properties", {}).values(), schema.get("items")]:
        if child:
            forbid_unknown_fields(child)
    return schema


def test_compose_file_matches_its_schema():
    schema = json.loads(packaged_file("check-jsonschema", "vendor/compose-spec.json"))
    jsonschema.validate(COMPOSE, schema)


def test_dask_job_matches_the_operators_schema():
    text = packaged_file("dask-kubernetes", "crds/daskjob.yaml")
    definition = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = (version for version in definition["versions"] if version["storage"])
    assert DASK_JOB["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert DASK_JOB["kind"] == definition["names"]["kind"]
    schema = version["schema"]["openAPIV3Schema"]["properties"]["spec"]
    jsonschema.Draft4Validator(forbid_unknown_fields(schema)).validate(DASK_JOB["spec"])


def test_network_policy_matches_its_schema():
    assert kubernetes_validate.validate(POLICY, kubernetes_validate.latest_version(), strict=True)


def test_nothing_is_published():
    for service in COMPOSE["services"].values():
        assert "ports" not in service
        assert service.get("network_mode") in (None, "service:scheduler")
    service = CLUSTER["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert not re.search("hostPort|hostNetwork|nodePort|externalIPs", json.dumps(DASK_JOB))
    own = {"dask.org/cluster-name": DASK_JOB["metadata"]["name"]}
    assert service["selector"] == own | {"dask.org/component": "scheduler"}
    assert POLICY["spec"]["podSelector"] == {"matchLabels": own}
    assert POLICY["spec"]["ingress"] == [{"from": [{"podSelector": {"matchLabels": own}}]}]


def test_image_is_not_root_and_copies_only_what_the_context_holds():
    lines = [line.split() for line in (DEPLOY / "Dockerfile").read_text().splitlines() if line]
    assert [line[1] for line in lines if line[0] == "USER"] == ["1000:1000"]
    assert all(pod["securityContext"]["runAsUser"] == 1000 for pod in PODS.values())
    sources = {source for line in lines if line[0] == "COPY" for source in line[1:-1]}
    rules = (ROOT / ".dockerignore").read_text().splitlines()
    assert sources == {rule.strip("!/") for rule in rules if rule.startswith("!")}
    assert all((ROOT / source).exists() for source in sources)


def test_memory_agrees_with_the_sizing_guide():
    guide = (ROOT / "docs/scaling.md").read_text()
    a_thread = parse_bytes(re.search(r"(\d+ GB) a thread", guide)[1])
    central = parse_bytes(re.search(r"client and the scheduler, each \| (\d+ GB)", guide)[1])
    assert a_thread <= SLURM["GIB_PER_THREAD"] * 2**30 < 1.2 * a_thread
    for name, pod in PODS.items():
        (container,), service = pod["containers"], COMPOSE["services"][name]
        requests, limits = (container["resources"][key]["memory"] for key in ("requests", "limits"))
        in_compose = service["deploy"]["resources"]["limits"]["memory"]  # its M is MiB
        given = parse_bytes(requests)
        assert given == parse_bytes(limits) == parse_bytes(f"{in_compose}iB")
        for words in (container["args"], service["command"].split()):
            after, need, room = dict(itertools.pairwise(words)), central, given
            if name == "worker":
                need, room = (
                    a_thread * int(after["--nthreads"]),
                    parse_bytes(after["--memory-limit"]),
                )
                assert room < given
            assert need <= room < 1.2 * need


class Site:
    """A folder with an input, and the processes that work on it."""

    def __init__(self, folder):
        self.folder = folder
        self.output = folder / "whitened.zarr"
        self.processes = []
        self.seen = set()
        self.listeners = set()
        values = np.random.default_rng(0).random((300, 3))
        self.data = pd.DataFrame(values, columns=["lon", "lat", "temp"])
        self.data.to_parquet(folder / "input.parquet")
        self.env = {key: value for key, value in os.environ.items() if not key.startswith("DASK_")}
        self.env["PATH"] = os.pathsep.join(
            [str(folder), sysconfig.get_path("scripts"), os.environ["PATH"]]
        )
        self.env["PYTHONPATH"] = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
        self.env["DASK_TEMPORARY_DIRECTORY"] = str(folder)
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = str(probe.getsockname()[1])

    def start(self, command, env=None):
        with open(self.folder / "log", "a") as log:
            process = psutil.Popen(
                command, env=self.env | (env or {}), cwd=self.folder, stdout=log, stderr=log
            )
        self.processes.append(process)
        return process

    def start_container(self, command, env):
        """Start a container's command, with this folder for /data and a free port for 8786."""

        def localise(text):
            return re.sub("^/data/", f"{self.folder}/", text.replace("8786", self.port))

        return self.start(list(map(localise, command)), {k: localise(v) for k, v in env.items()})

    def script(self, name, body):
        (self.folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (self.folder / name).chmod(0o755)

    def watch(self):
        """Note every process that was started, and the addresses that it listens on."""
        submitted = [int(path.stem) for path in self.folder.glob("*.job")]
        for pid in [
            process.pid for process in self.processes if process.poll() is None
        ] + submitted:
            with suppress(psutil.NoSuchProcess):
                parent = psutil.Process(pid)
                self.seen.update([parent, *parent.children(recursive=True)])
        for process in self.seen:
            with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
                sockets = process.net_connections("tcp")
                self.listeners.update(s.laddr.ip for s in sockets if s.status == "LISTEN")

    def wait(self, process):
        deadline = time.monotonic() + DEADLINE
        while all(p.poll() is None for p in self.processes) and time.monotonic() < deadline:
            self.watch()
            time.sleep(0.3)
        return process.poll()

    def log(self):
        return (self.folder / "log").read_text()

    def check_job(self, job, **where):
        assert self.wait(job) == 0, self.log()
        assert self.listeners == {"127.0.0.1"}
        kernel = dw.Exponential(range=0.2, nugget=0.1)
        with dask.config.set(scheduler="synchronous"):
            expected = dw.whiten(self.data, coords=("lon", "lat"), target="temp", kernel=kernel)
            np.testing.assert_allclose(dw.open_zarr(self.output, **where).y, expected.y, rtol=1e-12)

    def close(self):
        self.watch()
        for process in self.seen:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        for process in self.processes:
            process.wait()


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    site.close()


@pytest.mark.slow
def test_compose_commands_run_a_whole_job(site):
    variables = {"TARGET": "temp", "OPTIONS": shlex.join(KERNEL)}

    def interpolate(match):
        name, operator, default = match.groups()
        return variables[name] if operator == "?" else variables.get(name, default)

    started = {}
    for name, service in COMPOSE["services"].items():
        command = re.sub(r"\$\{(\w+):([-?])([^}]*)\}", interpolate, service["command"])
        started[name] = site.start_container(shlex.split(command), service["environment"])
    site.check_job(started["job"])
    assert "Receive client connection" in site.log()


@pytest.fixture
def s3():
    with s3_server() as options:
        yield options


@pytest.mark.slow
def test_kubernetes_commands_run_a_whole_job_with_no_shared_volume(site, s3):
    source, site.output = (arg for arg in PODS["job"]["containers"][0]["args"] if "s3://" in arg)
    fsspec.filesystem("s3", **s3).mkdir(source.rpartition("/")[0])
    site.data.to_parquet(source, storage_options=s3)
    names = {"key": "ACCESS_KEY_ID", "secret": "SECRET_ACCESS_KEY", "endpoint_url": "ENDPOINT_URL"}
    secret, started = {f"AWS_{name}": s3[key] for key, name in names.items()}, {}
    for name, pod in PODS.items():
        (container,) = pod["containers"]
        # The only variable without a value is the pod's address. The operator adds the others.
        env = {item["name"]: item.get("value", "127.0.0.1") for item in container["env"]}
        assert all("emptyDir" in volume for volume in pod["volumes"])
        (own := site.folder / name).mkdir()
        env |= {"TMPDIR": str(own), "DASK_TEMPORARY_DIRECTORY": str(own)}
        env |= {"AWS_EC2_METADATA_DISABLED": "true", **(secret if "envFrom" in container else {})}
        if name != "scheduler":
            port = CLUSTER["scheduler"]["service"]["ports"][0]["port"]
            env["DASK_SCHEDULER_ADDRESS"] = f"tcp://127.0.0.1:{port}"
        if name == "worker":
            env["DASK_WORKER_NAME"] = "worker-0"
        command = [env[arg[2:-1]] if arg.startswith("$(") else arg for arg in container["args"]]
        started[name] = site.start_container(command + KERNEL * (name == "job"), env)
    site.check_job(started["job"], storage_options=s3)
    assert "Receive client connection" in site.log()


@pytest.mark.slow
def test_slurm_script(site):
    options = ["--threads", "3", "--partition", "batch", "--account", "geo", "--dry-run"]
    assert site.wait(site.start(LAUNCHER + options)) == 0, site.log()
    for directive in ("-p batch", "-A geo", "--cpus-per-task=3", "--mem=6G", "-t 04:00:00"):
        assert f"#SBATCH {directive}\n" in site.log()
    assert re.search(r"-m dask worker tls://127\.0\.0\.1:\d+ .*--nthreads 3", site.log())
    assert "--lifetime 11520.0s --lifetime-stagger 1440.0s" in site.log()


def test_slurm_walltimes():
    forms = {"90": 5400, "2:30": 150, "1:00:05": 3605, "2-3": 183_600, "0-1:02": 3720}
    for text, seconds in {**forms, "1-00:00:01": 86_401, "UNLIMITED": 0}.items():
        assert SLURM["seconds_of"](text) == seconds
    with pytest.raises(ValueError, match="--walltime takes"):
        SLURM["seconds_of"]("4h")


@pytest.mark.slow
def test_slurm_launcher_turns_away_a_client_without_its_certificates(site):
    # The worker takes no task, so the job stays open until this test ends it.
    site.script(
        "sbatch", 'sh -c "$(cat "$1") --preload stuck.py" >>log 2>&1 &\ntouch $!.job\necho job $!'
    )
    (site.folder / "stuck.py").write_text(
        "import time\ndef dask_setup(worker):\n    worker.executor.submit(time.sleep, 600)\n"
    )
    site.script("scancel", "true")
    command = ["run", "input.parquet", "w.zarr", "--coords", "lon,lat", "--target", "temp"]
    launcher = site.start([*LAUNCHER, "--workers", "1", "--threads", "1", "--", *command])
    until(lambda: "Registered to" in site.log() or launcher.poll() is not None, "a worker")
    site.watch()
    ports = {
        each.laddr.port
        for process in site.seen
        if process.is_running()
        for each in process.net_connections("tcp")
        if each.status == "LISTEN"
    }
    (address,) = set(re.findall(r"Registered to: +tls://(\S+)", site.log()))
    assert int(address.partition(":")[2]) in ports and len(ports) > 2
    check_strangers_are_refused(ports)
    keys = list(site.folder.glob(".dask-jobqueue.worker.key*"))
    assert keys and all(key.stat().st_mode & 0o077 == 0 for key in keys)
    assert "PRIVATE KEY" not in site.log()


@pytest.mark.parametrize("has_own_certificates", [False, True])
@pytest.mark.slow
def test_slurm_launcher_runs_a_whole_job_over_tls_and_replaces_a_worker(site, has_own_certificates):
    env = tls_environment(Security.temporary(), site.folder) if has_own_certificates else {}
    # Only the first job gets a short life, so that a slow machine still finishes.
    site.script(
        "sbatch",
        'job="$(cat "$1")"\n[ -e first ] || job="$job --lifetime 1s --lifetime-stagger 0s"\n'
        'touch first\nsh -c "$job" >>log 2>&1 &\ntouch $!.job\necho Submitted job $!',
    )
    env["DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT"] = "1s"
    site.script("scancel", 'touch "$1.cancelled"')

    command = ["run", "input.parquet", site.output.name, "--coords", "lon,lat", "--target", "temp"]
    options = ["--workers", "1", "--threads", "1", "--", *command, *KERNEL]
    site.check_job(site.start(LAUNCHER + options, env))
    assert re.search(r"Registered to: +tls://127\.0\.0\.1", site.log())
    assert "worker-lifetime-reached" in site.log()
    submitted = [job.with_suffix(".cancelled").exists() for job in site.folder.glob("*.job")]
    assert submitted == [True, True]
    assert not list(site.folder.glob(".dask-jobqueue*"))  # the temporary key


@pytest.mark.slow
def test_slurm_launcher_gives_up_and_cancels_jobs_that_never_start(site):
    site.script("sbatch", "echo Submitted job 7")
    site.script("scancel", 'touch "$1.cancelled"')
    assert site.wait(site.start([*LAUNCHER, "--workers", "1", "--wait", "1", "--", "run"])) == 1
    assert "raise --wait" in site.log()
    assert (site.folder / "7.cancelled").exists()


@pytest.mark.slow
def test_the_kernels_that_the_image_ships_leave_nothing_to_compile(tmp_path):
    script, shipped = DEPLOY / "sitecustomize.py", tmp_path / "kernels"
    subprocess.run([sys.executable, script, shipped], check=True)
    if not shipped.exists():
        pytest.skip("this CPU has neither level of x86-64")
    code = """
import sitecustomize
from dask_whiten._compute import jit
sitecustomize.exercise()
stats = {kernel.__name__: each.stats for kernel, each in jit._DISPATCHERS.items()}
assert not [name for name, own in stats.items() if own.cache_misses or not own.cache_hits], stats
"""
    own = {"PYTHONPATH": DEPLOY, "DASK_WHITEN_KERNELS": shipped, "NUMBA_CACHE_DIR": tmp_path / "c"}
    subprocess.run([sys.executable, "-c", code], env=os.environ | own, check=True)
