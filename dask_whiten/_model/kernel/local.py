"""What a fitted `Adaptive` holds beyond its summary, and its parameters in the user's units."""

import hashlib
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ..._base.records import record
from ..._compute.matrix import PART_HEAD
from ..._compute.tree import spatial_order
from ..._engine.tile.embedding import Embedding, earth_centred
from ..._engine.tile.field import Field, parts_of
from ..._io.roles.chart import Chart
from ..._io.roles.schema import Schema
from .parts import STATION, Parts, of_symmetric

if TYPE_CHECKING:
    import pandas as pd


@record("adaptive kernel")
class LocalKernel(NamedTuple):
    coords: tuple[Hashable, ...]
    embedding: Embedding  # under which the field is described, and neighbours are found
    field: Field
    kinds: tuple[str, ...]  # of the parts
    is_exponential: bool = False  # the field only repeats the summary
    has_repeats: bool = False  # rows share locations
    longitude: tuple[int, float] | None = None  # which planar coordinate wraps, and about what
    has_spikes: bool = False  # single values are out of line, and mislead about their neighbours
    span: float = 1e100  # of the embedded rows, in space
    optimism: float = 0.0  # the share by which squared errors are too small in the rows fitted to
    chart: tuple[float, ...] | None = None  # as in `Schema`
    # A kernel that was stored without these two goes without them, and so predicts as it did.
    is_single: bool = False  # rows are solved in single precision, where their pivots allow it
    has_boxes: bool = False  # new points share their neighbours in small boxes
    # The same share as `optimism`, for having given large variances to the rows with large errors.
    # That leaves the errors' mean square as it is, and so widens only the intervals.
    factor_optimism: float = 0.0

    @classmethod
    def of(cls, schema: Schema, parts: Parts, **facts: Any) -> Self:
        longitude = None
        if schema.longitude is not None and schema.meridian is not None:
            longitude = schema.longitude, schema.meridian
        own = schema.coords, parts.embedding, parts.field, parts.axes.kinds
        # In a volume, boxes would overlap more than they would share.
        facts |= {"is_single": True, "has_boxes": len(schema.coords) == 2}
        return cls(*own, longitude=longitude, chart=schema.chart, **facts)

    @property
    def sphere(self) -> bool:
        return self.field.sphere or self.chart is not None

    def digest(self) -> str:
        arrays = self.embedding.matrix, self.embedding.origin, *self.field
        return hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays)).hexdigest()

    def check(self, schema: Schema) -> None:
        def described(n_coords: int, sphere: bool, timed: bool) -> str:
            place = "the sphere" if sphere else f"{n_coords} planar coordinates"
            return f"{place} {'with' if timed else 'without'} time"

        own = described(
            len(self.coords), self.sphere, len(self.embedding.matrix) > self.field.n_space
        )
        if own != (given := described(len(schema.coords), schema.sphere, schema.time is not None)):
            raise ValueError(
                f"This kernel was fitted to {own}, and these rows have {given}. Pass the same "
                "coords, metric and time, or leave out kernel= to fit another."
            )

    def at(self, points: Any, variance: float, correlated: bool) -> "pd.DataFrame":
        import pandas as pd

        field, places = self.field, self._places(points)
        kept = np.flatnonzero(np.isfinite(places).all(axis=1))
        coords = np.tile(self.embedding.origin, (len(kept), 1))
        space = earth_centred(places[kept]) if self.sphere else places[kept]
        if self.chart is not None:
            space = Chart(*self.chart).flattened(space)
        coords[:, : field.n_space] = space
        embedded = self.embedding(coords)
        order = spatial_order(embedded)
        shares = field.shares(embedded[order])
        columns = self.describe(shares(field.kernels))
        columns["std"] *= np.sqrt(variance * np.exp(shares(field.factors).mean(axis=1)))
        columns["range"] *= correlated
        table = np.full((len(places), len(columns)), np.nan)
        table[kept[order]] = np.column_stack(list(columns.values()))
        index = points.index if isinstance(points, pd.DataFrame) else None
        return pd.DataFrame(table, index, list(columns))

    def _places(self, points: Any) -> np.ndarray:
        from ..._io.formats.frames import as_pandas

        points = as_pandas(points)
        names, given = list(self.coords), points
        if hasattr(points, "columns") and set(names) <= set(points.columns):
            given = points[names]
        elif hasattr(points, "geometry"):
            given = points.geometry.get_coordinates()
        elif any(isinstance(name, str) for name in getattr(points, "columns", ())):
            raise ValueError(f"points needs the columns {names}. It has {list(points.columns)}.")
        places = np.array(given, float, ndmin=2)
        if places.ndim != 2 or places.shape[1] != len(names):
            raise ValueError(
                f"points must be a frame with the columns {names}, or an array of shape "
                f"(n, {len(names)}). Got the shape {places.shape}."
            )
        if self.sphere and (np.abs(places[:, 1]) > 90).any():
            raise ValueError("points has a latitude beyond 90. Longitude comes first, in degrees.")
        if self.longitude is not None:
            axis, meridian = self.longitude
            places[:, axis] -= 360 * np.round((places[:, axis] - meridian) / 360)
        return places

    def describe(self, kernels: np.ndarray) -> dict[str, np.ndarray]:
        """Each part counts by how much it adds to the variogram a few rows away."""
        field, base = self.field, self.embedding.matrix
        d, n = max(len(base), 2), field.n_space
        parts, is_station = parts_of(kernels, d), np.array(self.kinds) == STATION
        lasting, parts = parts[:, is_station, 0].sum(axis=1), parts[:, ~is_station]
        matrices = parts[..., PART_HEAD:].reshape(*parts.shape[:2], d, d)[..., : len(base)]
        metrics = np.einsum("npki,npkj->npij", matrices, matrices)
        lag = 3 * np.exp(field.gaps[min(1, len(field.gaps) - 1)])
        rates = np.sqrt(np.einsum("npii->np", metrics[..., :n, :n]) / n)
        # A part that reaches far beyond the data has a sill and a range that mean nothing alone.
        total = kernels[:, 0] + lasting + _variogram(parts, self.span * rates)
        t = lag * rates
        weights = parts[..., 0] * np.maximum(1 - _correlation(parts, t), 1e-12) + 1e-300
        weights /= weights.sum(axis=1, keepdims=True)
        metrics = np.einsum("ki,npkl,lj->npij", base, metrics, base)
        k = 2 if field.sphere else n
        mean = np.einsum("np,npij->nij", weights, of_symmetric(np.log, metrics[..., :k, :k]))
        logs, axes = np.linalg.eigh(mean)
        along = np.sqrt(
            np.einsum("ni,npij,nj->np", axes[..., 0], metrics[..., :k, :k], axes[..., 0])
        )
        columns = {
            "std": np.sqrt(total),
            "range": _reach(parts, along, self.span * rates),
            "nugget": kernels[:, 0] / total,
            "smoothness": (weights * (0.5 + parts[..., 1] + 3 * parts[..., 2])).sum(axis=1),
        }
        if k > 1:
            columns["angle"] = np.degrees(np.arctan2(axes[:, 1, 0], axes[:, 0, 0])) % 180
            columns["ratio"] = np.exp((logs[:, -1] - logs[:, 0]) / 2)
        if len(base) > n:
            columns["time_range"] = _reach(parts, np.sqrt(metrics[..., -1, -1]), self.span * rates)
            columns["station"] = lasting / total
        return columns


def _correlation(parts: np.ndarray, t: np.ndarray) -> np.ndarray:
    return (1 + t * (parts[..., 1] + t * parts[..., 2])) * np.exp(-t)


def _variogram(parts: np.ndarray, t: np.ndarray) -> np.ndarray:
    return (parts[..., 0] * (1 - _correlation(parts, np.minimum(t, 100.0)))).sum(axis=1)


def _reach(parts: np.ndarray, rates: np.ndarray, farthest: np.ndarray) -> np.ndarray:
    """Return where the variogram is 1 - 1 / e of the way up, as it is at an exponential's range."""
    target = -np.expm1(-1) * _variogram(parts, farthest)
    low, high = 1e-6 / rates.max(axis=1), 4 / rates.min(axis=1)
    for _ in range(32):
        middle = np.sqrt(low * high)
        is_short = _variogram(parts, middle[:, None] * rates) < target
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return low
