"""Columns that people typed, as in a text file or a sheet: numbers, dates or classes.

Such a table may end in sums or means, which would pass for a point.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..._base.errors import count
from ..options import spell
from ..source import Request
from . import dates, tally, text

_LAST_ROWS = 3  # such as the sum, the mean and the standard deviation
_FEWEST_MEANS = 3  # since the centre of a symmetric design is the mean of both coordinates
_BY_CHANCE = 1e-5
_UNITS = 10.0 ** -np.arange(10)

_SAMPLE_VALUES = 20_000
_COMPACT_DATE = r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}$"


def row_of_totals(table: np.ndarray) -> int | None:
    """Return the first of the last rows that sums up those above it, too closely to be chance.

    ``table`` has shape (columns, rows). One sum that lies beyond its column's values can be
    enough. Means count only if every value in the row is a sum or a mean.
    """
    if table.shape[1] < 2 * _LAST_ROWS:
        return None
    last = table[:, -_LAST_ROWS:]
    is_there = np.isfinite(last)
    is_gap = np.isnan(table)
    with np.errstate(all="ignore"):
        low = _above(np.fmin, table)
        high = _above(np.fmax, table)
        counts = _above(np.add, ~is_gap)
        sums = _above(np.add, np.where(is_gap, 0, table))
        means = sums / counts
        spread = (high - low) / 4
        # A total may have been rounded to its last digit, and so may each of its terms.
        digits = last[..., None] / _UNITS
        unit = np.where(abs(digits - digits.round()) < 1e-4, _UNITS, _UNITS[-1]).max(axis=-1)
        is_sum = is_there & (abs(last - sums) <= np.fmax(unit * np.sqrt(counts), spread / 1000))
        is_mean = is_there & (abs(last - means) <= np.fmax(unit, spread / 1000))
        is_far = is_sum & ((last < low) | (last > high))
        miss = np.fmax(abs(last - np.where(is_far, sums, means)), unit / 2)
        chance = np.fmin(miss / np.where(is_far, abs(last - means), spread), 1)
    is_telling = is_far | (is_mean & (spread > 0))
    is_whole = (is_sum | is_mean | ~is_there).all(axis=0)
    is_whole &= is_telling.sum(axis=0) >= _FEWEST_MEANS
    found = np.flatnonzero(chance.prod(axis=0, where=is_far | (is_telling & is_whole)) < _BY_CHANCE)
    return table.shape[1] - _LAST_ROWS + int(found[0]) if len(found) else None


def _above(combine: np.ufunc, table: np.ndarray) -> np.ndarray:
    """Combine, for each of the last rows, all the rows above it."""
    body = combine.reduce(table[:, :-_LAST_ROWS], axis=1)
    return combine.accumulate(np.column_stack([body, table[:, -_LAST_ROWS:-1]]), axis=1)


@dataclass(frozen=True)
class TextColumns:
    """Some rows of the file at ``url``, with every value as text."""

    columns: Mapping[Hashable, pa.Array]
    url: str
    lines: Callable[[list[int]], list[int]]  # gives the place in the file of a few ascending rows
    is_first: bool
    is_last: bool
    has_points: bool  # whether 1.234 is a fraction, unless the values show otherwise
    noun: str = "line"
    #: The cells that the file holds as numbers. Their text has a point, whatever the others have.
    stored: Mapping[Hashable, np.ndarray] = field(default_factory=dict)

    def typed(self, name: Hashable, values: pa.Array) -> pa.Array:
        return pc.if_else(self.stored[name], None, values) if name in self.stored else values


@dataclass
class Habits:
    """What one file shows about its columns. In ``numeric``, None is for those left open."""

    numeric: dict[Hashable, bool | None]
    decimals: dict[Hashable, str | None] = field(default_factory=dict)
    dayfirst: bool | None = None


def habits_of(names: Iterable[Hashable], blocks: Iterable[TextColumns], request: Request) -> Habits:
    """Look at a file's blocks until nothing is left that another could settle."""
    options = request.options
    habits = Habits(dict.fromkeys(names), dayfirst=options.dayfirst)
    for name in habits.numeric:
        if request.is_number(name) or name in (*request.labels, *request.verbatim):
            habits.numeric[name] = request.is_number(name)
        elif name == request.time and options.date_format:
            habits.numeric[name] = options.date_format == "number"
    for fields in blocks:
        if _learn(habits, fields, request):
            break
    shown = set(habits.decimals.values()) - {None}
    common = shown.pop() if len(shown) == 1 else None
    stated = options.decimal_mark
    habits.decimals = {n: stated or habits.decimals.get(n) or common for n in habits.numeric}
    return habits


def agreed(each: list[Habits]) -> list[Habits]:
    """Give each column one type in all files, and their dates one order if any shows it."""
    numeric: dict[Hashable, bool | None] = {}
    for name in dict.fromkeys(name for habits in each for name in habits.numeric):
        votes = [vote for habits in each if (vote := habits.numeric.get(name)) is not None]
        numeric[name] = any(votes) or not votes
    orders = [*{habits.dayfirst for habits in each} - {None}]
    return [
        replace(
            habits, numeric=numeric, dayfirst=orders[0] if len(orders) == 1 else habits.dayfirst
        )
        for habits in each
    ]


def _learn(habits: Habits, fields: TextColumns, request: Request) -> bool:
    settled = True
    for name, raw in fields.columns.items():
        if name in request.labels or (name in request.verbatim and not request.is_number(name)):
            continue
        if habits.numeric[name] is not False and text.are_fractions(fields.typed(name, raw)):
            habits.numeric[name] = True
            habits.decimals[name] = habits.decimals.get(name) or "."
            continue
        values = text.tidy(raw, request.options.sentinels(name))
        if habits.numeric[name] is None:
            habits.numeric[name] = text.holds_numbers(sample := _sample(values))
            if habits.numeric[name] is None:
                settled = False
                continue
            if name == request.time:
                _refuse_compact_dates(sample, name)
        if habits.numeric[name]:
            mark = habits.decimals.get(name)
            habits.decimals[name] = mark or text.decimal_mark(_sample(fields.typed(name, values)))
        elif name == request.time and habits.dayfirst is None and not request.options.date_format:
            starts = pc.utf8_slice_codeunits(values.drop_null(), 0, 12)
            days = pc.unique(starts)[:_SAMPLE_VALUES].to_pandas()
            habits.dayfirst = dates.day_comes_first(days)
            settled &= habits.dayfirst is not None or not dates.needs_day_order(days)
    return settled


def _sample(values: pa.Array) -> pa.Array:
    values = values.drop_null()
    return values.take(np.arange(0, len(values), len(values) // _SAMPLE_VALUES + 1))


def _refuse_compact_dates(sample: pa.Array, name: Hashable) -> None:
    if pc.all(pc.match_substring_regex(sample, _COMPACT_DATE)).as_py():
        example = sample[0].as_py()
        raise ValueError(
            f"The times in column {name!r}, such as {example}, could be dates or plain numbers. "
            f"Say which with {spell('date_format', '%Y%m%d%H%M%S'[: len(example) - 2])}, "
            "or with 'number' as the format."
        )


def converted(fields: TextColumns, habits: Habits, request: Request) -> pd.DataFrame:
    """Return the rows with each column as its role and the file's habits make it."""
    columns: dict[Hashable, Any] = {}
    listed = {}
    for name, values in fields.columns.items():
        sentinels = request.options.sentinels(name)
        if habits.numeric[name]:
            columns[name] = _numbers(fields, name, habits.decimals[name], request)
        elif name in request.verbatim:
            values = pc.if_else(pc.equal(values, ""), None, values)
            columns[name] = pd.arrays.ArrowExtensionArray(values)
        elif name == request.time:
            options = replace(request.options, dayfirst=habits.dayfirst)
            columns[name] = dates.to_time(text.tidy(values, sentinels).to_pandas(), name, options)
        else:
            if name not in request.labels:
                _refuse_numbers(text.tidy(values, sentinels), name, fields)
            labels = text.tidy(values, sentinels, labels=True).dictionary_encode().to_pandas()
            columns[name] = labels.map(text.to_label, na_action="ignore").astype("category")
        if spellings := [value.lower() for value in sentinels if isinstance(value, str)]:
            hit = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(values)), pa.array(spellings))
            listed[name] = np.asarray(hit) & np.asarray(pd.isna(columns[name]))
    if fields.is_first and fields.is_last:
        _refuse_totals({n: c for n, c in columns.items() if habits.numeric[n]}, fields, request)
    # An optional column that only other files have is missing here.
    frame = pd.DataFrame({name: columns.get(name, np.nan) for name in habits.numeric}, copy=False)
    for name, cells in listed.items():
        tally.note(frame, name, tally.LISTED, cells)
    return frame


def _refuse_totals(
    numbers: Mapping[Hashable, np.ndarray], fields: TextColumns, request: Request
) -> None:
    real = request.options.real
    names = [name for name in numbers if name not in real and name != request.time]
    if None in real or not names:
        return
    row = row_of_totals(np.array([numbers[name] for name in names]))
    # A row with no place is dropped anyway.
    if row is not None and not any(np.isnan(numbers[name][row]) for name in request.coords):
        raise ValueError(
            f"{fields.noun.capitalize()} {fields.lines([row])[0]:,} of {fields.url} holds the sums "
            f"or means of the {fields.noun}s above it. Remove that row of totals or, if it is a "
            "real point, say that all values are real with na_values=[] (--na-values='')."
        )


def _numbers(
    fields: TextColumns, name: Hashable, decimal: str | None, request: Request
) -> np.ndarray:
    options, values, point = request.options, fields.columns[name], fields.has_points
    is_stored: Any = fields.stored.get(name, False)
    if is_mixed := bool(np.any(is_stored)):
        stored: Any = text.try_floats(pc.if_else(is_stored, values, None))
        point = point and bool((stored[is_stored] % 1).any())  # among 747 and 980, what is 1.137?
    if (decimal or ("." if point else None)) == "." and (
        numbers := text.try_floats(values)
    ) is not None:
        return numbers
    values = text.tidy(values, options.sentinels(name))
    typed = fields.typed(name, values)
    try:
        if is_mixed and typed.null_count < len(typed) and text.all_boolean(typed):
            raise text.Unreadable(typed.is_valid())
        numbers = text.to_numbers(typed, decimal, options, point)
    except text.Unreadable as problem:
        raise _unreadable(problem, values, name, fields, request) from None
    return np.where(is_stored, stored, numbers) if is_mixed else numbers


def _unreadable(
    problem: text.Unreadable,
    values: pa.Array,
    name: Hashable,
    fields: TextColumns,
    request: Request,
) -> ValueError:
    first = problem.rows[:3].tolist()
    examples = ", ".join(
        f"{values[row].as_py()[:40]!r} on {fields.noun} {line:,}"
        for row, line in zip(first, fields.lines(first), strict=False)
    )
    amount = count(len(problem.rows), "value")
    where = fields.url if fields.is_first else f"one part of {fields.url}"
    if problem.ambiguous:
        return ValueError(
            f"Column {name!r} has {amount} in {where} whose mark could be decimal or separate "
            f"thousands: {examples}. Name the decimal mark, as in {spell('decimal', ',')}."
        )
    remedy = "Correct them, or list those that mean 'missing' in na_values (--na-values)."
    if first == [0] and fields.is_first:
        skip = spell("data_row", fields.lines([0])[0] + 1)
        remedy += f" If that {fields.noun} holds units, skip it with {skip}."
    if first == [len(values) - 1] and fields.is_last:
        remedy += f" If that last {fields.noun} holds totals, remove it."
    if not request.is_number(name) and name != request.time:
        remedy += " If the column holds classes, list it in categorical (--categorical)."
    return ValueError(
        f"Column {name!r} has text where numbers belong, {amount} in {where}: {examples}. {remedy}"
    )


def _refuse_numbers(values: pa.Array, name: Hashable, fields: TextColumns) -> None:
    if len(values) - values.null_count >= 100 and text.holds_numbers(values):
        raise ValueError(
            f"Column {name!r} starts with text, but holds mostly numbers from {fields.noun} "
            f"{fields.lines([0])[0]:,} of {fields.url}. List text that means 'missing' in "
            "na_values (--na-values) or, if the column holds classes, list it in categorical "
            "(--categorical)."
        )
