"""GeoPackage, shapefile, GeoJSON and FlatGeobuf, through pyogrio."""

from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ..._base.checks import PARTITION_ROWS
from ..._base.errors import ignoring, require
from ..archives import on_disk
from ..geometry import common_crs, parse_crs, stated_crs
from ..paths import File, is_local
from ..source import Request, Source, chosen_part, columns_of, for_each, resolve_in, task


@contextmanager
def _opened(file: File) -> Iterator[tuple[Any, Any]]:
    pyogrio = require("pyogrio", "vector", "Reading GeoPackage, shapefile, GeoJSON or FlatGeobuf")
    if not is_local(file.fs) and file.name.lower().endswith(".shp"):
        raise ValueError(f"{file.url} is one of a shapefile's parts. Zip them, or copy them here.")
    try:
        # GDAL's remarks, as on a point's measure or a missing suffix, come as RuntimeWarnings.
        with ignoring("", RuntimeWarning), ignoring("Measured"), ExitStack() as stack:
            is_file = is_local(file.fs) or file.is_packed
            yield pyogrio, stack.enter_context(on_disk(file)) if is_file else file.read()
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise ValueError(f"{file.url} cannot be read as a vector file: {error}") from None
    except UnicodeDecodeError:
        raise ValueError(f"{file.url} has text that is not UTF-8. Save it in that.") from None


def layers_of(file: File) -> list[str]:
    with _opened(file) as (pyogrio, place):
        layers = pyogrio.list_layers(place)
    return [name for name, shapes in layers if shapes] or [name for name, _ in layers]


def layer_info(file: File, group: str | None, declared: str | None = None) -> dict[str, Any]:
    layer = chosen_part(file, "layer", layers_of(file), group)
    with _opened(file) as (pyogrio, place):
        info = pyogrio.read_info(place, layer=by_name(file, layer), force_feature_count=True)
    crs = stated_crs(lambda: info["crs"], file.url, declared)
    # A GeoPackage has entries that stand for no system.
    is_known = crs and not parse_crs(crs).name.lower().startswith("undefined")
    return {**info, "crs": crs if is_known else None}


def read_layer(file: File, layer: str, column: str | None) -> tuple[Any, Any]:
    """Return all of a layer's shapes as WKB, and the values of a ``column`` if one is named."""
    with _opened(file) as (pyogrio, place):
        columns = [] if column is None else [column]
        _, _, shapes, values = pyogrio.raw.read(place, layer=by_name(file, layer), columns=columns)
    return shapes, values[0] if columns else None


def by_name(file: File, layer: str) -> str | None:
    """Name no layer of a remote file that has one, since that may be called after a copy."""
    return layer if is_local(file.fs) or len(layers_of(file)) > 1 else None


def open_vectors(files: list[File], request: Request) -> Source:
    """Offer the fields, and the points as ``geometry``."""
    infos = for_each(files, layer_info, request.options.group, request.options.crs)
    crs, shapes = None, ("geometry", infos[0]["geometry_name"])
    if request.single_coord in shapes and infos[0]["geometry_type"]:
        request = request.with_geometry(request.single_coord)
        crs = common_crs({file.url: info["crs"] for file, info in zip(files, infos, strict=True)})
    mappings = [
        resolve_in(file, request, dict.fromkeys([request.geometry or "geometry", *info["fields"]]))
        for file, info in zip(files, infos, strict=True)
    ]
    names = columns_of(files, mappings, request)
    partitions = []
    for file, info, mapping in zip(files, infos, mappings, strict=True):
        if "geometry" in mapping.values() and request.geometry is None:
            raise ValueError(
                "The geometry can only be the coordinates, as in coords='geometry' (--coords "
                "geometry)."
            )
        # GeoJSON is parsed from its start for any slice, and a remote file is fetched whole.
        is_whole = "JSON" in info["driver"] or not is_local(file.fs)
        n_rows = info["features"]
        step = max(n_rows, 1) if is_whole else PARTITION_ROWS
        partitions += [
            task(
                _read,
                file,
                info["layer_name"],
                (at, min(step, n_rows - at)),
                mapping,
                names,
                request.geometry,
            )
            for at in range(0, max(n_rows, 1), step)
        ]
    n_rows = sum(info["features"] for info in infos)
    return Source(partitions, names, n_rows, crs=crs, geometry=request.geometry)


def _read(
    file: File, layer: str, span: tuple[int, int], mapping: dict, names: tuple, points: Hashable
) -> pd.DataFrame:
    with _opened(file) as (pyogrio, place):
        meta, ids, shapes, values = pyogrio.raw.read(
            place,
            layer=by_name(file, layer),
            columns=[own for name, own in mapping.items() if name != points],
            read_geometry=points is not None,
            skip_features=span[0],
            max_features=span[1] or None,
            return_fids=True,
            datetime_as_string=True,  # which keeps their time zones
        )
    if len(ids) != span[1]:
        raise ValueError(f"{file.url} has fewer features than its header says. Copy it again.")
    fields = {**dict(zip(meta["fields"], values, strict=True)), points: shapes}
    return pd.DataFrame(
        {name: fields[mapping[name]] if name in mapping else np.nan for name in names}
    )
