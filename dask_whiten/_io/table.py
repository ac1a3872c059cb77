"""One lazy table for every input form."""

import hashlib
import os
import sys
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed, delayed

from dask_whiten._io import frames
from dask_whiten._io.clean import clean
from dask_whiten._io.options import ReadOptions
from dask_whiten._io.paths import list_files
from dask_whiten._io.source import Request, Source

if TYPE_CHECKING:
    from dask_whiten._io.grid import Grid

__all__ = ["ReadOptions", "Table", "open_table"]

_DEFAULT_OPTIONS = ReadOptions()


class Table:
    """Lazy, ordered rows: row i of the concatenated partitions is input position i.

    Attributes
    ----------
    partitions : each computes to a pandas DataFrame of ``columns``.
    n_rows : exact, or close for CSV; None for a Dask DataFrame.
    coords : the coordinate columns.
    crs : WKT of the coordinates' reference system, if the input names one.
    geographic : whether ``coords`` are longitude and latitude in degrees.
    paths : the files or folders read.
    lazy : whether the input was a path or backed by Dask.
    grid : how positions map onto the source grid, if there is one.
    """

    def __init__(
        self,
        *,
        partitions: list[Delayed],
        n_rows: int | None,
        coords: tuple[Any, ...],
        columns: tuple[Any, ...],
        crs: str | None,
        geographic: bool,
        paths: tuple[str, ...],
        lazy: bool,
        grid: "Grid | None",
        token: Callable[[], object],
    ) -> None:
        self.partitions = partitions
        self.n_rows = n_rows
        self.coords = coords
        self.columns = columns
        self.crs = crs
        self.geographic = geographic
        self.paths = paths
        self.lazy = lazy
        self.grid = grid
        self._token = token

    def fingerprint(self) -> str:
        """Return a digest that changes with the input. Data not in files is read to make it."""
        return hashlib.sha256(repr(self._token()).encode()).hexdigest()


def open_table(
    data: Any,
    *,
    coords: Any,
    numbers: Iterable[Hashable] = (),
    others: Iterable[Hashable] = (),
    time: Hashable | None = None,
    optional: Iterable[Hashable] = (),
    text: Iterable[Hashable] = (),
    crs: str | None = None,
    options: ReadOptions = _DEFAULT_OPTIONS,
) -> Table:
    """Open a frame, array, Dataset, path, glob or URL.

    ``coords`` and ``numbers`` must hold numbers, ``others`` numbers or classes, and ``time``
    numbers or dates. ``optional`` number columns are read if present. ``text`` columns are
    delivered as labels. Points in a reference system other than ``crs`` are projected to it.
    """
    text = tuple(text)
    others = tuple(dict.fromkeys((*others, *text)))
    request = Request(
        coords=(coords,) if isinstance(coords, str | int) else tuple(coords),
        numbers=tuple(numbers),
        others=others,
        time=time,
        optional=tuple(optional),
        labels=tuple(name for name in others if name in text or name in options.categorical),
        options=options,
    )
    for name in request.labels:
        if request.is_number(name) or name == time:
            raise ValueError(
                f"Column {name!r} cannot be categorical and also a coordinate, time or target."
            )
    source, paths = _open(data, request)
    finish = delayed(partial(clean, request=request), pure=False)
    return Table(
        partitions=[finish(part) for part in source.partitions],
        n_rows=source.n_rows,
        coords=request.coords,
        columns=source.columns,
        crs=source.crs,
        geographic=False,
        paths=paths,
        lazy=source.lazy,
        grid=source.grid,
        token=lambda: (source.token(), request, source.crs, crs),
    )


def _open(data: Any, request: Request) -> tuple[Source, tuple[str, ...]]:
    if isinstance(data, str | os.PathLike):
        files, places = list_files([data], request.options.storage_options)
        if files[0].name.endswith((".parquet", ".pq")):
            from dask_whiten._io.parquet import open_parquet

            return open_parquet(files, request), places
        from dask_whiten._io.delimited import open_csv

        return open_csv(files, request), places
    if isinstance(data, np.ndarray):
        data = pd.DataFrame(data, copy=False)
    if isinstance(data, pd.DataFrame):
        return frames.open_pandas(data, request), ()
    if _is(data, "dask.dataframe", "DataFrame"):
        return frames.open_dask(data, request), ()
    raise ValueError(
        f"Cannot read a {type(data).__name__}. Pass a pandas or Dask DataFrame, "
        "an xarray Dataset, or a path."
    )


def _is(data: Any, module: str, name: str) -> bool:
    """Test a type without importing its library, which is loaded if the object exists."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))
