"""A small cube as a covariate, rows at its times, and what xarray samples there."""

import numpy as np
import pandas as pd
import xarray as xr

import dask_whiten as dw
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from tests.io.helpers import gather

XY, AXIS = ["x", "y"], np.arange(8.0)
DAYS = pd.date_range("2021-01-01", periods=6)
GIVEN = {"kernel": dw.Exponential(3, 0.1, time_range=2), "n_neighbors": 6, "time": "time"}


def cube(times=DAYS, dim="time"):
    cells = np.random.default_rng(0).normal(10, 3, (len(times), len(AXIS), len(AXIS)))
    return xr.DataArray(cells, {dim: times, "y": AXIS, "x": AXIS}, (dim, "y", "x"), name="air")


def rows_at(times):
    places = np.random.default_rng(1).uniform(0, AXIS[-1], (len(times), 2))
    return pd.DataFrame(places, columns=XY).assign(time=times)


def sample(raster, rows, time="time", coords=XY, **options):
    options = ReadOptions.from_user(covariates={"air": raster}, **options)
    return gather(open_table(rows, coords=coords, time=time, options=options))["air"].to_numpy(
        float
    )


def by_xarray(array, rows, **how):
    at = {name: xr.DataArray(rows[name].to_numpy()) for name in (*XY, "time")}
    return array.interp(x=at["x"], y=at["y"]).sel(time=at["time"], **how).to_numpy()


def saved(data, path):
    data.to_netcdf(path)
    return str(path)


ROWS = rows_at(np.tile(DAYS, 20))
TRAIN = ROWS.assign(z=2 * by_xarray(cube(), ROWS) + np.sin(ROWS["x"]))


def fitted(raster, rows=TRAIN, estimator=None):
    return dw.SpatialRegressor(estimator, XY, **GIVEN).fit(rows, "z", covariates={"air": raster})
