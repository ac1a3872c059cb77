"""Covering new points with small overlapping boxes, which the known points alone decide.

A root box is halved along its longest side, again and again, while a ball around a box holds too
many known points. A box reaches past its sides by a margin, over which its weight falls smoothly
to 0. A point's weights are scaled to sum to 1, which makes them a partition of unity with several
levels, as in Ohtake et al. (2003).

A sphere has six roots: the faces of a cube, each with two angles from its middle as its axes. The
margins of one face's boxes lie on the next.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .jit import inlined, kernel
from .simd import (
    LANES,
    aligned,
    at_most,
    bit_count,
    fma,
    keep_small,
    largest,
    less,
    load,
    lowest_bit,
    minimum,
    splat,
)
from .tree import LEAF, STACK, box_gaps, build_tree, point_gaps

_MOST_HALVINGS = 44  # of an axis, which only a pile of coincident points asks for


class Lattice(NamedTuple):
    """Describe every possible box. A point beyond the root counts as the nearest one in it."""

    corner: np.ndarray  # the root's lowest
    sides: np.ndarray  # the root's; on a sphere, the two of a face and then time
    margins: np.ndarray  # as shares of a box's side, up to a half
    shape: np.ndarray  # the lengths along each axis that count as equal
    balls: np.ndarray  # their radii, over the half-diagonal of a box with its margins
    most: np.ndarray  # known points in each ball of a box that is not halved
    radius: float = 0.0  # of the sphere that the first three axes lie on, if they do


class Cover(NamedTuple):
    """Hold the boxes that have a point, in the order of the tree, and their *members*."""

    centres: np.ndarray  # (boxes, d)
    reach: np.ndarray  # (boxes,): no known point beyond it bears on how the box is divided
    starts: np.ndarray  # (boxes + 1,): of each box's members
    members: np.ndarray  # indices of the points
    weights: np.ndarray  # of each member, before they are scaled


def cover(
    lattice: Lattice, known: np.ndarray, points: np.ndarray, skipped: np.ndarray | None = None
) -> Cover:
    """Cover ``points``. Both kinds should be in spatial order.

    A box is left out if its reach lies within the (2, d) region that is ``skipped``.
    """
    (n, d), levels = points.shape, _levels(lattice)
    tree = build_tree(known, np.zeros(len(known)), -np.inf)
    region = np.zeros((2, d)) if skipped is None else skipped
    problem = *lattice[:3], lattice.most, lattice.radius, *levels, *tree, region
    depth, n_axes = levels.shares.shape
    stacks = np.empty((depth + 1, 2), np.int64), np.empty((depth + 1, n_axes))
    work = *stacks, np.empty(n, np.int32), np.empty(d), np.empty(STACK, np.int64)
    room = 8 * n + 64  # for members, of which there are about four to a point
    while True:
        centres, reach, starts = np.empty((room, d)), np.empty(room), np.zeros(room + 1, np.int64)
        members, weights, lists = np.empty(room, np.int32), np.empty(room), np.empty(room, np.int32)
        found, n_boxes = (centres, reach, starts, members, weights), 0
        for face, units, chosen in _roots(lattice, points):
            lists[: len(chosen)] = chosen
            if n_boxes >= 0:
                n_boxes = _cover(*problem, face, units, len(chosen), n_boxes, *found, lists, *work)
        if n_boxes >= 0:
            lengths = n_boxes, n_boxes, n_boxes + 1, starts[n_boxes], starts[n_boxes]
            return Cover(*(array[:k].copy() for array, k in zip(found, lengths, strict=True)))
        room *= 2


class _Levels(NamedTuple):
    """Hold what the boxes at each depth have in common."""

    axes: np.ndarray  # along which they are halved; the deepest have none
    shares: np.ndarray  # (depths, axes): their sides, over the root's
    squared_radii: np.ndarray  # (depths, balls)
    reach: np.ndarray


def _levels(lattice: Lattice) -> _Levels:
    lengths = np.log2(lattice.sides / lattice.shape)[:, None] - np.arange(_MOST_HALVINGS)
    axes = np.argsort(-lengths.ravel(), kind="stable") // _MOST_HALVINGS
    is_cut = np.append(-1, axes)[:, None] == np.arange(len(lattice.sides))
    shares = 0.5 ** np.cumsum(is_cut, axis=0)
    halves = shares * lattice.sides / 2
    radii = np.outer(np.hypot.reduce(halves * (1 + 2 * lattice.margins), axis=1), lattice.balls)
    return _Levels(axes, shares, radii**2, radii.max(axis=1) + np.hypot.reduce(halves, axis=1))


def _roots(lattice: Lattice, points: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each root's face, the points in units of its sides, and those that it may cover.

    A face is twice the axis that it is across, plus 1 on the negative side.
    """
    first = 2 if lattice.radius else 0
    units = np.empty((len(points), len(lattice.sides)))
    for axis in range(first, len(lattice.sides)):
        column = (points[:, axis + (first > 0)] - lattice.corner[axis]) / lattice.sides[axis]
        units[:, axis] = np.clip(column, 0.0, np.nextafter(1.0, 0.0))
    if not lattice.radius:
        yield 0, units, np.arange(len(points))
        return
    for axis, side in itertools.product(range(3), range(2)):
        height = points[:, axis] * (-1) ** side
        chosen = np.flatnonzero(height > 0)
        for k in range(2):
            angle = np.arctan(points[chosen, (axis + 1 + k) % 3] / height[chosen])
            units[chosen, k] = unit = angle * (2 / math.pi) + 0.5
            chosen = chosen[np.abs(unit - 0.5) < 0.5 + lattice.margins[k]]
        yield 2 * axis + side, units, chosen


@kernel
def _cover(
    corner: np.ndarray,
    sides: np.ndarray,
    margins: np.ndarray,
    most: np.ndarray,
    radius: float,
    axes: np.ndarray,
    shares: np.ndarray,
    squared_radii: np.ndarray,
    reach_at: np.ndarray,
    leaves: np.ndarray,
    nodes: np.ndarray,
    first_leaf: int,
    region: np.ndarray,
    face: int,
    units: np.ndarray,
    stop: int,
    n_boxes: int,
    centres: np.ndarray,
    reach: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    lists: np.ndarray,
    pending: np.ndarray,
    middles: np.ndarray,
    lower: np.ndarray,
    centre: np.ndarray,
    stack: np.ndarray,
) -> int:
    """Add the boxes of one root, and return their number by then, or -1 if there is no room.

    A ``pending`` box has its depth and the start of its points, which follow each other in
    ``lists`` up to ``stop``. Its middle, like the points, is in ``units`` of the root's sides, so
    cuts are exact.
    """
    keep_small()
    d = units.shape[1]
    for axis in range(d):
        middles[0, axis] = 0.5
    pending[0, 0], pending[0, 1] = 0, 0
    top = 0
    while top >= 0:
        depth, start = pending[top, 0], pending[top, 1]
        for axis in range(d):
            centre[axis + (radius > 0)] = corner[axis] + middles[top, axis] * sides[axis]
        if radius:
            _put_on_face(face, middles[top], radius, centre)
        is_inside = True
        for axis in range(len(centre)):
            is_inside &= region[0, axis] < centre[axis] - reach_at[depth]
            is_inside &= centre[axis] + reach_at[depth] < region[1, axis]
        if is_inside or start == stop:
            top, stop = top - 1, start
            continue

        is_crowded = False
        for k in range(len(most)):
            bound = squared_radii[depth, k]
            is_crowded = is_crowded or _has_more(
                leaves, nodes, first_leaf, centre, bound, most[k], stack
            )
        if is_crowded and depth < len(axes):
            axis = axes[depth]
            step = shares[depth, axis] / 4
            half = step * (1 + 2 * margins[axis])
            low, high = middles[top, axis] - step, middles[top, axis] + step
            end, n_lower = np.uint64(start), np.uint64(0)
            for i in range(np.uint64(start), np.uint64(stop)):
                point = lists[i]
                unit = units[np.uint64(point), axis]
                lists[end] = lower[n_lower] = point
                end += np.uint64((high - half <= unit) & (unit < high + half))
                n_lower += np.uint64((low - half <= unit) & (unit < low + half))
            if end + n_lower > len(lists):
                return -1
            for i in range(n_lower):
                lists[end + i] = lower[i]
            for k in range(d):
                middles[top + 1, k] = middles[top, k]
            middles[top, axis], middles[top + 1, axis] = high, low
            pending[top, 0], pending[top + 1, 0], pending[top + 1, 1] = depth + 1, depth + 1, end
            top, stop = top + 1, np.int64(end + n_lower)  # type: ignore[assignment]
            continue

        first = starts[n_boxes] - start
        if first + stop > len(members):
            return -1
        for i in range(start, stop):
            members[first + i], weights[first + i] = lists[i], 1.0
        for axis in range(len(centre)):
            centres[n_boxes, axis] = centre[axis]
        for axis in range(d):
            edge = shares[depth, axis] * (0.5 + margins[axis])
            slope = 0.5 / (shares[depth, axis] * margins[axis])
            for i in range(start, stop if margins[axis] else start):
                away = abs(units[np.uint64(lists[i]), axis] - middles[top, axis])
                rise = min((edge - away) * slope, 1.0)
                weights[first + i] *= rise * rise * (3 - 2 * rise)
        reach[n_boxes], starts[n_boxes + 1] = reach_at[depth], first + stop
        top, stop, n_boxes = top - 1, start, n_boxes + 1
    return n_boxes


@inlined
def _put_on_face(face: int, units: np.ndarray, radius: float, point: np.ndarray) -> None:
    first = math.tan((units[0] - 0.5) * math.pi / 2)
    second = math.tan((units[1] - 0.5) * math.pi / 2)
    axis, height = face >> 1, radius / math.sqrt(1 + first * first + second * second)
    point[axis] = -height if face & 1 else height
    point[(axis + 1) % 3], point[(axis + 2) % 3] = first * height, second * height


@inlined
def _has_more(
    leaves: np.ndarray,
    nodes: np.ndarray,
    first_leaf: int,
    centre: np.ndarray,
    squared_radius: float,
    most: int,
    stack: np.ndarray,
) -> bool:
    """Say whether a ball holds more than ``most`` points."""
    d, bound = len(centre), splat(squared_radius)
    stack[0] = 0
    depth, count = 1, 0
    while depth and count <= most:
        depth -= 1
        node = stack[depth]
        if node < first_leaf:
            near = less(box_gaps(nodes, node, centre, centre), bound)
            while near:
                stack[depth] = node * LANES + 1 + lowest_bit(near)
                depth += 1
                near &= near - 1
            continue
        for half in range(0, LEAF, LANES):
            at = (node - first_leaf) * (d + 1) * LEAF + half
            is_there = at_most(splat(0.0), load(leaves, at + d * LEAF))
            count += bit_count(less(point_gaps(leaves, at, centre), bound) & is_there)
    return count > most


def squared_gaps(
    known: np.ndarray,
    neighbors: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    points: np.ndarray,
) -> np.ndarray:
    """Return each member's squared distance to the nearest of its box's ``neighbors``."""
    width, d = -(-neighbors.shape[1] // LANES) * LANES, known.shape[1]
    gaps, near = np.empty(len(members)), aligned(d * width).reshape(d, width)
    _squared_gaps(known, neighbors, starts, members, points, near, gaps)
    return gaps


@kernel
def _squared_gaps(
    known: np.ndarray,
    neighbors: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    points: np.ndarray,
    near: np.ndarray,
    gaps: np.ndarray,
) -> None:
    d, width = near.shape
    for box in range(len(neighbors)):
        for k in range(width):
            row = neighbors[box, min(k, neighbors.shape[1] - 1)]
            for axis in range(d):
                near[axis, k] = known[np.uint64(row), axis] if row >= 0 else np.inf
        for i in range(starts[box], starts[box + 1]):
            least, point = splat(np.inf), np.uint64(members[i])
            for k in range(0, width, LANES):
                total = splat(0.0)
                for axis in range(d):
                    gap = load(near, axis * width + k) - splat(points[point, axis])
                    total = fma(gap, gap, total)
                least = minimum(least, total)
            gaps[i] = -largest(splat(0.0) - least)
