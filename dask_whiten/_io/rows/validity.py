"""Which cells of a grid's variable are missing: fill values, masks and CF valid ranges."""

import re
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._base.errors import require
from ..decoding import FILLS, NETCDF_MARK
from ..degrees import words_of
from ..formats.frames import unmask
from ..meaning import Conversion, holds_classes, legend_of
from ..options import ONLY_HDF4, ReadOptions
from . import tally
from .gridded.dimensions import is_unnamed
from .selection import could_pass

_FLAG_WORDS = {"qc", "qa", "quality", "qual", "flag", "flags"}
_NO_DATA = re.compile(
    "no_?data|fill|missing|not_?(processed|available)|unclassified|unknown|undefined", re.I
)

#: In a variable's encoding: that NaN comes from its file's mask.
HAS_MASK = "has_mask"
_FLAGS = ("flag_values", "flag_meanings")
_RANGE = ("valid_range", "valid_min", "valid_max")
# What NetCDF returns for floats that were never written, in a variable with no fill value.
_UNWRITTEN = 9.969209968386869e36
# Stands for a cell outside its own file's range, in files that have been joined.
_INVALID = -_UNWRITTEN
# The same for whole numbers, by their type. Bytes have none (NetCDF's User Guide).
_UNWRITTEN_CODES = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}


def has_real_zeros(variable: xr.Variable, name: Hashable, options: ReadOptions) -> bool:
    """Say whether the cells that were decoded as missing are zeros. This is not for a target.

    In a quality flag, 0 says that all is well, yet some products declare it as their fill.
    Where ``where`` would let a 0 pass, and the file does not tell, only the caller can.
    """
    if not _has_zero_as_fill(variable.encoding) or 0 in options.sentinels(name):
        return False
    stated = None if options.as_numbers else _legend_has_zero(variable.attrs)
    if stated is not None:
        return stated
    if options.condition is None or not could_pass(options.condition, name, 0.0, options):
        return False
    if options.is_real(name) or _FLAG_WORDS & {*words_of(name)}:
        return True
    raise ValueError(
        f"{name!r} declares 0 as its fill value, and 0 could pass where= (--where). If 0 is a real "
        f"value, pass na_values={{{name!r}: []}} (--na-values=''). If it means missing, "
        f'add "and {name} != 0" to the condition.'
    )


def _has_zero_as_fill(encoding: Mapping[Any, Any]) -> bool:
    is_plain = (encoding.get("scale_factor", 1), encoding.get("add_offset", 0)) == (1, 0)
    fills = [fill for key in FILLS if (fill := encoding.get(key)) is not None]
    return is_plain and bool(fills) and not np.hstack(fills).any()


def _legend_has_zero(attrs: Mapping[Any, Any]) -> bool | None:
    """Say whether CF flags give 0 a meaning, or None if the variable has no such flags."""
    if "flag_masks" in attrs:
        return True
    meanings = legend_of(attrs)
    return 0 in meanings and not _NO_DATA.search(meanings[0]) if meanings else None


_UNWRITTEN_CODES |= {"i8": -9223372036854775806, "u8": 18446744073709551614}
_UNBOUNDED = (-np.inf, np.inf)
_BOUNDS = "dask_whiten_bounds"  # the attribute in which `marked` leaves a valid range
# Beyond a range that may be stale, more different values than these are no codes for "invalid",
# and more than this share of the cells are no stray measurements.
_MOST_CODES, _MOST_STRAYS = 10, 0.1


class Rule(NamedTuple):
    """``outside`` is the tally's reason for cells beyond ``limits``, and ``blank`` for NaN."""

    limits: tuple[float, float] | None = None
    outside: str = tally.INVALID
    blank: str | None = None
    unwritten: tuple[float, float] | None = None  # the span of the value in cells never written
    # The variable's name, if xarray has changed it and so its limits may no longer hold.
    changed: Hashable | None = None
    may_be_packed: bool = False  # whether those limits may count in steps that are now unknown
    has_real_zeros: bool = False  # whether NaN stands for a 0 that was declared as the fill value


def rule_of(
    variable: xr.Variable, name: Hashable, from_file: bool, options: ReadOptions, is_target: bool
) -> Rule:
    """Read a decoded variable's attributes. In a file, NaN can come only from the fill value."""
    encoding, stated = variable.encoding, _stated(variable)
    fill = encoding.get("_FillValue", encoding.get("missing_value"))
    blank = tally.FILL if from_file and fill is not None and np.all(fill == fill) else None
    blank = tally.MASKED if encoding.get(HAS_MASK) else blank
    zeros = not is_target and has_real_zeros(variable, name, options)
    unlimited = Rule(blank=blank, has_real_zeros=zeros)
    if stated is None:
        return unlimited
    limits = _unpacked(stated, {"dtype": variable.dtype, **encoding})
    outside = tally.INVALID + (
        "" if limits == _UNBOUNDED else " of {:.6g} to {:.6g}".format(*limits)
    )
    limited = unlimited._replace(limits=limits, outside=outside)
    is_as_released = options.packing == ONLY_HDF4
    if "dtype" in encoding:
        return limited._replace(unwritten=_unwritten(variable, is_as_released))
    # Arithmetic and where drop the encoding, and keep attributes that may no longer hold.
    if options.is_real(name) or is_as_released or limits == _UNBOUNDED or _spans_its_type(stated):
        return unlimited
    is_short = any(isinstance(limit, np.integer) and limit.itemsize < 8 for limit in stated)
    return limited._replace(changed=name, may_be_packed=is_short and variable.dtype.kind == "f")


def bounds_of(variable: xr.Variable, rule: Rule) -> tuple[float, float]:
    """Return the lowest and the highest valid value, without the slack of `Rule.limits`."""
    if rule.limits is None or rule.may_be_packed or _BOUNDS in variable.attrs:
        return tuple(variable.attrs.get(_BOUNDS, _UNBOUNDED))
    return _unpacked(_stated(variable), {"dtype": variable.dtype, **variable.encoding}, slack=0)


def _spans_its_type(stated: Any) -> bool:
    """Say whether packed limits leave out no more than a fill value, so that all else is valid."""
    for limit, end in zip(stated, ("min", "max"), strict=True):
        is_end = (
            isinstance(limit, np.integer) and abs(getattr(np.iinfo(limit), end) - int(limit)) < 3
        )
        if not (is_end or limit is None):
            return False
    return True


def _unwritten(variable: xr.Variable, only_floats: bool) -> tuple[float, float] | None:
    """Return the span of the value that NetCDF, unlike plain HDF5, puts in unwritten cells."""
    encoding = variable.encoding
    stored = np.dtype(encoding["dtype"])
    if NETCDF_MARK not in encoding or encoding.get("_FillValue") is not None:
        return None
    if stored.kind == "f":  # which may have been scaled, and so rounded
        return _unpacked((0.9999 * _UNWRITTEN, 1.0001 * _UNWRITTEN), encoding)
    if only_floats or "flag_masks" in variable.attrs or any(map(is_unnamed, variable.dims)):
        return None
    code = _UNWRITTEN_CODES.get(stored.str[1:])
    return None if code is None else _unpacked((code, code), encoding)


def _stated(variable: xr.Variable) -> Any:
    attrs = variable.attrs
    stated = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    usable = np.shape(stated) == (2,) and not any(isinstance(limit, str) for limit in stated)
    return stated if usable and variable.dtype.kind in "fiu" else None


def _unpacked(stated: Any, encoding: dict[Any, Any], slack: float = 0.5) -> tuple[float, float]:
    stored = np.dtype(encoding["dtype"])
    limits = np.array([np.nan if limit is None else limit for limit in stated], dtype=np.float64)
    limits = np.where(np.isnan(limits), _UNBOUNDED, limits)
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            limits = limits.astype(stored).astype(np.float64)
    elif str(encoding.get("_Unsigned")).lower() == "true":
        limits[np.isfinite(limits) & (limits < 0)] += 2.0 ** (8 * stored.itemsize)
    # Limits are in stored units, unless they are floats for values that are stored as integers.
    is_float = any(isinstance(limit, float | np.floating) for limit in stated)
    if is_float and stored.kind != "f":
        limits += np.array([-slack, slack]) * abs(encoding.get("scale_factor", 0))
    else:
        packed = stored.kind != "f" or (not is_float and "scale_factor" in encoding)
        limits += [-slack, slack] if packed else [0, 0]
        limits = np.sort(limits * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0))
    return float(limits[0]), float(limits[1])


def cell_values(cells: Any, rule: Rule) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the values with NaN where they are missing, and the cells of each tallied reason.

    The dates of a model calendar become days since 1970.
    """
    values = unmask(cells)
    if values.dtype.kind == "O" and values.size and hasattr(values.flat[0], "calendar"):
        cftime = require("cftime", "netcdf", "Reading a model calendar")
        return np.asarray(cftime.date2num(values, "days since 1970-01-01"), dtype=np.float64), {}
    values = _with_zeros(values, rule)
    found = {}
    if np.ma.is_masked(cells):
        found[tally.MASKED] = cells.mask
    elif rule.blank and values.dtype.kind == "f":
        found[rule.blank] = np.isnan(values)
    if rule.limits is None:
        return values, found
    unwritten = _is_unwritten(values, rule)
    outside = _is_outside(values, rule) & ~unwritten
    if rule.may_be_packed and (values % 1 > 0).any():
        _check_none_stands_out(values[~(np.isnan(values) | unwritten)], outside.any(), rule)
        outside[...] = False
    elif rule.changed is not None:
        _check_still_holds(values, outside, rule)
    found[tally.FILL] = unwritten | found.get(tally.FILL, False)
    found[rule.outside] = outside
    lost = outside | unwritten
    return np.where(lost, np.nan, values) if lost.any() else values, found


def _with_zeros(values: np.ndarray, rule: Rule) -> np.ndarray:
    return np.where(np.isnan(values), 0, values) if rule.has_real_zeros else values


def _is_unwritten(values: np.ndarray, rule: Rule) -> np.ndarray:
    if rule.unwritten is not None:
        return (values >= rule.unwritten[0]) & (values <= rule.unwritten[1])
    return values == np.float64(_UNWRITTEN)


def _is_outside(values: np.ndarray, rule: Rule) -> np.ndarray:
    low, high = rule.limits or _UNBOUNDED
    return (values < low) | (values > high) | (values == np.float64(_INVALID))


def _check_none_stands_out(present: np.ndarray, has_outside: bool, rule: Rule) -> None:
    """Refuse values that may be invalid, when the limits count in a packing that was forgotten.

    The limits still tell how many steps lie between the ends. Codes for "invalid" lie far out.
    """
    steps = np.diff(np.unique(present).astype(np.float64))
    low, high = rule.limits or _UNBOUNDED
    if not len(steps):
        return
    is_too_wide = has_outside and steps.sum() > 1.01 * (high - low) * steps.min()
    if is_too_wide or (len(steps) > 1 and steps.max() > steps.sum() / 2):
        raise _stale(
            rule, "may count in packed units, which xarray forgets in where and arithmetic"
        )


def _check_still_holds(values: np.ndarray, outside: np.ndarray, rule: Rule) -> None:
    """Refuse limits that the values of a changed variable do not bear out."""
    n_present = np.count_nonzero(~np.isnan(values))
    if outside.sum() > _MOST_STRAYS * n_present and len(set(values[outside])) > _MOST_CODES:
        raise _stale(rule, "leaves out much of it, as after a change of units")


def _stale(rule: Rule, problem: str) -> ValueError:
    return ValueError(
        f"The valid range of {rule.changed!r} {problem}. Pass the variable as it was opened, and "
        "choose its cells with where= (--where). If all its values are valid, delete its "
        f"valid_range, valid_min and valid_max attributes, or pass na_values={{{rule.changed!r}: "
        f"[]}} (--na-values='')."
    )


def marked(
    variable: xr.Variable, rule: Rule, convert: Conversion | None, sentinels: Sequence[Any]
) -> xr.Variable:
    """Settle a file's valid range and its unit lazily, since other files may have others."""
    if rule.limits is None:
        return variable
    kind = np.promote_types(variable.dtype, np.float32)
    cells = variable.data if variable.chunks else variable.to_base_variable().chunk("auto").data
    data = cells.astype(kind).map_blocks(partial(_mark, rule, convert, sentinels), dtype=kind)
    # Without its range and its packing, an amount with a few flags would look like classes.
    spent = _RANGE if holds_classes(variable) else (*_RANGE, *_FLAGS)
    attrs = {key: value for key, value in variable.attrs.items() if key not in spent}
    bounds = np.array(bounds_of(variable, rule))
    attrs[_BOUNDS] = (
        bounds if convert is None else bounds * convert.factor + convert.shift
    ).tolist()
    fill = None if rule.has_real_zeros else variable.encoding.get("_FillValue")
    encoding = {"dtype": kind, "_FillValue": fill}
    return xr.Variable(variable.dims, data, attrs, encoding)


def _mark(
    rule: Rule, convert: Conversion | None, sentinels: Sequence[Any], values: np.ndarray
) -> np.ndarray:
    values = _with_zeros(values, rule)
    marks = [_is_unwritten(values, rule), _is_outside(values, rule)]
    amounts = values if convert is None else convert(values, sentinels)
    return np.select(marks, [_UNWRITTEN, _INVALID], amounts).astype(values.dtype)
