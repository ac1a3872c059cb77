"""A CSV file, a NetCDF grid and a LAZ file of 10,000,000 rows, on two workers of 2 GB.

python -m benchmarks.forms
"""

import tempfile
from pathlib import Path

import laspy
import numpy as np
import pyarrow
import pyarrow.csv
import xarray as xr

import dask_whiten as dw

from .cluster import measured, small_workers
from .points import KERNEL, make_frame
from .scale import N, apart, warm_up


def write_files(folder: Path) -> None:
    frame = make_frame(N, 0).set_axis(["x", "y", "z"], axis=1)
    pyarrow.csv.write_csv(pyarrow.table(frame), folder / "rows.csv")
    axes = {"y": np.linspace(1, 0, 2500), "x": np.linspace(0, 1.6, 4000)}
    xr.DataArray(frame["z"].to_numpy().reshape(2500, -1), axes, name="z").to_netcdf(
        folder / "grid.nc"
    )
    cloud = laspy.LasData(laspy.LasHeader(point_format=0, version="1.2"))
    cloud.header.scales = [1e-7] * 3
    cloud.x, cloud.y, cloud.z = frame.to_numpy().T
    cloud.write(folder / "points.laz")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, small_workers() as client:
        folder = Path(temporary)
        apart(write_files, folder)
        warm_up(client, folder)
        for name in ("rows.csv", "grid.nc", "points.laz"):
            with measured(client, name, N):
                w = dw.whiten(folder / name, ("x", "y"), target="z", kernel=KERNEL, progress=False)
                assert len(w.to_zarr(folder / "out.zarr", overwrite=True).y) == N
