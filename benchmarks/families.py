"""Classes, counts and rain: accuracy beside GPBoost and dense Laplace fits, and size.

python -m benchmarks.families [cloud] [yelloweye] [simulated] [large]

"cloud" and "yelloweye" read ../shared/data. "large" fits 10,000,000 rows of two classes on two
workers limited to 2 GB, saves the model, and predicts 1,000,000 new rows from the store.
"""

import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import dask_whiten as dw
from dask_whiten.diagnostics import scores

from . import laplace
from .cluster import measured, small_workers

DATA = Path(__file__).resolve().parents[2] / "shared/data"
XY = ["x", "y"]
N_TRAIN, N_TEST, SEEDS = 1_500, 10_000, range(4)


def gpboost_means(train: pd.DataFrame, test: pd.DataFrame, y: str, likelihood: str, **fit):
    """Its Vecchia-Laplace fit. ``features`` and ``exposure`` name columns."""
    import gpboost

    def columns(frame: pd.DataFrame) -> tuple:
        X = np.column_stack([np.ones(len(frame)), frame[fit.get("features", [])]])
        offset = np.log(frame[fit["exposure"]].to_numpy(float)) if "exposure" in fit else None
        return frame[XY].to_numpy(float), X, offset

    places, X, offset = columns(train)
    options = {"cov_function": "exponential", "gp_approx": "vecchia", "likelihood": likelihood}
    model = gpboost.GPModel(gp_coords=places, **options)
    model.fit(train[y].to_numpy(float), X=X, offset=offset)
    places, X, new = columns(test)
    found = model.predict(gp_coords_pred=places, X_pred=X, offset=offset, offset_pred=new)
    return found["mu"]


def cloud() -> None:
    def ours(train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
        model = dw.SpatialClassifier(coords=XY).fit(train[XY], train["cloud"])
        return model.predict_proba(test[XY])[:, 1]

    def peer(train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
        return gpboost_means(train, test, "cloud", "bernoulli_logit")

    frame, seconds = pd.read_parquet(DATA / "modis_cloud.parquet"), {}
    ours(frame[::50], frame[:10])  # imports, and loads the compiled code
    for split, name, method in (
        ("block", "ours", ours),
        ("random", "ours", ours),
        ("random", "GPBoost", peer),
    ):
        train, test = (frame[frame[f"{split}_split"] == part] for part in ("train", "test"))
        start = time.perf_counter()
        chance = method(train, test)
        seconds[name] = time.perf_counter() - start
        brier = scores(test["cloud"], chance, family="class")["brier"]
        print(f"modis_cloud, {split:<7}{name:<8} Brier {brier:.4f} {seconds[name]:6.2f} s")
    print(f"GPBoost takes {seconds['GPBoost'] / seconds['ours']:.1f} times as long")


def yelloweye() -> None:
    frame = pd.read_csv(DATA / "yelloweye.csv")
    frame["log_depth"] = np.log(frame["depth"])
    frame["squared"] = frame["log_depth"] ** 2
    train, test = frame[frame.index % 5 > 0], frame[frame.index % 5 == 0]
    roles, y = {"features": ["log_depth", "squared"], "exposure": "hook_count"}, test["catch_count"]
    model = dw.SpatialRegressor(coords=XY, family="count", **roles).fit(train, "catch_count")
    deviance = scores(y, model.predict(test), family="count")["deviance"]
    covered = y.between(*model.predict_interval(test, 0.9)).mean()
    print(f"yelloweye, ours     deviance {deviance:.2f}; 90% intervals cover {covered:.1%}")
    mean = gpboost_means(train, test, "catch_count", "negative_binomial", **roles)
    print(f"yelloweye, GPBoost  deviance {scores(y, mean, family='count')['deviance']:.2f}")


def own_logs(name: str, train: pd.DataFrame, test: pd.DataFrame) -> Callable:
    """As `laplace.dense_logs`."""
    if name == "class":
        model = dw.SpatialClassifier(coords=XY, features=["a"]).fit(train, "z")
        chances = model.predict_proba(test)
        return lambda y: np.log(chances[np.arange(len(y)), y])
    exposure, area = "area" if name == "count" else None, test[["area"]].to_numpy()
    model = dw.SpatialRegressor(coords=XY, features=["a"], family=name, exposure=exposure)
    family = model.fit(train, "z")._fitted.response
    m, std = model._predict(test, ("field", "field_std"), {})
    if name == "positive":
        return lambda y: laplace.censored_logs(y, m, std**2, family.field, family.threshold)
    return lambda y: laplace.count_logs(y, m, std**2, lambda f: family.mean(f, area), family.size)


def worst_decile(chance: np.ndarray, happened: np.ndarray) -> float:
    deciles = np.array_split(np.argsort(chance), 10)
    return max(abs(chance[rows].mean() - happened[rows].mean()) for rows in deciles)


def simulated() -> None:
    """The chances are those of each class, or of a 0."""
    for name in laplace.TRUTH:
        found = defaultdict(list)
        for seed in SEEDS:
            frame = laplace.simulate(name, N_TRAIN + N_TEST, seed)
            train, test, y = frame[:N_TRAIN], frame[N_TRAIN:], frame["z"].to_numpy()[N_TRAIN:]
            for method, fit in {"ours": own_logs, "dense Laplace": laplace.dense_logs}.items():
                logs, values = fit(name, train, test), range(3 if name == "class" else 1)
                events = [[np.exp(logs(np.full(N_TEST, k))), y == k] for k in values]
                found[method].append((-logs(y).mean(), np.hstack(events)))
        base = np.array([score for score, _ in found["dense Laplace"]])
        for method, runs in found.items():
            ratios, events = [score for score, _ in runs] / base - 1, [e for _, e in runs]
            print(
                f"{name:<9}{method:<14} log score {ratios.min():+.1%} to {ratios.max():+.1%}; "
                f"worst decile off by {worst_decile(*np.hstack(events)):.3f} in all fields, and "
                f"by {', '.join(f'{worst_decile(*each):.3f}' for each in events)} in each",
                flush=True,
            )


def _two_classes(n: int, seed: int) -> pd.DataFrame:
    """Waves of many lengths, the same in every file. ``chance`` is the truth."""
    waves, random = np.random.default_rng(0), np.random.default_rng(seed + 1)
    frame = pd.DataFrame(random.random((n, 2)), columns=XY).assign(a=random.normal(size=n))
    odds = 0.8 * frame["a"].to_numpy()
    for frequency in np.geomspace(10, 1000, 24):
        along = frame[XY].to_numpy() @ waves.normal(size=2)
        odds += 0.6 * np.cos(frequency * along + waves.uniform(0, 2 * np.pi))
    chance = special.expit(odds)
    return frame.assign(chance=chance, sky=np.where(random.random(n) < chance, "cloud", "clear"))


def _write(folder: Path, k: int) -> None:
    _two_classes(500_000, k).to_parquet(folder / f"part.{k}.parquet")


def large(n: int = 10_000_000) -> None:
    with tempfile.TemporaryDirectory() as name, small_workers() as client:
        (source := Path(name) / "rows").mkdir()
        client.gather([client.submit(_write, source, k) for k in range(n // 500_000)])
        model = dw.SpatialClassifier(coords=XY, features=["a"])
        with measured(client, f"Fit {n:,} rows of two classes", n):
            model.fit(source, "sky")
        with measured(client, "Save", n):
            model.save(Path(name) / "model.zarr")
        print(f"  {model.kernel_}; slope, whose true value is 0.8: {model.estimator_.coef_[0]}")
        del model
        (new := _two_classes(1_000_000, 1000)).to_parquet(Path(name) / "new.parquet")
        with measured(client, "Load, and predict 1,000,000", len(new)):
            model = dw.load(Path(name) / "model.zarr")
            found = model.predict_proba(Path(name) / "new.parquet")[:, 1].compute()
    ours, best = (scores(new["sky"], p, family="class")["brier"] for p in (found, new["chance"]))
    off = worst_decile(found, (new["sky"] == "cloud").to_numpy())
    print(f"  Brier {ours:.4f}, and {best:.4f} for the true chances; worst decile off by {off:.3f}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("cloud", "yelloweye", "simulated"):
        {"cloud": cloud, "yelloweye": yelloweye, "simulated": simulated, "large": large}[part]()
