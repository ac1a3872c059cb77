"""Dropping the rows whose target is grossly out of line, before anything is fitted to them.

A sample of terms says how far is too far. All rows are looked at only if that sample, or the
extremes of the targets, show that there may be such a row.
"""

import numpy as np

from ..._base.errors import count, warn
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.partition import N_EXAMPLES
from ..._engine.tile.spikes import N_NEAREST, Line
from ...kernels import Kernel
from ..constants import MAX_FEATURES, OUTLIER_ROUNDS, TERM_BUDGET
from .sampling import Linked, used_targets
from .search import Search
from .terms import SampleSize, Terms, beyond_limit, from_bundles, outlier_limit


def drop_outliers(search: Search, rough: Kernel) -> None:
    """Leave ``search`` without them. A ``rough`` kernel serves for the trend of a wide design."""
    found = list[int]()
    for number in range(OUTLIER_ROUNDS):  # the greatest can hide lesser ones
        if not len(rows := _find(search, rough, f"outliers{number}")):
            break
        found = sorted([*found, *rows.tolist()])
        if search.outliers == "raise":
            raise ValueError(
                f"{_described(found)} Pass missing='drop' (--missing drop) to leave them out. "
                f"{_REAL}"
            )
        search.drop(rows)
    if found:
        warn(f"{_described(found)} Such rows are dropped, as if the value were missing. {_REAL}")


_REAL = "If the values are real, say so with na_values=[] (--na-values='')."


def _described(rows: list[int]) -> str:
    return (
        f"The target is far out of line with its neighbours in {count(len(rows), 'row')}: "
        f"{'; '.join(f'row {row}' for row in rows[:N_EXAMPLES])}, counting from 0."
    )


def _find(search: Search, rough: Kernel, name: str) -> np.ndarray:
    """Return the outliers' rows in the input, in ascending order."""
    rows: Linked = search.sampled.scope(name)
    schema, trend = rows.schema, None
    if schema.n_encoded > MAX_FEATURES:
        trend = rows.trend(rough, rows.box.mean(axis=0), TERM_BUDGET)
    is_open = [not schema.is_real(schema.targets[k]) for k in used_targets(schema)]
    samples = rows.sample(trend, SampleSize(TERM_BUDGET, N_NEAREST))
    judged = rows.job.small("limits", _limits, samples, is_open, trend is None)
    if not judged.meta["has_suspects"]:
        return np.empty(0, np.int64)
    whole = search.rows.scope(f"{name}.all")
    tiles = zip(whole.sample(trend, SampleSize(whole.n_rows)), whole.layout.tiles, strict=True)
    calls = [whole.job.task("gross", t, _in_tile, *own, judged) for t, own in enumerate(tiles)]
    # A resumed job needs the answer after these tiles are gone, so it is kept.
    return whole.job.small("found", _together, calls).read("rows")


def _together(rows: list[np.ndarray]) -> MemoryBundle:
    return MemoryBundle({"rows": np.unique(np.concatenate(rows))})


def _limits(samples: list[Bundle], is_open: list[bool], has_raw_targets: bool) -> MemoryBundle:
    """Fit the features' line, and find each target's limit, which is infinite if it has none."""
    terms, n_targets = from_bundles(samples), len(is_open)
    if not len(terms.sets):
        return MemoryBundle({}, {"has_suspects": False})
    line, targets = Line.of(terms.values, n_targets), terms.values[:, -n_targets:]
    pairs = zip(line.residuals(terms.values).T, np.ptp(targets, axis=0), strict=True)
    limits = np.array([outlier_limit(residual, terms.sets, span) for residual, span in pairs])
    limits = np.where(is_open, limits, np.inf)
    has_suspects = _gross(terms, line, limits).any()
    if has_raw_targets:
        low = np.min([sample.meta["low"] for sample in samples], axis=0)
        high = np.max([sample.meta["high"] for sample in samples], axis=0)
        unsampled = np.maximum(targets.min(axis=0) - low, high - targets.max(axis=0))
        has_suspects |= (unsampled > limits / 2).any()
    return MemoryBundle({**line._asdict(), "limits": limits}, {"has_suspects": bool(has_suspects)})


def _gross(terms: Terms, line: Line, limits: np.ndarray) -> np.ndarray:
    """Mark the rows that are far out of line, both with the features' effect and without it."""
    gross, targets = np.zeros(len(terms.row), bool), terms.values[:, -len(limits) :]
    residuals = line.residuals(terms.values)
    for residual, target, limit in zip(residuals.T, targets.T, limits, strict=True):
        if (is_far := beyond_limit(residual, terms.sets, limit)).any():
            gross |= is_far & beyond_limit(target, terms.sets, limit / 2)
    return gross


def _in_tile(sample: Bundle, tile: Bundle, judged: Bundle) -> np.ndarray:
    """A row of the halo is judged in its own tile, which knows its nearest neighbours."""
    terms, line = Terms.of(sample), Line(*map(judged.read, Line._fields))
    return np.intersect1d(terms.row[_gross(terms, line, judged.read("limits"))], tile.read("row"))
