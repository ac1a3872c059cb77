"""A latent field's kernel as a place in a space of parameters, with the slopes of its terms."""

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np

from ..._compute.local import PART_HEAD, solve_local
from ..._compute.weighted import weighted_rows
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.embedding import Embedding
from ..._engine.tile.field import parts_of, sites_of
from ..._engine.tile.schema import Schema
from ...kernels import Adaptive, Kernel, changed
from ..adaptive.axes import ROUGH, SMOOTH, STATION, Axes, Space, of_symmetric
from ..adaptive.fitted import Local
from ..adaptive.tasks import Setting, better_embedding
from ..covariance import covariance_of, embedding_of, is_uncorrelated, local_of
from ..estimation.parameters import Parameters, Scales, with_neutral_values
from .sites import Sets

_LEAST_NUGGET = 1e-6
_DIFFERENCE = 1e-4
_SHORTEST = 2.0  # range, in spacings, with more than two classes
# Of the prior about the start, along each kind of axis. Others have the last.
_SPREADS = {"anisotropy": 0.35, "range": 1.5, "smoothness": 0.5, "": 3.0}


class Terms(NamedTuple):
    whitened: np.ndarray  # the intercept and the columns, of which the last is a residual
    slopes: np.ndarray  # (rows, 2, axes): of log v, and of the mean over sqrt(v)


class Lengths(NamedTuple):
    """In space."""

    extent: float
    spacing: float  # a typical distance to the nearest other location
    repeats: float  # the share of rows whose neighbours include one at their own place

    @classmethod
    def of(cls, sets: Sets, dense: np.ndarray, n_space: int) -> Self:
        places, neighbors = sets.coords[:, :n_space], sets.neighbors[dense]
        extent = math.hypot(*np.ptp(places, axis=0)) or 1.0
        squares = sum((axis[neighbors] - axis[dense, None]) ** 2 for axis in places.T)
        squares = np.where(neighbors < 0, np.inf, squares)
        apart = np.where(squares > 0, squares, np.inf).min(axis=1)
        apart = apart[np.isfinite(apart)]
        spacing = math.sqrt(np.median(apart)) if len(apart) else extent / 100
        return cls(extent, spacing, float((squares == 0).any(axis=1).mean()))


class Shape:
    names: np.ndarray
    embedding: Embedding  # under which neighbours are found
    offset: np.ndarray  # from the start
    bounds: np.ndarray  # (2, axes), of the offset

    @property
    def precision(self) -> np.ndarray:
        return np.array([_SPREADS.get(name, _SPREADS[""]) ** -2 for name in self.names])

    @property
    def covariance(self) -> Covariance:
        raise NotImplementedError

    def terms(self, sets: Sets, columns: np.ndarray, noise: np.ndarray) -> Terms:
        raise NotImplementedError

    def moved(self, step: np.ndarray) -> Self:
        moved = copy.copy(self)
        moved.offset = self.offset + step
        return moved

    def embed(self, slopes: np.ndarray) -> bool:
        """Take the distance that suits the kernel. Says whether that is another one."""
        raise NotImplementedError

    def kernel(self) -> Kernel:
        raise NotImplementedError


class Parts(Shape):
    """The default: a rough part of long range, a smooth one of short range, and a station's own."""

    def __init__(
        self, schema: Schema, embedding: Embedding, lengths: Lengths, has_nugget: bool
    ) -> None:
        self._schema, self.embedding, self._lengths = schema, embedding, lengths
        space = Space(schema.n_space, schema.time is not None, schema.sphere)
        unit, (extent, spacing, repeats) = np.eye(space.d), lengths
        long = extent / 10
        short = min(3 * spacing, long / 2) ** 0.75 * long**0.25
        parts = {ROUGH: (1.0, 0.0, unit / long), SMOOTH: (0.5, 1.0, unit / short)}
        if space.timed and repeats > 0.1:
            parts[STATION] = 0.2, 0.0, unit * (np.arange(space.d) < space.n_space) * 1e4 / spacing
        self._axes = Axes(space, tuple(parts), True)
        numbers = [np.append([height, c1, 0.0], matrix) for height, c1, matrix in parts.values()]
        self._kernel = np.append(0.1 if has_nugget else _LEAST_NUGGET, numbers)[None]
        self.names, self.offset = self._axes.names, np.zeros(len(self._axes))
        limits = {"smoothness": (0.0, 1.0), "nugget": (-12.0 * has_nugget, 5.0 * has_nugget)}
        self.bounds = np.array([limits.get(name, (-12.0, 12.0)) for name in self.names]).T
        if len(schema.classes or ()) > 2:
            # The coupling of pairs of classes slightly favours noise, which a short part can mimic.
            ranges = np.flatnonzero(self.names == "range")[:: 1 + space.timed]
            self.bounds[1, ranges] = np.log([long, short]) - math.log(_SHORTEST * spacing)
            self.bounds[1] = self.bounds[1].clip(0)

    def _setting(self) -> Setting:
        return Setting(self._axes.space, self.embedding, 1.0, 1, self._kernel)

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.embedding, 1.0, 1.0, (), 1.0, self._setting().field(self._kernel))

    def terms(self, sets: Sets, columns: np.ndarray, noise: np.ndarray) -> Terms:
        rows, sphere = sites_of(self.embedding(sets.coords), noise), self._schema.sphere
        arguments = rows, rows, sets.neighbors, sphere, columns[:, -1].copy(), True
        weights, v, _, slopes, _ = solve_local(self._kernel, *arguments)
        columns = np.column_stack([np.ones(len(v)), columns])
        whitened = (columns - weighted_rows(columns, sets.neighbors, weights)) / np.sqrt(v)[:, None]
        units = np.column_stack([v, np.sqrt(v)])[:, :, None]
        return Terms(whitened, self._axes.project(slopes) / units)

    def moved(self, step: np.ndarray) -> Self:
        moved = super().moved(step)
        vars(moved)["_kernel"] = self._axes.move(self._kernel, step[None])
        return moved

    def embed(self, slopes: np.ndarray) -> bool:
        shares = slopes[:, 0, self.names == "height"].mean(axis=0)
        matrix = better_embedding(self._kernel, self._axes.kinds, shares, self._setting())
        if matrix is None:
            return False
        back, d = np.einsum("ij,jk->ik", self.embedding.matrix, np.linalg.inv(matrix)), len(matrix)
        self._kernel, self.embedding = self._kernel.copy(), Embedding(matrix, self.embedding.origin)
        for part in parts_of(self._kernel, d)[0]:
            own = np.einsum("ij,jk->ik", part[PART_HEAD:].reshape(d, d), back)
            part[PART_HEAD:] = of_symmetric(np.sqrt, np.einsum("ji,jk->ik", own, own)).ravel()
        return True

    def kernel(self) -> Kernel:
        schema, (extent, spacing, repeats) = self._schema, self._lengths
        shares = self._kernel.copy()
        heights = parts_of(shares, self._axes.space.d)[0, :, 0]
        variance = float(shares[0, 0] + heights.sum())
        shares[0, 0] /= variance
        heights /= variance
        field = self._setting().field(shares)._replace(gaps=np.log([spacing]))
        pools = repeats > 0.01 and schema.time is None and len(schema.classes or ()) < 3
        local = Local(schema.coords, self.embedding, field, self._axes.kinds, False, pools)
        local = local._replace(span=extent)
        if schema.longitude is not None and schema.meridian is not None:
            local = local._replace(longitude=(schema.longitude, schema.meridian))
        told = {name: float(column[0]) for name, column in local.describe(shares).items()}
        is_planar = len(schema.coords) == 2 and not schema.sphere
        summary = {
            "range": told["range"],
            "nugget": float(shares[0, 0]),
            "time_range": told.get("time_range"),
            "anisotropy": (told["angle"], told["ratio"]) if is_planar else None,
            "variance": variance,
        }
        return Adaptive.__fitted__(summary, local)


class Named(Shape):
    """A kernel of the user's. What it leaves open is estimated, by differences."""

    def __init__(
        self, given: Any, schema: Schema, embedding: Embedding, lengths: Lengths, has_nugget: bool
    ) -> None:
        self._schema, self.embedding = schema, embedding
        if (local := local_of(given)) is not None:  # sites are neither spikes nor plain repeats
            local = local._replace(has_repeats=False, has_spikes=False)
            given = Adaptive.__fitted__(given.get_params(), local)
        elif is_uncorrelated(given):
            given = with_neutral_values(given, schema)
        elif given.nugget is None and not has_nugget:
            given = changed(given, nugget=_LEAST_NUGGET)
        extent, spacing, _ = lengths
        scales = Scales(extent, spacing, spacing / 10, float(embedding.matrix[-1, -1]), 1.0)
        self._parameters = parameters = Parameters(given, schema, scales)
        self.names, self.offset = np.array(parameters.names, str), np.zeros(len(parameters.names))
        start = np.where(self.names == "range", math.log(min(spacing / extent, 0.1) * 0.1) / 2, 0.0)
        self._start = np.clip(start, parameters.low, parameters.high)
        self.bounds = np.array([parameters.low, parameters.high]) - self._start

    @property
    def covariance(self) -> Covariance:
        return covariance_of(self.kernel(), self._schema, self.embedding.origin)

    def terms(self, sets: Sets, columns: np.ndarray, noise: np.ndarray) -> Terms:
        whitened, v = sets.solve(self.covariance, columns, noise, True)
        slopes = np.empty((len(v), 2, len(self.names)))
        for axis, step in enumerate(_DIFFERENCE * np.eye(len(self.names))):
            block, other = sets.solve(self.moved(step).covariance, columns[:, -1:], noise, True)
            slopes[:, 0, axis] = np.log(other / v)
            slopes[:, 1, axis] = whitened[:, -1] - block[:, -1] * np.sqrt(other / v)
        return Terms(whitened, slopes / _DIFFERENCE)

    def embed(self, slopes: np.ndarray) -> bool:
        before = self.embedding
        self.embedding = embedding_of(self.kernel(), self._schema, before.origin)
        return not np.array_equal(before.matrix, self.embedding.matrix)

    def kernel(self) -> Kernel:
        return self._parameters.kernel(self._start + self.offset)
