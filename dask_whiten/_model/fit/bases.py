"""The columns of an additive function, and the `Additive` that their coefficients stand for."""

from collections.abc import Sequence, Sized
from typing import NamedTuple, Self

import numpy as np

from ..constants import FENCE
from ..predict.context import Additive

INTERCEPT, SLOPE, BEND, INDICATOR = KINDS = range(4)


class Basis(NamedTuple):
    """Hold the columns of one feature."""

    kinds: list[int]
    points: np.ndarray  # between which they are linear; or the codes of the classes
    centre: float = np.nan  # NaN for classes
    spread: float = 1.0
    edges: np.ndarray = np.empty((0, 2))  # of each segment; or the codes that have an indicator
    is_ranked: bool = False  # the slope is in the number's rank, and not in its value

    @classmethod
    def of_number(
        cls, sample: np.ndarray, n_segments: int, has_bends: bool, is_ranked: bool = False
    ) -> Self:
        there = sample[~np.isnan(sample)]
        there = there if len(there) else np.zeros(1)
        inner = np.quantile(there, np.linspace(0.01, 0.99, n_segments + 1))
        margin = FENCE * (inner[-1] - inner[0])
        ends = (inner[0] - margin, inner[-1] + margin) if margin else (there.min(), there.max())
        edges = np.column_stack([inner[:-1], inner[1:]])[np.diff(inner) > 0]
        kinds = [SLOPE, *[BEND] * len(edges)] if has_bends and len(edges) > 1 else [SLOPE]
        if np.isnan(sample).any():
            kinds.append(INDICATOR)
        points = np.concatenate([ends[:1], inner, ends[1:], [np.nan]])
        centre, spread = float(np.median(there)), there.clip(*ends).std() or np.inf
        return cls(kinds, points, centre, spread, edges, is_ranked)

    @classmethod
    def of_classes(cls, sample: np.ndarray, n_levels: int, most: int) -> Self:
        codes, counts = np.unique(np.nan_to_num(sample, nan=-2), return_counts=True)
        codes = codes[np.argsort(-counts, kind="stable")[:most]]
        return cls([INDICATOR] * len(codes), np.append(np.arange(n_levels), np.nan), edges=codes)

    def __call__(self, column: np.ndarray) -> np.ndarray:
        if np.isnan(self.centre):
            return 1.0 * (np.nan_to_num(column, nan=-2)[:, None] == self.edges)
        x = np.nan_to_num(column, nan=self.centre).clip(self.points[0], self.points[-2])[:, None]
        steps = ((x - self.edges[:, 0]) / np.diff(self.edges)[:, 0]).clip(0, 1) - 0.5
        columns = [(x - self.centre) / self.spread]
        if self.is_ranked:  # an even variable has a variance of a twelfth
            columns = [steps.sum(axis=1, keepdims=True) * 12**0.5 / max(len(self.edges), 1)]
        if BEND in self.kinds:
            columns.append(steps)
        if self.kinds[-1] == INDICATOR:
            columns.append(np.isnan(column)[:, None])
        return np.hstack(columns)


class Budget(NamedTuple):
    """Limit the columns of an additive function."""

    n_segments: int  # of a number
    n_bends: int  # in all, beyond which the numbers have only their lines
    n_indicators: int


def bases_of(
    sample: np.ndarray, levels: Sequence[Sized | None], budget: Budget, is_ranked: bool = False
) -> list[Basis]:
    """Give a basis to each of the first columns of a sample. ``levels`` are None for a number."""
    n_numbers = sum(each is None for each in levels)
    has_bends = n_numbers * budget.n_segments <= budget.n_bends
    most = budget.n_indicators // max(len(levels) - n_numbers, 1) + 1
    return [
        Basis.of_number(column, budget.n_segments, has_bends, is_ranked)
        if classes is None
        else Basis.of_classes(column, len(classes), most)
        for column, classes in zip(sample.T, levels, strict=False)
    ]


def tabulated(
    bases: list[Basis], coef: np.ndarray, sample: np.ndarray, origin: np.ndarray
) -> Additive:
    """Tabulate coefficients that start with an intercept. Each part has mean 0 in the sample."""
    level, tables, at = coef[0] + origin, [], 1
    for basis, column in zip(bases, sample.T, strict=False):
        of_feature = coef[at : at + len(basis.kinds)]
        at += len(basis.kinds)
        mean = np.einsum("j,jk->k", basis(column).mean(axis=0), of_feature)
        tables.append(np.einsum("ij,jk->ik", basis(basis.points), of_feature) - mean)
        level = level + mean
    is_class = np.isnan([basis.centre for basis in bases])
    numbers, classes = np.flatnonzero(~is_class), np.flatnonzero(is_class)
    n = max((len(bases[j].points) - 1 for j in numbers), default=2)
    return Additive(
        level,
        numbers,
        np.array([bases[j].centre for j in numbers]),
        np.reshape([bases[j].points[:-1] for j in numbers], (-1, n)),
        np.reshape([tables[j] for j in numbers], (-1, n + 1, len(level))),
        classes,
        tuple(np.vstack([tables[j], 0 * level]) for j in classes),
    )
