"""A map from granules, at scale.

python -m benchmarks.maps [--shares 0.04 1] [--kernel exponential]

It turns 500 NetCDF swaths of 50,000,000 rows into a GeoTIFF of 10,000 by 10,000 cells with one
command, on two workers of 2 GB. A share of that job has the same density on a smaller area.
"""

import argparse
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from dask_whiten.cli import main

from .cluster import measured, small_workers

N_GRANULES, GRANULE_SHAPE, SIDE, DEGREES, NOISE = 500, (400, 250), 10_000, 20.0, 0.3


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shares", type=float, nargs="+", default=[0.04, 1])
    parser.add_argument("--kernel", help='a family to estimate, such as "exponential"')
    granules(parser.parse_args())
