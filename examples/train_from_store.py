"""Train on a store with plain xarray and dask-ml, then predict from it.

python examples/train_from_store.py [FOLDER]

Run cluster_job.py first, with the same FOLDER.
"""

import sys
from pathlib import Path

import pandas as pd
import xarray as xr
from dask_ml.linear_model import LinearRegression

import dask_whiten as dw

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "dask-whiten-demo")

# Training needs nothing from dask-whiten. X has its own intercept column, and Newton's method,
# unlike the default solver, applies no penalty.
store = xr.open_zarr(folder / "whitened.zarr")
model = LinearRegression(fit_intercept=False, solver="newton").fit(store["X"].data, store["y"].data)
print(pd.Series(model.coef_, index=store["feature"].values.tolist()).round(2).to_string())

# The store holds the training rows, so prediction does not need the original input.
held_out = pd.read_parquet(folder / "test.parquet")
valid, test = held_out[:2_000], held_out[2_000:]
spatial = dw.open_zarr(folder / "whitened.zarr").to_model(model, validation=valid)

scores = dw.diagnostics.scores(test["y"], *spatial.predict(test, return_std=True))
print(f"Held-out RMSE: {scores['rmse']:.2f}, and 95% intervals cover {scores['coverage']:.0%}")
