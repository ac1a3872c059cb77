"""What each mechanism of the default fit earns: its scores with that one switched off.

    python -m benchmarks.ablation [PATTERN] [--sets PATTERN] [--data FOLDER] [--shuffles 3]

It runs the mechanisms whose names match on the shared data sets, once for each shuffle of the
training rows. A shuffle changes only which rows the fit samples, so it shows a score's noise.
"""

import argparse
import contextlib
import functools
import itertools
import multiprocessing
import re
import warnings
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pandas as pd

import dask_whiten as dw
from benchmarks.accuracy import show
from benchmarks.splits import Split, large_splits, splits, table_splits
from dask_whiten._model.fit import evidence, spread, weights
from dask_whiten._model.kernel import adaptive, choice, estimation, knots, likelihood, overall
from dask_whiten._model.predict import blend
from dask_whiten._model.predict.training_set import TrainingSet
from dask_whiten._model.response.base import Normal
from dask_whiten.diagnostics import scores

TEST_ROWS = 20_000


def _without_candidates(word: str) -> tuple:
    distinct = blend.Candidates.distinct.fget
    fewer = property(lambda self: tuple(name for name in distinct(self) if word not in name))
    return blend.Candidates, "distinct", fewer


def _around(owner: object, name: str, change) -> tuple:
    """``change`` gets the original function, and then its arguments."""
    original = getattr(owner, name)
    return owner, name, lambda *given, **named: change(original, *given, **named)


def _with_facts(**facts) -> tuple:
    return _around(adaptive, "fitted_adaptive", lambda f, s, local: f(s, local._replace(**facts)))


Knots, Climber = knots._Refinement, overall._Climber
SWITCHES = {
    "Anisotropy of the exponential": [(choice._Choice, "_with_anisotropy", lambda _, *own: own)],
    "Anisotropy of the parts": [(overall, "_with_anisotropy", lambda _, best: best)],
    "Smooth parts": [(overall, "MOST_SMOOTH_PARTS", 0)],
    "A second smooth part": [(overall, "MOST_SMOOTH_PARTS", 1)],
    "Several starts for a part": [
        _around(Climber, "better", lambda f, c, best, some: f(c, best, [some[len(some) // 3]]))
    ],
    "A station's part": [(overall, "_with_stations", lambda _, best: best)],
    "Student's t": [(module, "FREEDOMS", (1e4,)) for module in (likelihood, overall)],
    "A last fit to more terms": [(overall, "HEAD", overall.PILOT_HEAD)],
    "Searching again for the parts": [(estimation, "PARTS_SEARCHES", 1)],
    "Doubting spikes": [(adaptive, "_spikes_mislead", lambda *_: False)],
    "Local kernels": [(Knots, "_has_kernels", lambda *_: False)],
    "Several steps at one size of knot": [(knots, "KNOT_STEPS", 1)],
    "A step of all knots together": [_around(Knots, "_together", lambda f, *given: 0 * f(*given))],
    "Local variances": [(Knots, "_rescale", lambda *_: False)],
    "Local variances by size of gap": [_around(Knots, "_rescale", lambda f, fit, _: f(fit, False))],
    "The knots' optimism": [_with_facts(optimism=0.0, factor_optimism=0.0)],
    "Pooling repeated locations": [_with_facts(has_repeats=False)],
    "Neighbours at several scales": [
        _around(
            TrainingSet, "scales", lambda f, *given: (s := f(*given)) and s._replace(thins=False)
        )
    ],
    "Blending with the exponential": [_without_candidates("summary")],
    "Blending with the ordinary trend": [_without_candidates("ordinary")],
    "Blending with both at once": [_without_candidates("summary, ordinary")],
    "Blending with the baseline": [_without_candidates("baseline")],
    "Blend and calibration by size of gap": [(evidence, "MOST_BANDS", 1)],
    "The neighbours' scatter": [(weights, "VARIANCE_SHARES", (0.98, 1e-12, 0.02))],
    "The factor for a kind of row": [(spread, "LEAST_SPREAD", 1e3)],
    "The ceiling on the variance": [(spread, "CEILINGS", ())],
    "Quantiles of held-out errors": [
        (Normal, name, lambda self, _: self) for name in ("with_tails", "with_tails_by_prediction")
    ],
}


def _scores(case: Split, shuffle: int) -> tuple[float, float, float]:
    """Return the RMSE, the CRPS, and the share of the test rows that a 95% interval covers."""
    found = []
    for held in case.held:
        train = case.data[~held].sample(frac=1, random_state=shuffle)
        test = case.data[held].sample(min(held.sum(), TEST_ROWS), random_state=0)
        model = dw.SpatialRegressor(coords=case.coords, **case.options).fit(train, case.target)
        prediction, std = model.predict(test, return_std=True)
        lower, upper = model.predict_interval(test)
        found.append((test[case.target], prediction, std, (upper - lower) / 2))
    y, prediction, std, widths = map(np.concatenate, zip(*found, strict=True))
    errors = scores(y, prediction, std)
    return errors["rmse"], errors["crps"], float((abs(y - prediction) <= widths).mean())


@functools.cache
def _cases(folder: Path, sets: str) -> dict[str, Split]:
    makers = splits(folder) | table_splits(folder) | large_splits(folder)
    return {key: make() for key, make in makers.items() if re.search(sets, key)}


def run(folder: Path, sets: str, trial: tuple[str | None, int]) -> pd.DataFrame:
    """Score the matching sets under one shuffle, with the named mechanism switched off."""
    name, shuffle = trial
    warnings.simplefilter("ignore")
    with contextlib.ExitStack() as stack, dask.config.set(scheduler="synchronous"):
        for patch in SWITCHES.get(name, ()):
            stack.enter_context(mock.patch.object(*patch))
        found = {key: _scores(case, shuffle) for key, case in _cases(folder, sets).items()}
    return pd.DataFrame(found, ["rmse", "crps", "coverage"]).T


def _losses(score: str, without: list[pd.DataFrame], whole: list[pd.DataFrame]) -> pd.DataFrame:
    """Return how much worse a score is without a mechanism, by set and shuffle."""
    pairs = zip(without, whole, strict=True)
    return pd.concat([off[score] / on[score] - 1 for off, on in pairs], axis=1)


def _surest(losses: pd.DataFrame) -> str:
    """Name the set whose loss is largest after two standard errors are taken off."""
    loss, noise = losses.mean(axis=1), losses.sem(axis=1)
    surest = (loss - 2 * noise.fillna(0)).idxmax()
    return f"{loss[surest]:+.1%} ± {noise[surest]:.1%}, {surest}"


def _row(name: str, without: list[pd.DataFrame], whole: list[pd.DataFrame]) -> tuple[str, ...]:
    """The noise is the standard error of a loss, over the shuffles."""
    crps = _losses("crps", without, whole)
    before, after = (
        sum(each["coverage"] for each in side) / len(side) for side in (whole, without)
    )
    lost = (abs(after - 0.95) - abs(before - 0.95)).idxmax()
    return (
        name,
        f"{crps.mean().mean():+.2%} ± {crps.mean().sem():.2%}",
        _surest(crps),
        _surest(_losses("rmse", without, whole)),
        f"{before[lost]:.1%} to {after[lost]:.1%}, {lost}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--shuffles", type=int, default=3)
    parser.add_argument("--sets", default="")
    options = parser.parse_args()
    names = [name for name in SWITCHES if re.search(options.pattern, name)]
    trials = itertools.product([None, *names], range(options.shuffles))
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        results = pool.imap(functools.partial(run, options.data, options.sets), trials)
        whole = list(itertools.islice(results, options.shuffles))
        rows = (
            _row(name, list(itertools.islice(results, options.shuffles)), whole) for name in names
        )
        header = "Switched off", "Mean CRPS", "Surest CRPS", "Surest RMSE", "Most coverage lost"
        show(header, rows)


if __name__ == "__main__":
    main()
