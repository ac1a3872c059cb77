"""The options that say how to read an input."""

import codecs
import numbers
import os
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from .credentials import StorageOptions
from .geometry import checked_crs
from .rows.where import Node, parse

FORMATS = (
    *("csv", "excel", "parquet", "feather", "las", "vector"),
    *("netcdf", "zarr", "geotiff", "raster", "grib", "hdf4"),
)

#: The keys of ``read_options``, each with its type and a line of help.
READ_OPTIONS: dict[str, tuple[type, str]] = {
    "format": (str, f"kind of file, when its name does not say: {', '.join(FORMATS)}"),
    "encoding": (str, "text encoding of a CSV file, such as cp1252"),
    "delimiter": (str, "character between CSV fields, or 'tab' or 'space'"),
    "decimal": (str, "decimal mark of numbers in text: '.' or ','"),
    "thousands": (str, "thousands separator of numbers in text: ',', '.', ' ' or \"'\""),
    "header_row": (int, "line of a CSV file or sheet that names the columns, from 1; 0 for none"),
    "data_row": (int, "first line of data in a CSV file or sheet, counting from 1"),
    "date_format": (str, "strptime format of the time column, or 'number'"),
    "dayfirst": (bool, "whether 01/02/2024 is 1 February (true) or 2 January (false)"),
    "group": (str, "group, layer or sheet to read; groups may be a pattern, such as 'BEAM*'"),
    "skip_broken": (bool, "choice to leave out the files that cannot be read, with a warning"),
    "pool": (bool, "choice to take dates, levels, bands or files at one place as replicates"),
    "packing": (
        str,
        "rule that unpacks values, where a file leaves it open: cf, hdf4, divide, none",
    ),
    "as_numbers": (bool, "choice to overlook what attributes say of units, classes and directions"),
}
#: The read options whose flags take no value.
SWITCHES = ("skip_broken", "pool", "as_numbers")
#: The ``packing`` of models that earlier releases fitted, which left all but HDF4's as it was.
ONLY_HDF4 = "only hdf4"
SKIPPING = " To leave out such files, pass read_options={'skip_broken': True} (--skip-broken)."

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_CHOICES = {"format": FORMATS, "decimal": (".", ","), "thousands": (",", ".", " ", "'")}
_CHOICES["packing"] = ("cf", "hdf4", "divide", "none")


def split_variable(given: str) -> tuple[str, str | None]:
    """Split a covariate such as ``climate.nc:rain`` into its path and its variable."""
    found = re.fullmatch(r"(.*?\.[A-Za-z]\w*/?):(?![\d/])([^:\[@]+(?:\[.*\])?)", given)
    found = found or re.fullmatch(r"(.*[^:/]{2}):([A-Za-z]\w*(?:\[.*\])?)", given)  # no suffix
    return (found[1], found[2]) if found else (given, None)


def is_path(covariate: Any) -> bool:
    """Tell a covariate's path from a number, and from a bare word that names no file."""
    if not isinstance(covariate, str):
        return False
    return bool(re.search(r"[/\\:*?\[]|\.\w", covariate)) or os.path.lexists(covariate)


def spell(key: str, value: object) -> str:
    """Show a read option as it is written in Python and on the command line."""
    flag = f"--{key.replace('_', '-')}"
    if key not in SWITCHES:
        flag += f" {str(value).lower() if isinstance(value, bool) else repr(value)}"
    return f"read_options={{{key!r}: {value!r}}} ({flag})"


@dataclass(frozen=True)
class ReadOptions:
    """How to read an input. ``None`` leaves a choice to what the file shows.

    ``na_values`` holds (column, value) pairs, where the column ``None`` stands for all.
    ``real`` lists the columns, or ``None`` for all, whose values the caller has said are real.
    ``crs`` is the WKT that the caller declared, and ``covariates`` are (name, raster) pairs.
    ``stacks`` are the rasters that came with no name, until `with_bands` lists them among those.
    """

    storage_options: Mapping[str, Any] | None = None
    na_values: tuple[tuple[Hashable, float | str], ...] = ()
    categorical: tuple[Hashable, ...] = ()
    condition: Node | None = None
    crs: str | None = None
    covariates: tuple[tuple[Hashable, Any], ...] = ()
    real: tuple[Hashable, ...] = ()
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_row: int | None = None
    data_row: int | None = None
    date_format: str | None = None
    dayfirst: bool | None = None
    group: str | None = None
    skip_broken: bool | None = None
    pool: bool | None = None
    packing: str | None = None
    as_numbers: bool | None = None
    stacks: tuple[Any, ...] = ()

    @classmethod
    def from_user(
        cls,
        storage_options: Mapping[str, Any] | None = None,
        na_values: Any = None,
        categorical: Any = (),
        read_options: Mapping[str, Any] | None = None,
        where: str | None = None,
        crs: Any = None,
        covariates: Any = None,
    ) -> "ReadOptions":
        """Check the caller's arguments. ``na_values`` is a value, a list, or a dict by column."""
        for name, given in (("storage_options", storage_options), ("read_options", read_options)):
            if given is not None and not isinstance(given, Mapping):
                raise ValueError(f"{name} must be a dict, not {type(given).__name__}.")
        settings = {
            key: _checked(key, value)
            for key, value in (read_options or {}).items()
            if value is not None
        }
        if "decimal" in settings and settings["decimal"] == settings.get("thousands"):
            raise ValueError("The read options 'decimal' and 'thousands' must differ.")
        by_column = na_values if isinstance(na_values, Mapping) else {None: na_values}
        sentinels = tuple(
            (column, _sentinel(value))
            for column, values in by_column.items()
            for value in _listed(values)
        )
        real = tuple(
            column
            for column, values in by_column.items()
            if values is not None and not _listed(values)
        )
        storage = StorageOptions(storage_options) if storage_options else None
        rasters, settings["stacks"] = split_covariates(covariates)
        condition = None if where is None else parse(where)
        crs = None if crs is None else checked_crs(crs)
        categorical = _listed(categorical)
        return cls(storage, sentinels, categorical, condition, crs, rasters, real, **settings)

    @property
    def decimal_mark(self) -> str | None:
        """The one that the caller named, or that the thousands separator leaves."""
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")

    def is_real(self, column: Hashable) -> bool:
        """Say whether the caller has vouched for all of a column's values."""
        return None in self.real or column in self.real

    def sentinels(self, column: Hashable) -> tuple[float | str, ...]:
        """Return the values that mean 'missing' in a column."""
        return tuple(value for name, value in self.na_values if name is None or name == column)

    def __repr__(self) -> str:
        # Storage options hold credentials, and do not change what is read.
        shown = {key: value for key, value in vars(self).items() if value not in (None, ())}
        shown.pop("storage_options", None)
        return f"ReadOptions({', '.join(f'{key}={value!r}' for key, value in shown.items())})"


def split_covariates(covariates: Any) -> tuple[tuple[tuple[Hashable, Any], ...], tuple[Any, ...]]:
    """Return the (name, raster) pairs of a dict, and the rasters with no name. A list has both."""
    named: dict[Hashable, Any] = {}
    stacks = []
    for given in covariates if isinstance(covariates, list | tuple) else [covariates]:
        is_xarray = hasattr(given, "coords") and hasattr(given, "dims")
        if isinstance(given, str | os.PathLike) or is_xarray:
            stacks.append(_plain_path(given))
        elif isinstance(given, Mapping):
            if twice := [name for name in given if name in named]:
                raise ValueError(f"Two covariates are called {twice[0]!r}. Rename one.")
            named |= {name: _plain_path(raster) for name, raster in given.items()}
        elif given is not None:
            raise ValueError(
                "covariates must be a dict, a path, a Dataset or a list of those, not "
                f"{type(given).__name__}."
            )
    return tuple(named.items()), tuple(stacks)


def _plain_path(given: Any) -> Any:
    return os.fspath(given) if isinstance(given, os.PathLike) else given


def _listed(values: Any) -> tuple[Any, ...]:
    if values is None:
        return ()
    many = isinstance(values, Iterable) and not isinstance(values, str | bytes)
    return tuple(values) if many else (values,)


def _sentinel(value: Any) -> float | str:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, numbers.Real):
        return float(value)
    raise ValueError(f"na_values takes numbers and text, not {value!r}.")


def _checked(key: str, value: Any) -> Any:
    if key not in READ_OPTIONS:
        raise ValueError(f"There is no read option {key!r}. Choose from {', '.join(READ_OPTIONS)}.")
    kind, meaning = READ_OPTIONS[key]
    if kind is bool and isinstance(value, str):
        value = {"true": True, "false": False}.get(value.lower(), value)
    valid = type(value) is kind and value in _CHOICES.get(key, (value,))
    if valid and kind is int:
        valid = value >= (0 if key == "header_row" else 1)
    if valid and key == "delimiter":
        value = _DELIMITER_NAMES.get(value, value)
        valid = len(value) == 1 and value.isascii() and value not in '"\r\n'
    if valid and key == "encoding":
        try:
            "".encode(value)
            value = codecs.lookup(value).name
        except LookupError:
            valid = False
    if not valid:
        raise ValueError(f"The read option {key!r} cannot be {value!r}. It is the {meaning}.")
    return value
