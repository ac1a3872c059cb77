"""Recognising the training rows of `SpatialLag` in another table, by hashes.

A training row must be left out of its own lag, so it has to be recognised. If `Digests` show that a
table is the whole training table in its order, a row's position says which row it is.

In any other table, a row is known by its place and by two *marks*, which the training tiles hold
too. The plain mark is the sum of the hashes of the row's features. The weighted mark multiplies
each hash by a factor that belongs to its feature. If two rows differ in only one feature, the
difference of their weighted marks is that feature's factor times the difference of their plain
marks. That is how a row is still recognised after one feature has been permuted.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd

from .._api.estimators.columns import EstimatorInput
from .._engine.graph.solving import BlockFunction
from .._engine.tile.chunks import Output
from .._engine.tile.neighborhood import Neighborhood
from .._engine.tiled import Located
from .._io.formats.frames import partitions_of
from .._io.roles.schema import unused

_BASE = 0x9E3779B97F4A7C15
_MODULUS = 2**64
_MARK_BITS = np.uint64(2**52 - 1)  # as many as a float holds exactly


class Digests(NamedTuple):
    """Hold a table's hashes, which do not depend on its partitions.

    Each pair in ``columns`` and ``labels`` is one hash that depends on the order of the rows, and
    one that does not.
    """

    digest: tuple[int, int]  # the number of rows, and their hash in order
    unordered: int  # the hash of the rows in any order
    columns: tuple[tuple[int, int], ...]  # the coordinates, then the features
    labels: tuple[int, int]  # of the index


class HashedTable(NamedTuple):
    """Hold X's partitions, their lengths, and its hashes."""

    parts: list[Any]
    lengths: list[int]
    digests: Digests


def hash_table(data: EstimatorInput, as_first_released: bool = False) -> HashedTable:
    """Hash X in one pass. Pickles of release 0.1 hold hashes of another kind."""
    hash_column = _hash_as_first_released if as_first_released else _hash_column
    measure = partial(_hash_part, [*data.coords, *data.features], hash_column)
    if data.is_dask:
        parts = partitions_of(data.frame)
        found = dask.compute(*map(dask.delayed(measure), parts))
    else:
        parts = [data.frame]
        found = (measure(data.frame),)
    n_rows = 0
    total = np.zeros_like(found[0][1])
    for length, hashes in found:
        total += hashes * np.array([pow(_BASE, n_rows, _MODULUS), 1], np.uint64)
        n_rows += length
    (ordered, unordered), labels, *columns = map(tuple, total.tolist())
    digests = Digests((n_rows, ordered), unordered, tuple(columns), labels)
    return HashedTable(parts, [length for length, _ in found], digests)


def is_in_training_order(given: Digests, trained: Digests, n_coords: int) -> bool:
    """Say whether row i is training row i, even with one column or any features permuted."""
    if not trained.columns:
        return given.digest == trained.digest
    if _is_reordered(given.labels, trained.labels):
        return False  # which only the index shows, if identical rows have changed places
    if given.unordered == trained.unordered:
        return given.digest == trained.digest
    pairs = list(zip(given.columns, trained.columns, strict=True))
    moved = [k for k, (new, old) in enumerate(pairs) if new != old]
    if not all(_is_reordered(*pairs[k]) for k in moved):
        return False
    return len(moved) == 1 or min(moved, default=0) >= n_coords


def mark_names(data: EstimatorInput) -> tuple[str, str]:
    """Name two columns for the marks, which X does not have yet."""
    return unused("mark", data.frame.columns), unused("weighted mark", data.frame.columns)


def with_marks(data: EstimatorInput, names: Sequence[Any]) -> Any:
    """Return the coordinates and any target, with the marks under ``names``, if any."""
    if not names:
        return data.frame
    kept = list(data.coords)
    if data.target is not None:
        kept.append(data.target)
    mark = partial(_mark, kept, data.features, names)
    if data.is_dask:
        return data.frame.map_partitions(mark, meta=mark(dd.utils.make_meta(data.frame)))
    return mark(data.frame)


def same_rows(hood: Neighborhood, permuted: int | None) -> np.ndarray:
    """Mark the neighbours that equal their query, in all but the ``permuted`` feature."""
    at_place, plain, weighted = _differences(hood)
    if permuted is None:
        is_same = (plain == 0) & (weighted == 0)
    else:
        is_same = _differ_only_in(_factors(permuted + 1)[-1], plain, weighted)
    found = np.zeros_like(at_place)
    found[at_place] = is_same
    return found


def permuted_feature(rows: Located, n_features: int) -> tuple[int | None, bool]:
    """Find the feature that was permuted among some training rows, if the table is such.

    Each row must then equal one training row in all else, and those rows must hold the same values
    of the feature. New readings do not, even if only one feature changes between readings.

    Return the feature's index or None, and whether more neighbours are needed to tell.
    """
    if not n_features:
        return None, False
    suspects = _per_row(rows, "suspects", partial(_suspect_feature, n_features), 1)[:, 0]
    votes = da.bincount(suspects.astype(np.intp), minlength=n_features + 1).compute()[1:]
    if not votes.any():
        return None, False
    feature = int(votes.argmax())
    n_matches, is_crowded, change = _per_row(rows, "matches", partial(_matches, feature), 3).T
    is_refuted, is_open, total = dask.compute(
        ((n_matches > 1) | ((n_matches == 0) & (is_crowded == 0))).any(),
        (n_matches == 0).any(),
        change.astype(np.uint64).sum(),
    )
    if is_refuted:
        return None, False
    if is_open:
        return None, True
    if total & _MARK_BITS:  # the changes of a permutation would cancel
        return None, False
    return feature, False


def _per_row(rows: Located, name: str, function: BlockFunction, width: int) -> da.Array:
    """Apply a function to the neighbourhoods. A row with no location gets zeros."""
    scoped = rows._replace(job=rows.job.scope(name))
    return da.nan_to_num(scoped.map(function, width, {name: Output(slice(None))})[name])


def _suspect_feature(n_features: int, hood: Neighborhood) -> np.ndarray:
    """Find a feature in which alone each query differs from a training row at its place.

    Features are numbered from 1, and 0 means that there is none.
    """
    at_place, plain, weighted = _differences(hood)
    query = np.nonzero(at_place)[0]
    suspects = np.zeros((hood.n_queries, 1))
    for number, factor in enumerate(_factors(n_features), start=1):
        suspects[query[(plain != 0) & _differ_only_in(factor, plain, weighted)]] = number
    return hood.by_arrival(suspects)


def _matches(feature: int, hood: Neighborhood) -> np.ndarray:
    """Compare each query with the training rows at its place.

    The columns are the number that equal it in all but the ``feature``, whether the search may have
    missed some, and for one of them the change in that feature's hash.
    """
    at_place, plain, weighted = _differences(hood)
    is_match = _differ_only_in(_factors(feature + 1)[-1], plain, weighted)
    query = np.nonzero(at_place)[0][is_match]
    found = np.zeros((hood.n_queries, 3))
    found[:, 0] = np.bincount(query, minlength=hood.n_queries)
    found[:, 1] = at_place[:, -1]
    found[query, 2] = plain[is_match]
    return hood.by_arrival(found)


def _differences(hood: Neighborhood) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mark the neighbours at their query's place, and subtract both marks of each such pair."""
    neighbors = hood.neighbors
    coords = hood.known("coords")
    places = hood.queries.read("coords")
    nearest = np.flatnonzero((coords[neighbors[:, 0]] == places).all(axis=1))
    at_place = np.zeros(neighbors.shape, bool)
    at_place[nearest] = True
    for axis in range(places.shape[1]):
        at_place[nearest] &= coords[neighbors[nearest], axis] == places[nearest, axis, None]
    query_marks = hood.queries.read("values")[np.nonzero(at_place)[0]].astype(np.uint64)
    training_marks = hood.known("values")[neighbors[at_place], :2].astype(np.uint64)
    plain, weighted = ((query_marks - training_marks) & _MARK_BITS).T
    return at_place, plain, weighted


def _differ_only_in(factor: np.uint64, plain: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    """Mark the pairs of rows that are equal in all features but the one with this factor."""
    return (plain * factor) & _MARK_BITS == weighted


def _factors(n_features: int) -> np.ndarray:
    """Return each feature's factor in the weighted mark, which is an odd number."""
    return pd.util.hash_array(np.arange(1, n_features + 1)) | np.uint64(1)


def _mark(
    kept: list[str], features: Sequence[str], names: Sequence[str], frame: pd.DataFrame
) -> pd.DataFrame:
    """Return the columns ``kept`` of a partition, with its two marks under ``names``."""
    marks = np.zeros((2, len(frame)), np.uint64)
    for name, factor in zip(features, _factors(len(features)), strict=True):
        # Each feature hashes in its own way, or two that swap values would cancel in the sum.
        hashes = pd.util.hash_array(_hash_column(frame[name]) + factor)
        marks[0] += hashes
        marks[1] += hashes * factor
    # The bit above them keeps a mark from equalling one of the caller's na_values.
    numbers = (marks & _MARK_BITS).astype(np.float64) + 2.0**52
    return frame[kept].assign(**dict(zip(names, numbers, strict=True)))


def _is_reordered(given: tuple[int, int], trained: tuple[int, int]) -> bool:
    """Say whether two pairs of hashes are of the same values in different orders."""
    return given[0] != trained[0] and given[1] == trained[1]


def _hash_part(
    names: list[str], hash_column: Callable[[pd.Series], np.ndarray], frame: pd.DataFrame
) -> tuple[int, np.ndarray]:
    """Return the length, and a pair of hashes for the rows, the index and each column."""
    powers = np.full(len(frame), _BASE, np.uint64).cumprod()

    def pair(hashes: np.ndarray) -> tuple[int, int]:
        return int((hashes * powers).sum()), int(pd.util.hash_array(hashes).sum())

    rows = np.zeros(len(frame), np.uint64)
    pairs = []
    for name in names:
        hashes = hash_column(frame[name])
        rows = rows * np.uint64(1_000_003) + hashes
        pairs.append(pair(hashes))
    labels = pd.util.hash_pandas_object(frame.index).to_numpy()
    return len(frame), np.array([pair(rows), pair(labels), *pairs], np.uint64)


def _hash_column(column: pd.Series) -> np.ndarray:
    """Hash each value by itself, so that neither its column's type nor its other rows matter."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        hashes = np.append(_hash_column(column.cat.categories.to_series()), _hash_numbers([np.nan]))
        return hashes[column.cat.codes.to_numpy()]
    column = column.infer_objects()
    if pd.api.types.is_numeric_dtype(column):
        return _hash_numbers(column.to_numpy(np.float64, na_value=np.nan))
    if column.dtype.kind in "mM":
        ticks = pd.Index(column.dt.as_unit("us")).to_numpy(f"{column.dtype.kind}8[us]")
        return _hash_numbers(np.where(column.isna(), np.nan, ticks.view(np.int64)))
    codes, texts = pd.factorize(column.astype(str).where(column.notna()).to_numpy(object))
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(np.float64)
    hashes = np.where(np.isnan(numbers), pd.util.hash_array(texts), _hash_numbers(numbers))
    return np.append(hashes, _hash_numbers([np.nan]))[codes]


def _hash_as_first_released(column: pd.Series) -> np.ndarray:
    """Hash a column as release 0.1 did, to compare it with the digests in its pickles."""
    column = column.infer_objects()
    if pd.api.types.is_numeric_dtype(column):
        return _hash_column(column)
    return pd.util.hash_array(column.astype(str).to_numpy(object))


def _hash_numbers(values: Any) -> np.ndarray:
    """Hash floats, with one hash for every NaN and one for both zeros."""
    return pd.util.hash_array(np.where(np.isnan(values), np.nan, np.add(values, 0.0)))
