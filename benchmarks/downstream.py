"""From a store to a trained model and back.

python -m benchmarks.downstream [order] [batches] [network] [large] [--rounds 3] [--share 1]

"order" writes 10,000,000 rows in input and in random order, on two workers of 2 GB. "batches" reads
stores of 30,000,000 beside zarr-python and xbatcher. "network" trains for one pass on sorted input.
"large" fits LightGBM with context to 30,000,000 rows, or a ``--share`` of them, saves it, and maps
10,000,000 cells in a new process.
"""

import argparse
import functools
import shutil
import tempfile
import threading
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import xarray as xr
import zarr

import dask_whiten as dw

from .cluster import FILE_ROWS, measured, small_workers, write_parquet
from .maps import field
from .points import make_frame, whiten
from .scale import FEATURES, N, apart, run, warm_up
from .speed import medians

BATCH, STORED = 4096, 30_000_000


def _sort_into_strips(source: Path, folder: Path, k: int) -> None:
    frame = pd.read_parquet(source / f"part.{k}.parquet").sort_values("lon", ignore_index=True)
    frame["lon"] = (frame["lon"] + k) * FILE_ROWS / N
    frame.to_parquet(folder / f"part.{k}.parquet", row_group_size=500_000, use_dictionary=False)


def order(folder: Path, options: argparse.Namespace) -> None:
    """Sorted input is the harder case, since its own order moves few rows between workers."""
    times = defaultdict(list)
    with small_workers() as client:
        warm_up(client, folder)
        shuffled, strips = (
            write_parquet(client, folder / "shuffled", N, FEATURES),
            folder / "sorted",
        )
        strips.mkdir()
        sort = functools.partial(_sort_into_strips, shuffled, strips)
        client.gather(client.map(sort, range(N // FILE_ROWS)))
        for k in range(options.rounds):
            for source in (shuffled, strips):
                for how in ("input", "random")[:: -1 if k % 2 else 1]:
                    label = f"{source.name.title()} input, row_order={how!r}"
                    times[source.name, how].append(run(client, source, N, label, row_order=how))
    for name in ("shuffled", "sorted"):
        ratio = np.median(np.divide(times[name, "random"], times[name, "input"]))
        print(f"Random to input order, on {name} input: {ratio:.2f}")


def _with_batches(path: Path) -> None:
    for _ in dw.open_zarr(path).batches(BATCH):
        pass


def _with_zarr(path: Path) -> None:
    """Whole chunks in sequence, which is its fastest way."""
    X, y = (zarr.open_array(path / name, mode="r") for name in "Xy")
    for start in range(0, X.shape[0], step := X.chunks[0]):
        X[start : start + step], y[start : start + step]


def _xbatcher_rate(path: Path, seconds: float = 5.0) -> float:
    """Rows a second, in sequence, over the first few seconds."""
    import xbatcher

    store = xr.open_zarr(path, chunks=None)[["X", "y"]]
    sizes = {"point": BATCH, "feature": store.sizes["feature"]}
    generator, n, start = xbatcher.BatchGenerator(store, sizes), 0, time.perf_counter()
    for batch in generator:
        n += len(batch["X"].values)
        if time.perf_counter() > start + seconds:
            break
    return n / (time.perf_counter() - start)


def _memory_of_a_pass(path: Path) -> float:
    """The highest resident size, above that with the store open, in MB."""
    batches, own, stop = dw.open_zarr(path).batches(BATCH), psutil.Process(), threading.Event()
    seen = [own.memory_info().rss]

    def watch() -> None:
        while not stop.wait(0.002):
            seen.append(own.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    for _ in batches:
        pass
    stop.set()
    return (max(seen) - seen[0]) / 1e6


def batches(folder: Path, options: argparse.Namespace) -> None:
    cases = {
        "random order, with context": {"row_order": "random", "context": True},
        "random order, 4 columns of float32": {"row_order": "random", "dtype": "float32"},
        "input order, with context": {"context": True},
    }
    for name, given in cases.items():
        with small_workers() as client:
            for n in (STORED // 10, STORED):
                source = write_parquet(client, folder / f"rows-{n}", n, FEATURES)
                whiten(source, FEATURES, n_neighbors=1, **given).to_zarr(folder / f"{n}.zarr", True)
        path = folder / f"{STORED}.zarr"
        sides = {"ours": _with_batches, "zarr": _with_zarr}
        times = medians(5, **{k: functools.partial(read, path) for k, read in sides.items()})
        small, large = (
            apart(_memory_of_a_pass, folder / f"{n}.zarr") for n in (STORED // 10, STORED)
        )
        print(
            f"{name}: {STORED / times['ours'] / 1e6:.1f} million rows a second, "
            f"{times['zarr'] / times['ours']:.2f} of zarr-python's; xbatcher has "
            f"{_xbatcher_rate(path) * times['zarr'] / STORED:.3f}. Memory: {small:.0f} MB at "
            f"{STORED // 10:,} rows, and {large:.0f} MB at {STORED:,}",
            flush=True,
        )


def bent(n: int, seed: int, side: float = 1.0) -> pd.DataFrame:
    """A rough field, and effects that bend, interact and change across the map."""
    frame, random = make_frame(n, FEATURES, seed=seed), np.random.default_rng([seed, 1])
    frame[["lon", "lat"]] *= side
    lon, lat, a, b, c = (frame[name].to_numpy() for name in ("lon", "lat", "x0", "x1", "x2"))
    effects = np.sin(2 * a) * b + (c > 0.5) + a * np.cos(6 * lon / side)
    rough = 2 * field(lon, lat, 0.002, 48)
    return frame.assign(y=effects + rough + 0.1 * random.normal(size=n))


def _one_pass(w: dw.Whitened, pairs: object, test: pd.DataFrame, seed: int) -> float:
    import torch

    torch.manual_seed(seed)
    torch.set_num_threads(1)
    centre, spread = (torch.tensor(own.compute()) for own in (w.X.mean(axis=0), w.X.std(axis=0)))
    layers = [torch.nn.Linear(len(centre), 64), torch.nn.SiLU(), torch.nn.Linear(64, 64)]
    layers = torch.nn.Sequential(*layers, torch.nn.SiLU(), torch.nn.Linear(64, 1))
    optimiser = torch.optim.Adam(layers.parameters(), 3e-3)
    steps = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, -(-len(w.y) // 256))

    def network(X: np.ndarray) -> torch.Tensor:
        return layers((torch.from_numpy(X) - centre) / spread)[:, 0]

    for X, y in pairs:
        optimiser.zero_grad()
        (network(X) - torch.from_numpy(y)).square().mean().backward()
        optimiser.step()
        steps.step()
    model = w.to_model(lambda X: network(X).detach().numpy())
    return float(np.sqrt(np.mean((model.predict(test) - test["y"]) ** 2)))


def network(folder: Path, options: argparse.Namespace) -> None:
    train, test = bent(500_000, 0, 0.1).sort_values("lon"), bent(20_000, 1, 0.1)
    given = {"kernel": dw.Exponential(), "context": True, "dtype": "float32", "tile_size": 10_000}
    w, ordered = (
        whiten(train, FEATURES, row_order=how, **given).to_zarr(folder / how)
        for how in ("random", "input")
    )

    def sliced(store: dw.Whitened, seed: int | None) -> object:
        X, y = store.X.compute(), store.y.compute()
        rows = (
            np.arange(len(y)) if seed is None else np.random.default_rng(seed).permutation(len(y))
        )
        return ((X[some], y[some]) for some in np.split(rows, range(256, len(y), 256)))

    cases = {
        "Shuffled in memory": lambda seed: sliced(ordered, seed),
        "Random store, batches": lambda seed: w.batches(256, random_state=seed),
        "Random store, in sequence": lambda _: sliced(w, None),
        "Input order, batches": lambda seed: ordered.batches(256, random_state=seed),
        "Input order, in sequence": lambda _: sliced(ordered, None),
    }
    errors = {
        name: np.mean([_one_pass(w, pairs(seed), test, seed) for seed in range(options.rounds)])
        for name, pairs in cases.items()
    }
    for name, error in errors.items():
        print(f"{name}: RMSE {error:.4f}, ratio {error / errors['Shuffled in memory']:.3f}")


def _write_bent(folder: Path, k: int) -> None:
    bent(FILE_ROWS, k).to_parquet(folder / f"part.{k}.parquet", row_group_size=500_000)


def _map(folder: Path, side: int) -> None:
    """The features come from rasters."""
    axis, random = np.linspace(0, 1, 500), np.random.default_rng(0)
    rasters = {
        f"x{k}": xr.DataArray(
            random.normal(size=(500, 500)).clip(-3, 3), {"lat": axis, "lon": axis}
        )
        for k in range(FEATURES)
    }
    with small_workers() as client, measured(client, f"Load, and map {side**2:,} cells", side**2):
        model = dw.load(folder / "model.zarr", allow_pickle=True)
        model.predict_grid(1 / side, (0, 0, 1, 1), covariates=rasters).to_zarr(
            folder / "map.zarr", consolidated=False
        )
    mapped = xr.open_zarr(folder / "map.zarr", consolidated=False)
    assert mapped["std"].shape == (side, side) and bool(mapped.notnull().all().to_array().all())


def large(folder: Path, options: argparse.Namespace) -> None:
    from lightgbm import LGBMRegressor

    n_files, test, errors = round(30 * options.share), bent(5_000, 1_000), []
    model = dw.SpatialRegressor(LGBMRegressor(verbose=-1), features=["x0", "x1", "x2"])
    with small_workers() as client:
        for n in (2, n_files):  # the rows are in random order, so two files are a sample
            (source := folder / f"rows-{n}").mkdir()
            client.gather(client.map(functools.partial(_write_bent, source), range(n)))
            with measured(client, f"Fit {n * FILE_ROWS:,}", n * FILE_ROWS):
                model.fit(source, "y")
            with measured(client, "Save", n * FILE_ROWS):
                model.save(folder / "model.zarr", overwrite=True)
            errors.append(dw.diagnostics.scores(test["y"], *model.predict(test, return_std=True)))
            print("  RMSE {rmse:.4f}, coverage {coverage:.1%}".format(**errors[-1]), flush=True)
            shutil.rmtree(source)
    print(f"Error over that of the sample: {errors[1]['rmse'] / errors[0]['rmse']:.2f}", flush=True)
    apart(_map, folder, int(np.ceil((1e7 * options.share) ** 0.5)))


if __name__ == "__main__":
    sections = {function.__name__: function for function in (order, batches, network, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--share", type=float, default=1.0)
    arguments = parser.parse_args()
    for section in arguments.sections:
        print(f"\n== {section}", flush=True)
        with tempfile.TemporaryDirectory() as temporary:
            sections[section](Path(temporary), arguments)
