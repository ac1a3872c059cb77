"""Chunked arrays as a Dask DataFrame with the input's index."""

import itertools
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import Delayed, delayed

from .._engine.graph.scan import Scan
from .._io.rows.shuffled import order_digest
from .._io.rows.table import Table

if TYPE_CHECKING:
    import dask.dataframe as dd


class Index(NamedTuple):
    """Hold the input's partitions, and where each starts among all rows and among the kept ones."""

    partitions: list[Delayed]
    first_rows: list[int]
    first_positions: list[int]
    digests: list[int | None]

    @classmethod
    def of(cls, table: Table, scanned: Scan) -> "Index":
        return cls(table.partitions, scanned.first_rows, scanned.first_positions, scanned.digests)


def to_frame(
    blocks: list[da.Array], names: list[Hashable], row: da.Array, index: Index | None
) -> "dd.DataFrame":
    """Join arrays with the same rows side by side. Without ``index``, ``row`` is the index."""
    import dask.dataframe as dd

    arrays, label = [row, *blocks], pd.Index([], dtype=np.int64, name="row")
    sources: list[tuple] = [(None, None, 0, 0)] * row.numblocks[0]
    if index is not None:
        spans = zip(
            index.partitions, index.digests, itertools.pairwise(index.first_rows), strict=True
        )
        sizes = np.diff(index.first_positions)
        sources = [(*part, *span) for (*part, span), size in zip(spans, sizes, strict=True) if size]
        arrays = [array.rechunk({0: tuple(sizes[sizes > 0].tolist())}) for array in arrays]
        label = delayed(_empty_index)(sources[0][0]).compute()
    pieces = zip(*(array.to_delayed(optimize_graph=False).ravel() for array in arrays), strict=True)
    parts = [
        delayed(_frame)(tuple(names), *source, *piece)
        for source, piece in zip(sources, pieces, strict=True)
    ]
    meta = pd.DataFrame(np.empty((0, len(names)), blocks[0].dtype), label, names)
    return dd.from_delayed(parts, meta=meta, verify_meta=False)


def _empty_index(source: pd.DataFrame) -> pd.Index:
    return source.index[:0]


def _frame(
    names: tuple[Hashable, ...],
    source: pd.DataFrame | None,
    digest: int | None,
    start: int,
    stop: int,
    row: np.ndarray,
    *blocks: np.ndarray,
) -> pd.DataFrame:
    if source is not None and (
        len(source) != stop - start or (digest is not None and digest != order_digest(source))
    ):
        raise ValueError(
            "The input has changed since it was whitened, or its rows come in another order each "
            "time, so its index does not fit. Call persist() on it before whitening."
        )
    index = pd.Index(row, name="row") if source is None else source.index[row - start]
    return pd.DataFrame(np.column_stack(blocks), index, list(names))
