"""Tell what kind of data a path holds, and open it with the reader for that kind."""

import posixpath
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .options import ReadOptions
from .paths import File, PathLike, full_url, list_files, locate, type_of
from .source import Request, Source

_MAGIC = {
    "parquet": (b"PAR1",),
    "netcdf": (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    "geotiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "las": (b"LASF",),
}
_SUFFIXES = {
    "parquet": (".parquet", ".parq", ".pq", ".geoparquet"),
    "netcdf": (".nc", ".nc4"),
    "geotiff": (".tif", ".tiff"),
    "las": (".las", ".laz"),
    "csv": (".csv", ".tsv", ".csv.gz", ".tsv.gz"),
}
_SIDECARS = (".md", ".json", ".xml", ".yml", ".yaml", ".log", ".prj", ".lax", ".tfw", ".ovr")
_OTHER_TOOLS = {
    "geopandas.read_file": (".shp", ".gpkg", ".geojson", ".fgb", ".kml"),
    "pandas.read_excel": (".xlsx", ".xlsm", ".xls", ".ods"),
}
_UNREAD = {
    b"GRIB": "a GRIB file. Convert it to NetCDF, with ecCodes' grib_to_netcdf or xarray and cfgrib",
    b"\x0e\x03\x13\x01": "an HDF4 file. Convert it, with h4tonccf or GDAL's gdal_translate",
}
_TITLES = {"parquet": "Parquet", "netcdf": "NetCDF or HDF5", "geotiff": "GeoTIFF", "las": "LAS"}


def open_paths(paths: Sequence[PathLike], request: Request) -> Source:
    """Open files, folders, globs or URLs that together hold one table or grid."""
    options = request.options
    fs, path = locate(paths[0], options.storage_options)
    markers = (f"{path}/{name}" for name in ("zarr.json", ".zgroup"))
    if options.format == "zarr" or (
        type_of(fs, path) == "directory" and any(type_of(fs, m) for m in markers)
    ):
        from . import datasets

        if len(paths) > 1:
            raise ValueError("Name one Zarr store, or combine several with xarray.")
        source = datasets.open_dataset(
            datasets.open_zarr(fs, path, options), request, from_file=True
        )
        return replace(
            source, token=lambda: datasets.zarr_stamp(fs, path), paths=(full_url(fs, path),)
        )
    files, places = list_files(paths, options.storage_options)
    files = _without_sidecars(files)
    source = _open_files(options.format or _format(files), files, request)
    return replace(source, token=lambda: [file.stamp() for file in files], paths=places)


def open_grid(
    path: str, variable: Any, name: Any, storage_options: Any
) -> tuple[Any, Any, tuple[str, ...], Any]:
    from . import netcdf, rasters

    files, places = list_files([path], storage_options)
    if _format(files) == "geotiff":
        dataset = rasters.open_geotiff(files, Request((), (), (), None, (), (), ReadOptions()))
    else:
        dataset = netcdf.open_file(files[0], None)
    variable = variable or (name if name in dataset else next(iter(dataset.data_vars)))
    return dataset, variable, places, lambda: [file.stamp() for file in files]


def _open_files(kind: str, files: list[File], request: Request) -> Source:
    if kind == "csv":
        from .delimited.reader import open_csv

        return open_csv(files, request)
    if kind == "parquet":
        from .parquet import open_parquet

        return open_parquet(files, request)
    if kind == "las":
        from .point_clouds import open_las

        return open_las(files, request)
    if kind == "netcdf":
        from .netcdf import open_netcdf

        return open_netcdf(files, request)
    from . import datasets, rasters

    return datasets.open_dataset(rasters.open_geotiff(files, request), request, from_file=True)


def _by_name(file: File) -> str | None:
    return next((k for k, ends in _SUFFIXES.items() if file.name.lower().endswith(ends)), None)


def _without_sidecars(files: list[File]) -> list[File]:
    """Leave out the notes and indexes that lie beside data files."""
    kinds = set(map(_by_name, files)) - {None}
    if not kinds:
        return files
    ends = _SIDECARS if "csv" in kinds else (*_SIDECARS, ".txt")
    return [
        file
        for file in files
        if _by_name(file)
        or not (file.name.lower().endswith(ends) or file.name.lower().startswith("readme"))
    ]


def _format(files: list[File]) -> str:
    named = {kind: file for file in files if (kind := _by_name(file))}
    if len(named) > 1:
        first, second, *_ = named.values()
        pattern = "*" + posixpath.splitext(first.name)[1]
        raise ValueError(
            f"The input mixes kinds of file, such as {first.url} and {second.url}. "
            f"Choose one kind with a glob such as {pattern}."
        )
    file = next(iter(named.values()), files[0])
    for function, ends in _OTHER_TOOLS.items():
        if file.name.lower().endswith(ends):
            raise ValueError(
                f"{file.url} is in a format that is not read directly. Save it as CSV or Parquet, "
                f"or open it with {function} and pass the frame."
            )
    with file.open() as stream:
        start = stream.read(8)
    if kind := _by_content(start, file):
        return kind
    from .delimited.streams import open_stream

    with open_stream(file) as stream:
        inside = _by_content(stream.read(8), file)
    if inside:
        packing = "zip archive" if start.startswith(b"PK") else "compressed file"
        raise ValueError(
            f"{file.url} is a {packing} that holds a {_TITLES[inside]} file. Unpack it."
        )
    return _by_name(file) or "csv"


def _by_content(start: bytes, file: File) -> str | None:
    # A GRIB file's eighth byte is its edition, which tells it from a header such as GRIB_ID.
    if start[:4] in _UNREAD and (start[:4] != b"GRIB" or start[7:] in (b"\x01", b"\x02")):
        raise ValueError(f"{file.url} is not read directly: it is {_UNREAD[start[:4]]}.")
    return next((kind for kind, magic in _MAGIC.items() if start[:4] in magic), None)
