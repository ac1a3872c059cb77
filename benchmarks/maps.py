"""Maps: from granules at scale, and from points beside other gridders.

python -m benchmarks.maps [peers] [granules] [--shares 0.04 1] [--kernel exponential]

"granules" turns 500 NetCDF swaths of 50,000,000 rows into a GeoTIFF of 10,000 by 10,000 cells with
one command, on two workers of 2 GB. A share of that job has the same density on a smaller area.
"peers" grids 100,000 points to 1,000,000 cells, everything on one thread.
"""

import argparse
import importlib.util
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import dask
import numpy as np
import pandas as pd

import dask_whiten as dw
from dask_whiten.cli import main

from .cluster import measured, small_workers

N_GRANULES, GRANULE_SHAPE, SIDE, DEGREES, NOISE = 500, (400, 250), 10_000, 20.0, 0.3
N_POINTS, N_ACROSS, M, RANGE, NUGGET = 100_000, 1000, 30, 0.05, 0.05


def field(x: np.ndarray, y: np.ndarray, distance: float, n_waves: int) -> np.ndarray:
    """Random Fourier features of the exponential kernel, with a variance of 1."""
    random, total = np.random.default_rng(0), np.zeros(x.shape)
    frequencies = random.normal(size=(n_waves, 2)) / abs(random.normal(size=(n_waves, 1)))
    for (u, v), phase in zip(frequencies / distance, random.random(n_waves), strict=True):
        total += np.cos(u * x + v * y + 2 * np.pi * phase)
    return total * np.sqrt(2 / n_waves)


def temperature(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    return 285 + 3 * field(lon, lat, 1.0, 24)


def write_granule(folder: Path, index: int, width: float) -> None:
    """A tilted swath at a random place, packed and compressed as products are."""
    import netCDF4

    random, longer = np.random.default_rng(index), 40 * (index % 5 - 2)
    shape = GRANULE_SHAPE[0] + longer, GRANULE_SHAPE[1]
    along, across = (np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2) * 0.006
    turned = (across + 1j * along) * np.exp(1j * random.choice([-0.2, 0.2]))
    lon, lat = turned.real + random.uniform(0, width), turned.imag + random.uniform(30, 30 + width)
    with netCDF4.Dataset(folder / f"granule_{index:03}.nc", "w") as file:
        dims = [file.createDimension(*each) for each in zip(("line", "pixel"), shape, strict=True)]
        for name, values, units in (("lon", lon, "degrees_east"), ("lat", lat, "degrees_north")):
            variable = file.createVariable(f"geolocation/{name}", "f4", dims, zlib=True)
            variable[:], variable.units = values, units
        variable = file.createVariable("product/sst", "i2", dims, zlib=True, fill_value=-32768)
        variable.setncatts({"scale_factor": 0.01, "add_offset": 273.15, "units": "K"})
        variable[:] = temperature(lon, lat) + random.normal(0, NOISE, shape)


def granules(arguments: argparse.Namespace) -> None:
    with small_workers() as client:
        for share in (0.002, *arguments.shares):  # the first has the workers load everything
            with tempfile.TemporaryDirectory() as folder:
                map_granules(client, Path(folder), share, arguments.kernel)


def map_granules(client: object, folder: Path, share: float, kernel: str | None) -> None:
    n_files, side = round(N_GRANULES * share), round(SIDE * share**0.5)
    width, output = DEGREES * side / SIDE, folder / "map.tif"
    (source := folder / "granules").mkdir()
    client.gather([client.submit(write_granule, source, k, width) for k in range(n_files)])
    n_rows = sum((GRANULE_SHAPE[0] + 40 * (k % 5 - 2)) * GRANULE_SHAPE[1] for k in range(n_files))
    command = ["grid", str(source), str(output), "--coords", "geolocation/lon,geolocation/lat"]
    command += ["--target", "product/sst", "--resolution", str(DEGREES / SIDE), "--quiet"]
    command += ["--bounds", f"0,30,{width},{30 + width}", *["--kernel", kernel] * bool(kernel)]
    fitted, done = [], threading.Event()

    def watch() -> None:
        """The command starts on its output when the model is fitted."""
        while not (done.wait(0.02) or output.with_suffix(".tif.partial").exists()):
            pass
        fitted.append(time.perf_counter() - start)

    with measured(client, f"{n_rows:,} rows to {side:,} x {side:,}", n_rows) as usage:
        start = time.perf_counter()
        threading.Thread(target=watch, daemon=True).start()
        status = main(command)
        done.set()
    assert status == 0
    mapped = usage.seconds - fitted[0]
    print(
        f"  Fit {fitted[0]:.0f} s, {1e6 * fitted[0] / n_rows:.2f} us/row. Map {mapped:.0f} s, "
        f"{1e6 * mapped / side**2:.2f} us/cell. {output.stat().st_size / 1e9:.2f} GB. "
        f"{scored(output, side)}",
        flush=True,
    )


def scored(path: Path, side: int) -> str:
    """Against new observations at random cells, which rasterio locates."""
    import rasterio

    random = np.random.default_rng(1)
    with rasterio.Env(GDAL_CACHEMAX=2**25), rasterio.open(path) as raster:
        assert raster.shape == (side, side) and raster.overviews(1)
        lon, lat = map(np.array, raster.xy(*random.integers(side, size=(2, 2000))))
        prediction, std = np.array(list(raster.sample(zip(lon, lat, strict=True)))).T
    error = prediction - temperature(lon, lat) - random.normal(0, NOISE, len(lon))
    covered = np.mean(abs(error) < 1.96 * std)
    return f"RMSE {np.sqrt(np.mean(error**2)):.3f} K, {covered:.1%} within 1.96 std"


def ours(points: pd.DataFrame, wanted: np.ndarray, **params: object) -> np.ndarray:
    model = dw.SpatialRegressor(coords=("x", "y"), **params).fit(points, "z", progress=False)
    return (
        model.predict_grid(len(wanted) ** -0.5, (0, 0, 1, 1))
        .compute()["prediction"]
        .to_numpy()
        .ravel()
    )


def scipy_griddata(points: pd.DataFrame, wanted: np.ndarray) -> np.ndarray:
    from scipy.interpolate import griddata

    return griddata(points[["x", "y"]].to_numpy(), points["z"].to_numpy(), wanted, "linear")


def pykrige(points: pd.DataFrame, wanted: np.ndarray) -> np.ndarray:
    """Its moving window still builds the matrix of all points, 80 GB here. So it gets squares of
    250 points, each with a margin that holds the cells' neighbours."""
    from pykrige.ok import OrdinaryKriging

    found, x, y, z = np.empty(len(wanted)), *points[["x", "y", "z"]].to_numpy().T
    variogram = {"psill": 1 - NUGGET, "range": 3 * RANGE, "nugget": NUGGET}
    squares = pd.DataFrame((wanted * 20).astype(int)).groupby([0, 1]).indices
    for (i, j), cells in squares.items():
        near = (abs(x - (i + 0.5) / 20) < 0.04) & (abs(y - (j + 0.5) / 20) < 0.04)
        model = OrdinaryKriging(x[near], y[near], z[near], "exponential", variogram)
        found[cells] = model.execute("points", *wanted[cells].T, backend="C", n_closest_points=M)[0]
    return found


def pyinterp(points: pd.DataFrame, wanted: np.ndarray) -> np.ndarray:
    import pyinterp

    tree = pyinterp.RTree3D()
    tree.packing(np.ascontiguousarray(points[["x", "y"]]), points["z"].to_numpy(copy=True))
    kernel = {"sigma": np.sqrt(1 - NUGGET), "lambda_": RANGE, "nugget": NUGGET}
    return pyinterp.kriging(
        tree, wanted, k=M, covariance_model="matern_12", num_threads=1, **kernel
    )[0]


def peers(arguments: argparse.Namespace) -> None:
    random = np.random.default_rng(1)

    def observed(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        signal = np.sqrt(1 - NUGGET) * field(x, y, RANGE, 1000)
        return signal + random.normal(0, np.sqrt(NUGGET), len(x))

    points = pd.DataFrame(random.random((N_POINTS, 2)), columns=["x", "y"])
    points["z"] = observed(points["x"].to_numpy(), points["y"].to_numpy())
    row, column = np.divmod(np.arange(N_ACROSS**2), N_ACROSS)
    cells = np.column_stack([column + 0.5, N_ACROSS - row - 0.5]) / N_ACROSS
    # Whole squares, so that a peer's cost of setting one up is shared as in the full job.
    square = (row * 20 // N_ACROSS) * 20 + column * 20 // N_ACROSS
    some = np.flatnonzero(np.isin(square, random.permutation(400)[:20]))
    held_out = observed(*cells[some].T)

    given = {"kernel": dw.Exponential(range=RANGE, nugget=NUGGET), "n_predict_neighbors": M}
    sides: dict[str, tuple[Callable, bool]] = {
        f"dask-whiten, given kernel, {M} neighbours": (lambda *data: ours(*data, **given), True),
        "dask-whiten, defaults": (ours, True),
        "SciPy griddata, linear": (scipy_griddata, True),
        f"PyKrige, {M} neighbours, 5% of the cells": (pykrige, False),
    }
    if importlib.util.find_spec("pyinterp"):
        sides[f"pyinterp, {M} neighbours"] = pyinterp, True
    else:
        print("pyinterp is not installed, and is left out.")
    first, times, maps = None, defaultdict(list), {}
    with dask.config.set(scheduler="synchronous"):
        for function, _ in sides.values():
            function(points[::4], cells[some[:100]])  # to import, and to load compiled code
        for name, (function, takes_all) in [*sides.items()] * 3:
            start = time.process_time()
            maps[name] = function(points, cells if takes_all else cells[some])
            times[name].append((time.process_time() - start) * len(cells) / len(maps[name]))
    for name, (_, takes_all) in sides.items():
        found, spent = maps[name], np.median(times[name])
        error, first = (found[some] if takes_all else found) - held_out, first or spent
        print(
            f"{name:<44}{spent:7.1f} s {spent / first:6.1f} times the first  "
            f"RMSE {np.sqrt(np.nanmean(error**2)):.4f}  {np.isnan(error).sum()} cells empty",
            flush=True,
        )


if __name__ == "__main__":
    sections = {function.__name__: function for function in (peers, granules)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--shares", type=float, nargs="+", default=[0.04, 1])
    parser.add_argument("--kernel", help="a family to estimate, in place of the default")
    arguments = parser.parse_args()
    for section in arguments.sections:
        print(f"\n== {section}")
        sections[section](arguments)
