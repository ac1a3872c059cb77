"""Joining windows without seams: each follows a coarser level, and fades into those beside it."""

import numpy as np

from ..tile.bundle import Bundle
from ..tile.field import shares_of
from .plan import STRIDE, Plan, overlap, within

_SMOOTHING = 2  # passes over the anchors, whose own errors would otherwise show as dimples


def anchors(window: Bundle, coarse: Plan, region: int, box: np.ndarray) -> dict[str, np.ndarray]:
    """Return a coarse window's cells within a finer ``box``, with their indices in that box."""
    part = overlap(coarse.core(region), -(-box // STRIDE))
    cut = within(part, coarse.box(region))
    index = np.indices(np.maximum(part[1] - part[0], 0)).reshape(len(coarse.shape), -1).T
    found = {name: window.read(name)[cut] for name in ("mean", "variance")}
    found = {name: cells.reshape(*cells.shape[:2], len(index)) for name, cells in found.items()}
    return {**found, "index": (index + part[0]) * STRIDE - box[0]}


def follow_coarser(
    mean: np.ndarray,
    variance: np.ndarray,
    gap: np.ndarray,
    points: np.ndarray,
    to_edge: np.ndarray,
    coarser: list[dict[str, np.ndarray]],
) -> None:
    """Move (series, dates, *place) predictions towards the anchors of a coarser level.

    A cell follows them as far as its ``gap`` is wider than its distance ``to_edge``, beyond which
    the window could not see. It keeps its own fine pattern.
    """
    index = np.concatenate([each["index"] for each in coarser])
    at = np.ravel_multi_index(tuple(index.T), to_edge.shape)
    points = points.reshape(to_edge.size, -1)
    is_placed = np.isfinite(points).all(axis=1)
    theirs = np.concatenate([[each["mean"], each["variance"]] for each in coarser], axis=-1)
    is_anchor = is_placed[at] & np.isfinite(theirs[0]).any(axis=(0, 1))
    if not is_anchor.any():
        return
    at, theirs = at[is_anchor], theirs[..., is_anchor]
    among, around = shares_of(points[at], points[at]), shares_of(points[at], points[is_placed])
    for layer in np.ndindex(mean.shape[:2]):
        own, spread, width = (each[layer].reshape(-1) for each in (mean, variance, gap))
        share = np.clip(np.nan_to_num(width / to_edge.ravel(), nan=np.inf) - 0.5, 0, 1)[is_placed]
        is_there = np.isfinite(theirs[0][layer])
        if not (share.any() and is_there.any()):
            continue
        # A series that the window has never observed has no pattern of its own.
        is_there &= np.isfinite(own[at]) | np.isnan(own).all()
        apart = theirs[0][layer] - np.nan_to_num(own[at])
        table = np.where(is_there, [apart, theirs[1][layer], np.ones(len(at))], 0.0).T.copy()
        for _ in range(_SMOOTHING):
            table = among(table)
        apart, wider, weight = around(table).T
        is_moved = (share > 0) & (weight > 0) & (np.isfinite(own[is_placed]) | np.isnan(own).all())
        cells, share = np.flatnonzero(is_placed)[is_moved], share[is_moved]
        own[cells] = np.nan_to_num(own[cells]) + share * apart[is_moved] / weight[is_moved]
        wider = wider[is_moved] / weight[is_moved]
        spread[cells] = (1 - share) * np.nan_to_num(spread[cells]) + share * wider


def to_cut_edges(plan: Plan, region: int) -> np.ndarray:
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
