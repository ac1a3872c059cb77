"""The groups of new rows, from a column or a raster of zones, and their averages as a frame."""

import dataclasses
import os
import re
from collections.abc import Hashable
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import delayed

from ..._base.errors import unknown_column
from ..._engine.tile.partition import used_columns
from ..._engine.tile.schema import Schema, unused
from ..._io import tally
from ..._io.clean import label, to_labels
from ..._io.options import split_variable
from ..._io.table import Table
from .joint import NewRows, join
from .results import averages

_RASTER = re.compile(r"\.(tiff?|nc4?|zarr|h5|hdf[45]?|he5|gri?b2?)/?(\?.*)?$", re.IGNORECASE)


def is_raster(by: Any) -> bool:
    if isinstance(by, str):
        return bool(_RASTER.search(split_variable(by)[0]))
    return isinstance(by, os.PathLike) or (type(by).__name__ == "DataArray" and by.ndim > 1)


def average_by(request: NewRows, by: Any) -> pd.DataFrame:
    """``n_rows``, ``mean`` and ``std``. The index has the groups as `label` spells them."""
    training, options, name = request.model.training, request.options, by
    if is_raster(by):
        name = unused("zone", (*used_columns(training.schema), *dict(options.covariates)))
        zones = name, os.fspath(by) if isinstance(by, os.PathLike) else by
        options = dataclasses.replace(options, covariates=(*options.covariates, zones))
    table, schema = _open(request._replace(options=options), name)
    labels, number = pd.Index(["all"]), unused("group", table.columns)
    if name is not None:
        if name not in table.columns:  # the model's own name, for what X lacks or calls otherwise
            raise unknown_column(name, table.columns)
        found = dask.compute(*map(delayed(partial(_labels, name)), table.partitions))
        labels = pd.Index(sorted(set().union(*found)), dtype=object)
    if not len(labels):
        raise ValueError(
            "No row is in a group. Check that the column has values, or that the raster of zones "
            "covers the rows and both state their reference system."
        )
    numbered = delayed(partial(_numbered, name, labels, number), pure=False)
    table.partitions = [numbered(part) for part in table.partitions]
    columns = averages(join(request, table, schema, number), len(labels))
    frame = pd.DataFrame(columns, labels.rename(name), ["n_rows", "mean", "std"])
    return frame.astype({"n_rows": np.int64})


def as_read(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Turn the labels from a file back into the numbers or dates that they spell, and sort."""
    index: Any = frame.index
    if index.name is not None and index.name == schema.time and schema.dated:
        return frame.set_axis(pd.to_datetime(index, format="ISO8601")).sort_index()
    numbers = pd.to_numeric(index, errors="coerce")
    is_numeric = numbers.notna().all() and [*map(label, numbers)] == [*index]
    return frame.set_axis(numbers).sort_index() if is_numeric else frame


def _open(request: NewRows, name: Hashable | None) -> tuple[Table, Schema]:
    """The table has the column ``name`` too. Unless the model uses it, it is read as classes."""
    training = request.model.training
    own: Any = training.schema
    if name is None or name in (*own.coords, *own.features, own.time, own.noise):
        return request.open()
    wider = dataclasses.replace(own, features=(*own.features, name), levels=(*own.levels, ("",)))
    training = dataclasses.replace(training, schema=wider)
    table, schema = training.open_new(request.data, request.options, coords=request.coords)
    return table, dataclasses.replace(schema, features=own.features, levels=own.levels)


def _labels(name: Hashable, frame: pd.DataFrame) -> list[str]:
    return list(to_labels(frame[name][~tally.excluded(frame)]).cat.categories)


def _numbered(
    name: Hashable | None, labels: pd.Index, number: str, frame: pd.DataFrame
) -> pd.DataFrame:
    """Add the number of each row's group. A row in none gets NaN, and the scan leaves it out."""
    frame = frame.copy(deep=False)
    if name is None:
        frame[number] = 0.0
        return frame
    own = to_labels(frame[name]).cat
    numbers = np.append(labels.get_indexer(own.categories), -1)[own.codes]
    frame[number] = np.where(numbers < 0, np.nan, numbers)
    return frame
