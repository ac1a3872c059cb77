"""The default with LightGBM beside its own parts, on the small and the large tables.

    python -m benchmarks.regret [--data FOLDER] [--picture PNG] [--shuffle SEED]

A task's *regret* is its RMSE over the least of three: the plain learner's, kriging's and a store's.
The picture adds a tuned plain learner, which takes most of the time. A shuffle of the training rows
changes only what the fits sample, so it shows a score's noise.
"""

import argparse
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy import show
from benchmarks.gain import draw_gain
from benchmarks.learners import lightgbm
from benchmarks.splits import large_splits, table_splits
from benchmarks.tasks import plain, run, spatial, stopped_early, stored


def ratios_of(options: argparse.Namespace, tables: Callable) -> pd.DataFrame:
    """Print and return each task's RMSE over the plain learner's."""
    score = partial(run, options, tables=tables, shuffle=options.shuffle)
    ours = score(spatial, lightgbm, "context")
    found = {
        "Estimator": ours,
        "Store": score(stored, lightgbm, True),
        "Kriging": score(spatial, type(None), "whiten"),
    }
    if options.picture:
        found["Tuned"] = score(stopped_early)
    errors = pd.DataFrame({name: each["score"] for name, each in found.items()})
    ratios = errors.div(score(plain, lightgbm)["score"], axis=0)
    best = ratios[["Store", "Kriging"]].min(axis=1).clip(upper=1)
    table = ratios.assign(Regret=ratios["Estimator"] / best, Coverage=ours["coverage"])
    is_random = table.index.str.endswith("random")
    groups = {"random": table[is_random], "the others": table[~is_random], "all": table}
    means = {
        f"Geometric mean, {name}": np.exp(np.log(rows).mean())
        for name, rows in groups.items()
        if name == "all" or is_random.any()
    }
    table = pd.concat([table, pd.DataFrame({**means, "Largest": table.max()}).T])
    show(["", *table], ([task, *(f"{x:.4f}" for x in row)] for task, row in table.iterrows()))
    print()
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--picture", type=Path)
    parser.add_argument("--shuffle", type=int, default=0)
    options = parser.parse_args()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as options.pool:
        small, large = (ratios_of(options, tables) for tables in (table_splits, large_splits))
    if options.picture:
        draw_gain(small, large, options.picture)


if __name__ == "__main__":
    main()
