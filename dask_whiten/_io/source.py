"""What every reader is asked for, and what it hands back."""

import unicodedata
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from dask.delayed import Delayed, delayed

from dask_whiten._errors import count, unknown_column
from dask_whiten._io.options import ReadOptions

if TYPE_CHECKING:
    from dask_whiten._io.grid import Grid

#: The most rows that a reader puts in a partition, where the split is its choice.
PARTITION_ROWS = 500_000


def fold(name: Hashable) -> str:
    """Reduce a column name to what stays the same however it is typed."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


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

    @property
    def required(self) -> tuple[Hashable, ...]:
        time = () if self.time is None else (self.time,)
        return tuple(dict.fromkeys((*self.coords, *self.numbers, *self.others, *time)))

    def is_number(self, name: Hashable) -> bool:
        """Say whether a column's role allows only numbers."""
        if name in self.coords or name in self.numbers:
            return True
        return name in self.optional and name not in self.others and name != self.time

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


@dataclass(frozen=True)
class Source:
    """An opened input, whose partitions hold ``columns`` under the requested names."""

    partitions: list[Delayed]
    columns: tuple[Hashable, ...]
    n_rows: int | None
    token: Callable[[], object]
    lazy: bool = True
    crs: str | None = None
    grid: "Grid | None" = None


def task(function: Callable[..., Any], *bound: Any, **keywords: Any) -> Delayed:
    """Delay a call without hashing or searching its arguments, which may be large."""
    return delayed(partial(function, *bound, **keywords), pure=False)()
