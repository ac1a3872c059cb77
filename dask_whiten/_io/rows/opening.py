"""Opening any form of input as one lazy table."""

import sys
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask import is_dask_collection
from dask.delayed import delayed

from .. import geometry
from ..degrees import named_axes, named_degrees
from ..formats import frames
from ..meaning import period_of
from ..options import ReadOptions
from ..reference import Wanted, settled
from ..source import Request, Source, fold
from .clean import clean
from .converting import converting_steps
from .covariate_constants import Constant, as_constant
from .covariate_layers import Clock, check_clock, refuse_other_times
from .covariates import Covariate, Raster, add_constants, add_covariates
from .files import is_paths, open_paths
from .listing import column_names
from .points import split_points
from .selection import exclude
from .table import Table

_DEFAULT_OPTIONS = ReadOptions()


def open_table(
    data: Any,
    *,
    coords: Any,
    numbers: Iterable[Hashable] = (),
    others: Iterable[Hashable] = (),
    time: Hashable | None = None,
    optional: Iterable[Hashable] = (),
    stand_ins: Iterable[Hashable] = (),
    text: Iterable[Hashable] = (),
    targets: Iterable[Hashable] = (),
    sphere: bool = False,
    planar: bool = False,
    has_distance: bool = False,
    head_only: bool = False,
    wanted: Wanted | None = None,
    units: Iterable[tuple[Hashable, str]] = (),
    spans: Iterable[tuple[Hashable, float, float]] = (),
    options: ReadOptions = _DEFAULT_OPTIONS,
) -> Table:
    """Open a frame, array, Dataset, path, glob or URL.

    ``coords`` and ``numbers`` must hold numbers, ``others`` numbers or classes, and ``time``
    numbers or dates. ``optional`` number columns are read if present. ``text`` columns are
    delivered as labels. ``targets`` are made missing in the rows that fail ``where``. ``sphere``
    says that the coordinates are degrees, and ``planar`` that distances are in their own units,
    whatever those are. ``has_distance`` says that one was given with no metric. New rows are
    projected to what is ``wanted``, and their columns converted to the ``units``, in which the
    training rows had the ``spans``. With ``head_only``, a large table may end after its first rows.
    ``stand_ins`` name the covariates that are sampled only if the input has no such column.
    """
    data = frames.as_pandas(data)
    coords = (coords,) if isinstance(coords, str | int) else tuple(coords)
    numbers, text, targets = tuple(numbers), tuple(text), tuple(targets)
    others, optional, stand_ins = tuple(others), tuple(optional), tuple(stand_ins)
    again = partial(
        open_table,
        data,
        coords=coords,
        numbers=numbers,
        others=others,
        time=time,
        optional=optional,
        stand_ins=stand_ins,
        text=text,
        targets=targets,
        sphere=sphere,
        planar=planar,
        has_distance=has_distance,
        head_only=head_only,
        wanted=wanted,
        units=units,
        spans=spans,
    )
    if options.condition is not None and all(isinstance(name, int) for name in coords):
        options = replace(options, condition=options.condition.numbered())
    sampled = [name for name, _ in options.covariates]
    if shared := [name for name in sampled if name in coords]:
        raise ValueError(f"{shared[0]!r} is both a coordinate and a covariate. Rename the latter.")
    open_rasters = partial(_open_covariates, options, time, numbers, text, targets)
    rasters = open_rasters([name for name in sampled if name not in stand_ins])
    request = _request(coords, numbers, others, time, optional, stand_ins, text, options)
    planar = planar if wanted is None else not (wanted.crs or wanted.sphere)
    if options.crs is not None:
        planar = has_distance = False
    request = replace(request, targets=targets, is_planar=planar, has_distance=has_distance)
    request = replace(request, head_only=head_only)
    source = _open(data, request)
    rasters |= open_rasters([name for name in stand_ins if name not in source.columns])
    described = {**source.described, **{name: each.described for name, each in rasters.items()}}
    coded = (*source.coded, *(name for name, each in rasters.items() if each.is_class))
    if options.as_numbers:
        described, coded = {}, ()
    if wanted is None:  # a feature of new rows is what it was in training
        features = (n for n in coded if n in request.others and not request.is_number(n))
        request = replace(request, labels=(*request.labels, *features))
    steps: list[Callable[[pd.DataFrame], pd.DataFrame]] = []
    coords, columns = request.coords, (*source.columns, *rasters)
    if source.geometry is not None:
        coords = geometry.POINT_COLUMNS
        columns = (*coords, *(name for name in columns if name != source.geometry))
        sentinels = options.sentinels(source.geometry)
        steps.append(partial(split_points, name=source.geometry, sentinels=sentinels))
    columns = tuple(name for name in columns if name not in request.only_tested)
    source, target = settled(source, coords, options.crs, wanted)
    xy, plain = source.xy or source.degrees, request.options
    steps.append(partial(clean, request=request))
    constants = {name: each for name, each in rasters.items() if isinstance(each, Constant)}
    maps = {name: each for name, each in rasters.items() if isinstance(each, Raster)}
    cubes = {name: each.layers for name, each in maps.items() if each.layers is not None}
    if constants:
        steps.append(partial(add_constants, constants=constants))
    if cubes:
        clock = _clock(source, time)
        steps.append(partial(check_clock, time=time, cubes=cubes, clock=clock, is_new=bool(wanted)))
    if maps:
        own = _sampled_in(source, coords, maps, wanted or Wanted(None, sphere))
        at = xy or named_axes(coords) or coords[:2]
        steps.append(
            partial(add_covariates, rasters=maps, xy=at, crs=own, options=plain, time=time)
        )
    if options.condition is not None:
        steps.append(partial(exclude, options=plain, kept=columns, blanked=targets))
    if singles := {name: each for name, each in cubes.items() if len(each.stamps) == 1}:
        steps.append(partial(refuse_other_times, time=time, cubes=singles))
    steps += converting_steps([pair for pair in units if pair[0] in columns], spans, described)
    if source.crs and target and xy and not geometry.same_crs(source.crs, target):
        geometry.check_projection(source.crs, target)
        systems = {"source": source.crs, "target": target}
        steps.append(partial(geometry.reproject, xy=xy, is_grid=bool(source.grid), **systems))
    geographic = target is not None and geometry.is_geographic(target)
    if geographic and xy and coords == xy[::-1] and wanted is None:
        raise ValueError(
            f"The input is in degrees, so longitude comes first: pass coords={xy} (--coords "
            f"{xy[0]},{xy[1]})."
        )
    finish = partial(_apply, steps)
    return Table(
        partitions=list(map(delayed(finish, pure=False), source.partitions)),
        finish=finish,
        n_rows=source.n_rows,
        coords=coords,
        columns=columns,
        crs=target or (geometry.WGS84 if source.degrees else None),
        given_crs=source.crs or (geometry.WGS84 if source.degrees else None),
        geographic=geographic,
        degrees=xy if geographic else None if target else source.degrees,
        repeats=source.repeats,
        units={
            **source.units,
            **{n: str(d["units"]) for n, d in described.items() if "units" in d},
        },
        numbers=numbers,
        coded=coded,
        described=described,
        periods={name: turn for name, own in described.items() if (turn := period_of(own))},
        in_memory=not (is_paths(data) or is_dask_collection(data)),
        paths=(*source.paths, *(path for each in rasters.values() for path in each.paths)),
        grid=source.grid,
        xy=xy,
        rasters=rasters,
        categorical=(
            *options.categorical,
            *source.categorical,
            *(name for name, each in rasters.items() if each.is_class),
            *coded,
        ),
        may_pool=bool(options.pool),
        n_files=source.n_files,
        list_columns=partial(column_names, data, options),
        with_na_value=lambda name, value: again(
            options=replace(options, na_values=(*options.na_values, (name, value)))
        ),
        with_number=lambda name: again(numbers=(*numbers, name), options=options),
        reopen=lambda names: _open(
            data, replace(request, others=(*request.others, *names), verbatim=names)
        ),
        token=lambda: (
            *(source.token(), request, source.crs, target),
            [(name, each.is_class, each.fingerprint()) for name, each in rasters.items()],
        ),
    )


def with_bands(options: ReadOptions) -> ReadOptions:
    """List each band of the ``stacks`` among the ``covariates``, which opens their files."""
    if not options.stacks:
        return options
    from .covariate_stacks import named_bands

    return named_bands(options)


def _request(
    coords: tuple,
    numbers: tuple,
    others: tuple,
    time: Hashable | None,
    optional: tuple,
    stand_ins: tuple,
    text: tuple,
    options: ReadOptions,
) -> Request:
    """Ask the input for what no covariate supplies, what ``where`` tests, and any stand-ins."""

    def own(names: Iterable[Hashable]) -> tuple[Hashable, ...]:
        return tuple(name for name in dict.fromkeys(names) if name not in dict(options.covariates))

    others, condition = own((*others, *text)), options.condition
    classes = (*text, *options.categorical)
    request = Request(
        coords=("geometry",) if coords == geometry.POINT_COLUMNS else coords,
        numbers=own(numbers),
        others=others,
        time=time,
        optional=(*own(optional), *stand_ins),
        stand_ins=stand_ins,
        labels=tuple(name for name in (*others, *stand_ins) if name in classes),
        options=replace(options, categorical=own(options.categorical), covariates=()),
    )
    for name in request.labels:
        if request.is_number(name) or name == time:
            raise ValueError(
                f"Column {name!r} cannot be categorical and also a coordinate, time or target."
            )
    if condition is None:
        return request
    tested = [name for name in own(condition.columns) if name not in request.required]
    only = tuple(name for name in tested if name not in optional)
    return replace(
        request,
        numbers=(*request.numbers, *(name for name in tested if name in optional)),
        only_tested=only,
        labels=(*request.labels, *(name for name in only if name in condition.text_columns)),
    )


def _open_covariates(
    options: ReadOptions,
    time: Hashable | None,
    numbers: tuple,
    text: tuple,
    targets: tuple,
    names: list[Hashable],
) -> dict[Hashable, Covariate]:
    """Open the covariates that have these ``names``."""
    given = dict(options.covariates)
    covariates: dict[Hashable, Covariate] = {}
    for name in names:
        from .covariate_sources import open_covariate

        covariate = as_constant(name, given[name]) or open_covariate(
            name, given[name], options, time, is_target=name in targets
        )
        is_class = covariate.is_class or name in text or name in options.categorical
        covariates[name] = replace(covariate, is_class=is_class and name not in numbers)
    return covariates


def _clock(source: Source, time: Hashable | None) -> Clock:
    """Return what the input says of its time's numbers."""
    calendar = None
    if source.grid is not None:
        for name, coordinate in source.grid.frame.coords.items():
            if fold(name) == fold(time) and coordinate.dtype.kind == "O" and coordinate.size:
                calendar = getattr(coordinate.to_numpy().flat[0], "calendar", None)
    return Clock(source.units.get(time), calendar)


def _sampled_in(
    source: Source, coords: tuple, rasters: Mapping[Hashable, Raster], wanted: Wanted
) -> str | None:
    """Return the system of the rows at which covariates are sampled, if anything tells it."""
    if len(coords) < 2:
        raise ValueError("covariates= (--covariates) needs two coords, x and then y.")
    if not source.crs and source.units.get(coords[0], "").lower().startswith("rad"):
        raise ValueError(
            "Planar radians have no place on a covariate. Pass metric='sphere' (--metric sphere)."
        )
    if source.crs or (wanted.crs and not source.degrees):
        return source.crs or wanted.crs
    if source.degrees or wanted.sphere or any(map(named_degrees, (coords, wanted.names))):
        return geometry.WGS84
    systems = [raster.crs for raster in rasters.values() if raster.crs]
    if not all(geometry.same_crs(systems[0], other) for other in systems):
        raise ValueError(
            "The covariates are in different reference systems, and the rows name none. "
            "Say which they are in, as in crs='EPSG:4326' (--crs; for grid, --input-crs)."
        )
    return None


def _apply(steps: list[Callable[[pd.DataFrame], pd.DataFrame]], frame: Any) -> pd.DataFrame:
    for step in steps:
        frame = step(frame)
    return frame


def _open(data: Any, request: Request) -> Source:
    if is_paths(data):
        return open_paths(list(data) if isinstance(data, list | tuple) else [data], request)
    if isinstance(data, np.ndarray) or _is(data, "dask.array", "Array"):
        return frames.open_array(data, request)
    if _is(data, "geopandas", "GeoSeries"):
        data = data.to_frame("geometry")
    if isinstance(data, pd.DataFrame):
        return frames.open_pandas(data, request)
    if _is(data, "dask.dataframe", "DataFrame"):
        return frames.open_dask(data, request)
    if any(_is(data, "xarray", name) for name in ("Dataset", "DataArray", "DataTree")):
        from .gridded.granules import open_in_memory

        return open_in_memory(data, request)
    raise ValueError(
        f"Cannot read a {type(data).__name__}. Pass a pandas, Polars or Dask DataFrame, "
        "an Arrow table, an xarray Dataset, or a path."
    )


def _is(data: Any, module: str, name: str) -> bool:
    """Test a type without importing its library, which is loaded if the object exists."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))
