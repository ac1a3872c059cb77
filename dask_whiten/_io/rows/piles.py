"""Finding a pile of one value far from all the others, as a fill value such as -9999 makes."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

# Values that instruments and file formats commonly write for "missing".
_FILL_VALUES = np.array(
    [
        *(-99, -99.9, -99.99, -999, -999.9, -999.99, -8888, -9999, -9999.9, -99999, -999999),
        *(-32767, -32768, -1e30, -3.4028235e38),
        *(999.9, 9999, 9999.9, 99999, 999999, 32767, 65535, 1e20, 1e30, 9.96921e36),
    ]
)
# How far from the other values a pile lies, in multiples of their span: a common fill value, and
# any other value.
_FILL_GAP, _PILE_GAP = 0.5, 3.0
_SMALLEST_PILE, _FEWEST_OTHERS = 5, 20
_SAMPLE_SIZE = 500

#: [value, count] for a column's lowest and highest value, and [value, 0] for two values between.
Ends = list[list[float]]


class Pile(NamedTuple):
    """A value with the number of rows that hold it, and the span of all other values."""

    value: float
    n_rows: int
    low: float
    high: float
    is_common_fill: bool


def is_common_fill(value: float) -> bool:
    return bool((abs(value - _FILL_VALUES) <= 1e-7 * abs(_FILL_VALUES)).any())


def ends_of(values: np.ndarray, low: float, high: float) -> Ends:
    """Summarise finite values from ``low`` to ``high``, so that partitions can be joined."""
    sample = values[:: 1 + len(values) // _SAMPLE_SIZE]
    inner = _span_between(sample, low, high)
    if inner and max(inner[0] - low, high - inner[1]) <= _FILL_GAP * (inner[1] - inner[0]):
        return [[value, 0] for value in (low, *inner, high)]  # neither end can be a far pile
    ends = [[value, int(np.count_nonzero(values == value))] for value in {low, high}]
    return ends + [[value, 0] for value in _span_between(values, low, high)]


def _span_between(values: np.ndarray, low: float, high: float) -> tuple[float, ...]:
    inner = values[(values > low) & (values < high)]
    return (float(inner.min()), float(inner.max())) if len(inner) else ()


def far_piles(summaries: Iterable[Ends], n_values: int) -> list[Pile]:
    """Return the piles at either end of a column, from the `ends_of` its partitions."""
    counts: Counter[float] = Counter()
    for ends in summaries:
        for value, n_rows in ends:
            counts[value] += int(n_rows)
    values, piles = sorted(counts), []
    for value in dict.fromkeys(values[:1] + values[-1:]):
        others = [other for other in values if other != value]
        far_end = values[-1] if value == values[0] else values[0]
        if is_common_fill(far_end) and others[1:]:
            others.remove(far_end)
        if not (others and counts[value]):
            continue
        pile = Pile(value, counts[value], others[0], others[-1], is_common_fill(value))
        gap, span = max(pile.low - value, value - pile.high), pile.high - pile.low
        # Two or three codes, such as 0, 100 and 101, have no span to judge by.
        is_telling = len(others) > 2 and n_values - pile.n_rows >= _FEWEST_OTHERS
        is_pile = is_telling and pile.n_rows >= _SMALLEST_PILE and gap > _PILE_GAP * span
        if is_pile or (pile.is_common_fill and gap > _FILL_GAP * span):
            piles.append(pile)
    return piles
