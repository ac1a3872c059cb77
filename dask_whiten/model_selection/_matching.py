"""The search for folds whose test rows are as far from their training rows as a map's cells are."""

import bisect
from typing import NamedTuple, Self

import numpy as np
from scipy.stats import ks_2samp, wasserstein_distance
from sklearn.model_selection import KFold

from .._base.errors import count
from .._compute.order import sort_keys, textbook_levels
from .._compute.search import nearest
from ._distances import Cloud, principal_axes
from ._folds import Seed

_SIGNIFICANCE = 0.05
_LEAKING_SHARE = 0.25  # of the lower quartile of the map's distances
_N_COUNTS = 100  # numbers of groups to choose among
_MOST_ROWS_TO_TRY_ALL = 50_000


class Match(NamedTuple):
    """Hold some folds, and how near they come to the map."""

    fold: np.ndarray  # of each of the cloud's points
    n_groups: int
    distances: np.ndarray  # from the sampled rows to their training rows
    wasserstein: float
    leaks: bool  # a quarter of the rows have a training row far nearer than a map's cells do

    @property
    def cost(self) -> tuple[bool, float]:
        """Rank folds that leak last.

        For plots or stations on a regular grid, a distance of 0 is nearer to a map's than that to
        the next station is. So W alone would test each reading against its own station.
        """
        return self.leaks, self.wasserstein


def match_folds(cloud: Cloud, wanted: np.ndarray, n_splits: int, seed: Seed) -> Match:
    """Return the folds whose distances are most like the ``wanted`` ones."""

    def judged(fold: np.ndarray, n_groups: int) -> Match:
        distances = cloud.across_folds(fold)
        wasserstein = float(wasserstein_distance(distances, wanted))
        leaks = np.quantile(distances, 0.25) < _LEAKING_SHARE * np.quantile(wanted, 0.25)
        return Match(fold, n_groups, distances, wasserstein, bool(leaks))

    n = len(cloud.points)
    _check_enough(n, "row", n_splits)
    at_random = judged(_random_folds(n, n_splits, seed)[cloud.row], n)
    if not _is_clustered(cloud, wanted):
        return at_random

    tree = GroupTree.of(cloud)
    _check_enough(tree.n_locations, "location", n_splits)
    counts = group_counts(n_splits, tree.n_locations)
    best = at_random

    def is_near_enough(n_groups: int) -> bool:
        """Try some groups, and say whether their folds are on average no farther than wanted."""
        nonlocal best
        fold = tree.folds(n_groups, n_splits)
        is_balanced = np.bincount(fold).max() <= largest_share(n_splits) * n
        if not is_balanced and n_groups < tree.n_locations:
            return False
        match = judged(fold, n_groups)
        if match.cost < best.cost:
            best = match
        return match.leaks or bool(match.distances.mean() <= wanted.mean())

    if n <= _MOST_ROWS_TO_TRY_ALL:
        for n_groups in counts:
            is_near_enough(n_groups)
    else:
        # The distances fall as the groups multiply, and W is least near where the means cross.
        bisect.bisect_left(counts, True, key=is_near_enough)
    return best


def group_counts(n_splits: int, n_locations: int) -> list[int]:
    """Return the numbers of groups that are tried, which are evenly spaced in their logarithm."""
    return np.unique(np.geomspace(n_splits, n_locations, _N_COUNTS).round()).astype(int).tolist()


def largest_share(n_splits: int) -> float:
    """Return the share of the rows that a fold may hold. Two folds need some room above a half."""
    return max(0.5, 1.5 / n_splits)


def _check_enough(n: int, noun: str, n_splits: int) -> None:
    if n < n_splits:
        raise ValueError(
            f"There is a total of {count(n, noun)}, too few for {n_splits} folds that imitate a "
            "map. Lower n_splits (--n-splits), or use random folds (--folds random)."
        )


def _random_folds(n: int, n_splits: int, seed: Seed) -> np.ndarray:
    """Return the fold of each row in scikit-learn's shuffled K-fold."""
    fold = np.empty(n, np.int32)
    for number, (_, test) in enumerate(
        KFold(n_splits, shuffle=True, random_state=seed).split(fold)
    ):
        fold[test] = number
    return fold


def _is_clustered(cloud: Cloud, wanted: np.ndarray) -> bool:
    """Say whether rows are nearer each other than the map's cells are to them."""
    test = ks_2samp(cloud.between_rows(), wanted, alternative="greater", method="asymp")
    return bool(test.pvalue < _SIGNIFICANCE)


class GroupTree(NamedTuple):
    """Hold a hierarchy of the rows, which can be cut into any number of groups.

    The first q rows in max-min order each start a group, and a later row joins the group of its
    nearest earlier row. So borders run through the gaps between clusters, wherever there are any,
    and rows at one location stay together.
    """

    rank: np.ndarray  # in max-min order
    parent: np.ndarray  # the index of the nearest earlier point
    along: np.ndarray  # the position on the first principal axis
    n_locations: int

    @classmethod
    def of(cls, cloud: Cloud) -> Self:
        points = cloud.points
        level = textbook_levels(points, cloud.row)
        rank = np.empty(len(points), np.int64)
        rank[sort_keys(level, cloud.row)] = np.arange(len(points))
        parent = nearest(points, rank, points, rank, 1, own=True)[0][:, 0]
        axis = principal_axes(points)[1][0]
        along = np.einsum("ij,j->i", points, axis)
        return cls(rank, parent, along, int(np.count_nonzero(level)))

    def groups(self, n_groups: int) -> np.ndarray:
        """Return each point's group, numbered from 0."""
        head = np.where(self.rank < n_groups, np.arange(len(self.rank)), self.parent)
        while not np.array_equal(above := head.take(head), head):
            head = above
        return self.rank.take(head)

    def folds(self, n_groups: int, n_splits: int) -> np.ndarray:
        """Deal the groups to the folds in turn, in their order along the first principal axis.

        A group that fills a fold by itself is given no other.
        """
        group = self.groups(n_groups)
        sizes = np.bincount(group)
        order = np.argsort(np.bincount(group, self.along) / sizes, kind="stable")
        is_large = sizes[order] * n_splits >= len(group)
        large = order[is_large]
        small = order[~is_large]
        fold = np.empty(n_groups, np.int32)
        fold[large] = np.arange(len(large))
        fold[small] = np.resize(np.arange(len(large), n_splits), len(small))
        return fold.take(group)
