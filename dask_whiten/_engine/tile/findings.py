"""Adding up the partitions' reports into errors, warnings and the final schema."""

import dataclasses
import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ..._base.checks import MAX_LEVELS, MAX_MAGNITUDE
from ..._base.errors import count, warn
from ..._io.meaning import AS_NUMBERS
from ..._io.roles.schema import Schema
from ..._io.rows import text
from ..._io.rows.clean import merged, places_of
from ..._io.rows.piles import Pile, far_piles
from .losses import Report, account
from .partition import N_EXAMPLES, used_columns

# With fewer rows than this, a class for each may be chance.
_FEWEST_NAMES = 20
# A long tail puts a few new rows far out by chance. This share of them, or one this many margins
# out, is something else.
_FAR_SHARE, _FAR_MARGINS = 0.01, 10

_WRAPPING_SHARE = 0.75  # of a full turn

_FAULTS = {
    "infinite": ("is infinite", "Replace such values with NaN to drop their rows."),
    "text": (
        "is not a number",
        "Correct such values, list them in na_values (--na-values), or name the column in "
        "categorical (--categorical) if it is a feature that holds classes.",
    ),
    "date": ("holds a date or duration", "Pass the column as time, or convert it to numbers."),
    "huge": (
        f"is beyond {MAX_MAGNITUDE:g}",
        "Rescale it, or list a fill value in na_values (--na-values).",
    ),
    "latitude": (
        "is a latitude beyond 90 degrees",
        "On the sphere, coords are (longitude, latitude). Are the columns swapped? If they are not "
        "degrees, pass metric='euclidean' (--metric euclidean).",
    ),
    "no latitude": (
        "is far beyond any latitude",
        "If that means missing, list it in na_values (--na-values). If the coords are not "
        "degrees, name their system with crs= (--crs; for grid, --input-crs), or pass "
        "metric='euclidean' (--metric euclidean).",
    ),
    "negative": ("is negative", "It must hold variances."),
    "weight": ("is negative", "It holds the weights, which must be 0 or more."),
}


def review(
    schema: Schema,
    metas: list[dict[str, Any]],
    first_rows: list[int],
    missing: str,
    declared: Collection[Hashable] = (),
) -> tuple[Schema, list[dict[int, np.ndarray]]]:
    """Raise or warn about what the scan saw.

    ``missing`` is "drop", "gaps" (drop, and expect to), "raise" or "keep" (for new rows). The
    ``declared`` columns hold classes, however those are spelled.

    Returns the schema with its levels, and each partition's own codes as the overall ones. A
    schema that has levels already is that of training rows, which the scanned rows must fit.
    """
    names = used_columns(schema)
    reports = reports_of(schema, metas)
    for name in names:
        _raise_faults(name, [report.get("fault") for report in reports[name]], first_rows)
    kinds = {name: _kind(name, reports[name], first_rows) for name in names}
    n_kept = sum(meta["n_kept"] for meta in metas)
    account(reports, first_rows, n_kept, sum(meta["n_excluded"] for meta in metas), missing)
    for name in names:
        for pile in piles_in(name, reports[name], schema):
            raise _pile_error(name, pile)
    if schema.weight is not None and span_of(reports[schema.weight])[1] == 0:
        name = "sample_weight" if schema.targets else "The weight"
        raise ValueError(f"{name} is 0 in every row. Give some rows a weight above 0.")

    dated = None if schema.time is None else kinds[schema.time] == "date"
    if schema.levels is None:
        levels = tuple(
            _levels(name, reports[name], first_rows, name in declared)
            if kinds[name] == "class"
            else None
            for name in schema.features
        )
        for name, found in zip(schema.features, levels, strict=True):
            check_for_names(name, found or (), n_kept, name in declared)
        watched = [name for name, *_ in schema.extents if kinds[name] == "number"]
        extents = tuple(filter(None, (_extent(name, reports[name], n_kept) for name in watched)))
        numbers = [name for name in (*schema.coords, *schema.features) if kinds[name] == "number"]
        spans = tuple((name, *span_of(reports[name])) for name in numbers)
        schema = dataclasses.replace(
            schema, dated=dated, levels=levels, extents=extents, spans=spans
        )
    elif n_kept and dated != schema.dated:
        was, now = ("dates", "numbers") if schema.dated else ("numbers", "dates")
        raise ValueError(f"Column {schema.time!r} held {was} in training, but holds {now} here.")
    else:
        for extent in schema.extents:
            _warn_if_far_out(extent, reports[extent[0]], n_kept)

    codes: list[dict[int, np.ndarray]] = [{} for _ in metas]
    for k, (name, known) in enumerate(zip(schema.features, schema.levels or (), strict=True)):
        if known is None:
            if kinds[name] == "class":
                _raise_faults(name, [report.get("stray") for report in reports[name]], first_rows)
                raise ValueError(f"Column {name!r} held numbers in training, but holds text here.")
            continue
        _check_level_count(name, reports[name], 0)
        for own, report in zip(codes, reports[name], strict=True):
            own[k] = _codes(known, report)
        seen = sorted(_seen(reports[name]))
        if unseen := [
            each for each, at in zip(seen, places_of(seen, known), strict=True) if at < 0
        ]:
            warn(
                f"Column {name!r} has {count(len(unseen), 'category value')} unseen in training, "
                f"such as {', '.join(map(repr, unseen[:N_EXAMPLES]))}. All their indicators are 0, "
                "and a model's std is wider for them."
            )
    if schema.classes is not None and schema.targets:
        target = schema.targets[0]
        classes = schema.classes or _levels(target, reports[target], first_rows, target in declared)
        if not schema.classes and (others := sorted(_seen(reports[target]) - {*classes})):
            warn(
                f"The target's label {others[0]!r} is taken as another spelling of "
                f"{classes[places_of(others, classes)[0]]!r}. scikit-learn's own scorers would "
                "count it as a wrong prediction, so spell each class one way before you use them."
            )
        schema = dataclasses.replace(schema, classes=classes)
        for own, report in zip(codes, reports[target], strict=True):
            own[len(schema.features)] = _codes(classes, report)
    return schema, codes


def reports_of(schema: Schema, metas: list[dict[str, Any]]) -> dict[Hashable, list[Report]]:
    """Give each used column its reports, one from every partition."""
    names = enumerate(used_columns(schema))
    return {name: [meta["columns"][k] for meta in metas] for k, name in names}


def _codes(levels: tuple[str, ...], report: Report) -> np.ndarray:
    return places_of(report.get("levels", ()), levels).astype(float)


def check_directions(
    schema: Schema, metas: list[dict[str, Any]], periods: Mapping[Hashable, float]
) -> None:
    """Refuse a target that is a direction, if its values lie on both sides of where it wraps."""
    reports = reports_of(schema, metas)
    for name in (name for name in schema.targets if name in periods):
        low, high = span_of(reports[name])
        if high - low > _WRAPPING_SHARE * periods[name]:
            raise ValueError(
                f"The target {name!r} is a direction, in which {high:g} lies close to {low:g}, and "
                "here it would be taken as an amount. Use its sine and its cosine as the targets, "
                f"as fill_gaps does by itself. {AS_NUMBERS}"
            )


def _raise_faults(name: Hashable, faults: list[Report | None], first_rows: list[int]) -> None:
    found = [(fault, first) for fault, first in zip(faults, first_rows, strict=False) if fault]
    if not found:
        return
    kind = found[0][0]["kind"]
    found = [(fault, first) for fault, first in found if fault["kind"] == kind]
    examples = [f"{first + row} ({value})" for f, first in found for row, value in f["examples"]]
    problem, remedy = _FAULTS[kind]
    raise ValueError(
        f"Column {name!r} {problem} in {count(sum(f['count'] for f, _ in found), 'row')}, "
        f"such as row {', '.join(examples[:N_EXAMPLES])}. {remedy}"
    )


def _kind(name: Hashable, reports: list[Report], first_rows: list[int]) -> str | None:
    kinds = {report["kind"] for report in reports if "kind" in report}
    if len(kinds) > 1:
        if are_numbers(_seen(reports)):  # a few stray words have kept some partitions as text
            _raise_faults(name, [report.get("stray") for report in reports], first_rows)
        other = "dates" if "date" in kinds else "text"
        raise ValueError(
            f"Column {name!r} holds numbers in some partitions and {other} in others. "
            "Give it one type, or name it in categorical (--categorical) if it holds classes."
        )
    return kinds.pop() if kinds else None


def span_of(reports: list[Report]) -> tuple[float, float]:
    """Return the lowest and highest number."""
    spans = [report["extent"] for report in reports if "extent" in report] or [[np.inf, -np.inf]]
    return min(low for low, _ in spans), max(high for _, high in spans)


def _extent(name: Hashable, reports: list[Report], n_rows: int) -> tuple[Any, ...]:
    """Return a column's entry of `Schema.extents`.

    Few rows leave more of a feature's range unseen.
    """
    low, high = span_of(reports)
    return (name, low, high, (high - low) * (0.2 + 2 / n_rows**0.5)) if low <= high else ()


def _warn_if_far_out(extent: tuple[Any, ...], reports: list[Report], n_rows: int) -> None:
    (name, low, high, margin), (least, most) = extent, span_of(reports)
    n = sum(report["far_out"] for report in reports)
    if n and (n >= _FAR_SHARE * n_rows or max(low - least, most - high) > _FAR_MARGINS * margin):
        warn(
            f"Feature {name!r} is far outside its training range ({low:g} to {high:g}) in {n:,} of "
            f"{count(n_rows, 'new row')}, which run from {least:g} to {most:g}. A learner has seen "
            "nothing there, so their predictions are guesses. Check the feature's units, or train "
            "on rows that cover this range."
        )


def piles_in(name: Hashable, reports: list[Report], schema: Schema) -> list[Pile]:
    """Find the values of a column that look like a fill value, unless the caller vouches for them.

    New rows are judged together with the span that the column had in training.
    """
    if schema.is_real(name):
        return []
    ends = [report["ends"] for report in reports if "ends" in report]
    ends += [[[low, 0], [high, 0]] for own, low, high in schema.spans if own == name]
    piles = far_piles(ends, sum(report.get("n_values", 0) for report in reports))
    for own, low, high in schema.spans:
        piles = [pile for pile in piles if own != name or not low <= pile.value <= high]
    if name in schema.coords:  # a remote station is a pile too, and -99 is a longitude
        is_new = schema.levels is not None
        return [
            pile
            for pile in piles
            if (pile.is_common_fill and abs(pile.value) > 360) or (pile.value == 0 and not is_new)
        ]
    if name in (schema.time, schema.weight, schema.noise):  # an early survey, or weights of 0
        return [pile for pile in piles if pile.is_common_fill]
    return piles


def _pile_error(name: Hashable, pile: Pile) -> ValueError:
    return ValueError(
        f"Column {name!r} holds {pile.value:g} in {count(pile.n_rows, 'row')}, far from its other "
        f"values ({pile.low:g} to {pile.high:g}). If that means missing, pass "
        f"na_values={pile.value!r} (--na-values={pile.value!r}). If the values are real, say so "
        "with na_values=[] (--na-values='')."
    )


def are_numbers(levels: Collection[str]) -> bool:
    """Say whether a column's texts are meant as numbers. Codes such as 02134 are not."""
    if not levels or any(re.match(r"\s*0\d", level) for level in levels):
        return False
    values = text.tidy(pa.array(list(levels), pa.string()), ())
    return bool(text.holds_numbers(values)) and not text.all_boolean(values)


def _seen(reports: list[Report]) -> set[str]:
    return {level for report in reports for level in report.get("levels", ())}


def _check_level_count(name: Hashable, reports: list[Report], n_seen: int) -> None:
    n_levels = max(n_seen, *(report.get("n_levels", 0) for report in reports))
    if n_levels > MAX_LEVELS:
        raise ValueError(
            f"Column {name!r} has at least {n_levels:,} different values, and a category may have "
            f"{MAX_LEVELS:,}. If it is an id, leave it out of features. If it holds numbers, "
            "convert it. Otherwise merge its rare values."
        )


def check_for_names(
    name: Hashable, levels: tuple[str, ...], n_rows: int, is_declared: bool = False
) -> None:
    """An indicator that is set in one row fits that row exactly, and leaves it no residual."""
    if len(levels) <= max(n_rows / 2, _FEWEST_NAMES / 4):
        return
    message = (
        f"Column {name!r} has {len(levels):,} different values in {count(n_rows, 'row')}, such as "
        f"{', '.join(map(repr, levels[:N_EXAMPLES]))}. Each becomes an indicator, which leaves "
        "little or nothing to estimate the errors from. If it names the samples, leave it out of "
        "the features."
    )
    if len(levels) == n_rows >= _FEWEST_NAMES:
        raise ValueError(message)
    if n_rows >= _FEWEST_NAMES and not is_declared:
        raise ValueError(f"{message} If they are classes, list it in categorical (--categorical).")
    warn(message)


def _levels(
    name: Hashable, reports: list[Report], first_rows: list[int], is_declared: bool
) -> tuple[str, ...]:
    strays = [report.get("stray") for report in reports]
    n_numeric = sum(report.get("n_numeric", 0) for report in reports)
    is_mostly_numbers = n_numeric > 2 * sum(stray["count"] for stray in strays if stray)
    if is_mostly_numbers or (not is_declared and are_numbers(_seen(reports))):
        _raise_faults(name, strays, first_rows)
    seen = _seen(reports) if is_declared else merged(name, _seen(reports))
    _check_level_count(name, reports, len(seen))
    numbered = all(level.isascii() and level.isdigit() for level in seen)
    return tuple(sorted(seen, key=lambda level: (len(level) if numbered else 0, level)))
