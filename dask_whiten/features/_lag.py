"""Spatial lags of the target, on the engine's tiles and halo exchange."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from sklearn.base import TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._api.estimators.base import Estimator
from .._api.estimators.columns import Columns, EstimatorInput
from .._api.estimators.pairing import check_steady, frame_like
from .._base.checks import MAX_NEIGHBORS, check_count
from .._base.errors import count
from .._base.records import public, record
from .._engine.tile.chunks import Output
from .._engine.tile.neighborhood import Neighborhood
from .._engine.tiled import Tiled, tile_by_hash
from .._engine.workplace import Settings, Workplace
from .._io.paths import PathLike
from .._io.roles.training_rows import open_input
from .._io.rows.shuffled import shuffles_in
from .._io.rows.table import ReadOptions
from ._identity import (
    Digests,
    HashedTable,
    hash_table,
    is_in_training_order,
    mark_names,
    permuted_feature,
    same_rows,
    with_marks,
)

_WIDENING = 4  # how many times more neighbours a search takes when it is repeated


@record("lagged rows")
class Lagged(NamedTuple):
    """Hold the training rows in tiles, and the fields of their `Digests`.

    A fit of release 0.1 has no ``columns`` and no marks, and so knows only its whole table.
    """

    tiled: Tiled
    digest: tuple[int, int]
    unordered: int
    columns: tuple[tuple[int, int], ...] = ()
    labels: tuple[int, int] = (0, 0)


@public
class SpatialLag(TransformerMixin, Estimator):
    """Replace the coordinates with the mean target of the k nearest training rows, for several k.

    A training row is left out of its own lag, in any table: the whole, a part, a reordering, a mix
    with new rows, or one with a feature permuted. ``fit(X, y).transform(X)`` equals
    ``fit_transform(X, y)``. Outside the whole table, a row is known by its place and X's other
    columns, and sees no training row that equals it in all of them. So keep in X what tells the
    readings at one place apart, such as their date.

    Parameters
    ----------
    coords : sequence of str or int
        The coordinate columns, by name or number. X's other columns pass through, first.
    k : int or sequence of int
        Each gives one column, ``lag_k5`` and so on.
    metric : "euclidean" or "sphere", optional
        By default, columns that are named as longitude and latitude are on the sphere, as for
        `whiten`.
    tile_size, scratch
        As for `whiten`. A pickle holds the training tiles, and needs no scratch folder.

    Attributes
    ----------
    k_ : tuple of int

    References
    ----------
    Liu, Kounadi and Zurita-Milla (2022), ISPRS Int. J. Geo-Inf. 11, 242, section 3.2.1.
    """

    def __init__(
        self,
        coords: Columns = ("lon", "lat"),
        *,
        k: int | Sequence[int] = (5, 10, 15),
        metric: str | None = None,
        tile_size: int = 250_000,
        scratch: PathLike | None = None,
    ) -> None:
        self.coords = coords
        self.k = k
        self.metric = metric
        self.tile_size = tile_size
        self.scratch = scratch

    def fit(self, X: Any, y: Any, *, na_values: Any = None) -> Self:
        """Tile the training rows. ``y`` holds one number for each row, or names a column of X.

        ``na_values`` is as for `whiten`, and applies to the coordinates and the target.
        """
        given: Any = self.k if np.iterable(self.k) else [self.k]
        sizes = tuple(check_count("k", size, MAX_NEIGHBORS) for size in given)
        if not sizes or len(set(sizes)) < len(sizes):
            raise ValueError(f"k must hold one or more different numbers. Got {self.k!r}.")
        data = self._fit_input(X, y, self.coords)
        data = dataclasses.replace(data, frame=self._pinned(data.frame))
        tiled = self._tile(data, max(sizes), na_values)
        if tiled.n_rows <= max(sizes):
            raise ValueError(
                f"k={max(sizes)} needs {max(sizes) + 1} training rows, but X has "
                f"{count(tiled.n_rows, 'sample')} with a location and a target. Lower k."
            )
        self._fitted = Lagged(tiled, *hash_table(data).digests)
        self.k_ = sizes
        return self

    def transform(self, X: Any) -> Any:
        """Return shape (n, n_other_columns + len(k)) in X's kind of container.

        Dask input is searched at once and gives a lazy result. A row with a missing coordinate
        gets NaN.
        """
        data = self._new_input(X)
        data = dataclasses.replace(data, frame=self._pinned(data.frame))
        trained = Digests(*self._fitted[1:])
        hashed = hash_table(data, as_first_released=not trained.columns)
        lags = self._search(data, is_in_training_order(hashed.digests, trained, len(data.coords)))
        return _join_lags(data, hashed, lags, list(self.get_feature_names_out()))

    def fit_transform(self, X: Any, y: Any = None, *, na_values: Any = None) -> Any:
        """Fit, and return the training rows' lags, each without the row's own target."""
        if isinstance(y, str):
            X = self._pinned(X)
        elif shuffles_in(X):  # the next step pairs the result with y
            check_steady([X])
        return self.fit(X, y, na_values=na_values).transform(X)

    def get_feature_names_out(self, input_features: Iterable[str] | None = None) -> np.ndarray:
        """Return the other columns' names, then ``lag_k5`` and so on."""
        check_is_fitted(self)
        return self._output_names([f"lag_k{size}" for size in self.k_], input_features)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _tile(self, data: EstimatorInput, n_neighbors: int, na_values: Any) -> Tiled:
        """Put the rows in tiles, each with its target and the marks of its features."""
        settings = Settings(n_neighbors, tile_size=self.tile_size)
        marks = mark_names(data)
        options = ReadOptions.from_user(na_values=na_values, read_options={"pool": True})
        options = dataclasses.replace(options, real=(*options.real, *marks))
        table, schema = open_input(
            with_marks(data, marks),
            options,
            coords=data.coords,
            target=data.target,
            features=marks,
            metric=self.metric,
        )
        job, scanned = Workplace(self.scratch).scan(table, schema, settings, "drop")
        settings.check_size(scanned.n_kept, len(marks) + 1)
        tiled = tile_by_hash(job, scanned, settings)
        job.release("scan")
        return tiled

    def _search(self, data: EstimatorInput, by_position: bool) -> da.Array:
        """Return the lags, from a search that widens until each row has k neighbours left."""
        tiled = self._fitted.tiled
        place = Workplace(self.scratch)
        marks = tiled.schema.features
        table, schema = tiled.open_new(with_marks(data, marks), ReadOptions())
        most = min(tiled.n_rows, MAX_NEIGHBORS)
        width = min(max(self.k_) + 1, most)
        rows = tiled.locate(place, table, schema, width)
        while True:
            permuted = None
            needs_more = False
            if marks and not by_position:
                permuted, needs_more = permuted_feature(rows, len(data.features))
            function = functools.partial(_lags, self.k_, by_position, permuted)
            lags = rows.map(function, len(self.k_), {"lags": Output(slice(None))})["lags"]
            if not data.is_dask:
                lags = lags.persist()
            is_settled = by_position and width > max(self.k_)
            n_short = 0 if is_settled else int(da.isinf(lags).any(axis=1).sum().compute())
            if width == most or not (n_short or needs_more):
                break
            width = min(width * _WIDENING, most)
            rows = tiled.locate(place, table, schema, width, is_foreign=False)
        if n_short:
            raise ValueError(
                f"For {count(n_short, 'row')} of X, fewer than k={max(self.k_)} of the {most} "
                "nearest training rows are left, once those that may be the row itself are left "
                "out. Add a column to X that tells the rows at one place apart, such as their "
                "date, or lower k."
            )
        return lags


def _lags(
    sizes: tuple[int, ...], by_position: bool, permuted: int | None, hood: Neighborhood
) -> np.ndarray:
    """Average the nearest targets that cannot be the row's own. Too few give infinity."""
    neighbors = hood.neighbors
    values = hood.known("values")
    n_marks = hood.queries.read("values", 0, 0).shape[1]
    if by_position:
        is_itself = hood.known("row")[neighbors] == hood.queries.read("row")[:, None]
    elif n_marks:
        is_itself = same_rows(hood, permuted)
    else:
        is_itself = np.zeros(neighbors.shape, bool)
    target = np.ascontiguousarray(values[:, n_marks])
    lags = np.full((len(neighbors), len(sizes)), np.inf)
    total = np.zeros(len(neighbors))
    n_taken = np.zeros(len(neighbors), np.intp)
    for neighbor, is_other in zip(neighbors.T, ~is_itself.T, strict=True):
        total += np.where(is_other, target[neighbor], 0.0)
        n_taken += is_other
        for column, size in enumerate(sizes):
            is_full = is_other & (n_taken == size)
            lags[is_full, column] = total[is_full] / size
    return hood.by_arrival(lags)


def _join_lags(data: EstimatorInput, hashed: HashedTable, lags: da.Array, names: list[str]) -> Any:
    """Return X's other columns and then the lags, in X's kind of container."""
    join = functools.partial(_join, list(data.features), names, data.is_array)
    if not data.is_dask:
        return join(data.frame, lags.compute())
    # The lags get one chunk for each partition that has rows.
    chunks = tuple(length for length in hashed.lengths if length)
    blocks: Iterator[Delayed] = iter(())
    if chunks:
        blocks = iter(lags.rechunk({0: chunks}).to_delayed(optimize_graph=False).ravel())
    empty = np.empty((0, lags.shape[1]))
    meta = join(dd.utils.make_meta(data.frame), empty)
    task = dask.delayed(join)
    pairs = zip(hashed.parts, hashed.lengths, strict=True)
    joined = [task(part, next(blocks) if length else empty) for part, length in pairs]
    if not data.is_array:
        return frame_like(data.frame, joined, meta)
    arrays = [
        da.from_delayed(part, (length, len(names)), meta=meta)
        for part, length in zip(joined, hashed.lengths, strict=True)
    ]
    return da.concatenate(arrays)


def _join(
    kept: list[str], names: list[str], as_array: bool, frame: pd.DataFrame, lags: np.ndarray
) -> pd.DataFrame | np.ndarray:
    table = frame[kept].assign(**dict(zip(names[len(kept) :], lags.T, strict=True)))
    return table.to_numpy(np.float64, copy=True) if as_array else table
