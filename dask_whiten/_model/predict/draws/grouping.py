"""The groups and weights of new rows, from columns or rasters, and their averages as a frame."""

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

from ...._base.errors import count, unknown_column, warn
from ...._engine.tile.partition import used_columns
from ...._io.options import split_variable
from ...._io.roles.schema import Schema, unused
from ...._io.rows import tally
from ...._io.rows.clean import label, to_labels
from ...._io.rows.table import Table
from .cell_areas import CellAreas, cell_areas
from .joint import NewRows, join
from .results import averages

AREA, COLUMNS = "area", ["n_rows", "mean", "std"]
_SUFFIXES = "tiff?|nc4?|zarr|h5|hdf[45]?|he5|gri?b2?|jp2|vrt|img|asc|bil"
_RASTER = re.compile(rf"://|\.({_SUFFIXES})/?$", re.IGNORECASE)


def is_raster(by: Any) -> bool:
    if isinstance(by, str):
        path = split_variable(by)[0]
        return bool(_RASTER.search(path)) or (not path.isidentifier() and os.path.isfile(path))
    return isinstance(by, os.PathLike) or (type(by).__name__ == "DataArray" and by.ndim > 1)


def average_by(request: NewRows, by: Any, weights: Any = None) -> pd.DataFrame:
    """Return each group's ``n_rows``, ``mean`` and ``std``, under the name that `label` gives it.

    ``by`` and ``weights`` are each None, a column or a raster.
    """
    request, name = _sampling(request, by, "zone")
    request, weight = _sampling(request, weights, "weights")
    table, schema = _open(request, name, weight)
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
    schema = _weighted(table, schema, weight)
    numbered = delayed(partial(_numbered, name, labels, number), pure=False)
    table.partitions = [numbered(part) for part in table.partitions]
    joint = join(request, table, schema, number)
    if lacking := weight in table.columns and joint.scanned.n_missing.get(schema.weight):
        warn(f"The averages leave out {count(lacking, 'row')} with no weight.")
    frame = pd.DataFrame(averages(joint, len(labels)), labels.rename(name), COLUMNS)
    if n_idle := int((frame["mean"].isna() & (frame["n_rows"] > 0)).sum()):
        warn(f"Every weight is 0 in {count(n_idle, 'group')}, whose average is therefore NaN.")
    return frame.astype({"n_rows": np.int64})


def _sampling(request: NewRows, given: Any, name: str) -> tuple[NewRows, Hashable | None]:
    """Make a raster one more covariate, and return the name of its column too."""
    if not is_raster(given):
        return request, given
    options = request.options
    name = unused(name, (*used_columns(request.model.training.schema), *dict(options.covariates)))
    raster = name, os.fspath(given) if isinstance(given, os.PathLike) else given
    options = dataclasses.replace(options, covariates=(*options.covariates, raster))
    return request._replace(options=options), name


def _weighted(table: Table, schema: Schema, name: Hashable | None) -> Schema:
    """Have the scan read the weights. By default, a grid in degrees is weighted by area."""
    if name in table.columns:
        return dataclasses.replace(schema, weight=name)
    areas = cell_areas(table, schema)
    if areas is None and name is None:
        return schema
    if areas is None:
        raise ValueError(
            f"The input has no column {AREA!r}, and is no grid in degrees, whose cells' areas "
            "would be known. Give the weights as a column or a raster, or leave them out."
        )
    column = unused(AREA, table.columns)
    weighed = delayed(partial(_with_areas, areas, column), pure=False)
    table.partitions = [weighed(part) for part in table.partitions]
    return dataclasses.replace(schema, weight=column)


def _with_areas(areas: CellAreas, column: str, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(**{column: areas(frame)})


def as_read(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Turn the labels from a file back into the numbers or dates that they spell, and sort."""
    index: Any = frame.index
    if index.name is not None and index.name == schema.time and schema.dated:
        return frame.set_axis(pd.to_datetime(index, format="ISO8601")).sort_index()
    numbers = pd.to_numeric(index, errors="coerce")
    is_numeric = numbers.notna().all() and [*map(label, numbers)] == [*index]
    return frame.set_axis(numbers).sort_index() if is_numeric else frame


def _open(
    request: NewRows, group: Hashable | None, weight: Hashable | None
) -> tuple[Table, Schema]:
    """Open the rows with those columns too. Unless the model uses ``group``, it holds classes."""
    training, wider = request.model.training, dict[Hashable, Any]()
    trained: Any = training.schema
    for name, levels in ((weight, None), (group, ("",))):
        if name not in (None, *trained.coords, *trained.features, trained.time, trained.noise):
            wider.setdefault(name, levels)

    def opened() -> tuple[Table, Schema]:
        features, levels = (*trained.features, *wider), (*trained.levels, *wider.values())
        more = dataclasses.replace(trained, features=features, levels=levels)
        table, schema = dataclasses.replace(training, schema=more).open_new(
            request.data, request.options, coords=request.coords
        )
        return table, dataclasses.replace(schema, features=trained.features, levels=trained.levels)

    try:
        return opened()
    except ValueError as error:
        if weight != AREA or AREA not in wider or not re.search(rf"no \w+ '{AREA}'", str(error)):
            raise
    del wider[AREA]
    return opened()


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
    groups = to_labels(frame[name]).cat
    numbers = np.append(labels.get_indexer(groups.categories), -1)[groups.codes]
    frame[number] = np.where(numbers < 0, np.nan, numbers)
    return frame
