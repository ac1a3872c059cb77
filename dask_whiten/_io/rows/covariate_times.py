"""Reading the times of a cube's layers, and working out which times each layer serves."""

import datetime
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..decoding import decoded
from ..options import ReadOptions
from .covariate_layers import DAY, REAL, SHORTEST_MONTH, Layers, as_dates, count_dates, count_day
from .dates import to_time
from .gridded.dimensions import time_along

_JITTER = 0.05  # the share by which the steps of an even series may differ, as a satellite's do
_SINGLE_PRECISION = 2e-7
_MIDDLE_OF_YEAR = {(6, 30), (7, 1), (7, 2)}
_FORECAST_START = "forecast_reference_time"


class Times(NamedTuple):
    """Hold the times of some layers, counted as in `Layers`, and any (n, 2) ``bounds``."""

    stamps: np.ndarray
    calendar: str | None
    units: str | None = None
    zone: datetime.tzinfo | None = None
    bounds: np.ndarray | None = None
    has_lost_bounds: bool = False  # whether they name bounds that are not there


class Spans(NamedTuple):
    starts: np.ndarray
    ends: np.ndarray
    rule: str  # such as "of a day each"


def time_variable(dataset: xr.Dataset, dims: tuple, time: Hashable | None) -> Hashable | None:
    """Name the variable that has the time of each layer along ``dims``, which are one or none.

    ``time`` is the rows' column, whose name makes a time of any axis, such as "year".
    """
    along = [name for name, each in dataset.variables.items() if each.dims == dims]
    # A forecast is of its valid time, and not of the time at which it was made.
    for name in along:
        if name in dataset.coords and dataset[name].attrs.get("standard_name") == "time":
            return name
    found = time_along(dataset, dims)
    if found not in along:  # a dimension that only counts its steps
        found = None
    if not dims and found not in dataset.coords:
        found = None
    if found is None and time in along and time in dataset.coords:
        return time
    return found


def read_times(dataset: xr.Dataset, name: Hashable) -> Times:
    """Read a variable of times, and the bounds that it names."""
    variable = decoded(dataset.variables[name], name)
    is_forecast = variable.attrs.get("standard_name") == _FORECAST_START
    if is_forecast or (variable.dtype.kind == "m" and "valid_time" in dataset.variables):
        raise ValueError(
            f"Its {name!r} is a forecast's start or lead, and not the time that a layer is of. "
            "Give a DataArray that has its valid times along one dimension."
        )
    times = _counted(variable, name)
    stated = variable.attrs.get("bounds", variable.encoding.get("bounds"))
    if stated not in dataset.variables:
        return times._replace(has_lost_bounds=stated is not None)
    edges = _counted(decoded(dataset.variables[stated], stated), stated)
    shape = dataset.variables[stated].shape
    if edges.calendar != times.calendar or edges.stamps.size != 2 * times.stamps.size:
        raise ValueError(f"Its time bounds {stated!r} are not a start and an end for each time.")
    pairs = edges.stamps.reshape(shape)
    if variable.dims and dataset.variables[stated].dims[0] != variable.dims[0]:
        pairs = pairs.T
    bounds = np.sort(pairs.reshape(-1, 2), axis=1)
    # Instants are often given bounds of no length, which say no more than their stamps do.
    return times._replace(bounds=bounds) if (bounds[:, 0] < bounds[:, 1]).any() else times


def _counted(variable: xr.Variable, name: Hashable) -> Times:
    if (zone := getattr(variable.dtype, "tz", None)) is not None:
        in_utc = pd.DatetimeIndex(np.ravel(variable.to_numpy())).tz_localize(None)
        if variable.ndim == 1:
            in_utc = pd.DatetimeIndex(variable.to_index()).tz_convert(None)
        return Times(count_dates(in_utc.to_numpy()), REAL, zone=zone)
    values = np.ravel(variable.to_numpy())
    if hasattr(values[0], "calendar"):
        return Times(count_dates(values), values[0].calendar)
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="backslashreplace")
    if values.dtype.kind in "UT":
        values = values.astype(object)
    values = to_time(pd.Series(values), name, ReadOptions()).to_numpy()
    if values.dtype.kind == "M":
        return Times(count_dates(values), REAL)
    return Times(values.astype(np.float64), None, variable.attrs.get("units"))


def joined_times(parts: Sequence[Times]) -> Times:
    """Put the times of several files one after another."""
    first = parts[0]
    if len({(part.calendar, part.units, part.bounds is None) for part in parts}) > 1:
        raise ValueError("The times of its files differ in their calendar, units or bounds.")
    bounds = [part.bounds for part in parts if part.bounds is not None]
    return first._replace(
        stamps=np.concatenate([part.stamps for part in parts]),
        bounds=np.concatenate(bounds) if bounds else None,
    )


def layers_of(times: Times) -> Layers:
    """Give each layer the times that it serves. One whose time is missing serves none."""
    positions = np.argsort(times.stamps, kind="stable")[: np.isfinite(times.stamps).sum()]
    stamps = times.stamps[positions]
    if not len(stamps):
        raise ValueError("None of its layers has a time.")
    if len(twice := stamps[1:][np.diff(stamps) == 0]):
        raise ValueError(
            f"Several of its layers have the time {_shown(twice[0], times)}. Keep one for each "
            "time, or merge them."
        )
    if times.bounds is not None:
        spans = Spans(times.bounds[positions, 0], times.bounds[positions, 1], "with time bounds")
    elif times.calendar is None:
        spans = _own_numbers(stamps)
    else:
        spans = _even_steps(stamps) or _by_calendar(stamps, times)
    first, last = _shown(stamps[0], times), _shown(stamps[-1], times)
    summary = f"{len(stamps):,} layers {spans.rule}, {first} to {last}"
    if len(stamps) == 1:
        summary = f"one layer, of {first}"
    return Layers(stamps, spans.starts, spans.ends, positions, times.calendar, times.units, summary)


def _shown(stamp: float, times: Times) -> str:
    if times.calendar is None:
        return f"{stamp:.10g}"
    (date,) = as_dates(_on_the_clock(np.array([stamp]), times), times.calendar)
    return date.isoformat(" ", "seconds").removesuffix(" 00:00:00")


def _own_numbers(stamps: np.ndarray) -> Spans:
    """Let a number serve itself alone, in either precision: 2020.9 is not of the year 2021."""
    slack = np.where(stamps % 1 == 0, 0, _SINGLE_PRECISION * abs(stamps))
    slack = np.minimum(slack, np.diff(stamps).min(initial=np.inf) / 4)
    return Spans(stamps - slack, stamps + slack, "at exact times")


def _even_steps(stamps: np.ndarray) -> Spans | None:
    """Let the layers of an even series with several a day serve half a step on each side."""
    steps = np.sort(np.diff(stamps))
    if len(steps) == 0:
        return None
    usual = steps[len(steps) // 2]
    even = steps[abs(steps - usual) <= _JITTER * usual]
    if usual > (1 + _JITTER) * DAY / 2 or 2 * len(even) <= len(steps):
        return None
    reach = even.max() / 2
    return Spans(stamps - reach, stamps + reach, f"{usual / 60_000:.4g} minutes apart")


def _by_calendar(stamps: np.ndarray, times: Times) -> Spans:
    """Let each layer serve its year or month, if they are spaced so, and otherwise its day."""
    local, calendar = _on_the_clock(stamps, times), str(times.calendar)
    midnights = local // DAY * DAY
    spans = Spans(midnights, midnights + DAY, "of a day each")
    if len(stamps) > 1 and np.diff(midnights).min() >= SHORTEST_MONTH:
        longer = _periods(midnights, calendar, 12) or _periods(midnights, calendar, 1)
        if longer and times.has_lost_bounds and (longer.starts == local).all():
            raise ValueError(
                "Its times name bounds that it lacks, so each may be the start of its period or "
                "the end. Give the path or the Dataset, which has the bounds. If they are the "
                "starts, you can also delete the time's attribute 'bounds'."
            )
        spans = longer or spans
    return Spans(_in_utc(spans.starts, times), _in_utc(spans.ends, times), spans.rule)


def _periods(midnights: np.ndarray, calendar: str, n_months: int) -> Spans | None:
    """Return the days' months or years, if all are at the start, the middle or the end of theirs.

    Two of them must follow one another, since scenes may fall on such days by chance.
    """
    dates = as_dates(midnights, calendar)
    periods = np.array([(12 * date.year + date.month - 1) // n_months for date in dates])
    if np.diff(periods).min() != 1:
        return None

    def starts_of(numbers: np.ndarray) -> np.ndarray:
        months = (numbers * n_months).tolist()
        return np.array([count_day(month // 12, month % 12 + 1, 1, calendar) for month in months])

    starts, ends = starts_of(periods), starts_of(periods + 1)
    is_middle = _is_middle_of_month if n_months == 1 else _is_middle_of_year
    if (midnights == starts).all() or (midnights + DAY == ends).all() or all(map(is_middle, dates)):
        return Spans(starts, ends, "of a month each" if n_months == 1 else "of a year each")
    return None


def _is_middle_of_month(date: Any) -> bool:
    return date.day in (15, 16) or (date.month, date.day) == (2, 14)


def _is_middle_of_year(date: Any) -> bool:
    return (date.month, date.day) in _MIDDLE_OF_YEAR


def _on_the_clock(counted: np.ndarray, times: Times) -> np.ndarray:
    """Turn UTC into the time zone of the layers, whose days are that zone's."""
    return _shifted(counted, times, lambda dates: dates.tz_localize("UTC").tz_convert(times.zone))


def _in_utc(counted: np.ndarray, times: Times) -> np.ndarray:
    def convert(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
        is_summer = np.ones(len(dates), bool)  # a midnight that comes twice is the first
        return dates.tz_localize(times.zone, is_summer, "shift_forward").tz_convert("UTC")

    return _shifted(counted, times, convert)


def _shifted(counted: np.ndarray, times: Times, convert: Callable[[Any], Any]) -> np.ndarray:
    if times.zone is None:
        return counted
    dates = pd.DatetimeIndex(counted.astype(np.int64).astype("datetime64[ms]"))
    return count_dates(convert(dates).tz_localize(None).to_numpy())
