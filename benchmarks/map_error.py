"""How near `compare` comes to the true error of a map, and how long `KNNDM` takes.

    python -m benchmarks.map_error FOLDER [tracks layouts speed]

The true error is the RMSE of kriging from all training rows, at 20,000 of the other rows.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from time import process_time

import numpy as np
import pandas as pd

import dask_whiten as dw

from .splits import Split, large_splits

N_SCORED = 20_000
RASTERS = ("croatia_day_lst", "edgeroi_potassium", "autzen_height")
HEADING = (
    "| Rows | Training rows | True RMSE | Map folds / true | Random folds / true "
    "| Distance in map folds / in the map |\n" + "|---" * 6 + "|"
)


def show(name: str, split: Split, is_training: np.ndarray, seed: int) -> None:
    """Print the RMSE that each kind of folds reports for kriging, over the true one."""
    time = split.options["time"]
    columns = [*split.coords, *filter(None, [time])]
    training = split.data.loc[is_training, [*columns, split.target]]
    others = split.data[~is_training]
    others = others.sample(min(N_SCORED, len(others)), random_state=0)
    model = dw.SpatialRegressor(coords=split.coords, **split.options).fit(training, split.target)
    true = dw.diagnostics.scores(others[split.target], model.predict(others[columns]))["rmse"]
    options = {"target": split.target, "methods": "kriging", "random_state": seed, **split.options}
    by_map = dw.compare(training, split.coords, **options).iloc[0]
    at_random = dw.compare(training, split.coords, folds="random", **options).iloc[0]
    print(
        f"| {name} | {len(training):,} | {true:.3g} | {by_map.rmse / true:.2f} "
        f"| {at_random.rmse / true:.2f} | {by_map.fold_distance / by_map.map_distance:.2f} |",
        flush=True,
    )


def tracks(arguments: argparse.Namespace) -> None:
    """Score the tracks and the stations that come with the large tables."""
    print(HEADING)
    for name, read in large_splits(arguments.folder).items():
        if not name.endswith("gaps"):
            split = read()
            show(name, split, ~split.held[0], arguments.seed)


def parallel_tracks(points: np.ndarray, n_tracks: int, degrees: float) -> np.ndarray:
    """Choose the twentieth of the points that lies along parallel lines."""
    across = points @ [np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]
    return (across - across.min()) / np.ptp(across) * n_tracks % 1 > 0.95


def clusters(points: np.ndarray, n_clusters: int, random: np.random.Generator) -> np.ndarray:
    """Choose the 60 points that are nearest to each of some random ones."""
    is_chosen = np.zeros(len(points), bool)
    for centre in random.choice(points, n_clusters):
        is_chosen[np.argpartition(((points - centre) ** 2).sum(axis=1), 60)[:60]] = True
    return is_chosen


def layouts(arguments: argparse.Namespace) -> None:
    """Score other ways to sample the same tables."""
    print(HEADING)
    random = np.random.default_rng(arguments.seed)
    choices: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "12 tracks at 20 degrees": lambda points: parallel_tracks(points, 12, 20),
        "30 tracks at 125 degrees": lambda points: parallel_tracks(points, 30, 125),
        "100 clusters": lambda points: clusters(points, 100, random),
        "scattered": lambda points: random.random(len(points)) < 0.04,
        "scattered densely": lambda points: random.random(len(points)) < 0.7,
    }
    for table in RASTERS:
        split = large_splits(arguments.folder)[f"{table}, tracks"]()
        points = split.data[list(split.coords)].to_numpy(float)
        for name, choose in choices.items():
            show(f"{table}, {name}", split, choose(points), arguments.seed)


def speed(arguments: argparse.Namespace) -> None:
    """Time the folds of a million rows, and one default `whiten` of them."""
    print("| Rows | `KNNDM`, CPU seconds | `whiten`, CPU seconds | Ratio |\n" + "|---" * 4 + "|")
    random = np.random.default_rng(arguments.seed)
    x, y, noise = random.random((3, 1_000_000))
    for name, east in {"Scattered": x, "On 100 tracks": x.round(2) + 0.3 * y}.items():
        rows = pd.DataFrame({"x": east, "y": y, "z": np.sin(20 * east) * np.cos(30 * y) + noise})
        for some in (rows[:20_000], rows):  # The first round loads the compiled kernels.
            start = process_time()
            list(dw.model_selection.KNNDM(coords=("x", "y")).split(some))
            splitting = process_time() - start
            dw.whiten(some, ("x", "y"), target="z").y.compute()
            whitening = process_time() - start - splitting
        print(f"| {name} | {splitting:.2f} | {whitening:.2f} | {splitting / whitening:.2f} |")


def main() -> None:
    sections = {"tracks": tracks, "layouts": layouts, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("sections", nargs="*", help=f"default: {', '.join(sections)}")
    parser.add_argument("--seed", type=int, default=0, help="of the layouts, samples and folds")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(sections)}")
    warnings.simplefilter("ignore")
    for name in arguments.sections or sections:
        print(f"\n## {name}\n")
        sections[name](arguments)


if __name__ == "__main__":
    main()
