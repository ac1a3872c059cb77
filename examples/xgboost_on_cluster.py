"""Train XGBoost across a cluster from a store, and save it as a model with intervals.

python examples/xgboost_on_cluster.py [FOLDER]

XGBoost's training listens on every network interface, so run it on a network that you trust.
"""

import sys
from pathlib import Path

import xgboost.dask
from cluster_job import connect

import dask_whiten as dw

if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "dask-whiten-demo").resolve()
    folder.mkdir(exist_ok=True)
    data = dw.datasets.make_scenario("nonlinear", 12_000, random_state=0)
    train, valid, test = data[:10_000], data[10_000:11_000], data[11_000:]
    features = [f"x{k}" for k in range(1, 11)]

    with connect() as client:
        w = dw.whiten(
            train,  # or a folder of Parquet files
            target="y",
            features=features,
            context=True,
            row_order="random",
            tile_size=2_500,  # so that this small example has several chunks; keep the default
        ).to_zarr(folder / "context.zarr", overwrite=True)

        # The workers read their own chunks of the store.
        rows = xgboost.dask.DaskQuantileDMatrix(client, w.X, w.y)
        trained = xgboost.dask.train(client, {"eta": 0.1, "max_depth": 4}, rows, 100)

        model = w.to_model(trained["booster"], validation=valid)
        model.save(folder / "xgboost.zarr", overwrite=True)

    # From here on, no cluster is needed.
    for name, path in (("Kriging", "context.zarr"), ("XGBoost", "xgboost.zarr")):
        prediction, std = dw.load(folder / path, allow_pickle=True).predict(test, return_std=True)
        scores = dw.diagnostics.scores(test["y"], prediction, std)
        print(f"{name}: RMSE {scores['rmse']:.2f}, 95% intervals cover {scores['coverage']:.0%}")
