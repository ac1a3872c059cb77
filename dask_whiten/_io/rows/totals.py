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
    is_there = np.isfinite(table)
    values = np.where(is_there, table, 0)
    last = values[:, -_LAST_ROWS:]
    body = np.where(is_there, table, np.nan)[:, :-_LAST_ROWS]
    low = np.fmin.reduce(body, axis=1, keepdims=True)
    high = np.fmax.reduce(body, axis=1, keepdims=True)
    counts = is_there.cumsum(axis=1)[:, -_LAST_ROWS - 1 : -1]
    is_there = is_there[:, -_LAST_ROWS:]
    with np.errstate(all="ignore"):
        sums = values.cumsum(axis=1)[:, -_LAST_ROWS - 1 : -1]
        means = sums / counts
        spread = (high - low) / 4
        # A total may have been rounded to its last digit, and so may each of its terms.
        digits = last[..., None] / _UNITS
        unit = np.where(abs(digits - digits.round()) < 1e-4, _UNITS, _UNITS[-1]).max(axis=-1)
        is_sum = is_there & (abs(last - sums) <= np.fmax(unit * np.sqrt(counts), spread / 1000))
        is_mean = is_there & (abs(last - means) <= np.fmax(unit, spread / 1000))
        is_far = is_sum & ((last < low) | (last > high))
        miss = np.fmax(abs(last - np.where(is_sum, sums, means)), unit / 2)
        chance = np.fmin(miss / np.where(is_far, abs(last - means) * counts, spread), 1)
    is_total = is_sum | is_mean
    is_whole = (is_total | ~is_there).all(axis=0)
    is_whole &= (is_total & (spread > 0)).sum(axis=0) >= _FEWEST_MEANS
    found = np.flatnonzero(chance.prod(axis=0, where=is_far | is_total & is_whole) < _BY_CHANCE)
    return table.shape[1] - _LAST_ROWS + int(found[0]) if len(found) else None
