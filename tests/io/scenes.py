"""Small grids whose variables say what their values mean, and a quick model of them."""

import numpy as np
import xarray as xr

import dask_whiten as dw

AXIS, XY = np.arange(12.0), ("x", "y")
X, Y = np.meshgrid(AXIS, AXIS)
WAVE = np.sin(X / 3) * np.cos(Y / 4)
GAPS = np.random.default_rng(0).random(X.shape) < 0.25
GIVEN = {"kernel": dw.Exponential(8, 0.01), "n_neighbors": 8}
FLAGS = ["--coords=x,y", "--range=8", "--nugget=0.01", "--quiet"]
LEGEND = {"flag_values": np.int16([10, 50, 80]), "flag_meanings": "forest urban water"}
COVER = np.select([X < 4, X < 8], [10, 80], 50).astype("int16")


def scene(**variables):
    """Each variable is its cells, or its cells and its attributes."""
    pairs = {k: v if isinstance(v, tuple) else (v, {}) for k, v in variables.items()}
    return xr.Dataset({k: (("y", "x"), *v) for k, v in pairs.items()}, {"x": AXIS, "y": AXIS})


def halves(folder, first, second, **options):
    """Write the upper half of one scene and the lower half of another, which join."""
    first.isel(y=slice(6)).to_netcdf(folder / "0.nc", **options)
    second.isel(y=slice(6, None)).to_netcdf(folder / "1.nc", **options)
    return folder


def soil_rows(spellings):
    frame = scene(z=WAVE + 3 * (X % 2)).to_dataframe().reset_index()
    choices = np.random.default_rng(0).choice(spellings, len(frame))
    return frame.assign(soil=np.where(frame["x"] % 2, choices, "sand"))


def regressor(**more):
    return dw.SpatialRegressor(coords=XY, **GIVEN, **more)
