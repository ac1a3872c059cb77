"""The way from a frame's rows to the inputs of DeepKriging's network.

`scan` finds the bounds and levels of the columns, and `encode` turns rows into numbers. `Buckets`
shuffles the training rows on disk. `Design` makes the network's inputs from encoded rows, and
`predict_rows` takes new rows through all of that.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from .._api.estimators.columns import EstimatorInput
from .._api.estimators.rowwise import Extent, batches, complete, numbers, report_missing, summarise
from .._api.estimators.sphere import Places
from .._base.checks import MAX_LEVELS
from .._base.errors import warn
from .._base.records import record
from .._engine.tile.findings import are_numbers, check_for_names
from .._io.degrees import LonLat
from .._io.disk import writing_to
from .._io.rows.clean import merged, places_of
from ..features._knots import KnotGrids
from ._network import Network

_ROWS_AT_ONCE = 2048
_BATCHES_AT_ONCE = 64
_BUCKET_VALUES = 4_000_000

Levels = dict[str, pd.Index]  # the values of each categorical column
_Scan = tuple[Extent, dict[str, set]]


def scan(data: EstimatorInput, *, classify: bool) -> tuple[Extent, Levels]:
    """Find the bounds of the coordinates, features and target, and each category's levels."""
    columns = [*data.coords, *data.features, str(data.target)]
    dtypes = (data.frame if data.is_dask else data.frame.infer_objects()).dtypes
    categorical = [name for name in data.features if _is_categorical(dtypes[name])]
    if classify:
        categorical.append(columns[-1])
    extent, found = summarise(data, partial(_measure, columns, categorical), _merge)
    texts = [
        name
        for name, values in found.items()
        if all(isinstance(value, str) for value in values)
        and not isinstance(dtypes[name], pd.CategoricalDtype)
    ]
    if numbers_as_text := [
        name for name in texts if name in data.features and are_numbers(found[name])
    ]:
        categorical = [name for name in categorical if name not in numbers_as_text]
        extent, found = summarise(data, partial(_measure, columns, categorical), _merge)
    found |= {name: set(merged(name, found[name])) for name in texts if name in found}
    report_missing(extent.rows, extent.missing, columns)
    for name in data.features:
        is_declared = isinstance(dtypes[name], pd.CategoricalDtype)
        check_for_names(
            name, tuple(sorted(map(str, found.get(name, ())))), extent.rows, is_declared
        )
    return extent, {name: _sorted(values) for name, values in found.items()}


def _is_categorical(dtype: object) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) or types.is_string_dtype(dtype)


def _sorted(values: set) -> pd.Index:
    """Sort the levels of a category, with numbers before texts."""
    return pd.Index(sorted(values, key=lambda value: (isinstance(value, str), value)), dtype=object)


def _measure(columns: list[str], categorical: list[str], frame: pd.DataFrame) -> _Scan:
    """Return a partition's bounds, and the levels that its complete rows use."""
    marked = frame.assign(**{name: np.where(frame[name].isna(), np.nan, 0) for name in categorical})
    values = numbers(marked, columns)
    kept = frame[complete(values)]
    return Extent.of(values), _checked_levels(
        {name: set(kept[name].unique().tolist()) for name in categorical}
    )


def _merge(first: _Scan, second: _Scan) -> _Scan:
    first_extent, first_levels = first
    second_extent, second_levels = second
    levels = {name: values | second_levels[name] for name, values in first_levels.items()}
    return first_extent.merge(second_extent), _checked_levels(levels)


def _checked_levels(levels: dict[str, set]) -> dict[str, set]:
    """Return the levels as they are, and refuse a column that has too many."""
    for name, values in levels.items():
        if len(values) > MAX_LEVELS:
            raise ValueError(
                f"Column {name!r} is read as categories, but has more than {MAX_LEVELS:,} "
                "distinct values. Make it a column of numbers, group its values, or drop it."
            )
    return levels


def encode(frame: pd.DataFrame, columns: Iterable[str], levels: Levels) -> np.ndarray:
    """Return one float for each cell: a number, a level's position, -1 if unseen, or NaN."""
    encoded = []
    for name in columns:
        if name in levels:
            codes = _places(frame[name], levels[name])
            encoded.append(np.where(frame[name].isna(), np.nan, codes))
        else:
            encoded.append(numbers(frame, [name])[:, 0])
    return np.column_stack(encoded)


def _places(column: pd.Series, levels: pd.Index) -> np.ndarray:
    """Return each cell's position among the levels, whichever way a text is spelled."""
    codes, found = pd.factorize(column.astype(object))
    is_text = all(isinstance(value, str) for value in (*found, *levels))
    places = places_of(found, list(levels)) if is_text else levels.get_indexer(found)
    return np.append(places, -1)[codes]


@dataclass(frozen=True)
class Buckets:
    """Hold the rows in files that each fit in memory, to which they are assigned at random.

    A partition usually covers one region, and a network trained region by region forgets the
    earlier ones. Every bucket is a random sample of all the rows instead.
    """

    paths: list[Path]
    width: int

    @classmethod
    def write(
        cls,
        blocks: Iterable[np.ndarray],
        shape: tuple[int, int],
        folder: Path,
        random: np.random.Generator,
    ) -> "Buckets":
        """Write the complete rows of the blocks, which together have the given shape."""
        n_buckets = -(-shape[0] * shape[1] // _BUCKET_VALUES)
        paths = [folder / f"{bucket}.bin" for bucket in range(n_buckets)]
        for block in blocks:
            rows = block[complete(block)]
            # One draw a row, so that its bucket does not depend on the partitioning.
            buckets = (random.random(len(rows)) * n_buckets).astype(int)
            order = np.argsort(buckets, kind="stable")
            shares = np.split(rows[order], np.searchsorted(buckets[order], np.arange(1, n_buckets)))
            for path, share in zip(paths, shares, strict=True):
                with writing_to(folder), path.open("ab") as file:
                    file.write(share.tobytes())
        return cls([path for path in paths if path.stat().st_size], shape[1])

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self._read, self.paths)

    def shuffled(self, random: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield the buckets in random order, each with its rows in random order."""
        for bucket in random.permutation(len(self.paths)):
            yield random.permutation(self._read(self.paths[bucket]))

    def _read(self, path: Path) -> np.ndarray:
        return np.fromfile(path).reshape(-1, self.width)


@record("network design")
@dataclass(frozen=True)
class Design:
    """Make the network's inputs: basis functions, then scaled features and category indicators.

    Features are scaled to [0, 1]. ``columns`` lists the coordinates first. Without knots they count
    as plain features.
    """

    columns: tuple[str, ...]
    levels: Levels
    lower: np.ndarray
    upper: np.ndarray
    grids: KnotGrids | None

    @classmethod
    def fit(
        cls,
        data: EstimatorInput,
        extent: Extent,
        levels: Levels,
        buckets: Buckets,
        n_levels: int,
        function: str,
        lon_lat: LonLat | None,
    ) -> "Design":
        """Place the knots over the training rows, and keep the bounds of their columns."""

        def walk(measure: Callable[[np.ndarray], Any], merge: Callable[[Any, Any], Any]) -> Any:
            return reduce(merge, (measure(rows[:, : len(data.coords)]) for rows in buckets))

        places = walk(partial(Places.of, lon_lat), Places.merge)
        grids = KnotGrids.fit(places, walk, n_levels, function)
        return cls((*data.coords, *data.features), levels, extent.lower, extent.upper, grids)

    @property
    def width(self) -> int:
        return self(np.empty((0, len(self.columns)))).shape[1]

    def __call__(self, rows: np.ndarray) -> sparse.csr_matrix:
        """Embed complete encoded rows. A target after the last column is ignored."""
        n_coords = 0
        blocks = []
        if self.grids is not None:
            n_coords = self.grids.n_coords
            embed = self.grids.evaluate if self.grids.knots else self.grids.to_unit
            blocks.append(sparse.csr_matrix(embed(rows[:, :n_coords])))
        for i, name in enumerate(self.columns[n_coords:], start=n_coords):
            if name in self.levels:
                block = rows[:, [i]] == np.arange(len(self.levels[name]))
            else:
                block = (rows[:, [i]] - self.lower[i]) / (self.upper[i] - self.lower[i] or np.inf)
            blocks.append(sparse.csr_matrix(block, dtype=np.float64))
        return sparse.hstack(blocks, format="csr")

    def mini_batches(
        self, buckets: Iterable[np.ndarray], size: int, centre: float, spread: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield dense inputs and scaled targets, at most ``size`` rows at a time."""
        for bucket in buckets:
            # Even batches: a last one of two or three rows would upset batch normalisation.
            edges = np.linspace(0, len(bucket), -(-len(bucket) // size) + 1).round().astype(int)
            for first in range(0, len(edges) - 1, _BATCHES_AT_ONCE):
                run = edges[first : first + _BATCHES_AT_ONCE + 1]
                rows = bucket[run[0] : run[-1]]
                inputs = self(rows).astype(np.float32)
                targets = (rows[:, -1] - centre) / spread
                for start, stop in zip(run[:-1] - run[0], run[1:] - run[0], strict=True):
                    yield inputs[start:stop].toarray(), targets[start:stop]


def predict_rows(
    design: Design,
    network: Network,
    finish: Callable[[np.ndarray], np.ndarray],
    frame: pd.DataFrame,
) -> np.ndarray:
    """Apply ``finish`` to the network's outputs. A row with a missing value gets NaN."""
    rows = encode(frame, design.columns, design.levels)
    for name, column in zip(design.columns, rows.T, strict=True):
        if name in design.levels and (column == -1).any():
            warn(
                f"Column {name!r} has categories that training did not, such as "
                f"{list(frame[name][column == -1].unique()[:3])}. All their indicators are 0."
            )
    known = complete(rows)
    rows = rows[known]
    found = np.concatenate(
        [finish(network(design(rows[block]))) for block in batches(len(rows), _ROWS_AT_ONCE)]
    )
    result = np.full((len(frame), *found.shape[1:]), np.nan)
    result[known] = found
    return result
