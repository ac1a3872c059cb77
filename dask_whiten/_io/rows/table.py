"""One lazy table for every input form."""

import hashlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd
from dask.delayed import Delayed

from ..degrees import LonLat
from ..options import ReadOptions
from ..source import Repeat, Source
from .covariates import Covariate

if TYPE_CHECKING:
    from ..grid import Grid

__all__ = ["ReadOptions", "Table"]


@dataclass(eq=False, kw_only=True)
class Table:
    """Lazy, ordered rows: row i of the concatenated partitions is input position i.

    Attributes
    ----------
    partitions : each computes to a pandas DataFrame of ``columns``.
    n_rows : exact, or close for CSV; None for a Dask DataFrame.
    coords : the coordinate columns.
    crs : WKT of the coordinates' reference system, if the input names one.
    given_crs : the same of the input itself, before its rows are projected for a model.
    geographic : whether the input names a system, and it is in degrees.
    degrees : the columns that are longitude and latitude, by that system or by their units.
    paths : the files or folders read.
    grid : how positions map onto the source grid, if there is one.
    repeats : the dimensions along which only the values change.
    in_memory : whether the input is neither files nor a Dask collection.
    units : by column, where the input states them.
    xy : the columns that are x and y, where that is known.
    rasters : the covariates that are sampled or constant, by column.
    categorical : the columns that are declared to hold classes.
    lon_lat : the columns whose values have yet to show that they suit the metric.
    may_pool : whether the caller asked for layers at the same places to be taken as replicates.
    n_files : how many files are read.
    list_columns : names the columns that a table has, also those that are not read.
    finish : cleans a frame of the input's columns, and adds the covariates, as for a partition.
    with_na_value : opens the input again, with one more value of a column taken as missing.
    with_number : opens the input again, with a column of text read as numbers.
    reopen : opens the input with more columns, as they are stored, in the same partitions.

    With ``where``, a partition has one more column, `tally.EXCLUDED`.
    """

    partitions: list[Delayed]
    n_rows: int | None
    coords: tuple[Any, ...]
    columns: tuple[Any, ...]
    crs: str | None
    geographic: bool
    paths: tuple[str, ...]
    grid: "Grid | None"
    token: Callable[[], object]
    reopen: Callable[[tuple[Hashable, ...]], Source]
    list_columns: Callable[[], list[Hashable]]
    finish: Callable[[pd.DataFrame], pd.DataFrame]
    with_na_value: Callable[[Hashable, float], "Table"]
    with_number: Callable[[Hashable], "Table"]
    given_crs: str | None = None
    degrees: tuple[Any, Any] | None = None
    repeats: tuple[Repeat, ...] = ()
    units: Mapping[Hashable, str] = field(default_factory=dict)
    in_memory: bool = False
    xy: tuple[Any, Any] | None = None
    rasters: Mapping[Hashable, Covariate] = field(default_factory=dict)
    categorical: tuple[Hashable, ...] = ()
    numbers: tuple[Hashable, ...] = ()  # the columns whose text is read as numbers
    coded: tuple[Hashable, ...] = ()  # the columns whose attributes say that they hold classes
    described: Mapping[Hashable, Mapping[str, Any]] = field(default_factory=dict)  # attributes
    periods: Mapping[Hashable, float] = field(default_factory=dict)  # of those that are directions
    lon_lat: LonLat | None = None
    may_pool: bool = False
    n_files: int = 0

    def fingerprint(self) -> str:
        """Return a digest that changes with the input. Data not in files is read to make it."""
        return hashlib.sha256(repr(self.token()).encode()).hexdigest()
