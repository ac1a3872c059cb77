"""The steps that a boosted map takes where its trees split on a coordinate.

    python -m benchmarks.seams [--data FOLDER] [--picture PNG]

Every cell is predicted twice. The second time, the learners are told that it lies one cell further
east and north, and all else stays. The difference is given in the target's standard deviations.
"""

import argparse
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import dask_whiten as dw
from benchmarks.accuracy import rmse, show
from benchmarks.learners import lightgbm
from benchmarks.splits import Split, large_splits
from dask_whiten._learners.frames import Frames
from dask_whiten._model.fit import steps

TASKS = ("croatia_day_lst, tracks", "edgeroi_potassium, tracks")


def mapped(case: Split, is_blurred: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's prediction and step."""
    cells, (held,) = case.data.drop(columns=case.target), case.held
    with mock.patch.object(steps, "splits_on_columns", lambda _: is_blurred):
        model = dw.SpatialRegressor(lightgbm(), case.coords).fit(case.data[~held], case.target)
    side, matrix = np.diff(np.unique(cells["x"])).min(), Frames.matrix

    def moved(frames: Frames, table: np.ndarray) -> np.ndarray:
        is_place = np.isin(np.arange(table.shape[1]) - len(frames.levels), (0, 1))
        return matrix(frames, table + side * is_place)

    prediction = model.predict(cells)
    with mock.patch.object(Frames, "matrix", moved):
        return prediction, np.abs(model.predict(cells) - prediction) / case.data[case.target].std()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--picture", type=Path, help="where to draw the maps")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # Edgeroi has classes that no track meets
    figure, table = Figure(figsize=(16, 13), layout="constrained"), []
    for name, panels in zip(TASKS, figure.subplots(2, 2), strict=True):
        case = large_splits(options.data)[name]()
        truth, (held,) = case.data[case.target].to_numpy(), case.held
        for axes, how in zip(panels, ("exact", "blurred"), strict=True):
            prediction, jumps = mapped(case, how == "blurred")
            error = rmse(truth[held], prediction[held])
            table.append([name, how, np.quantile(jumps, 0.999), jumps.max(), error])
            grid = pd.Series(prediction, pd.MultiIndex.from_frame(case.data[["y", "x"]])).unstack()
            low, high = np.quantile(truth, [0.02, 0.98])
            axes.imshow(grid, "turbo", vmin=low, vmax=high, origin="lower", interpolation="none")
            axes.set(title=f"{name}, {how}", xticks=[], yticks=[])
    show(("", "Coordinates", "Step of 1 cell in 1,000", "Largest step", "RMSE"), table)
    if options.picture:
        figure.savefig(options.picture, dpi=100)


if __name__ == "__main__":
    main()
