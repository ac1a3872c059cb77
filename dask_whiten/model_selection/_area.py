"""The area that rows cover, for want of a map that says where predictions are wanted.

The rows' convex hull is cut into Delaunay triangles. A triangle's circumcircle holds no row, so its
radius is that of the gap in which the triangle lies. Gaps of the usual size, such as those between
tracks, belong to the area. Much wider ones, such as a sea or the inside of a bend, do not.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

from .._compute.sphere import EARTH_RADIUS
from .._io.roles.chart import east_north_up, to_degrees
from ._distances import N_QUERIES, cell_keys, principal_axes, some_of

_MOST_ROWS = 100_000  # of which the corners are chosen
_MOST_CORNERS = 20_000
_WIDEST_GAP = 3.0  # times the median gap, by area
_LARGEST_HOLE = 0.02  # of the area
_SPARSE_GAPS = 20  # A void that has room for this many of its own gaps is a region of sparser rows.
_FEWEST_CLUSTERS = 5  # Fewer patches of rows are islands, with nothing to map between them.
_JITTER = 1e-8  # of the extent
_THINNEST = 1e-6  # Rows lie on a line if their width is at most this share of their length.


def spread_over_area(points: np.ndarray, sphere: bool) -> np.ndarray:
    """Return places that are spread evenly over the area that ``points`` (n, d) cover.

    On the sphere, both are km from the Earth's centre. Points in three dimensions or more are
    triangulated in their two widest directions, and the places lie on those triangles.
    """
    corners = _thinned(points)
    flat = _stereographic(corners) if sphere else corners
    spreads, axes = principal_axes(flat)
    flat = (flat - flat.mean(axis=0)) @ axes[:2].T
    random = np.random.default_rng(0)
    if len(corners) == 1:
        return corners
    if len(corners) == 2 or len(spreads) == 1 or spreads[1] <= _THINNEST * spreads[0]:
        line = corners[np.argsort(flat[:, 0])]
        pieces = np.stack([line[:-1], line[1:]], axis=1)
        sizes = np.linalg.norm(np.diff(line, axis=0), axis=1)
    else:
        mesh = _Mesh.of(corners, flat)
        is_covered = _covered(mesh)
        pieces = corners[mesh.triangles[is_covered]]
        sizes = mesh.area[is_covered]
    steps = (np.arange(N_QUERIES) + 0.5) / N_QUERIES
    chosen = np.searchsorted(np.cumsum(sizes), steps * sizes.sum())
    weights = random.dirichlet(np.ones(pieces.shape[1]), N_QUERIES)
    places = (weights[:, :, None] * pieces[chosen]).sum(axis=1)
    if sphere:
        places *= EARTH_RADIUS / np.linalg.norm(places, axis=1, keepdims=True)
    return places


def _thinned(points: np.ndarray) -> np.ndarray:
    """Keep one point in each cell of a fine grid, so that a dense part crowds out no sparse one."""
    points = points[some_of(len(points), _MOST_ROWS)]
    corner = points.min(axis=0)
    side = (np.ptp(points, axis=0).max() or 1.0) / 2**20
    while True:
        _, first = np.unique(cell_keys(points, corner, side), return_index=True)
        points = points[first]
        if len(points) <= _MOST_CORNERS:
            return points
        side *= 2


def _stereographic(points: np.ndarray) -> np.ndarray:
    """Map the sphere to a plane about the points' middle. Empty circles stay empty circles."""
    middle = to_degrees(points.mean(axis=0, keepdims=True))[0]
    local = points @ east_north_up(*middle).T / EARTH_RADIUS
    return local[:, :2] / np.maximum(1 + local[:, 2:], 1e-6)


class _Mesh(NamedTuple):
    """Hold the Delaunay triangles of some points."""

    triangles: np.ndarray  # (t, 3): the numbers of their corners
    neighbors: np.ndarray  # (t, 3): the triangle opposite each corner, or -1 beyond the hull
    sides: np.ndarray  # (t, 3): the length from each corner to the next
    area: np.ndarray
    gap: np.ndarray  # the radius of the circumcircle

    @classmethod
    def of(cls, points: np.ndarray, flat: np.ndarray) -> Self:
        """Triangulate the points as they lie in ``flat``, and measure them as they are."""
        # Qhull takes quadratic time over points that lie exactly in line, as those of a track may.
        jitter = np.random.default_rng(0).uniform(-_JITTER, _JITTER, flat.shape)
        delaunay = Delaunay(flat / np.abs(flat).max() + jitter)
        corners = points[delaunay.simplices]
        sides = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
        half = sides.sum(axis=1) / 2
        squared_area = half * (half[:, None] - sides).prod(axis=1)
        area = np.sqrt(np.maximum(squared_area, (1e-9 * half**2) ** 2))
        gap = sides.prod(axis=1) / (4 * area)
        return cls(delaunay.simplices, delaunay.neighbors, sides, area, gap)

    def median_gap(self, among: np.ndarray) -> float:
        """Return the gap that half the area of the triangles with these numbers lies within."""
        by_gap = among[np.argsort(self.gap[among])]
        area_so_far = np.cumsum(self.area[by_gap])
        return self.gap[by_gap[np.searchsorted(area_so_far, area_so_far[-1] / 2)]]

    def count_patches(self, reach: float) -> int:
        """Count the sets of points that lie over ``reach`` apart, but for stray ones."""
        is_short = self.sides <= reach
        ends = np.roll(self.triangles, -1, axis=1)
        patch = _components(self.triangles.max() + 1, self.triangles[is_short], ends[is_short])
        return int((np.bincount(patch) >= 0.01 * len(patch)).sum())

    def voids(self, is_wide: np.ndarray) -> list[np.ndarray]:
        """Return the numbers of the wide triangles, in sets that adjoin each other."""
        first, side = np.nonzero(is_wide[:, None] & is_wide[self.neighbors] & (self.neighbors >= 0))
        void = _components(len(is_wide), first, self.neighbors[first, side])
        wide = np.flatnonzero(is_wide)
        wide = wide[np.argsort(void[wide], kind="stable")]
        return np.split(wide, np.flatnonzero(np.diff(void[wide])) + 1) if len(wide) else []


def _components(n: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the connected parts of a graph of ``n`` nodes, given the two ends of each edge."""
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(n, n))
    return connected_components(graph, directed=False)[1]


def _covered(mesh: _Mesh) -> np.ndarray:
    """Say which triangles belong to the area."""
    usual = mesh.median_gap(np.arange(len(mesh.gap)))
    # A bay or a strait can fill most of the hull. It is then one gap, and the hull's own size.
    is_inland = np.pi * mesh.gap**2 <= mesh.area.sum() / 2
    if is_inland.any() and mesh.count_patches(min(usual, mesh.sides.max() / 8)) < _FEWEST_CLUSTERS:
        usual = mesh.median_gap(np.flatnonzero(is_inland))
    # The voids have raised the median, so take it again without them until it settles.
    while (lower := mesh.median_gap(np.flatnonzero(mesh.gap <= _WIDEST_GAP * usual))) < usual:
        usual = lower
    is_covered = mesh.gap <= _WIDEST_GAP * usual
    largest_hole = _LARGEST_HOLE * mesh.area[is_covered].sum()
    for void in mesh.voids(~is_covered):
        area = mesh.area[void].sum()
        own_gap = mesh.median_gap(void)
        is_enclosed = (mesh.neighbors[void] >= 0).all()
        if is_enclosed and area <= largest_hole:
            is_covered[void] = True
        elif area >= _SPARSE_GAPS * np.pi * own_gap**2:
            is_covered[void] = mesh.gap[void] <= _WIDEST_GAP * own_gap
    return is_covered
