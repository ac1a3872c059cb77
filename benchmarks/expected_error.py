"""The error that `grid` stores with a map, over the map's true error between real tracks.

    python -m benchmarks.expected_error [--data FOLDER]

The commands fit kriging to the tracks, with and without the features, and map every cell of the
scene. The true RMSE is that of the cells off the tracks. The goal is a ratio of 0.85 to 1.2. The
lidar of Autzen is no raster, so one point at random stands for each of its cells. With features,
the true RMSE is also given inside and outside the area of applicability.
"""

import argparse
import contextlib
import io
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.accuracy import rmse, show
from benchmarks.splits import Split, large_splits
from dask_whiten import cli

CELL_SIZES = {"croatia_day_lst": 1000.0, "edgeroi_potassium": 100.0, "autzen_height": 3.0}
FIGURES = ("Expected", "True", "Ratio", "Share outside", "True inside", "True outside")


def run(words: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if cli.main([*words.split(), "--quiet"]):
            raise RuntimeError(f"This command failed: {words}")


def as_scene(rows: pd.DataFrame, size: float) -> xr.Dataset:
    """Lay rows onto cells of a size, one of which is centred on the lowest x and y."""
    corner = rows[["x", "y"]].min()
    steps = ((rows[["x", "y"]] - corner) / size).round().astype(int)
    cells = rows.assign(**steps).sample(frac=1, random_state=0).drop_duplicates(["x", "y"])
    scene = cells.set_index(["y", "x"]).astype(float).to_xarray()
    scene = scene.reindex({axis: np.arange(steps[axis].max() + 1) for axis in "xy"})
    return scene.assign_coords({axis: corner[axis] + size * scene[axis] for axis in "xy"})


def errors(case: Split, size: float, has_features: bool) -> list[float | str]:
    """Run the commands in the current folder, and return the `FIGURES` of their map."""
    (held,) = case.held
    features = [name for name in case.data if name not in (*case.coords, case.target)]
    classes = list(case.data.select_dtypes("category"))
    rows = case.data.assign(**{name: case.data[name].cat.codes for name in classes})
    rows[~held].to_parquet("tracks.parquet")
    scene = as_scene(rows.assign(held=held, inside=1), size)
    scene.to_netcdf("scene.nc")

    fitting = f"--coords x,y --target {case.target}"
    mapping = "--like scene.nc --mask scene.nc:inside"
    if has_features:
        fitting += f" --features {','.join(features)}"
        fitting += f" --categorical {','.join(classes)}" if classes else ""
        mapping += " --covariates " + ",".join(f"{name}=scene.nc:{name}" for name in features)
    run(f"fit tracks.parquet model.zarr {fitting}")
    run(f"grid model.zarr map.nc {mapping}" + " --dissimilarity" * has_features)

    found = xr.load_dataset("map.nc").reindex_like(scene)
    is_tested = (scene["held"] == 1).to_numpy()
    truth, prediction = scene[case.target].values[is_tested], found["prediction"].values[is_tested]
    expected, true = found.attrs["expected_rmse"], rmse(truth, prediction)
    if not has_features:
        return [expected, true, expected / true, "", "", ""]
    is_outside = found["dissimilarity"].values[is_tested] > 1
    inside, outside = (rmse(truth[cells], prediction[cells]) for cells in (~is_outside, is_outside))
    return [expected, true, expected / true, is_outside.mean(), inside, outside]


def results(folder: Path) -> Iterator[list[float | str]]:
    for name, size in CELL_SIZES.items():
        case = large_splits(folder)[f"{name}, tracks"]()
        for has_features in (False, True):
            with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
                figures = errors(case, size, has_features)
            yield [name, "yes" if has_features else "no", *figures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # Edgeroi has classes that no track meets
    show(["Scene", "Features", *FIGURES], results(options.data))


if __name__ == "__main__":
    main()
