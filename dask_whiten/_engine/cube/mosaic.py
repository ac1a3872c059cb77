"""Joining windows without seams: each follows a coarser level, and fades into those beside it."""

from typing import NamedTuple, Self

import numpy as np

from ..tile.bundle import Bundle
from ..tile.field import shares_of
from .plan import STRIDE, Plan, overlap, within

_TABLES = "mean", "variance"
_SMOOTHING = 2  # passes over the anchors, whose own errors would otherwise show as dimples


def anchors(window: Bundle, coarse: Plan, region: int, box: np.ndarray) -> dict[str, np.ndarray]:
    """Return a coarse window's cells within a finer ``box``, with their indices in that box."""
    part = overlap(coarse.core(region), -(-box // STRIDE))
    cut = within(part, coarse.box(region))
    index = np.indices(np.maximum(part[1] - part[0], 0)).reshape(len(coarse.shape), -1).T
    found = {name: window.read(name)[cut] for name in _TABLES}
    found = {name: cells.reshape(*cells.shape[:2], len(index)) for name, cells in found.items()}
    return {**found, "index": (index + part[0]) * STRIDE - box[0]}


class Coarser(NamedTuple):
    """Hold the anchors within a window: their flat indices, and (series, dates, anchors) tables."""

    at: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, pieces: list[dict[str, np.ndarray]], points: np.ndarray) -> Self:
        """Join the `anchors` of some coarse windows. ``points`` is (*place, d)."""
        index = np.concatenate([each["index"] for each in pieces])
        at = np.ravel_multi_index(tuple(index.T), points.shape[:-1])
        mean, variance = (
            np.concatenate([each[name] for each in pieces], axis=-1) for name in _TABLES
        )
        is_used = np.isfinite(points[tuple(index.T)]).all(axis=1) & np.isfinite(mean).any(
            axis=(0, 1)
        )
        return cls(at[is_used], mean[..., is_used], variance[..., is_used])

    def lent(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the anchors as observed cells to each series that has none. Also says which."""
        values, n_dates = values.copy(), self.mean.shape[1]
        cells = values.reshape(*values.shape[:2], -1)
        is_absent = np.isnan(cells).all(axis=(1, 2))
        for series in np.flatnonzero(is_absent):
            cells[series, :n_dates][:, self.at] = self.mean[series]
        return values, is_absent

    def pull(
        self,
        mean: np.ndarray,
        variance: np.ndarray,
        shares: np.ndarray,
        is_absent: np.ndarray,
        points: np.ndarray,
    ) -> None:
        """Move (series, dates, *place) predictions towards the anchors, each by its share.

        They keep their own fine pattern. Those of an absent series keep their variance too.
        """
        if not len(self.at):
            return
        points = points.reshape(-1, points.shape[-1])
        placed, knots = np.flatnonzero(np.isfinite(points).all(axis=1)), points[self.at]
        among, around = shares_of(knots, knots), shares_of(knots, points[placed])
        for layer in np.ndindex(mean.shape[:2]):
            own, spread, share = (each[layer].reshape(-1) for each in (mean, variance, shares))
            apart = self.mean[layer] - own[self.at]
            if not (share.any() and np.isfinite(apart).any()):
                continue
            table = np.column_stack([apart, self.variance[layer], np.ones(len(apart))])
            table[np.isnan(apart)] = 0.0
            for _ in range(_SMOOTHING):
                table = among(table)
            apart, wider, weight = around(table).T
            share = share[placed] * (weight > 0)
            weight = np.maximum(weight, 1e-300)
            own[placed] += share * apart / weight
            kept = 1.0 if is_absent[layer[0]] else 1 - share
            spread[placed] = kept * spread[placed] + share * wider / weight


def coarser_shares(gap: np.ndarray, plan: Plan, region: int) -> np.ndarray:
    """Say how far cells follow the coarser level: as far as their ``gap`` passes a cut edge.

    The window could not see beyond that edge. A gap counts in cells, and is infinite if the
    layer has no observed cell here.
    """
    with np.errstate(invalid="ignore"):
        ratio = gap / _to_cut_edges(plan, region)
    return np.clip(np.nan_to_num(ratio, nan=np.inf) - 0.5, 0, 1)


def _to_cut_edges(plan: Plan, region: int) -> np.ndarray:
    """Return each cell's distance to the nearest edge of its box that is no edge of the grid."""
    box = plan.box(region)
    found = np.full(box[1] - box[0], np.inf)
    for axis, index in enumerate(np.ix_(*map(np.arange, found.shape))):
        if box[0, axis] > 0:
            found = np.minimum(found, index + 1.0)
        if box[1, axis] < plan.shape[axis]:
            found = np.minimum(found, found.shape[axis] - index)
    return found


def piece(window: Bundle, name: str, series: slice, cut: tuple) -> np.ndarray:
    """Cut out of a window, where it lies, what another region needs."""
    return window.read(name, series.start, series.stop)[cut].copy()


def faded(plan: Plan, regions: tuple[int, ...], pieces: list[np.ndarray]) -> np.ndarray:
    """Return the core of the first region, from the ``pieces`` of the windows that reach it.

    A cell on which they agree, as an observed one, keeps its bits.
    """
    core, own = plan.core(regions[0]), pieces[0]
    change = np.zeros(own.shape)
    for region, other in zip(regions[1:], pieces[1:], strict=True):
        part, weight = overlap(core, plan.box(region)), 1.0
        for axis, index in enumerate(np.indices(part[1] - part[0], sparse=True)):
            weight = weight * _fade(plan, region, axis, index + part[0, axis] + 0.5)
        cut = within(part, core)
        change[cut] += weight * np.nan_to_num(other - own[cut])
    return np.where(change == 0, own, own + change)


def _fade(plan: Plan, region: int, axis: int, position: np.ndarray) -> np.ndarray:
    """Return a region's weight along one axis. Those of all regions sum to 1."""
    start, stop = plan.core(region)[:, axis]

    def past(edge: int) -> np.ndarray:
        share = np.clip((position - edge) / (2 * plan.margin) + 0.5, 0, 1)
        return share**2 * (3 - 2 * share)

    whole = np.ones(position.shape)
    return (past(start) if start else whole) - (past(stop) if stop < plan.shape[axis] else 0.0)
