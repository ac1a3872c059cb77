"""Scanning one input partition: float64 arrays of the kept rows, and a summary of what was seen."""

import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._base.checks import MAX_LEVELS, MAX_MAGNITUDE
from ..._compute.sphere import to_cartesian
from ..._io.degrees import MOST_LONGITUDE
from ..._io.roles.chart import Chart
from ..._io.roles.schema import Schema
from ..._io.rows import tally
from ..._io.rows.piles import ends_of
from .bundle import MemoryBundle
from .chunks import side_by_side

N_EXAMPLES = 3


def scan_partition(frame: pd.DataFrame, schema: Schema) -> MemoryBundle:
    """Convert a partition. ``meta['columns']`` has a report for each of `used_columns`."""
    n = len(frame)
    excluded = tally.excluded(frame)
    n_excluded = int(excluded.sum())
    data, reports, missing = {}, {}, excluded if n_excluded else None
    for name in used_columns(schema):
        report: dict[str, Any] = {"reasons": tally.reasons(frame, name)}
        given = frame[name].mask(excluded) if n_excluded else frame[name]
        data[name] = column = _convert(given, name, schema, report)
        gaps = _inspect(column, excluded, name, schema, report)
        if "ends" in report and (ends := tally.noted_ends(frame, name)):
            report["ends"] = ends
        if gaps is not None and name in dict(schema.fills):
            report["lacking"], _ = report.pop("missing"), report.pop("missing_rows")
        elif gaps is not None:
            missing = gaps if missing is None else missing | gaps
        reports[name] = report
    arrays: dict[str, np.ndarray] = {}
    if missing is not None:
        arrays["kept"] = kept = np.flatnonzero(~missing)
        data = {name: column[kept] for name, column in data.items()}
        for name, report in reports.items():
            if "levels" in report:
                there = ~np.isnan(data[name])
                used, data[name][there] = np.unique(data[name][there], return_inverse=True)
                report["levels"] = [report["levels"][int(code)] for code in used]
    for name, low, high, margin in schema.extents if schema.levels is not None else ():
        beyond = np.maximum(low - data[name], data[name] - high)
        reports[name]["far_out"] = int(np.count_nonzero(beyond > margin))
    n_kept = len(data[schema.coords[0]])

    place = [data[name] for name in schema.coords]
    if schema.longitude is not None and schema.meridian is not None:
        place[schema.longitude] = _wrapped(place[schema.longitude], schema.meridian)
    time = [] if schema.time is None else [data[schema.time]]
    if schema.sphere:
        coords = np.empty((n_kept, 3 + len(time)))
        to_cartesian(*(np.array(column) for column in place), coords)
        if time:
            coords[:, 3] = time[0]
        if schema.chart is not None:
            with np.errstate(invalid="ignore"):  # infinity has been reported as a fault
                coords = Chart(*schema.chart).flattened(coords)
    else:
        coords = side_by_side(place + time, n_kept)
    arrays["coords"] = coords
    arrays["values"] = side_by_side([data[name] for name in schema.value_columns], n_kept)
    if schema.weight is not None:
        arrays["weight"] = np.array(data[schema.weight])
    meta = {
        "n_rows": n,
        "n_kept": n_kept,
        "n_excluded": n_excluded,
        "columns": list(reports.values()),
    }
    if n_kept and not any("fault" in report for report in reports.values()):
        columns = coords.T if schema.sphere else place + time
        meta["box"] = [[float(f(column)) for column in columns] for f in (np.min, np.max)]
    return MemoryBundle(arrays, meta)


def used_columns(schema: Schema) -> list[Hashable]:
    time, weight = ([] if name is None else [name] for name in (schema.time, schema.weight))
    return list(dict.fromkeys((*schema.coords, *time, *schema.value_columns, *weight)))


def _wrapped(longitude: np.ndarray, meridian: float) -> np.ndarray:
    """Turn the longitudes that are over 180 degrees from the meridian. The rest keep their bits."""
    with np.errstate(invalid="ignore"):  # infinity has been reported as a fault
        return longitude - 360 * np.rint((longitude - meridian) / 360)


def _fault(report: dict[str, Any], kind: str, where: np.ndarray, values: Any) -> None:
    rows = np.flatnonzero(where)
    if len(rows) and "fault" not in report:
        examples = [[int(row), repr(_plain(values[row]))] for row in rows[:N_EXAMPLES]]
        report["fault"] = {"kind": kind, "count": len(rows), "examples": examples}


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _convert(column: pd.Series, name: Hashable, schema: Schema, report: dict) -> np.ndarray:
    """Return float64 values or category codes, with NaN for missing."""
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if types.is_object_dtype(column.dtype):
        column = column.infer_objects()
    targets = schema.targets if schema.classes is None else ()
    numeric_role = name in (*schema.coords, *targets, schema.time, schema.noise, schema.weight)
    if types.is_complex_dtype(column.dtype):
        _fault(report, "text", column.notna().to_numpy(), column.array)
        return np.zeros(len(column))
    if types.is_numeric_dtype(column.dtype) or types.is_bool_dtype(column.dtype):
        report["kind"] = "number"
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    if column.dtype.kind in "Mm":
        if name != schema.time:
            _fault(report, "date", column.notna().to_numpy(), column.array)
        report["kind"] = "date" if column.dtype.kind == "M" else "number"
        return _days(column)

    codes, found = pd.factorize(column)
    distinct = np.asarray(found, dtype=object)
    is_number = [isinstance(value, numbers.Number | np.bool_) for value in distinct]
    if numeric_role or (not declared and any(is_number)):
        parsed = np.array([_number(value) for value in distinct] + [0.0])
        _fault(report, "text", np.isnan(parsed)[codes], column.array)
        report["kind"] = "number"
        return np.where(codes < 0, np.nan, parsed[codes])
    report["kind"] = "class"
    if len(distinct) > MAX_LEVELS:
        report["n_levels"] = len(distinct)
        distinct, codes = distinct[:MAX_LEVELS], np.minimum(codes, MAX_LEVELS - 1)
    report["levels"] = [str(value) for value in distinct]
    if not declared:  # text that is nearly all numbers is a number column with a typing error
        is_text = np.array([np.isnan(_number(value)) for value in distinct] + [False])[codes]
        report["n_numeric"] = int(np.count_nonzero(~is_text & (codes >= 0)))
        stray: dict[str, Any] = {}
        _fault(stray, "text", is_text, column.array)
        report["stray"] = stray.get("fault")
    return np.where(codes < 0, np.nan, codes)


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan


def times_of(column: pd.Series) -> np.ndarray:
    """Return the numbers that a checked column of times has in a tile."""
    return _days(column) if column.dtype.kind in "Mm" else column.to_numpy(float, na_value=np.nan)


def _days(column: pd.Series) -> np.ndarray:
    """Days since 1970 in UTC, with the same bits whatever unit the column counts in."""
    if column.dtype.kind == "M":
        stamps = pd.DatetimeIndex(column)
        ticks = (stamps if stamps.tz is None else stamps.tz_convert(None)).to_numpy()
    else:
        ticks = pd.TimedeltaIndex(column).to_numpy()
    per_day = (
        np.timedelta64(1, "D").astype(f"m8[{np.datetime_data(ticks.dtype)[0]}]").view(np.int64)
    )
    whole, rest = np.divmod(ticks.view(np.int64), per_day)
    return np.where(np.isnat(ticks), np.nan, whole + rest / per_day)


def _inspect(
    column: np.ndarray, excluded: np.ndarray, name: Hashable, schema: Schema, report: dict
) -> np.ndarray | None:
    """Report a column's gaps, faults and extremes. Returns where it is missing, if anywhere."""
    gaps, present = None, column
    low = column.min(initial=np.inf)
    if np.isnan(low):
        gaps = np.isnan(column)
        rows = np.flatnonzero(gaps & ~excluded)
        report["missing"], report["missing_rows"] = len(rows), rows[:N_EXAMPLES].tolist()
        present = column[~gaps]
        low = present.min(initial=np.inf)
    if not len(present):
        report.pop("kind", None)  # an empty column says nothing about its type
    if report.get("kind") != "number":
        return gaps
    high = present.max()
    largest = max(-low, high)
    if largest == np.inf:
        _fault(report, "infinite", np.isinf(column), column)
    if largest > MAX_MAGNITUDE and name in (*schema.coords, schema.time):
        _fault(report, "huge", abs(column) > MAX_MAGNITUDE, column)
    if largest > 90 and schema.sphere and name == schema.coords[1]:
        _fault(report, "latitude" if largest <= 360 else "no latitude", abs(column) > 90, column)
    if low < 0 and name == schema.noise:
        _fault(report, "negative", column < 0, column)
    if low < 0 and name == schema.weight:
        _fault(report, "weight", column < 0, column)
    if schema.sphere and name in schema.coords:
        most = 90 if name == schema.coords[1] else MOST_LONGITUDE
        report["n_off_earth"] = int(np.count_nonzero(abs(present) > most)) if largest > most else 0
    report["extent"], report["n_values"] = [float(low), float(high)], len(present)
    if largest < np.inf:
        report["ends"] = ends_of(present, float(low), float(high))
    return gaps
