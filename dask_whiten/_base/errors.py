"""Wording shared by error messages and warnings."""

import contextlib
import difflib
import importlib
import inspect
import re
import sys
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, NamedTuple, Self

_PACKAGE = str(Path(__file__).parents[1])


def count(number: int, noun: str) -> str:
    """Return '1 row' or '2,000 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def in_bytes(number: float) -> str:
    """Return a size such as '950 MB' or '1.2 TB'."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if number < 999.5:
            return f"{number:.3g} {unit}"
        number /= 1000
    return f"{number:,.0f} PB"


def shortened(text: str, most: int = 200) -> str:
    """Quote a user's text, or only its start if it is long."""
    if len(text) <= most:
        return repr(text)
    return f"{text[:most]!r}... ({len(text):,} characters)"


def listed(names: Iterable[Hashable], most: int = 40) -> str:
    """Return "'a', 'b'", and count the rest of a long list."""
    names = list(names)
    rest = f", and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest


def _did_you_mean(name: Hashable, names: list[str]) -> str:
    folded = {known.casefold(): known for known in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.4)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def unknown_column(
    name: Hashable, available: Iterable[Hashable], table: str = "The input"
) -> ValueError:
    """Build the error for a column that a table lacks, with the nearest name."""
    names = [str(column) for column in available]
    hint = _did_you_mean(name, names)
    return ValueError(f"{table} has no column {name!r}.{hint} Its columns are: {listed(names)}.")


class UnknownOption(TypeError, ValueError):
    """A TypeError as for any wrong keyword, and a ValueError as for any bad input."""


def check_options(
    options: Iterable[str], caller: Callable, taken: Callable | Iterable[str]
) -> None:
    """Refuse what ``caller`` took as ``**options``, unless it is among the keywords ``taken``."""
    known = dict.fromkeys([*_keywords(caller), *(_keywords(taken) if callable(taken) else taken)])
    for name in options:
        if name not in known:
            raise UnknownOption(
                f"{caller.__name__} has no option {name!r}.{_did_you_mean(name, list(known))} "
                f"Its options are: {', '.join(known)}."
            )


def _keywords(function: Callable) -> list[str]:
    parameters = inspect.signature(function).parameters
    return [name for name, given in parameters.items() if given.kind is given.KEYWORD_ONLY]


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"{purpose} needs the package {module!r}. {_install(extra)}") from error


def _install(extra: str) -> str:
    """Name the extra's own packages. On an index, this project's name could be a stranger's."""
    from importlib import metadata

    try:
        requirements = metadata.requires("dask-whiten") or []
    except metadata.PackageNotFoundError:
        return f'In the folder of your clone of dask-whiten, run: pip install ".[{extra}]"'
    marker = re.compile(rf"\s*; *extra == .{extra}.$")
    packages = [f'"{marker.sub("", line)}"' for line in requirements if marker.search(line)]
    return f"Install it with: pip install {' '.join(packages)}"


class Caller(NamedTuple):
    """Hold the line from which this package was called."""

    filename: str
    lineno: int
    module: str

    @classmethod
    def find(cls) -> Self:
        frame, _ = _first_frame_outside()
        return cls(frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", ""))


_CALLER: ContextVar[Caller | None] = ContextVar("caller", default=None)


def _first_frame_outside() -> tuple[FrameType, int]:
    """Return the frame that called this package, and its `stacklevel` for the function above."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


@contextlib.contextmanager
def on_behalf_of(caller: Caller) -> Iterator[None]:
    """Point a task's warnings at the line that made its lazy result, and not at the scheduler."""
    token = _CALLER.set(caller)
    try:
        yield
    finally:
        _CALLER.reset(token)


def warn(message: str) -> None:
    """Issue a UserWarning that points at the caller's line, not at this package."""
    if (caller := _CALLER.get()) is None:
        warnings.warn(message, UserWarning, stacklevel=_first_frame_outside()[1])
    else:
        warnings.warn_explicit(message, UserWarning, *caller)


@contextlib.contextmanager
def ignoring(start: str, category: type[Warning] = Warning) -> Iterator[None]:
    """Hide the warnings that match a pattern, safely in any thread.

    `warnings.catch_warnings` puts back the whole list of filters, so two threads that overlap
    leave one's filters in force for good. This takes out only the entry that it put in.
    """
    filters: Any = warnings.filters
    entry = ("ignore", re.compile(start), category, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(entry)


@contextlib.contextmanager
def diverting(
    show: Callable[[str], Any], *, repeats: bool = False, only_ours: bool = False
) -> Iterator[None]:
    """Hand warnings to ``show``. Their display is the process's, so only the main thread may.

    ``only_ours`` drops those of the kinds that this package never gives.
    """

    def divert(message: Any, category: type, *_: Any, **__: Any) -> None:
        if category is UserWarning or not only_ours:
            show(str(message))

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with warnings.catch_warnings():
        warnings.showwarning = divert
        if repeats:
            warnings.simplefilter("always", UserWarning)
        yield


def consolidating() -> contextlib.AbstractContextManager[None]:
    """Silence Zarr's warning about consolidated metadata. xarray warns when there is none."""
    return ignoring("Consolidated metadata")
