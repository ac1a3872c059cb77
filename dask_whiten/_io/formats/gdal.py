"""Open a raster with GDAL, which may neither run code nor reach the network on a file's word."""

import io
import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any
from xml.etree import ElementTree

from ..._base.errors import ignoring, require
from ..archives import on_disk
from ..credentials import hidden
from ..paths import File, is_local

# These drivers read descriptions of services, or indexes that may point anywhere. XYZ reads tables.
_REFUSED_DRIVERS = {
    *("DAAS", "EEDAI", "HTTP", "NGW", "OGCAPI", "PLMOSAIC", "PostGISRaster", "WCS", "WMS", "WMTS"),
    *("DERIVED", "GDALG", "GTI", "KMLSUPEROVERLAY", "MAP", "MRF", "STACIT", "STACTA", "XYZ"),
}
_SETTINGS = {
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    # No URL has this name, and no request gets past a proxy of an unknown scheme.
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_HTTP_PROXY": "none://none",
    "GDAL_HTTPS_PROXY": "none://none",
    "AAIGRID_DATATYPE": "Float64",  # the default rounds the text to single precision
}
_NAMES_A_FILE = re.compile(r"(filename|dataset|path)(_\d+)?$", re.IGNORECASE)
_NO_PLAIN_PATH = re.compile(r"^[/\\](vsi|[/\\])|..:|<")


class _Opener:
    """Open a remote raster and its sidecars for GDAL, and keep the storage's errors for later.

    GDAL would take an outage for a damaged file, and an error in a read would abort the process.
    """

    def __init__(self, file: File) -> None:
        self.file = file
        self.failures: list[Exception] = []

    def open(self, path: str, mode: str = "rb") -> Any:
        if not path.startswith(
            posixpath.splitext(self.file.path)[0]
        ):  # rasterio tries a made-up name
            raise FileNotFoundError(path)
        try:
            stream = replace(self.file, path=path).open()
        except Exception as error:
            if path == self.file.path:  # a sidecar need not be there
                self.failures.append(error)
            raise
        return _QuietStream(stream, self.failures)

    def raise_failure(self) -> None:
        if self.failures:
            raise self.failures[0] from None


class _QuietStream(io.RawIOBase):
    """Let a stream end where a read fails, and add that error to ``failures``."""

    def __init__(self, stream: IO[bytes], failures: list[Exception]) -> None:
        self.stream, self.failures = stream, failures

    def read(self, size: int = -1) -> bytes:
        try:
            return b"" if self.failures else self.stream.read(size)
        except Exception as error:
            self.failures.append(error)
            return b""

    def seek(self, offset: int, whence: int = 0) -> int:
        return self.stream.seek(offset, whence)

    def close(self) -> None:
        self.stream.close()
        super().close()


@contextmanager
def open_raster(file: File) -> Iterator[Any]:
    """Open a file with its sidecars. Call `check_sources` before the first time."""
    rasterio = require("rasterio", "raster", f"Reading {file.url} as a raster")
    opener = _Opener(file)
    is_file = is_local(file.fs) or file.is_packed
    try:
        # Listing the folder, in search of sidecars, would take longer than reading a small tile.
        with (
            ignoring("", rasterio.errors.NotGeoreferencedWarning),
            rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN=is_file, **_SETTINGS) as env,
        ):
            drivers = [name for name in env.drivers() if name not in _REFUSED_DRIVERS]
            if is_file:
                with on_disk(file) as path, rasterio.DatasetReader(path, driver=drivers) as raster:
                    yield raster
            else:
                with rasterio.open(file.path, opener=opener.open) as raster:
                    if raster.driver not in drivers:
                        raise ValueError(f"{file.url} holds no cells of its own. Convert it.")
                    yield raster
    except rasterio.errors.RasterioIOError as error:
        opener.raise_failure()
        raise ValueError(
            f"{file.url} is not a complete GeoTIFF or other raster: {error.__cause__ or error}"
        ) from None
    opener.raise_failure()


def is_raster(file: File) -> bool:
    """Ask GDAL whether it can open a file."""
    check_sources(file)
    try:
        with open_raster(file) as raster:
            return bool(raster.count)
    except ValueError:
        return False


def check_sources(file: File, seen: tuple[str, ...] = ()) -> None:
    """Refuse a VRT unless all that it names, at any depth, is a raster on this file system."""
    if not (is_local(file.fs) or file.is_packed):
        with file.open() as stream:
            if b"<VRTDataset" in stream.read(1024):
                raise ValueError(f"{file.url} is a VRT at a URL. Copy it here, with its sources.")
        return
    with on_disk(file) as path:
        # GDAL opens a mask or an overview with any driver.
        sources = [path + suffix for suffix in (".msk", ".ovr") if os.path.isfile(path + suffix)]
        sources += _sources_of(path, file)
    for source in dict.fromkeys(map(os.path.abspath, sources)):
        if source in seen:
            raise ValueError(f"{source} is among its own sources. Build the VRT again.")
        inner = replace(file, path=source, is_packed=False)
        check_sources(inner, (*seen, source))
        with open_raster(inner):
            pass


def _sources_of(path: str, file: File) -> Iterator[str]:
    """Yield the rasters that a VRT names. Any other file names none."""
    with open(path, "rb") as stream:
        if b"<VRTDataset" not in stream.read(1024):
            return
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"{file.url} is not a complete VRT: {error}.") from None
    for element in root.iter():
        # GDAL takes a setting from an attribute, from a child, or from a child with a key.
        settings = list(element.attrib.items())
        for child in element:
            settings += [(key, child.text or "") for key in (child.tag, *child.attrib.values())]
        is_bare = (element.tag, element.get("subClass")) == ("VRTRasterBand", "VRTRawRasterBand")
        for name in (text.strip() for key, text in settings if _NAMES_A_FILE.search(key)):
            beside = os.path.join(os.path.dirname(os.path.realpath(path)), name)
            found = [place for place in (beside, name) if os.path.isfile(place)]
            if name and (_NO_PLAIN_PATH.search(name) or not found or not is_local(file.fs)):
                raise ValueError(
                    f"{file.url} names {hidden(name)!r}, which is no local file. A VRT is "
                    "followed only to local files: name its sources, or convert it to GeoTIFF."
                )
            if not is_bare:  # bare numbers are read as they are, by no driver
                yield from found
