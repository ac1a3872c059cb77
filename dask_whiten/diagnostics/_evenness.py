"""Whether whitened residuals have one variance, in every region and at every size of gap."""

from typing import NamedTuple

import numpy as np

_GROUP_ROWS, _MOST_STRIPS = 100, 6
_CLIPPED_SHARE = 0.005  # so that a few outliers make no group uneven
_SMALLEST_RATIO = 0.01


class Groups(NamedTuple):
    """Of the sampled rows."""

    member: np.ndarray  # each row's group
    ratio: np.ndarray  # each group's variance, over that of all rows
    error: np.ndarray  # the standard error of the ratio's log

    @classmethod
    def of(cls, residuals: np.ndarray, member: np.ndarray) -> "Groups":
        squares = residuals**2
        squares = np.minimum(squares, np.quantile(squares, 1 - _CLIPPED_SHARE) or np.inf)
        sizes = np.bincount(member)
        mean, second = (np.bincount(member, squares**power) / sizes for power in (1, 2))
        scatter = np.divide(second, mean**2, out=np.zeros(len(mean)), where=mean > 0) - 1
        ratio = np.maximum(mean / (squares.mean() or 1.0), _SMALLEST_RATIO)
        return cls(member, ratio, np.sqrt(np.maximum(scatter, 2) / sizes))

    @property
    def z_scores(self) -> np.ndarray:
        return np.log(self.ratio) / self.error

    @property
    def typical_factor(self) -> float:
        """By which a group's variance is off, beyond what chance would give."""
        excess = np.mean(np.log(self.ratio) ** 2 - self.error**2)
        return float(np.exp(np.sqrt(max(excess, 0.0))))


def by_place(residuals: np.ndarray, places: np.ndarray) -> Groups:
    """Strips of equal count along the first column, each cut again along the second."""
    n, axes = len(places), min(places.shape[1], 2)
    strips = int(np.clip((n / _GROUP_ROWS) ** (1 / axes), 1, _MOST_STRIPS ** (2 / axes)))
    member = np.zeros(n, int)
    for column in places.T[:axes]:
        order = np.lexsort((column, member))
        member[order] = np.arange(n) * (member.max() + 1) * strips // n
    return Groups.of(residuals, member)


def by_size(residuals: np.ndarray, sizes: np.ndarray) -> Groups:
    """The smaller half of ``sizes``, then the next quarter, and so on while there are rows."""
    n = len(sizes)
    above = np.empty(n)
    above[np.argsort(-sizes, kind="stable")] = np.arange(n) + 0.5
    last = max(int(np.log2(n / _GROUP_ROWS)), 0)
    return Groups.of(residuals, np.minimum(np.log2(n / above).astype(int), last))
