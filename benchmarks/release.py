"""Speed and accuracy beside an earlier commit, on the shared data.

python -m benchmarks.release ../shared/data [JOB ...] [accuracy] [--baseline 29f25ad] [--draws 5]
    [--shuffle N]

Each checkout runs in a process of its own, and the two take turns. A job whose data is made or
sampled gets another draw in each turn. The jobs are in `release_jobs`.
"""

import argparse
import importlib
import multiprocessing
import subprocess
import sys
import tempfile
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[1]


def _call(checkout: str, function: str, *arguments: object) -> Any:
    if "dask_whiten" not in sys.modules:
        sys.path.insert(0, checkout)
    assert importlib.import_module("dask_whiten").__file__.startswith(checkout)
    return getattr(importlib.import_module("benchmarks.release_jobs"), function)(*arguments)


class Side:
    def __init__(self, checkout: str) -> None:
        self._checkout = checkout
        self.process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))

    def __call__(self, function: str, *arguments: object) -> Future:
        return self.process.submit(_call, self._checkout, function, *arguments)


def speed(sides: list[Side], folder: Path, job: str, n_draws: int) -> None:
    times = np.empty((n_draws, 2))
    for draw in range(n_draws):
        for k in (draw % 2, 1 - draw % 2):
            sides[k]("prepare", job, folder, draw).result()
            if draw == 0:
                sides[k]("seconds").result()  # compiles
            times[draw, k] = sides[k]("seconds").result()
            sides[k]("finish").result()
    then, now = np.median(times, axis=0)
    ratios = times[:, 1] / times[:, 0]
    print(
        f"{job:<15}{then:6.2f} s then, {now:5.2f} s now: {now / then:.2f} "
        f"({ratios.min():.2f} to {ratios.max():.2f}); the slowest now takes "
        f"{times[:, 1].max() / now:.2f} of the median",
        flush=True,
    )


def accuracy(sides: list[Side], folder: Path, shuffle: int) -> None:
    print(f"{'Now over then':<42}  RMSE   CRPS  Coverage then and now, and in the worst fifth")
    table = []
    for name, has_learner in sides[0]("task_names", folder).result():
        running = [side("accuracy", folder, name, has_learner, shuffle) for side in sides]
        then, now = (np.array(future.result()) for future in running)
        table.append([*(now / then)[:2], then[2], now[2], then[3], now[3]])
        print(f"{name + ', LightGBM' * has_learner:<42}", *(f"{x:.4f}" for x in table[-1]))
    print(f"{'Mean':<42}", *(f"{x:.4f}" for x in np.mean(table, axis=0)))
    print(f"{'Largest':<42}", *(f"{x:.4f}" for x in np.max(table, axis=0)[:2]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("jobs", nargs="*")
    parser.add_argument("--baseline", default="29f25ad")
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--shuffle", type=int, default=0, help="of the rows, for accuracy")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(
            ["git", "archive", options.baseline, "dask_whiten"], cwd=ROOT
        )
        subprocess.run(["tar", "-xC", old], input=archive, check=True)
        sides = [Side(old), Side(str(ROOT))]
        for job in options.jobs or [*sides[1]("timed_names").result(), "accuracy"]:
            if job == "accuracy":
                accuracy(sides, options.folder, options.shuffle)
            else:
                speed(sides, options.folder, job, options.draws)
        for side in sides:
            side.process.shutdown()


if __name__ == "__main__":
    main()
