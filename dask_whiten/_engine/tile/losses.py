"""Accounting for the rows that the scan dropped: how many, in which column, and why."""

from collections import Counter
from collections.abc import Hashable
from typing import Any

from ..._base.errors import count, warn
from ..._io.rows import tally
from .partition import N_EXAMPLES

Report = dict[str, Any]

_STALE = (
    "If the values were changed after they were read, as by a change of units, delete the "
    "variable's valid_range, valid_min and valid_max attributes."
)


def account(
    reports: dict[Hashable, list[Report]],
    first_rows: list[int],
    n_kept: int,
    n_excluded: int,
    missing: str,
) -> None:
    """Raise or warn about missing values, as the scan's mode ``missing`` asks.

    The ``n_excluded`` rows that fail ``where`` are left out of every count.
    """
    reasons = {name: _reasons(column) for name, column in reports.items()}
    invalid = [
        f"{count(n, 'cell')} of {name!r} {reason}"
        for name, counts in reasons.items()
        for reason, n in counts.items()
        if reason.startswith(tally.INVALID)
    ]
    stale, n_rows = f" {_STALE}" if invalid else "", first_rows[-1] - n_excluded
    by_column = ", ".join(
        f"{n:,} in {name!r}{_explained(n, reasons[name])}"
        for name, column in reports.items()
        if (n := sum(report.get("missing", 0) for report in column))
    )
    if missing != "keep" and n_excluded and not n_rows:
        raise ValueError(
            f"None of the {count(n_excluded, 'row')} passes the condition in where= (--where). A "
            "row with a missing value in a tested column fails it too."
        )
    if missing != "keep" and not n_rows:
        raise ValueError("The input has no rows.")
    if missing != "keep" and not n_kept:
        raise ValueError(
            f"There are no rows left: every row{' that passes where=' * bool(n_excluded)} has a "
            f"missing value ({by_column}).{stale}"
        )
    _report_times_with_no_layer(reports, reasons, n_rows, missing)
    if n_kept == n_rows:
        return
    if missing == "drop":
        warn(f"Dropped {n_rows - n_kept:,} of {count(n_rows, 'row')} with NaN: {by_column}.{stale}")
    elif missing == "raise":
        rows = {
            first + row
            for column in reports.values()
            for report, first in zip(column, first_rows, strict=False)
            for row in report.get("missing_rows", ())
        }
        raise ValueError(
            f"Values are missing in {count(n_rows - n_kept, 'row')} ({by_column}), such as row "
            f"{', '.join(map(str, sorted(rows)[:N_EXAMPLES]))}. Fill them, or pass "
            f"missing='drop' (--missing drop).{stale}"
        )
    elif invalid:  # gaps are expected here, but not those that hold a number
        warn(f"Taken as missing: {', '.join(invalid)}.{stale}")


def _report_times_with_no_layer(
    reports: dict[Hashable, list[Report]],
    reasons: dict[Hashable, Counter[str]],
    n_rows: int,
    missing: str,
) -> None:
    """Count the rows for which a covariate has no layer, where no count of dropped rows will."""
    for name, counts in reasons.items():
        are_kept = any("lacking" in report for report in reports[name])
        for reason, n in counts.items():
            if not reason.startswith(tally.NO_LAYER) or not (are_kept or missing == "keep"):
                continue
            if n == n_rows and missing != "keep":
                raise ValueError(
                    f"The covariate {name!r} has no layer for any row: all are {reason}."
                )
            warn(f"The covariate {name!r} is missing in {n:,} of {count(n_rows, 'row')}, {reason}.")


def _reasons(reports: list[Report]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for report in reports:
        for reason, n in report.get("reasons", ()):
            counts[reason] += n
    return counts


def _explained(n_missing: int, reasons: Counter[str]) -> str:
    if not reasons:
        return ""
    rest = n_missing - reasons.total()
    parts = [f"{n:,} {reason}" for reason, n in sorted(reasons.items())]
    return f" ({', '.join(parts + [f'{rest:,} NaN'] * (rest > 0))})"
