"""The members of a Treeging ensemble: how they are trained, and what they predict for a tile."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from tqdm import trange

from .._base.errors import warn
from .._base.records import record
from .._compute.solve import Rows, with_padding
from .._engine.graph import linking
from .._engine.graph.job import Job
from .._engine.sampling import Subset, gather
from .._engine.tile.conditioning import Covariance
from .._engine.tile.neighborhood import Neighborhood
from .._engine.tile.schema import Schema
from .._engine.tiled import Tiled
from .._model.kernel.covariance import covariance_of, is_uncorrelated
from .._model.mean.asking import predicted
from .._model.mean.trends import features_of
from ..kernels import Kernel
from ._spherical_fit import SphericalFit

_ANCHORS, _NEAR, _FAR = 4_000, 20, 10  # the variogram pairs each anchor with near and random rows
_NEGLIGIBLE = 1e-9  # a residual this small beside the target's spread is rounding


@record("treeging member")
class Member(NamedTuple):
    """A learner, the rows it was fitted to, and the kernel of its residuals there."""

    model: Any
    subset: Subset
    kernel: Kernel


def train(
    job: Job, tiled: Tiled, learner: Any, n_members: int, size: int, random: np.random.Generator
) -> list[Member]:
    """Fit each member to ``size`` rows, in this process."""
    schema, n = tiled.schema, tiled.n_rows
    coords, values = gather(job, tiled.layout, Subset(), "coords", "values")
    X, y = _design(coords, values, schema, tiled.layout.embedding.origin), values[:, -1]
    fit_kernel = SphericalFit(coords, schema.n_space, _pairs(job, tiled, random))
    seeded = [key for key in learner.get_params() if key.split("__")[-1] == "random_state"]
    members, interpolates = [], True
    for _ in trange(n_members, desc="Treeging", delay=5, disable=None, leave=False):
        subset = Subset.exactly(size, n, int(random.integers(2**62)))
        model = clone(learner).set_params(**{key: int(random.integers(2**31)) for key in seeded})
        held, residual = subset.holds(np.arange(n)), np.full(n, np.nan)
        model.fit(X[held], y[held])
        residual[held] = y[held] - predicted(model, X[held])[:, 0]
        if np.abs(residual[held]).max() <= _NEGLIGIBLE * np.ptp(y):
            residual[held] = 0.0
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
    """Trees round to float32, which would merge nearby coordinates that are far from 0."""
    return np.column_stack([features_of(values, schema), coords - origin])


def _pairs(job: Job, tiled: Tiled, random: np.random.Generator) -> np.ndarray:
    """(p, 2) positions, each pair once."""
    n, scope = tiled.n_rows, job.scope("pairs")
    anchors = Subset.about(_ANCHORS, n, int(random.integers(2**62)))
    links = linking.connect(scope, tiled.layout, min(_NEAR, n - 1), "others")
    hoods = enumerate(links.neighborhoods(scope, tiled.layout.tiles))
    sets = np.concatenate(
        scope.gather("", [scope.task("near", t, _near, h, anchors) for t, h in hoods])
    )
    scope.release("search", "link")
    sets = sets[np.argsort(sets[:, 0])]
    others = np.column_stack(
        [sets[:, 1:], (sets[:, :1] + random.integers(1, n, (len(sets), _FAR))) % n]
    )
    low, high = np.minimum(sets[:, :1], others), np.maximum(sets[:, :1], others)
    return np.column_stack(np.divmod(np.unique(low * n + high), n))


def _near(hood: Neighborhood, anchors: Subset) -> np.ndarray:
    position = hood.known("position")
    rows = np.flatnonzero(anchors.holds(position[: hood.n_queries]))
    return position[np.column_stack([rows, hood.neighbors[rows]])]


@record("treeging")
class Ensemble(NamedTuple):
    tiled: Tiled
    members: list[Member]


@dataclass(frozen=True)
class Average:
    """Equation 6 of Watson et al. for one neighbourhood of new rows."""

    members: list[Member]
    schema: Schema
    new: Schema
    origin: np.ndarray

    def __call__(self, hood: Neighborhood) -> np.ndarray:
        found, own = hood.neighbors, hood.queries
        used, inverse = np.unique(found, return_inverse=True)
        neighbors = inverse.reshape(found.shape).astype(found.dtype)
        coords, values, position = (hood.known(k)[used] for k in ("coords", "values", "position"))
        X = _design(coords, values, self.schema, self.origin)
        new_X = _design(own.read("coords"), own.read("values"), self.new, self.origin)

        total, points = np.zeros(hood.n_queries), own.read("coords")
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
    sets: np.ndarray,
) -> np.ndarray:
    known = Rows(covariance.embedding(coords), with_padding(column[:, None]), np.empty(0))
    queries = Rows(covariance.embedding(new), np.empty((len(new), 0)), np.empty(0))
    return covariance.condition(known, queries, sets, predicting=True).block[:, 1]
