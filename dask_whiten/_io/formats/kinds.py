"""Tell what kind of data a path holds."""

import codecs
import posixpath
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from .. import archives
from ..options import ReadOptions
from ..paths import File, PathLike, full_url, is_sidecar, list_files, locate, type_of
from ..storage import folder_stamp


class Format(NamedTuple):
    title: str
    suffixes: tuple[str, ...]
    start: bytes = b"(?!)"  # a pattern for the first bytes


KINDS = {
    "parquet": Format("Parquet", (".parquet", ".parq", ".pq", ".geoparquet"), b"PAR1"),
    "feather": Format("Feather", (".feather", ".arrow", ".ipc"), b"ARROW1\0|FEA1"),
    "netcdf": Format(
        "NetCDF or HDF5", (".nc", ".nc4", ".h5", ".he5", ".hdf5"), b"\x89HDF|CDF[\x01\x02\x05]"
    ),
    "geotiff": Format("GeoTIFF", (".tif", ".tiff"), b"II[*+]\0|MM\0[*+]"),
    # GDAL is asked about binary files. These starts are those of its rasters that are text.
    "raster": Format(
        "raster",
        (".vrt", ".jp2"),
        rb"(?i)\s*((ncols|nrows)\s+\d+\s|north:\s*[-\d]|DSAA\r?\n|(<[?!].*)?<VRTDataset)",
    ),
    "las": Format("LAS", (".las", ".laz"), b"LASF"),
    # The eighth byte is the edition, which tells it from a header such as GRIB_ID.
    "grib": Format("GRIB", (".grib", ".grb", ".grib2", ".grb2"), b"GRIB...[\x01\x02]"),
    "hdf4": Format("HDF4", (".hdf", ".h4", ".hdf4", ".he4"), b"\x0e\x03\x13\x01"),
    "vector": Format(
        "vector",
        (".gpkg", ".shp", ".geojson", ".fgb"),
        rb"SQLite format 3|\0\0\x27\x0a|fgb\x03|"
        rb'(\xef\xbb\xbf)?\s*\{.*"(FeatureCollection|features)"',
    ),
    "excel": Format("Excel", (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), b"\xd0\xcf\x11\xe0"),
    "csv": Format("CSV", (".csv", ".tsv")),
}
COLUMNAR = ("parquet", "feather")
RASTERS = ("geotiff", "raster")
GRIDDED = ("netcdf", *RASTERS, "grib", "hdf4")
_CONTROL_BYTES = re.compile(rb"[\0-\x08\x0e-\x19]")
_BYTE_ORDER_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_HEAD_BYTES = 512


class Found(NamedTuple):
    """What some paths hold. A Zarr store counts as one file."""

    kind: str
    files: list[File]
    places: tuple[str, ...]

    def stamps(self) -> Any:
        if self.kind != "zarr" or self.files[0].is_packed:
            return [file.stamp() for file in self.files]
        return folder_stamp(self.files[0].fs, self.files[0].path)


def find(paths: Sequence[PathLike], options: ReadOptions) -> Found:
    """List files, folders, globs or URLs, and tell their kind."""
    fs, path = locate(paths[0], options.storage_options)
    markers = (f"{path}/{name}" for name in ("zarr.json", ".zgroup"))
    is_folder = path.endswith(".zarr") or type_of(fs, path) == "directory"  # the web has none
    if options.format == "zarr" or (is_folder and any(type_of(fs, m) for m in markers)):
        if len(paths) > 1:
            raise ValueError("Name one Zarr store, or combine several with xarray.")
        is_packed = path.lower().endswith(".zip")
        return Found("zarr", [File(fs, path, 0, is_packed=is_packed)], (full_url(fs, path),))
    files, places = list_files(paths, options.storage_options)
    files = _without_sidecars(files, options)
    return Found(*_told(files, options), places)


def _by_name(name: str) -> str | None:
    name = archives.unpacked_name(name).lower()
    return next((kind for kind, each in KINDS.items() if name.endswith(each.suffixes)), None)


def _without_sidecars(files: list[File], options: ReadOptions) -> list[File]:
    """Leave out the notes and indexes that lie beside data files."""
    kinds = {_by_name(file.name) for file in files} - {None}
    notes = () if "csv" in kinds else (".txt",)
    data = [
        file
        for file in files
        if not file.name.startswith("~$")  # Excel's mark that a workbook is open
        if _by_name(file.name) or not (is_sidecar(file.name) or file.name.lower().endswith(notes))
    ]
    if kinds or len(data) == len(files):
        return data
    # What is a note or a picture beside other data may be the data itself.
    data = data or [file for file in files if file.name.lower().endswith((".txt", ".png", ".jpg"))]
    is_raster = data and (options.format or _kind_of(data[0], options)[0]) in RASTERS
    return data if is_raster else files


def _told(files: list[File], options: ReadOptions) -> tuple[str, list[File]]:
    """Tell the kind from one file, and mark those that have to be unpacked."""
    named = {kind: file for file in files if (kind := _by_name(file.name))}
    # A VRT beside its sources would give each cell twice.
    by_virtual = {file.name.lower().endswith(".vrt"): file for file in files}
    mixed = max(list(named.values()), list(by_virtual.values()), key=len)
    if len(mixed) > 1 and not options.format:
        first, second, *_ = mixed
        pattern = "*" + posixpath.splitext(first.name)[1]
        raise ValueError(
            f"The input mixes kinds of file, such as {first.url} and {second.url}. "
            f"Choose one kind with a glob such as {pattern}."
        )
    sample = next(iter(named.values()), files[0])
    kind, is_packed = _kind_of(sample, options)

    # Those that are named as the sample is are packed as it is. Of others, the name must tell.
    alike = {_has_suffix(sample): is_packed}
    files = [replace(f, is_packed=alike.get(_has_suffix(f), _has_suffix(f))) for f in files]
    return options.format or kind, files


def _kind_of(file: File, options: ReadOptions) -> tuple[str, bool]:
    """Return a file's kind, and whether it is packed. Its content counts before its suffix.

    The libraries read a workbook and a zipped shapefile whole.
    """
    with file.open() as stream:
        start = stream.read(_HEAD_BYTES)
    if kind := _by_content(start):
        return kind, False
    names = archives.members(file) if start.startswith(archives.ZIP) else []
    if {"[Content_Types].xml", "mimetype"} & {*names}:
        return "excel", False
    if any(name.lower().endswith(".shp") for name in names):
        return "vector", False
    if any(name.endswith(("zarr.json", ".zgroup")) for name in names):
        return "zarr", True
    if _by_name(file.name) == "excel" and not _has_suffix(file):
        return "excel", False
    with archives.open_stream(file) as stream:
        inside = stream.read(_HEAD_BYTES)
    if inside[257:262] == b"ustar":
        raise ValueError(f"{file.url} is a tar archive. Unpack it, and name the files to read.")
    kind = _by_content(inside) or ("excel" if inside.startswith(archives.ZIP) else None)
    kind, is_packed = kind or _by_name(file.name), inside != start
    if not (kind or options.format or options.encoding) and _is_binary(inside):
        from .gdal import is_raster

        kind = "raster" if is_raster(replace(file, is_packed=is_packed)) else None
    return kind or "csv", is_packed


def _is_binary(start: bytes) -> bool:
    """Say whether bytes cannot start a text. A raster's corner often repeats one value."""
    is_constant = len(start) == _HEAD_BYTES and len(set(start)) <= 4 and b"\n" not in start
    has_controls = bool(_CONTROL_BYTES.search(start))
    return (is_constant or has_controls) and not start.startswith(_BYTE_ORDER_MARKS)


def _has_suffix(file: File) -> bool:
    return file.name.lower().endswith(archives.SUFFIXES)


def _by_content(start: bytes) -> str | None:
    return next((k for k, each in KINDS.items() if re.match(each.start, start, re.DOTALL)), None)
