"""One lazy table for every input form."""

import hashlib
import os
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from dask import is_dask_collection
from dask.delayed import Delayed, delayed

from . import frames, geometry
from .clean import clean
from .formats import open_paths
from .options import ReadOptions
from .source import Repeat, Request, Source

if TYPE_CHECKING:
    from .grid import Grid

__all__ = ["ReadOptions", "Table", "open_table"]

_DEFAULT_OPTIONS = ReadOptions()


@dataclass(eq=False, kw_only=True)
class Table:
    """Lazy, ordered rows: row i of the concatenated partitions is input position i.

    Attributes
    ----------
    partitions : each computes to a pandas DataFrame of ``columns``.
    n_rows : exact, or close for CSV; None for a Dask DataFrame.
    coords : the coordinate columns.
    crs : WKT of the coordinates' reference system, if the input names one.
    geographic : whether the input names a system, and it is in degrees.
    degrees : the columns that are longitude and latitude, by that system or by their units.
    paths : the files or folders read.
    grid : how positions map onto the source grid, if there is one.
    repeats : the dimensions along which only the values change.
    in_memory : whether the input is neither files nor a Dask collection.
    units : by column, where the input states them.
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
    degrees: tuple[Any, Any] | None = None
    repeats: tuple[Repeat, ...] = ()
    units: Mapping[Hashable, str] = field(default_factory=dict)
    in_memory: bool = False

    def fingerprint(self) -> str:
        """Return a digest that changes with the input. Data not in files is read to make it."""
        return hashlib.sha256(repr(self.token()).encode()).hexdigest()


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
    coords = (coords,) if isinstance(coords, str | int) else tuple(coords)
    request = Request(
        coords=("geometry",) if coords == geometry.POINT_COLUMNS else coords,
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
    source = _open(data, request)
    if (
        source.degrees
        and crs not in (None, geometry.WGS84)
        and geometry.parse_crs(crs).is_projected
    ):
        source = replace(source, crs=geometry.WGS84, xy=source.degrees)
    steps: list[Callable[[pd.DataFrame], pd.DataFrame]] = []
    resolved, columns, xy = request.coords, source.columns, source.xy
    if source.geometry is not None:
        resolved = xy = geometry.POINT_COLUMNS
        columns = (*resolved, *(name for name in columns if name != source.geometry))
        steps.append(partial(geometry.split_points, name=source.geometry))
    steps.append(partial(clean, request=request))
    target = _target_crs(source, crs, len(resolved))
    if source.crs and target and xy and not geometry.same_crs(source.crs, target):
        geometry.check_projection(source.crs, target)
        steps.append(partial(geometry.reproject, xy=xy, source=source.crs, target=target))
    geographic = target is not None and geometry.parse_crs(target).is_geographic
    if geographic and xy and resolved == xy[::-1]:
        raise ValueError(f"The input is in degrees, so longitude comes first: pass coords={xy}.")
    finish = delayed(partial(_apply, steps), pure=False)
    return Table(
        partitions=[finish(part) for part in source.partitions],
        n_rows=source.n_rows,
        coords=resolved,
        columns=columns,
        crs=target or (geometry.WGS84 if source.degrees else None),
        geographic=geographic,
        degrees=xy if geographic else None if target else source.degrees,
        repeats=source.repeats,
        units=source.units,
        in_memory=not (is_paths(data) or is_dask_collection(data)),
        paths=source.paths,
        grid=source.grid,
        token=lambda: (source.token(), request, source.crs, crs),
    )


def _apply(steps: list[Callable[[pd.DataFrame], pd.DataFrame]], frame: Any) -> pd.DataFrame:
    for step in steps:
        frame = step(frame)
    return frame


def _target_crs(source: Source, wanted: str | None, n_coords: int) -> str | None:
    """Return the system in which the coordinates are delivered."""
    if source.crs is None:
        if wanted is not None and source.geometry is not None:
            raise ValueError(
                "The new points have no coordinate reference system, but the training data is in "
                f"{geometry.parse_crs(wanted).name}. Declare theirs with .set_crs()."
            )
        return None
    if wanted is None:
        odd_unit = geometry.parse_crs(source.crs).is_geographic and not geometry.in_degrees(
            source.crs
        )
        return geometry.parse_crs("EPSG:4326").to_wkt() if odd_unit else source.crs
    if n_coords > 2 and not geometry.same_crs(source.crs, wanted):
        raise ValueError(
            f"The new points are in {geometry.parse_crs(source.crs).name}, and the training data "
            f"in {geometry.parse_crs(wanted).name}. Heights are not converted, so project the "
            "new points first."
        )
    return wanted


def is_paths(data: Any) -> bool:
    paths = data if isinstance(data, list | tuple) else [data]
    return bool(paths) and all(isinstance(path, str | os.PathLike) for path in paths)


def _open(data: Any, request: Request) -> Source:
    if is_paths(data):
        return open_paths(list(data) if isinstance(data, list | tuple) else [data], request)
    if isinstance(data, np.ndarray) or _is(data, "dask.array", "Array"):
        return frames.open_array(data, request)
    if _is(data, "geopandas", "GeoSeries"):
        data = data.to_frame("geometry")
    elif _is(data, "xarray", "DataArray"):
        data = data.to_dataset(name="value" if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        return frames.open_pandas(data, request)
    if _is(data, "dask.dataframe", "DataFrame"):
        return frames.open_dask(data, request)
    if _is(data, "xarray", "Dataset"):
        from .datasets import open_dataset

        return open_dataset(data, request)
    raise ValueError(
        f"Cannot read a {type(data).__name__}. Pass a pandas or Dask DataFrame, "
        "an xarray Dataset, or a path."
    )


def _is(data: Any, module: str, name: str) -> bool:
    """Test a type without importing its library, which is loaded if the object exists."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))
