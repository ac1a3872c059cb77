"""What every reader is asked for, and what it hands back."""

import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
from dask.delayed import Delayed, delayed

from .._base.errors import count, listed, unknown_column
from .options import ReadOptions, spell
from .paths import File

if TYPE_CHECKING:
    from .grid import Grid

_MOST_FILES = 32  # in one task
#: How many rows are enough for a look at a table.
HEAD_ROWS = 100_000


def fold(name: Hashable) -> str:
    """Reduce a column name to what stays the same however it is typed."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def numbered(n_columns: int) -> tuple[str, ...]:
    """Name columns that have no header by their numbers, like those of an array."""
    return tuple(map(str, range(n_columns)))


@dataclass(frozen=True)
class Request:
    """The columns to read, by role. ``labels`` are the features to deliver as text."""

    coords: tuple[Hashable, ...]
    numbers: tuple[Hashable, ...]
    others: tuple[Hashable, ...]
    time: Hashable | None
    optional: tuple[Hashable, ...]
    labels: tuple[Hashable, ...]
    options: ReadOptions
    #: Columns to deliver as they are stored, in a text file as text, unless they must be numbers.
    verbatim: tuple[Hashable, ...] = ()
    #: A column of points that stands in for ``coords``.
    geometry: Hashable | None = None
    #: The unit in which each file is to give a column, as (column, unit).
    units: tuple[tuple[Hashable, str], ...] = ()
    #: The columns that ``where`` tests, and that have no other role.
    only_tested: tuple[Hashable, ...] = ()
    #: The columns whose choice of a level, as in ``t[time=0]``, holds for the others too.
    targets: tuple[Hashable, ...] = ()
    #: Whether distances are meant in the coordinates' own units, so that radians stay.
    is_planar: bool = False
    #: Whether a distance was given with no metric, so that its unit is open for radians.
    has_distance: bool = False
    #: Whether only the first rows are wanted, so that a large text file need not be read through.
    head_only: bool = False
    #: The ``optional`` columns that take the place of a covariate's raster, if they are there.
    stand_ins: tuple[Hashable, ...] = ()

    @property
    def required(self) -> tuple[Hashable, ...]:
        roles = (self.geometry, *self.coords, *self.numbers, *self.others, self.time)
        names = (*roles, *self.only_tested)
        return tuple(name for name in dict.fromkeys(names) if name is not None)

    @property
    def single_coord(self) -> Hashable | None:
        """The only coordinate column, which may turn out to be a geometry."""
        return self.coords[0] if len(self.coords) == 1 else None

    def with_geometry(self, name: Hashable) -> "Request":
        return replace(self, coords=(), geometry=name)

    def is_number(self, name: Hashable) -> bool:
        """Say whether a column's role allows only numbers."""
        if name in self.coords or name in self.numbers:
            return True
        return name in self.optional and name not in (*self.others, *self.labels, self.time)

    def resolve(self, available: Iterable[Hashable], *, loose: bool = False) -> dict[Any, Any]:
        """Map each requested name to the input's own. ``loose`` overlooks case and spaces."""
        names = list(available)
        found = {}
        for name in dict.fromkeys((*self.required, *self.optional, *self.options.categorical)):
            matches = [column for column in names if column == name]
            if not matches and loose:
                matches = [column for column in names if fold(column) == fold(name)]
            if len(matches) > 1:
                raise ValueError(
                    f"The input has {count(len(matches), 'column')} called {name!r}. "
                    "Rename or remove all but one."
                )
            if not matches and (name in self.required or name not in self.optional):
                raise unknown_column(name, names)
            if matches and (name in self.required or name in self.optional):
                found[name] = matches[0]
        return found


def resolve_in(file: File, request: Request, available: Iterable[Hashable]) -> dict[Any, Any]:
    """Resolve the request against one file's columns, and name that file in an error."""
    try:
        return request.resolve(available, loose=True)
    except ValueError as error:
        raise ValueError(blamed(file, error)) from None


def columns_of(
    files: list[File], held: Sequence[Collection[Hashable]], request: Request
) -> tuple[Hashable, ...]:
    """Name the columns that are ``held`` by any of the files. A stand-in must be in all or none."""
    names = tuple(dict.fromkeys(name for columns in held for name in columns))
    for name in request.stand_ins:
        lacking = [file for file, columns in zip(files, held, strict=True) if name not in columns]
        if name in names and lacking:
            raise ValueError(
                f"Column {name!r} stands in for the covariate, but is missing from "
                f"{count(len(lacking), 'file')}, such as {lacking[0].url}. Give it to all the "
                "files or to none, or predict them apart."
            )
    return names


def blamed(file: File, error: Exception) -> str:
    """Return the error's message, with the name of the file in it."""
    return str(error) if file.url in str(error) else f"{error} The file is {file.url}."


def chosen_part(file: File, noun: str, names: list[str], group: str | None) -> str:
    """Return the layer or sheet that the read option ``group`` names, or the only one."""
    found = [name for name in names if group is None or fold(name) == fold(group)]
    if len(found) == 1 or group in names:
        return group if group in names else found[0]
    if not names:
        raise ValueError(f"{file.url} is empty.")
    lack = f"no {noun} {group!r}" if group else count(len(names), noun)
    raise ValueError(
        f"{file.url} has {lack}. Choose one of {listed(names)}, as in {spell('group', names[0])}."
    )


class Repeat(NamedTuple):
    """Layers of an input that have the same coordinates and time."""

    what: str
    size: int
    time: Hashable | None  # the variable that holds the layers' times, if they are times
    dim: Hashable | None = None
    is_pinned: bool = False  # whether ``where`` lets only one of them pass


@dataclass(frozen=True)
class Source:
    """An opened input, whose partitions hold ``columns`` under the requested names.

    ``xy`` names the columns that are x and y in ``crs``, and ``geometry`` a column of points
    that is still to be split. ``token`` returns a value that changes with the input.
    ``degrees`` names the longitude and latitude of an input that says so only by their units.
    ``described`` has each variable's unit and names, and ``coded`` those whose numbers are classes.
    """

    partitions: list[Delayed]
    columns: tuple[Hashable, ...]
    n_rows: int | None
    token: Callable[[], object] = tuple
    crs: str | None = None
    xy: tuple[Hashable, Hashable] | None = None
    grid: "Grid | None" = None
    geometry: Hashable | None = None
    paths: tuple[str, ...] = ()
    degrees: tuple[Hashable, Hashable] | None = None
    repeats: tuple[Repeat, ...] = ()
    described: Mapping[Hashable, Mapping[str, Any]] = field(default_factory=dict)
    categorical: tuple[Hashable, ...] = ()  # the columns whose own type says so
    coded: tuple[Hashable, ...] = ()
    n_files: int = 0

    @property
    def units(self) -> dict[Hashable, str]:
        """The unit of each variable that states one."""
        return {name: str(own["units"]) for name, own in self.described.items() if "units" in own}


def task(function: Callable[..., Any], *bound: Any, **keywords: Any) -> Delayed:
    """Delay a call without hashing or searching its arguments, which may be large."""
    return delayed(partial(function, *bound, **keywords), pure=False)()


def batched(files: list[File], function: Callable[..., Any], *bound: Any) -> list[Delayed]:
    """Delay ``function(file, *bound)`` for each file, in tasks that each give a list."""
    step = min(-(-len(files) // 8), _MOST_FILES)
    return [task(_each, files[k : k + step], function, bound) for k in range(0, len(files), step)]


def for_each(files: list[File], function: Callable[..., Any], *bound: Any) -> list[Any]:
    """Call ``function(file, *bound)`` for each file, on the workers if there are several."""
    if len(files) == 1:
        return _each(files, function, bound)
    return [item for batch in dask.compute(*batched(files, function, *bound)) for item in batch]


def _each(files: list[File], function: Callable[..., Any], bound: tuple) -> list[Any]:
    return [function(file, *bound) for file in files]
