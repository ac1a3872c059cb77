"""What the user should know of a fit to counts or amounts, from all rows and from held-out ones."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import count, warn
from ..._engine.tile.partition import N_EXAMPLES
from ..._io.roles.schema import Schema
from ..constants import (
    AUDIT_DRAWS,
    AUDIT_EVIDENCE,
    AUDIT_ROWS,
    AUDIT_SQUARE,
    SEVERAL_OUTLIERS,
    SPREAD_MISS,
    TOTAL_MISS,
    UNSURE_TOTAL,
    ZEROS_MISS,
)
from .base import Gaussian, HeldOut, Latent, Observed
from .quantity import Quantity


class Audit(NamedTuple):
    """Sum up one tile's rows, each predicted from its neighbours."""

    outliers: list[tuple[int, float]]  # the first rows, with their targets
    n_outliers: float
    set_aside: float  # the total of their targets
    set_aside_squares: float
    exposure: float  # of all rows
    total: float  # of the others' targets
    squares: float  # of their errors
    expected: float  # the model's total
    variance: float  # and that of its errors


def audit(
    response: Quantity, seen: Observed, cavity: Gaussian, row: np.ndarray, n_rows: int
) -> list[Any]:
    """Return an `Audit`, as plain data."""
    gross, (y, exposure) = response.is_outlier(seen, cavity, n_rows), seen
    mean, variance = response.moments(cavity.mean[:, 0], cavity.variance[:, 0], exposure)
    first = sorted(zip(row[gross].tolist(), y[gross].tolist(), strict=True))[:N_EXAMPLES]
    others = (values[~gross] for values in (y, (y - mean) ** 2, mean, variance))
    return [
        first,
        *(float(each.sum()) for each in (gross, y[gross], y[gross] ** 2, exposure, *others)),
    ]


def settled(response: Latent, found: list[Any], schema: Schema, n_rows: int) -> Latent:
    """Warn of what the tiles' audits show. Outliers that are real go back into the response."""
    audits = [Audit(*of_tile) for of_tile in found if of_tile is not None]
    if not (audits and isinstance(response, Quantity)):
        return response
    first = sorted((row, y) for of_tile in audits for row, y in of_tile.outliers)[:N_EXAMPLES]
    whole, (target,) = Audit(first, *np.sum([each[1:] for each in audits], axis=0)), schema.targets
    total, squares = whole.total, whole.squares
    is_bounded = response.family == "binomial"
    if whole.n_outliers and schema.is_real(target) and not is_bounded:
        surges = whole.n_outliers, whole.set_aside, whole.set_aside_squares
        response = dataclasses.replace(response, surges=np.divide(surges, whole.exposure))
        total, squares = total + whole.set_aside, squares + whole.set_aside_squares
    elif whole.n_outliers:
        _report_outliers(whole, target, is_bounded)
    # Rows that happen to lack the rare large values understate their own error, as the model shows.
    chance = max(squares**0.5 / (total or np.inf), whole.variance**0.5 / (whole.expected or np.inf))
    if chance > max(UNSURE_TOTAL, 3 / n_rows**0.5):
        warn(
            f"A few rows hold much of the total of {target!r}, so chance alone moves a total of "
            f"predictions by about {chance:.0%} (one standard error). Only more rows help."
        )
    return response


def _report_outliers(whole: Audit, target: Hashable, is_bounded: bool) -> None:
    """Refuse several that would change the total, since they may be errors or a kind of row."""
    what = (
        f"The target {target!r} is far out of line in {count(int(whole.n_outliers), 'row')}: "
        f"{'; '.join(f'row {row} ({y:g})' for row, y in whole.outliers)}, counting from 0."
    )
    remedy = "Correct or drop them, or list a fill value in na_values (--na-values)."
    if not is_bounded:
        remedy += " If they are real, say so with na_values=[] (--na-values='')."
        if whole.n_outliers >= SEVERAL_OUTLIERS and whole.set_aside > TOTAL_MISS * whole.total:
            share = whole.set_aside / (whole.set_aside + whole.total)
            raise ValueError(f"{what} They hold {share:.0%} of its total. {remedy}")
    warn(
        f"{what} The model sets such values aside, but a learner may follow those that are not "
        f"extreme. {remedy}"
    )


def misfits(response: Quantity, held: HeldOut) -> list[str]:
    """List where held-out rows differ from the model's draws, by much and by more than chance."""
    rows = slice(None, None, -(-len(held.weight) // AUDIT_ROWS))
    (y, exposure), (m, v), weight = held.seen.take(rows), held.field.take(rows), held.weight[rows]
    random, shape = np.random.default_rng(0), (len(y), AUDIT_DRAWS)
    f = m + np.sqrt(v) * random.standard_normal(shape)
    drawn = response.observe(f, exposure, lambda: random.random(shape))
    mean, variance = response.moments(m, v, exposure)
    deviation = np.sqrt(variance + 0.01 * np.median(variance)) + 1e-300

    def differ(found: np.ndarray, expected: np.ndarray, rows: Any = True) -> tuple[Any, Any, bool]:
        """Return their means in some rows, and whether those are apart beyond chance."""
        found, expected = found.mean(axis=1), expected.mean(axis=1)
        share = weight * rows + 1e-300
        miss = found - expected
        is_sure = abs((share * miss).sum()) > AUDIT_EVIDENCE * np.sqrt((share * miss**2).sum())
        return np.average(found, weights=share), np.average(expected, weights=share), is_sure

    notes = []
    found, expected, is_sure = differ(y, mean)
    if is_sure and abs(expected - found) > TOTAL_MISS * found:
        notes.append(
            f"the predictions add up to {expected / (found or np.nan):.2f} times the total"
        )
    squares = [np.minimum(((each - mean) / deviation) ** 2, AUDIT_SQUARE) for each in (y, drawn)]
    size, (low, high) = exposure[:, 0], np.quantile(exposure, [0.25, 0.75])
    groups = {"": size > 0, " at small exposures": size < low, " at large exposures": size > high}
    for where, group in groups.items():
        found, expected, is_sure = differ(squares[0], squares[1], group)
        if is_sure and max(found, expected) > SPREAD_MISS**2 * min(found, expected):
            ratio = (found / (expected or np.nan)) ** 0.5
            notes.append(f"errors{where} are {ratio:.2f} times as large as std implies")
            if not where:
                break
    found, expected, is_sure = differ(response.is_zero(y), response.gives_zero(f, drawn))
    if is_sure and abs(found - expected) > ZEROS_MISS:
        notes.append(f"{found:.0%} of the targets are zeros, where the model has {expected:.0%}")
    return notes


def warn_of_misfits(response: Quantity, held: HeldOut, target: Hashable) -> None:
    if notes := misfits(response, held):
        warn(
            f"family={response.family!r} does not fit {target!r}. In held-out rows, "
            f"{'; '.join(notes)}. Look for a missing feature or exposure, or for two kinds of row, "
            "and compare with another family. A given kernel may also be the cause."
        )
