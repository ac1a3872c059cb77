"""Encode a frame's rows as numbers, and shuffle them on disk for mini-batch training."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api import types

from .._api.estimators.columns import EstimatorInput
from .._api.estimators.rowwise import Extent, complete, numbers, report_missing, summarise
from .._base.limits import MAX_LEVELS
from .._engine.tile.findings import are_numbers, check_for_names
from .._io.disk import writing_to
from .._io.rows.spellings import merged, places_of

_BUCKET_VALUES = 4_000_000

Levels = dict[str, pd.Index]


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


def scan(data: EstimatorInput, *, classify: bool) -> tuple[Extent, Levels]:
    """Find the bounds of the coordinates, features and target, and each category's levels."""
    columns = [*data.coords, *data.features, str(data.target)]
    dtypes = (data.frame if data.is_dask else data.frame.infer_objects()).dtypes
    categorical = [name for name in data.features if _is_categorical(dtypes[name])]
    categorical += [columns[-1]] if classify else []
    extent, found = summarise(data, partial(_measure, columns, categorical), _merge)
    texts = [
        name
        for name, values in found.items()
        if all(isinstance(value, str) for value in values)
        and not isinstance(dtypes[name], pd.CategoricalDtype)
    ]
    if typed := [name for name in texts if name in data.features and are_numbers(found[name])]:
        categorical = [name for name in categorical if name not in typed]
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
    return pd.Index(sorted(values, key=lambda value: (isinstance(value, str), value)), dtype=object)


_Scan = tuple[Extent, dict[str, set]]


def _measure(columns: list[str], categorical: list[str], frame: pd.DataFrame) -> _Scan:
    marked = frame.assign(**{name: np.where(frame[name].isna(), np.nan, 0) for name in categorical})
    values = numbers(marked, columns)
    kept = frame[complete(values)]
    return Extent.of(values), _few(
        {name: set(kept[name].unique().tolist()) for name in categorical}
    )


def _merge(first: _Scan, second: _Scan) -> _Scan:
    return first[0].merge(second[0]), _few({k: v | second[1][k] for k, v in first[1].items()})


def _few(levels: dict[str, set]) -> dict[str, set]:
    for name, values in levels.items():
        if len(values) > MAX_LEVELS:
            raise ValueError(
                f"Column {name!r} is read as categories, but has more than {MAX_LEVELS:,} "
                "distinct values. Make it a column of numbers, group its values, or drop it."
            )
    return levels


@dataclass(frozen=True)
class Buckets:
    """Rows dealt at random into files that each fit in memory.

    A partition usually covers one region, and a network trained region by region forgets the
    earlier ones. Every bucket is a random sample of all the rows instead.
    """

    paths: list[Path]
    width: int

    @classmethod
    def deal(
        cls,
        blocks: Iterable[np.ndarray],
        shape: tuple[int, int],
        folder: Path,
        random: np.random.Generator,
    ) -> "Buckets":
        """Write the complete rows of the blocks, which together have the given shape."""
        number = -(-shape[0] * shape[1] // _BUCKET_VALUES)
        paths = [folder / f"{bucket}.bin" for bucket in range(number)]
        for block in blocks:
            rows = block[complete(block)]
            # One draw a row, so that the deal does not depend on the partitioning.
            buckets = (random.random(len(rows)) * number).astype(int)
            order = np.argsort(buckets, kind="stable")
            hands = np.split(rows[order], np.searchsorted(buckets[order], np.arange(1, number)))
            for path, hand in zip(paths, hands, strict=True):
                with writing_to(folder), path.open("ab") as file:
                    file.write(hand.tobytes())
        return cls([path for path in paths if path.stat().st_size], shape[1])

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self._read, self.paths)

    def shuffled(self, random: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield the buckets in random order, each with its rows in random order."""
        for bucket in random.permutation(len(self.paths)):
            yield random.permutation(self._read(self.paths[bucket]))

    def _read(self, path: Path) -> np.ndarray:
        return np.fromfile(path).reshape(-1, self.width)
