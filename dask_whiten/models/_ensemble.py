"""The members of a Treeging ensemble: training them, their variograms, and their predictions."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from tqdm import trange

from .._base.errors import warn
from .._base.records import record
from .._compute.solve import Rows, with_padding
from .._engine.graph import linking
from .._engine.graph.job import Job
from .._engine.sampling import Subset, gather
from .._engine.tile.conditioning import Covariance
from .._engine.tile.neighborhood import Neighborhood
from .._engine.tiled import Tiled
from .._io.roles.schema import Schema
from .._learners.abilities import unfitted
from .._learners.asking import predicted, remember_output
from .._model.kernel.covariance import covariance_of, is_uncorrelated
from .._model.predict.kriging import features_of
from ..kernels import Kernel, Separable, Spherical

# The variogram takes about _ANCHORS rows, and pairs each with near rows and with random ones.
_ANCHORS = 4_000
_NEAR = 20
_FAR = 10
_NEGLIGIBLE = 1e-9  # a residual this small beside the target's spread is rounding

# Bins end at these quantiles of the lags. The narrow first ones tell the nugget from the sill.
_LEVELS = (0.01, 0.03, 0.06, 0.1, 0.17, 0.25, 0.35, 0.45, 0.55, 0.7, 0.85)
_N_RANGES = 32
_LEAST_NUGGET = 1e-3  # keeps coincident rows solvable
_LEAST_SEMIVARIANCE = 0.05  # of the mean, where it weights a bin


@record("treeging member")
class Member(NamedTuple):
    """Hold a learner, the rows it was fitted to, and the kernel of its residuals there."""

    model: Any
    subset: Subset
    kernel: Kernel


@record("treeging")
class Ensemble(NamedTuple):
    """Hold a fitted ensemble: the training rows in tiles, and the members."""

    tiled: Tiled
    members: list[Member]


def train(
    job: Job, tiled: Tiled, learner: Any, n_members: int, size: int, random: np.random.Generator
) -> list[Member]:
    """Fit each member to ``size`` rows, in this process."""
    schema = tiled.schema
    n = tiled.n_rows
    coords, values = gather(job, tiled.layout, Subset(), "coords", "values")
    X = _design(coords, values, schema, tiled.layout.embedding.origin)
    y = values[:, -1]
    fit_kernel = SphericalFit(coords, schema.n_space, _pairs(job, tiled, random))
    seeded = [key for key in learner.get_params() if key.split("__")[-1] == "random_state"]
    members = []
    interpolates = True
    for _ in trange(n_members, desc="Treeging", delay=5, disable=None, leave=False):
        subset = Subset.exactly(size, n, int(random.integers(2**62)))
        model = unfitted(learner).set_params(**{key: int(random.integers(2**31)) for key in seeded})
        is_drawn = subset.holds(np.arange(n))
        residual = np.full(n, np.nan)
        model.fit(X[is_drawn], y[is_drawn])
        remember_output(model, get_config()["transform_output"])
        residual[is_drawn] = y[is_drawn] - predicted(model, X[is_drawn])[:, 0]
        if np.abs(residual[is_drawn]).max() <= _NEGLIGIBLE * np.ptp(y):
            residual[is_drawn] = 0.0
        else:
            interpolates = False
        members.append(Member(model, subset, fit_kernel(residual)))
    if interpolates and np.ptp(y):
        warn(
            f"{type(learner).__name__} fits its rows exactly, which leaves no residual to krige. "
            "Restrain it, as with min_samples_leaf=10 for a tree."
        )
    return members


def _design(
    coords: np.ndarray, values: np.ndarray, schema: Schema, origin: np.ndarray
) -> np.ndarray:
    """Return the learner's columns: the features, then the coordinates less ``origin``.

    Trees round to float32, which would merge nearby coordinates that are far from 0.
    """
    return np.column_stack([features_of(values, schema), coords - origin])


def _pairs(job: Job, tiled: Tiled, random: np.random.Generator) -> np.ndarray:
    """Choose the variogram's pairs of rows. Return their positions (p, 2), each pair once."""
    n = tiled.n_rows
    scope = job.scope("pairs")
    anchors = Subset.about(_ANCHORS, n, int(random.integers(2**62)))
    links = linking.connect(scope, tiled.layout, min(_NEAR, n - 1), "others")
    hoods = enumerate(links.neighborhoods(scope, tiled.layout.tiles))
    calls = [scope.task("near", index, _near, hood, anchors) for index, hood in hoods]
    sets = np.concatenate(scope.gather("", calls))
    scope.release("search", "link")
    sets = sets[np.argsort(sets[:, 0])]
    far = (sets[:, :1] + random.integers(1, n, (len(sets), _FAR))) % n
    others = np.column_stack([sets[:, 1:], far])
    low, high = np.minimum(sets[:, :1], others), np.maximum(sets[:, :1], others)
    return np.column_stack(np.divmod(np.unique(low * n + high), n))


def _near(hood: Neighborhood, anchors: Subset) -> np.ndarray:
    """Return a row for each anchor in a tile: its position, then its neighbours' positions."""
    position = hood.known("position")
    rows = np.flatnonzero(anchors.holds(position[: hood.n_queries]))
    return position[np.column_stack([rows, hood.neighbors[rows]])]


class SphericalFit:
    """Fit ``gamma(h, u) = sill - partial * rho(h / a) * rho(u / b)`` by weighted least squares.

    The lag in time u is there only if ``coords`` (n, D) has a column after its ``n_space`` first.
    ``pairs`` (p, 2) index its rows. The ranges a and b come from a grid, on which the rest is
    linear. A bin's weight is its number of pairs over its squared semivariance.
    """

    def __init__(self, coords: np.ndarray, n_space: int, pairs: np.ndarray) -> None:
        step = coords[pairs[:, 0]] - coords[pairs[:, 1]]
        lags = [np.linalg.norm(step[:, :n_space], axis=1), *np.abs(step[:, n_space:]).T]
        cells = np.zeros(len(pairs), np.intp)
        for lag in lags:
            edges = np.append(0, np.quantile(lag, _LEVELS, method="lower"))
            cells = cells * (len(edges) + 1) + np.searchsorted(edges, lag)
        _, self._bins, counts = np.unique(cells, return_inverse=True, return_counts=True)
        centres = [np.bincount(self._bins, lag) / counts for lag in lags]
        grids = np.meshgrid(*map(_candidates, centres))
        self._pairs = pairs
        self._ranges = np.column_stack([grid.ravel() for grid in grids])
        scaled = (centre / grid.reshape(-1, 1) for centre, grid in zip(centres, grids, strict=True))
        self._rho = functools.reduce(np.multiply, map(_spherical, scaled))  # (candidates, bins)

    def __call__(self, residual: np.ndarray) -> Kernel:
        """Fit a kernel to residuals (n,), which are NaN outside the subsample.

        Residuals with no correlation give a nugget of 1.
        """
        halves = (residual[self._pairs[:, 0]] - residual[self._pairs[:, 1]]) ** 2 / 2
        used = ~np.isnan(halves)
        n_bins = self._rho.shape[1]
        if not halves[used].any():
            return self._kernel(0, 1.0)
        counts = np.bincount(self._bins[used], minlength=n_bins)
        sums = np.bincount(self._bins[used], halves[used] / halves[used].mean(), n_bins)
        gamma = sums / np.maximum(counts, 1)
        weight = counts / np.maximum(gamma, _LEAST_SEMIVARIANCE) ** 2
        weight /= weight.sum()

        rho = self._rho
        level = weight @ gamma
        mean = rho @ weight
        centred = rho - mean[:, None]
        cross = centred @ (weight * (level - gamma))
        spread = centred**2 @ weight
        # The best partial sill, kept between 0 and the sill, and how much of the misfit it removes.
        partial = np.clip(cross / (spread + 1e-12), 0, level / (1 - mean + 1e-12))
        best = int(np.argmax(partial * (2 * cross - partial * spread)))
        nugget = 1 - partial[best] / (level + partial[best] * mean[best])
        return self._kernel(best, max(float(nugget), _LEAST_NUGGET))

    def _kernel(self, candidate: int, nugget: float) -> Kernel:
        distance, *span = self._ranges[candidate].tolist()
        space = Spherical(distance, nugget)
        return Separable(space, Spherical(span[0])) if span else space


def _candidates(lags: np.ndarray) -> np.ndarray:
    """Return the ranges to try, from the shortest lag above 0 to twice the longest."""
    apart = lags[lags > 0]
    return np.geomspace(apart.min(), 2 * apart.max(), _N_RANGES) if len(apart) else np.ones(1)


def _spherical(t: np.ndarray) -> np.ndarray:
    t = np.minimum(t, 1)
    return 1 - 1.5 * t + 0.5 * t**3


@dataclass(frozen=True)
class Average:
    """Average the members' predictions for one tile of new rows: equation 6 of Watson et al."""

    members: list[Member]
    schema: Schema
    new_schema: Schema
    origin: np.ndarray

    def __call__(self, hood: Neighborhood) -> np.ndarray:
        found = hood.neighbors
        queries = hood.queries
        used, inverse = np.unique(found, return_inverse=True)
        neighbors = inverse.reshape(found.shape).astype(found.dtype)
        coords, values, position = (
            hood.known(name)[used] for name in ("coords", "values", "position")
        )
        X = _design(coords, values, self.schema, self.origin)
        new_X = _design(
            queries.read("coords"), queries.read("values"), self.new_schema, self.origin
        )

        total = np.zeros(hood.n_queries)
        points = queries.read("coords")
        for model, subset, kernel in self.members:
            total += predicted(model, new_X)[:, 0]
            if not is_uncorrelated(kernel):
                covariance = covariance_of(kernel, self.schema, self.origin)
                kept = _compact(neighbors, subset.holds(position)[neighbors])
                residual = values[:, -1] - predicted(model, X)[:, 0]
                total += _kriged(covariance, coords, residual, points, kept)
        return hood.by_arrival(total[:, None] / len(self.members))


def _compact(neighbors: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Move each row's kept neighbours to the front, in order, and pad with -1."""
    out = np.full_like(neighbors, -1)
    out[np.arange(keep.shape[1]) < keep.sum(axis=1)[:, None]] = neighbors[keep]
    return out


def _kriged(
    covariance: Covariance,
    coords: np.ndarray,
    column: np.ndarray,
    new: np.ndarray,
    neighbors: np.ndarray,
) -> np.ndarray:
    """Krige ``column`` from the rows at ``coords`` to the points ``new``."""
    known = Rows(covariance.embedding(coords), with_padding(column[:, None]), np.empty(0))
    queries = Rows(covariance.embedding(new), np.empty((len(new), 0)), np.empty(0))
    return covariance.condition(known, queries, neighbors, predicting=True).block[:, 1]
