"""Speed in memory, as ratios to peers in the same run.

python -m benchmarks.speed [yardstick] [avx2] [cores] [stages] [kernels] [peers] [startup]
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from dask.callbacks import Callback
from scipy.spatial import cKDTree

import dask_whiten as dw

from .points import KERNEL, PATTERNS, feature_names, make_frame, whiten

THREADS, M = 2, 30
ROOT = Path(__file__).resolve().parents[1]


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def medians(repeats: int, **functions: Callable[[], object]) -> dict[str, float]:
    """Take turns, so that a slow spell of the machine falls on every side alike."""
    times = [[seconds(function) for function in functions.values()] for _ in range(repeats)]
    return dict(zip(functions, np.median(times, axis=0).tolist(), strict=True))


def to_arrays(frame: object, n_features: int, threads: int = THREADS, **options: object) -> tuple:
    with dask.config.set(num_workers=threads):
        w = whiten(frame, n_features, **options)
        return dask.compute(w.X, w.y)


def _jobs(draw: int) -> dict[str, Callable[[], object]]:
    n, default = 1_000_000, functools.partial(to_arrays, n_features=10, kernel=None)
    even, patchy, rough = (make_frame(n, 10, name, draw) for name in ("uniform", "patchy", "rough"))
    x, new = even[["lon", "lat"]].to_numpy(copy=True), make_frame(n, 10, "patchy", 100 + draw)
    models = [
        dw.SpatialRegressor(features=feature_names(10), kernel=kernel).fit(patchy, "y")
        for kernel in (KERNEL, None)
    ]
    return {
        "SciPy's search": lambda: cKDTree(x).query(x, M, workers=THREADS),
        "Given kernel": lambda: to_arrays(patchy, 10),
        "Fitted adaptive kernel": lambda: to_arrays(patchy, 10, kernel=models[1].kernel_),
        "Default, even field": lambda: default(even),
        "Default, patchy field": lambda: default(patchy),
        "Default, rough field": lambda: default(rough),
        "Predict, given kernel": lambda: models[0].predict(new),
        "Predict, default": lambda: models[1].predict(new),
    }


def yardstick(n_draws: int = 5) -> None:
    with dask.config.set(num_workers=THREADS):
        medians(1, **_jobs(0))  # compile
        times = pd.DataFrame([medians(1, **_jobs(draw)) for draw in range(n_draws)]).median()
    for name, spent in times.items():
        print(f"{name:<24}{spent:5.2f} s  ratio {spent / times.iloc[0]:.2f}")


def cores() -> None:
    frame = make_frame(250_000, 10)
    times = medians(15, one=lambda: to_arrays(frame, 10, 1), two=lambda: to_arrays(frame, 10, 2))
    print(f"250,000 points: {times['one']:.3f} s on one thread, {times['two']:.3f} s on two")
    print(f"Ratio: {times['one'] / times['two']:.2f}")


class StageClock(Callback):
    def __init__(self) -> None:
        self.spent, self.start = Counter(), 0.0

    def _pretask(self, *_: object) -> None:
        self.start = time.process_time()

    def _posttask(self, key: object, *_: object) -> None:
        name = (key[0] if isinstance(key, tuple) else key).split("-")[0].split(".")[0]
        self.spent[name] += time.process_time() - self.start


def stages() -> None:
    n, columns = 1_000_000, {}
    for pattern in PATTERNS:
        frame = make_frame(n, 10, pattern)
        unfused = {"scheduler": "synchronous", "optimization.fuse.active": False}
        with dask.config.set(unfused), StageClock() as clock:
            start = time.process_time()
            to_arrays(frame, 10)
        total = time.process_time() - start
        columns[pattern] = {**clock.spent, "total": total}
    names = [name for name, spent in columns["uniform"].items() if spent > 0.004]
    print("Microseconds a point on one core".ljust(34), *(f"{p:>10}" for p in PATTERNS))
    for name in names:
        print(name.ljust(34), *(f"{1e6 * c.get(name, 0) / n:10.2f}" for c in columns.values()))


def kernels() -> None:
    frame = make_frame(250_000, 10)
    graph = whiten(frame, 10).graph
    cases = {f"Matern {nu}": dw.Matern(smoothness=nu) for nu in (0.5, 1.5, 2.5, 0.8, 2.1)}

    def solver(kernel: object) -> Callable[[], object]:
        kernel.set_params(range=KERNEL.range, nugget=KERNEL.nugget)
        return whiten(frame, 10, kernel=kernel, graph=graph).y.compute

    times = medians(5, **{k: solver(v) for k, v in {**cases, "Spherical": dw.Spherical()}.items()})
    for name, spent in times.items():
        print(f"{name:<12}{spent:6.2f} s  {spent / times['Matern 0.5']:5.2f} times the exponential")


def _peer_times(draw: int) -> dict[str, float]:
    import gpboost
    from gpvecchia import GPtideVecchia
    from gpvecchia.cov import matern12

    frame = make_frame(250_000, 10, seed=draw)
    x, y = frame[["lon", "lat"]].to_numpy(copy=True), frame["y"].to_numpy(copy=True)

    def run_gpboost() -> None:
        model = gpboost.GPModel(
            gp_coords=x,
            cov_function="exponential",
            gp_approx="vecchia",
            num_neighbors=M,
            num_parallel_threads=THREADS,
        )
        model.neg_log_likelihood(np.array([KERNEL.nugget, 1 - KERNEL.nugget, KERNEL.range]), y)

    def run_gpvecchia(n: int = len(x)) -> None:
        scales = ((1 - KERNEL.nugget) ** 0.5, KERNEL.range)
        model = GPtideVecchia(
            x[:n], x[:1], KERNEL.nugget**0.5, matern12, scales, nnum=M, verbose=False
        )
        model.log_marg_likelihood(y[:n])

    run_gpvecchia(2000)  # it compiles on first use
    return medians(
        1, ours=lambda: to_arrays(frame, 10), GPBoost=run_gpboost, gpvecchia=run_gpvecchia
    )


def peers() -> None:
    times = pd.DataFrame(map(_peer_times, range(3))).median()
    for name, spent in times.items():
        print(f"{name:<10}{spent:7.2f} s  {spent / times['ours']:6.1f} times ours")


def avx2() -> None:
    """The yardstick again, in a process whose kernels use no wider vectors."""
    with tempfile.TemporaryDirectory() as cache:
        own = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-m", "benchmarks.speed", "yardstick"]
        subprocess.run(command, env=os.environ | own, check=True)


def startup(baseline: str = "29f25ad") -> None:
    """Each checkout runs the first example of its own README, in a new process."""
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", baseline], cwd=ROOT)
        subprocess.run(["tar", "-xC", old], input=archive, check=True)

        def example(checkout: object, is_cold: bool) -> None:
            code = Path(checkout, "README.md").read_text().split("```python")[1].split("```")[0]
            with tempfile.TemporaryDirectory() as folder:
                own = {"PYTHONPATH": str(checkout)} | (
                    {"NUMBA_CACHE_DIR": folder} if is_cold else {}
                )
                subprocess.run(
                    [sys.executable, "-c", code], env=os.environ | own, cwd=folder, check=True
                )

        cases = {"baseline": (old, True), "empty cache": (ROOT, True), "compiled": (ROOT, False)}
        times = medians(3, **{k: functools.partial(example, *case) for k, case in cases.items()})
    for name, spent in times.items():
        print(f"{name:<12}{spent:6.1f} s  ratio {spent / times['baseline']:.2f}")


if __name__ == "__main__":
    sections = {f.__name__: f for f in (yardstick, avx2, cores, stages, kernels, peers, startup)}
    to_arrays(make_frame(3000, 10), 10, tile_size=1000)  # compile
    for section in sys.argv[1:] or sections:
        print(f"\n== {section}")
        sections[section]()
