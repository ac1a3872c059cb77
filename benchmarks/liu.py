"""Reproduce Table 5 of Liu, Kounadi and Zurita-Milla (2022): forests with spatial features.

    python -m benchmarks.liu DATA_FOLDER [--only california|meuse] [--repeats 10] [--tune]

The folder holds california_housing.parquet and meuse.csv. Forests have 200 trees and leave nodes
of 5 rows unsplit, as in R's ranger. The features tried at a split (mtry) are those of the paper's
Table 3. With --tune, three inner folds choose them instead, which fits about 20 times as many.
"""

import argparse
import runpy
import time
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

from dask_whiten.features import Eigenvectors, SpatialLag

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples/nested_cross_validation.py"))


def california(folder):
    data = pd.read_parquet(folder / "california_housing.parquet")
    for total in ("total_rooms", "total_bedrooms"):
        data[total] /= data["households"]
    coords, target = ("longitude", "latitude"), "median_house_value"
    lags = SpatialLag(coords, k=(5, 10, 15, 50), metric="euclidean")  # as in the paper
    # The paper counts 20,640 rows. Its script for lags keeps the first row at each location.
    distinct = data.drop_duplicates(list(coords))
    yield "forest", data, coords, target, None, 2, 65_946
    yield "lags", data, coords, target, lags, 6, 44_035
    yield "lags, one row a location", distinct, coords, target, lags, 6, 44_035


def meuse(folder):
    data, coords = pd.read_csv(folder / "meuse.csv").dropna(), ("x", "y")
    data["landuse"] = pd.factorize(data["landuse"], sort=True)[0]  # ranger splits on the codes
    yield "forest", data, coords, "zinc", None, 5, 191.04
    yield "lags", data, coords, "zinc", SpatialLag(coords, k=(5, 10, 15)), 5, 182.63
    yield "eigenvectors", data, coords, "zinc", Eigenvectors(coords), 5, 171.82


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=("california", "meuse"))
    parser.add_argument("--repeats", type=int, default=10, help="of the five folds, for Meuse")
    parser.add_argument("--tune", action="store_true", help="choose mtry on inner folds")
    arguments = parser.parse_args()
    print("| Data | Model | Rows | RMSE | Over repeats | Published | Difference | CPU s |")
    print("|---" * 8 + "|")
    for cases, repeats, grid in (
        (california, 1, range(2, 9)),
        (meuse, arguments.repeats, range(2, 8)),
    ):
        if arguments.only not in (None, cases.__name__):
            continue
        for name, data, coords, target, spatial, mtry, published in cases(arguments.folder):
            X, y, start, errors = data.drop(columns=target), data[target], time.process_time(), []
            features = [column for column in X if column not in coords]
            for seed in range(repeats):
                forest = RandomForestRegressor(200, min_samples_split=6, random_state=seed)
                model = EXAMPLE["spatial_forest"](spatial, coords, features, forest)
                tried = grid if arguments.tune else [mtry]
                errors.append(EXAMPLE["nested_rmse"](model, X, y, tried, seed=seed).mean())
            rmse = np.mean(errors)
            spread = f"{min(errors):.1f} to {max(errors):.1f}" if repeats > 1 else ""
            print(
                f"| {cases.__name__.title()} | {name} | {len(X):,} | {rmse:,.1f} | {spread} "
                f"| {published:,.1f} | {rmse / published - 1:+.1%} "
                f"| {time.process_time() - start:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
