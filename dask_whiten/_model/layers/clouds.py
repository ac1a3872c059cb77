"""Hiding observed cells under the cube's own gaps, moved to clearer dates and to other places."""

import numpy as np

from ..._compute.order import uniform
from ..constants import ENOUGH_HIDDEN, FEWEST_HIDDEN_DATES

_MOST_ROUNDS = 8  # of shapes on one date, where the gaps are small
_MOST_HIDDEN = (0.8, 0.999)  # of a layer's observed cells, on every other date
_ENOUGH_SHARE = 0.1


def hidden_cells(is_known: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    """Choose the cells to hold out. Each array is (series, dates, *place).

    All series of a date take the gaps of one other date, so what is missing together stays so. If
    some dates have no known cell, a few whole dates are hidden too.
    """
    hidden = np.zeros(is_known.shape, bool)
    n_known, n_gaps = (each.reshape(*each.shape[:2], -1).sum(axis=2) for each in (is_known, is_gap))
    clearest = np.argsort(-n_known.sum(axis=0), kind="stable")
    clearest = clearest[: np.count_nonzero(n_known.sum(axis=0))]
    clear = np.sort(clearest[: -(-2 * len(clearest) // 3)])
    stride = int(np.clip(len(clear) // FEWEST_HIDDEN_DATES, 1, 2))
    clouded = clear[stride // 2 :: stride]

    is_empty = (n_known == 0) & (n_gaps > 0)
    if len(empty := np.flatnonzero(is_empty.any(axis=0))) and len(clearest) > 3:
        inner = clear[1:-1] if len(clear) > 2 else clear
        whole = inner[min(4, len(inner) // 2) :: 10]
        clouded = np.setdiff1d(clouded, whole)
        for number, date in enumerate(whole.tolist()):
            hidden[is_empty[:, empty[number % len(empty)]], date] = True

    donors = np.flatnonzero(((n_known > 0) & (n_gaps > 0)).any(axis=0))
    donors = donors[np.argsort(n_gaps.sum(axis=0)[donors], kind="stable")]
    # A date's gaps are chosen as often as they hold cells.
    ends = np.cumsum((n_gaps * (n_known > 0)).sum(axis=0)[donors])
    for number, date in enumerate(clouded.tolist() if len(donors) else ()):
        known = is_known[:, date]
        enough = min(_ENOUGH_SHARE * n_known[:, date].max(), ENOUGH_HIDDEN / len(clouded))
        for turn in range(_MOST_ROUNDS):
            key = (number * _MOST_ROUNDS + turn) * (known.ndim + 1)
            draws = uniform(key + np.arange(known.ndim))
            donor = donors[np.searchsorted(ends, draws[0] * ends[-1])]
            shifts = (draws[1:] * known.shape[1:]).astype(int)
            shapes = np.roll(is_gap[:, donor], tuple(shifts), tuple(range(1, known.ndim)))
            under = ((hidden[:, date] | shapes) & known).reshape(len(known), -1)
            is_fair = under.sum(axis=1) <= _MOST_HIDDEN[number % 2] * n_known[:, date]
            hidden[is_fair, date] = under.reshape(known.shape)[is_fair]
            if hidden[:, date].reshape(len(known), -1).sum(axis=1).max() >= enough:
                break
    return hidden & is_known
