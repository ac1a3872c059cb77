"""Which columns a job uses, and how they are laid out in a tile's ``values``.

``values`` has one column for each feature, then each target, then the noise variance if there is
one. A category column holds codes, and is one-hot encoded only when a tile is solved. A class that
was not seen in training has the code -1. Only the features in ``fills`` can be NaN.
"""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from ..._base.records import record
from ..options import ONLY_HDF4
from .chart import Chart, to_degrees


@record("schema")
@dataclasses.dataclass(frozen=True)
class Schema:
    """Name the columns of a job by their roles, and hold what the scan has found of them."""

    coords: tuple[Hashable, ...]
    sphere: bool = False
    time: Hashable | None = None
    features: tuple[Hashable, ...] = ()
    targets: tuple[Hashable, ...] = ()
    noise: Hashable | None = None
    crs: str | None = None
    given_coords: tuple[Hashable, ...] = ()  # as the caller wrote them, such as ("geometry",)
    na_values: tuple[tuple[Hashable, str], ...] = ()  # (column or None, value), for new rows too
    units: tuple[str | None, ...] = ()  # of the targets, where the input states them
    longitude: int | None = None  # which of the planar coords is a longitude in degrees
    xy: tuple[int, int] | None = None  # which of the coords are x and y, where the input tells
    # The columns that come from rasters, each with its path, or None if the model keeps its cells.
    covariates: tuple[tuple[Hashable, str | None], ...] = ()
    # Those for which a column of new rows stands in. One that replaced a column goes on doing so.
    stand_ins: tuple[Hashable, ...] = ()
    # For a feature of coded classes, the pairs of a name that new rows may use and its code.
    legends: tuple[tuple[Hashable, tuple[tuple[str, str], ...]], ...] = ()
    # No metric was named, and names alone chose the sphere, or a distance chose a plane in degrees.
    is_metric_implied: bool = False
    real: tuple[Hashable, ...] = ()  # the columns, or None for all, whose every value is real
    stated_units: tuple[tuple[Hashable, str], ...] = ()  # to which new rows are converted
    # The read options that hold for new rows too. The default reads them as earlier releases did.
    reading: tuple[tuple[str, Any], ...] = (("packing", ONLY_HDF4), ("as_numbers", True))
    # Known once the training rows have been scanned:
    spans: tuple[tuple[Hashable, float, float], ...] = ()  # each number's lowest and highest value
    chart: tuple[float, ...] | None = None  # the `Chart` that holds a region of the sphere
    n_outliers: int = 0  # the rows that were dropped as gross outliers
    dated: bool | None = None  # time holds dates, which count in days
    levels: tuple[tuple[str, ...] | None, ...] | None = None  # None for a number feature
    meridian: float | None = None  # the middle longitude, about which new ones are wrapped
    classes: tuple[str, ...] | None = None  # of a target that has them; () until the scan
    weight: Hashable | None = None  # a tile has this column as an array of its own
    # The features that a row may lack, each with what stands for it in a linear trend. That is
    # None unless a training row lacks it.
    fills: tuple[tuple[Hashable, float | None], ...] = ()
    # The features that a learner sees. After the scan, the numbers among them: each with its
    # lowest and highest value, and the margin beyond those at which a new value is far out.
    extents: tuple[tuple[Any, ...], ...] = ()

    @property
    def value_columns(self) -> tuple[Hashable, ...]:
        """Name the columns of a tile's ``values``, in their order."""
        if self.noise is None:
            return (*self.features, *self.targets)
        return (*self.features, *self.targets, self.noise)

    def is_real(self, name: Hashable) -> bool:
        """Say whether the caller has vouched for all of a column's values."""
        return None in self.real or name in self.real

    @property
    def is_round(self) -> bool:
        """Say whether the places are held as Earth-centred points, and not in a plane."""
        return self.sphere and self.chart is None

    def off_chart(self, coords: np.ndarray) -> np.ndarray:
        """Return coords as they would be with no chart: Earth-centred, if on the sphere."""
        return coords if self.chart is None else Chart(*self.chart).rounded(coords)

    def as_given(self, coords: np.ndarray) -> np.ndarray:
        """Return coords in the input's units, with longitude and latitude in degrees."""
        if not self.sphere:
            return coords
        degrees = to_degrees(self.off_chart(coords)[:, :3])
        if self.chart is not None:  # so that a region on the date line stays in one piece
            degrees[:, 0] -= 360 * np.rint((degrees[:, 0] - self.chart[0]) / 360)
        return np.hstack([degrees, coords[:, self.n_space :]])

    @property
    def n_space(self) -> int:
        """Count the columns of a tile's ``coords`` that hold the place, and not the time."""
        return 3 if self.is_round else len(self.coords)

    @property
    def n_dimensions(self) -> int:
        return self.n_space + (self.time is not None)

    @property
    def n_encoded(self) -> int:
        """Count the feature columns after one-hot encoding, without the intercept."""
        return sum(1 if levels is None else len(levels) for levels in self.levels or ())

    @property
    def feature_names(self) -> list[str]:
        return self.encoded_names("intercept")

    def encoded_names(self, *before: str) -> list[str]:
        """Name the one-hot encoded features, after the names ``before``. No name comes twice."""
        pairs = list(zip(self.features, self.levels or (), strict=True))
        names = list(before)
        plain = {str(name) for name, levels in pairs if levels is None}
        for name, levels in pairs:
            if levels is None:
                names.append(unused(str(name), [*names, *(plain - {str(name)})]))
            else:
                for level in levels:
                    names.append(unused(f"{name}_{level}", {*names, *plain}))
        return names

    def filled(self, values: np.ndarray) -> np.ndarray:
        """Replace each missing feature by the value that stands for it in a linear trend."""
        fills = [(name, fill) for name, fill in self.fills if fill is not None]
        if not fills:
            return values
        values = values.copy()
        for name, fill in fills:
            column = values[:, self.features.index(name)]
            column[np.isnan(column)] = fill
        return values

    def encode(self, values: np.ndarray) -> np.ndarray:
        """One-hot encode the features and leave out the noise. The code -1 sets no indicator."""
        levels = self.levels or ()
        values = self.filled(values)
        if self.noise is None and all(column_levels is None for column_levels in levels):
            return values
        encoded = np.zeros((len(values), self.n_encoded + len(self.targets)))
        start = 0
        for index, column_levels in enumerate((*levels, *[None] * len(self.targets))):
            if column_levels is None:
                encoded[:, start] = values[:, index]
            else:
                rows = np.flatnonzero(values[:, index] >= 0)
                encoded[rows, start + values[rows, index].astype(np.intp)] = 1.0
            start += 1 if column_levels is None else len(column_levels)
        return encoded

    def without_features(self) -> "Schema":
        return dataclasses.replace(self, features=(), levels=(), fills=())

    def for_new_rows(self, has_noise: bool) -> "Schema":
        """Return the schema of new rows, which have no target and no weight."""
        noise = self.noise if has_noise else None
        return dataclasses.replace(self, targets=(), noise=noise, weight=None)

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Schema":
        return cls(**{key: _tuples(value) for key, value in record.items()})


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def unused(name: str, taken: Iterable[Hashable]) -> str:
    """Return ``name``, with underscores added until it is not taken."""
    taken = set(taken)
    while name in taken:
        name += "_"
    return name
