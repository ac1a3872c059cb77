"""The layers of a covariate that changes with time, and finding the one that serves each row."""

import contextlib
import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.errors import require
from ..._base.records import record
from . import tally

#: Dates are counted in whole milliseconds since 1970, which hides the rounding of stored times.
DAY = 86_400_000.0
SHORTEST_MONTH = 28 * DAY
#: The calendar of NumPy's dates. Any other is one of cftime's.
REAL = "real"
#: The layer of a row that has none.
NO_LAYER = -1
#: How to make one layer of a cube serve all rows.
CHOOSE_A_LAYER = "'PATH:VARIABLE[0]' (a GeoTIFF's is band_1), or .isel on a DataArray"
_EPOCH = "milliseconds since 1970-01-01"


@record("layers")
@dataclasses.dataclass(frozen=True, eq=False)
class Layers:
    """Say which times each layer of a cube serves: its stamp, and from its start to before its end.

    The arrays are in the order of the stamps, and ``positions`` are the layers' places in the cube.
    With no ``calendar`` the times are plain numbers, which may have ``units``.
    """

    stamps: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    positions: np.ndarray
    calendar: str | None
    units: str | None
    summary: str  # for messages, such as "6 layers of a day each, 2021-01-01 to 2021-01-06"

    @property
    def reason(self) -> str:
        """Say why a row that has no layer is missing, as the tally notes it."""
        return f"{tally.NO_LAYER} its {self.summary}"

    def of_rows(self, times: pd.Series) -> np.ndarray:
        """Return the position of each row's layer, or `NO_LAYER`. See `check_clock` first."""
        if times.isna().all():
            return np.full(len(times), NO_LAYER)
        if times.dtype.kind != "M":
            numbers = pd.to_numeric(times, errors="coerce").to_numpy(float, na_value=np.nan)
            # The rows of a grid in a model's calendar count its days since 1970.
            return self._serving(np.rint(numbers * DAY) if self.calendar else numbers)
        counted = count_dates(times.to_numpy())
        if self.calendar == REAL:
            return self._serving(counted)
        counted, exists = _in_calendar(counted, str(self.calendar))
        return self._serving(counted, np.where(exists, 0, SHORTEST_MONTH))

    def _serving(self, times: np.ndarray, shortest: Any = 0) -> np.ndarray:
        """Of the layers that cover a time, and last ``shortest`` or more, take the nearest."""
        found = np.full(len(times), NO_LAYER)
        nearest = np.full(len(times), np.inf)
        following = np.searchsorted(self.stamps, times)
        # Two on each side are tried, because stated bounds need not surround their stamp.
        for shift in (-2, -1, 0, 1):
            k = np.clip(following + shift, 0, len(self.stamps) - 1)
            starts, ends, distance = self.starts[k], self.ends[k], abs(times - self.stamps[k])
            covers = ((starts <= times) & (times < ends)) | (distance == 0)
            is_better = covers & (ends - starts >= shortest) & (distance <= nearest)
            found[is_better] = self.positions[k[is_better]]
            nearest[is_better] = distance[is_better]
        return found


def count_dates(dates: np.ndarray) -> np.ndarray:
    """Return NumPy's or cftime's dates as milliseconds since 1970, with NaN for a missing one."""
    if dates.dtype.kind == "M":
        since = dates.astype("datetime64[us]") - np.datetime64(0, "us")
        return np.rint(since / np.timedelta64(1, "ms"))
    return np.rint(np.asarray(_cftime().date2num(dates, _EPOCH), np.float64))


def as_dates(counted: np.ndarray, calendar: str) -> np.ndarray:
    """Undo `count_dates`. The dates are objects that have a year, a month and a day."""
    whole = counted.astype(np.int64)
    if calendar == REAL:
        return whole.astype("datetime64[ms]").astype(object)
    return _cftime().num2date(whole, _EPOCH, calendar)


def count_day(year: int, month: int, day: int, calendar: str) -> float:
    """Count the start of a day as `count_dates` does. One that does not exist is a ValueError."""
    if calendar == REAL:
        date = np.datetime64(f"{year:04}-{month:02}-{day:02}")
    else:
        date = _cftime().datetime(year, month, day, calendar=calendar)
    return float(count_dates(np.array([date]))[0])


def _in_calendar(counted: np.ndarray, calendar: str) -> tuple[np.ndarray, np.ndarray]:
    """Move real dates to the same year, month and day of a model's calendar, if that exists.

    A day that it lacks, such as 29 February, moves to the start of its month.
    """
    midnights = counted // DAY * DAY
    codes, days = pd.factorize(midnights)
    moved, exists = np.full(len(days) + 1, np.nan), np.zeros(len(days) + 1, bool)
    for k, date in enumerate(as_dates(days, REAL)):
        moved[k] = count_day(date.year, date.month, 1, calendar)
        with contextlib.suppress(ValueError):
            moved[k] = count_day(date.year, date.month, date.day, calendar)
            exists[k] = True
    return moved[codes] + (counted - midnights), exists[codes]


def _cftime() -> Any:
    return require("cftime", "netcdf", "Reading a model calendar")


class Clock(NamedTuple):
    """Hold what the rows say of their times, where those are numbers."""

    units: str | None
    calendar: str | None  # of a model, whose days since 1970 they count


def check_clock(
    frame: pd.DataFrame,
    time: Hashable,
    cubes: Mapping[Hashable, Layers],
    clock: Clock,
    is_new: bool,
) -> pd.DataFrame:
    """Refuse rows whose times do not count what the times of a cube do."""
    if frame[time].isna().all():
        return frame
    are_dates = frame[time].dtype.kind == "M"
    for name, layers in cubes.items():
        if are_dates:
            agrees = layers.calendar is not None
        elif layers.calendar is None:
            units = {each.strip() for each in (clock.units, layers.units) if each}
            agrees = clock.calendar is None and len(units) <= 1
        else:
            # New rows may count a model's days without saying so, as those of a map do.
            is_implied = is_new and clock.calendar is None and layers.calendar != REAL
            agrees = clock.calendar == layers.calendar or is_implied
        if not agrees:
            own = "dates" if are_dates else _kind_of_times(clock.calendar, clock.units)
            other = _kind_of_times(layers.calendar, layers.units)
            raise ValueError(
                f"The time {time!r} holds {own}, and the covariate {name!r} has {other} for its "
                f"{layers.summary}. Convert one of the two, or choose one layer for all rows with "
                f"{CHOOSE_A_LAYER}."
            )
    return frame


def _kind_of_times(calendar: str | None, units: str | None) -> str:
    if calendar is None:
        return f"numbers in {units!r}" if units else "numbers"
    return "dates" if calendar == REAL else f"dates of the {calendar} calendar"


def refuse_other_times(
    frame: pd.DataFrame, time: Hashable, cubes: Mapping[Hashable, Layers]
) -> pd.DataFrame:
    """Refuse the rows that the only layer of a cube does not serve.

    That layer may be one day's weather, or a map of heights that happens to have a date.
    """
    for name, layers in cubes.items():
        lacking = tally.rows_with(frame, name, layers.reason) & ~tally.excluded(frame)
        if lacking.any():
            raise ValueError(
                f"The covariate {name!r} has only {layers.summary}, and is needed at "
                f"{frame[time][lacking].iloc[0]}. Give it a layer for each time. If that one holds "
                f"for all times, choose it with {CHOOSE_A_LAYER}."
            )
    return frame
