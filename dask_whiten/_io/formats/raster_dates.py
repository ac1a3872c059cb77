"""When the cells of a raster were observed, from its tags, its bands' descriptions or its name."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from ..._base.errors import count
from ..options import ReadOptions
from ..paths import File
from ..rows.dates import to_time
from ..source import Request, fold
from .date_names import NamedDate, dates_in, first_date_text, how_to_spell
from .geotiff import Tile, band_numbers

#: The name that asks for the rasters' dates, and the tag in which a written one has its own.
TIME = "time"
_ASKING_FOR_DATES = (TIME, "date")
# The tags that state an acquisition, by their letters and digits. The finest come first.
# TIFFTAG_DATETIME is not among them, since it is usually when the file was written.
_ACQUISITION_TAGS = (
    *(TIME, "acquisitiondatetime", "acquisitiontime", "sensingtime", "systemtimestart"),
    *("productstarttime", "timecoveragestart", "ncglobaltimecoveragestart"),
    *("acquisitiondate", "dateacquired", "sensingdate", "rangebeginningdate"),
)
_STARTS_WITH_A_DATE = re.compile(r"\s*(?:19|20)\d\d([-:/]?)\d\d\1\d\d(?!\d)")
# Four or eight digits are a year or a day.
_NUMBER = re.compile(r"(?!(\d{4}|\d{8})$)-?\d+(\.\d*)?(e[-+]?\d+)?")


def time_name(request: Request) -> Hashable | None:
    """Return the name under which a request may be asking for the rasters' dates."""
    if request.time is None and TIME in request.required:  # as ``where`` may test it
        return TIME
    return request.time


def asks_for_dates(name: Hashable | None) -> bool:
    """Say whether a name that is neither a band nor a tag stands for the rasters' dates."""
    return fold(name) in _ASKING_FOR_DATES


def seem_dated(tiles: Sequence[Tile], options: ReadOptions) -> bool:
    """Say whether the rasters have dates, and several, even if those need an option to be read."""
    found = [
        tile.attrs.get(TIME)
        or _tagged(tile)
        or (is_stack(tile, options) and tile.bands[0][0])
        or first_date_text(name, options)
        for tile, name in zip(tiles, _names(tiles, options), strict=True)
    ]
    return all(found) and len(set(found)) > 1


def common_date(tiles: Sequence[Tile], options: ReadOptions) -> np.datetime64 | None:
    """Return the time of the first tile, if all are clearly of its day.

    A year alone is no date here, since it names the edition of a map, as in cover_2021.tif.
    """
    try:
        times = _of_files(tiles, options)
        if not all(map(_tagged, tiles)):
            named = dates_in(_names(tiles, options), options)
            if any(date and date.period == "year" for date in named):
                return None
    except ValueError:
        return None
    return _exact(times[0]) if len({time.date() for time in times}) == 1 else None


def dated(tiles: Sequence[Tile], name: Hashable, options: ReadOptions) -> list[Tile] | None:
    """Give each tile's file its ``times``. Return None if ``name`` does not stand for those."""
    if any(fold(band) == fold(name) for tile in tiles for band in band_numbers(tile)):
        return None
    times: list[tuple[Any, ...]]
    if all(tile.attrs.get(str(name), "").strip() for tile in tiles):
        times = [(time,) for time in _of_one_tag(tiles, str(name), options)]
    elif not asks_for_dates(name):
        return None
    elif all(is_stack(tile, options) for tile in tiles):
        times = _of_bands(tiles, options)
    else:
        times = [(_exact(time),) for time in _of_files(tiles, options)]
    return [
        tile._replace(file=replace(tile.file, times=own))
        for tile, own in zip(tiles, times, strict=True)
    ]


def _exact(time: datetime) -> np.datetime64:
    return np.datetime64(time, "us")


def _of_one_tag(tiles: Sequence[Tile], tag: str, options: ReadOptions) -> np.ndarray:
    """Read the tag that the caller has named, as numbers or as dates."""
    text = pd.Series([tile.attrs[tag].strip() for tile in tiles], dtype=object)
    if options.date_format == "number":
        return text.to_numpy(np.float64)
    if options.date_format is None:
        if all(map(_NUMBER.fullmatch, text)):
            return text.to_numpy(np.float64)
        text = text.str.replace(r"^(\d{4}):(\d\d):", r"\1-\2-", regex=True)  # as TIFF spells it
    return to_time(text, tag, options).to_numpy()


def is_stack(tile: Tile, options: ReadOptions) -> bool:
    """Say whether each band is described by a date, and not all by the same."""
    found = {first_date_text(description or "", options) for description, _, _ in tile.bands}
    return len(found) > 1 and None not in found


def _of_bands(tiles: Sequence[Tile], options: ReadOptions) -> list[tuple[Any, ...]]:
    descriptions = [str(description) for tile in tiles for description, _, _ in tile.bands]
    times = (_exact(date.start) for date in dates_in(descriptions, options) if date)
    return [tuple(next(times) for _ in tile.bands) for tile in tiles]


def _of_files(tiles: Sequence[Tile], options: ReadOptions) -> list[datetime]:
    """Take the tags if all files have one, as those are finer. A name must not contradict them."""
    tags = [None if options.date_format else _tagged(tile) for tile in tiles]
    try:
        named = dates_in(_names(tiles, options), options)
    except ValueError:
        if not all(tags):
            raise
        named = [None] * len(tiles)
    times, undated = [], []
    for tile, tag, date in zip(tiles, tags, named, strict=True):
        if tag and date:
            _check_agree(tile.file, *tag, date)
        if tag and (date is None or all(tags)):
            times.append(tag[1])
        elif date:
            times.append(date.start)
        else:
            undated.append(tile)
    if undated:
        raise _no_date(undated, len(tiles))
    return times


def _names(tiles: Sequence[Tile], options: ReadOptions) -> list[str]:
    """Return the files' names. Those with no date get the folders below the input's root too."""
    return [
        file.name if first_date_text(file.name, options) else "/".join((*file.folders, file.name))
        for file in (tile.file for tile in tiles)
    ]


def _tagged(tile: Tile) -> tuple[str, datetime] | None:
    """Return the tag that states the acquisition, and its time in UTC."""
    tags = {**tile.imagery, **tile.attrs}
    keys = {re.sub("[^a-z0-9]", "", key.lower()): key for key in tags}
    for known in filter(keys.__contains__, _ACQUISITION_TAGS):
        text = re.split(r";| \+ ", tags[keys[known]])[0].strip()  # HLS lists its scenes' times
        if known == "systemtimestart" and text.isdigit():  # Earth Engine's
            time = pd.to_datetime(int(text), unit="ms", utc=True, errors="coerce")
        elif _STARTS_WITH_A_DATE.match(text):
            time = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        else:
            continue
        if not pd.isna(time):
            return keys[known], time.tz_localize(None).floor("us").to_pydatetime()
    return None


def _check_agree(file: File, tag: str, time: datetime, date: NamedDate) -> None:
    if not date.holds(time):
        raise ValueError(
            f"The name of {file.url} says {date.start:%Y-%m-%d}, and its tag {tag!r} says "
            f"{time:%Y-%m-%d}. To take the tag, pass time={tag!r} (--time {tag}). Or take the "
            f"names: {how_to_spell()}"
        )


def _no_date(undated: list[Tile], n_files: int) -> ValueError:
    first = undated[0]
    message = f"{first.file.url} has no date in its name, nor a tag that states its acquisition."
    if len(undated) > 1:
        message += f" The same holds for {count(len(undated) - 1, 'more file')}."
    if len(undated) < n_files:
        message += " Leave out with a glob what is not of the series."
    message += f" {how_to_spell()} Or put dates such as 2020-01-17 in the file names."
    for tag, text in first.attrs.items():
        if _STARTS_WITH_A_DATE.match(text):
            message += (
                f" Its tag {tag!r} may be when it was written. If {text[:30]!r} is when it was "
                f"observed, pass time={tag!r} (--time {tag})."
            )
            break
    return ValueError(message)
