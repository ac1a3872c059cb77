"""Counts and amounts: their totals, their coefficients' intervals, and real data.

python -m benchmarks.amounts [totals] [coefficients] [real] [--draws 200] [--data FOLDER]

The first two simulate, so the truth is known. They run in two processes, on one thread each.
"""

import argparse
import functools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import dask_whiten as dw
from benchmarks.accuracy import show
from benchmarks.splits import Split, splits
from dask_whiten.datasets._scenarios import matern_field


def places(random: np.random.Generator, n: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Rows with a normal feature ``a``, and a field with a unit exponential covariance."""
    xy = random.random((n, 2)) - 0.5
    frame = pd.DataFrame(xy, columns=["lon", "lat"]).assign(a=random.normal(size=n))
    return frame, matern_field(xy, random, scale=0.15, smoothness=0.5, extent=1)


class Situation(NamedTuple):
    noise: str  # "gamma", "lognormal", "tweedie" or "count"
    variation: float  # the noise's standard deviation over its mean
    contrast: float  # the standard deviation of the log of the mean
    zeros: float  # the share of rows that are set to 0
    are_patchy: bool  # those are the rows where a second field is low
    floor: float  # in typical amounts: what lower ones are reported as
    exposures: float  # the standard deviation of their log
    units: float

    @classmethod
    def drawn(cls, random: np.random.Generator) -> "Situation":
        noise = str(random.choice(["gamma", "lognormal", "tweedie", "count"]))
        return cls(
            noise,
            np.exp(random.uniform(np.log(0.2), np.log(2.2))),
            random.uniform(0.3, 1.3),
            random.choice([0, random.uniform(0.05, 0.7)], p=[0.35, 0.65]),
            random.random() < 0.5,
            0.0 if noise == "count" else random.choice([0, 1e-10, 0.01, 0.3]),
            random.choice([0, random.uniform(0.2, 1)]),
            10 ** (random.uniform(-0.5, 2) if noise == "count" else random.uniform(-6, 6)),
        )

    def rows(self, random: np.random.Generator, n: int) -> pd.DataFrame:
        """``truth`` is each row's mean, from 400 readings there."""
        (frame, field), shape = places(random, n), (400, n)
        frame["area"] = 10 ** random.uniform(-3, 3) * (
            area := np.exp(self.exposures * random.normal(size=n))
        )
        mean = area * np.exp(self.contrast * (0.9 * field + 0.44 * frame["a"].to_numpy()))
        square = self.variation**2
        if self.noise == "lognormal":
            log = np.log1p(square)
            y = mean * random.lognormal(-log / 2, log**0.5, shape)
        elif self.noise == "tweedie":  # of power 1.5: a Poisson number of exponential amounts
            events = 2 * np.sqrt(mean) / square
            y = random.gamma(random.poisson(events, shape), mean / events)
        else:
            y = random.gamma(1 / square, mean * square, shape)
        lot = random.normal(size=shape)
        if self.are_patchy:
            lot = 0.3 * lot + matern_field(
                frame[["lon", "lat"]].to_numpy(), random, scale=0.15, smoothness=0.5, extent=1
            )
        y = self.units * np.maximum(y * (lot >= np.quantile(lot, self.zeros)), self.floor)
        y = random.poisson(y) if self.noise == "count" else y
        return frame.assign(y=y[0], truth=y.mean(axis=0))


def total_of(seed: int, n: int, **options) -> tuple[Situation, float, list[str]]:
    """Fit ``n`` rows. Returns the total for as many others over their truth, and the warnings."""
    random = np.random.default_rng(seed)
    drawn = Situation.drawn(random)
    frame, family = drawn.rows(random, 2 * n), "count" if drawn.noise == "count" else "positive"
    exposure = "area" if drawn.exposures else None
    model = dw.SpatialRegressor(features=["a"], family=family, exposure=exposure, **options)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = model.fit(frame[:n], "y").predict(frame[n:])
    return drawn, found.sum() / frame["truth"][n:].sum(), [str(each.message) for each in said]


def totals(options: argparse.Namespace) -> None:
    """A draw that warns takes the way out only if its total is off."""
    seeds = range(options.first, options.first + options.draws)
    found = list(options.pool.map(functools.partial(total_of, n=1_500), seeds))
    ratio, warned = np.array([(ratio, bool(said)) for _, ratio, said in found]).T
    is_off = abs(ratio - 1) > 0.15
    print(
        f"Of {len(found)} totals, {(~is_off).sum()} are within 15%, and the median is "
        f"{np.median(ratio):.3f} of the truth. {warned.sum():.0f} fits warn, and "
        f"{warned[is_off].sum():.0f} of the {is_off.sum()} that are off."
    )
    for seed, (drawn, ratio, said) in zip(seeds, found, strict=True):
        if abs(ratio - 1) > 0.15 or said:
            print(f"  {seed}: {ratio:.2f}", *(f"{x:.2g}" for x in drawn[1:]), drawn.noise, said)


EFFECTS = {"a": 0.3, "treated": np.log(2), "smooth": -0.4}


def effects_of(family: str, n: int, seed: int) -> np.ndarray:
    """The errors of the coefficients, in their standard errors. One feature is a field itself."""
    random = np.random.default_rng([seed, 1])
    frame, field = places(random, n)
    frame["treated"] = random.integers(2, size=n)
    frame["smooth"] = matern_field(
        frame[["lon", "lat"]].to_numpy(), random, scale=0.1, smoothness=0.5, extent=1
    )
    truth = np.array([*EFFECTS.values()])
    f = frame[[*EFFECTS]].to_numpy() @ truth + 0.7 * field
    if family == "count":
        y = random.poisson(np.exp(1 + f))
    elif family == "binomial":
        y = random.binomial(10, 1 / (1 + np.exp(1 - f)))
    else:
        y = f + 0.4 * random.normal(size=n)
    exposure = "trials" if family == "binomial" else None
    model = dw.SpatialRegressor(features=[*EFFECTS], family=family, exposure=exposure)
    fitted = model.fit(frame.assign(trials=10), y).estimator_
    return (fitted.coef_ - truth) / fitted.coef_std_


def coefficients(options: argparse.Namespace) -> None:
    def row(family: str) -> list[str]:
        seeds = range(options.first, options.first + options.draws)
        z = np.array([*options.pool.map(functools.partial(effects_of, family, 800), seeds)])
        covered = abs(z) < 1.96
        return [family, *(f"{x:.1%}" for x in (covered.mean(), *covered.mean(axis=0)))]

    show(("95% intervals cover", "All", *EFFECTS), map(row, ("normal", "count", "binomial")))


def scored(case: Split, family: str) -> list[float]:
    """RMSE; CRPS from 20 quantiles, and from std; the total over the true one; and coverage."""
    levels, parts = (np.arange(10) + 0.5) / 10, []
    for held in case.held:
        model = dw.SpatialRegressor(coords=case.coords, family=family, **case.options)
        model.fit(case.data[~held], case.target)
        y, new = case.data[case.target][held].to_numpy(), case.data[held].drop(columns=case.target)
        losses = np.zeros(len(y))
        for level in levels:
            lower, upper = model.predict_interval(new, level)
            miss = np.maximum(np.maximum(lower - y, y - upper), 0)
            losses += ((upper - lower) * (1 - level) / 2 + miss) / len(levels)
        parts.append([y, *model.predict(new, return_std=True), losses, miss == 0])
    y, mean, std, losses, covered = np.hstack(parts)
    normal = dw.diagnostics.scores(y, mean, std)
    return [normal["rmse"], losses.mean(), normal["crps"], mean.sum() / y.sum(), covered.mean()]


def real(options: argparse.Namespace) -> None:
    cases = {name: splits(options.data)[name]() for name in ("Meuse", "PM2.5", "Lidar strips")}
    jobs = {
        (name, family): options.pool.submit(scored, case, family)
        for name, case in cases.items()
        for family in ("normal", "positive")
    }
    rows = ([*key, *job.result()] for key, job in jobs.items())
    show(("", "Family", "RMSE", "CRPS", "As if normal", "Total", "Coverage of 95%"), rows)


def _one_thread() -> None:
    dask.config.set(scheduler="synchronous")
    threadpool_limits(1)
    warnings.simplefilter("ignore")


def main() -> None:
    sections = {f.__name__: f for f in (totals, coefficients, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections), help=", ".join(sections))
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    options = parser.parse_args()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), _one_thread) as options.pool:
        for name in options.sections:
            print(f"\n## {name}\n", flush=True)
            sections[name](options)


if __name__ == "__main__":
    main()
