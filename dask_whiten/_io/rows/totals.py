"""A table that was made by hand may end in sums or means, which would pass for a point."""

import numpy as np

_LAST_ROWS = 3  # such as the sum, the mean and the standard deviation
_FEWEST_MEANS = 3  # since the centre of a symmetric design is the mean of both coordinates
_BY_CHANCE = 1e-5
_UNITS = 10.0 ** -np.arange(10)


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
