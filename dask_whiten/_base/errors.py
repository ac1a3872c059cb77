"""Wording shared by error messages and warnings."""

import contextlib
import difflib
import importlib
import inspect
import warnings
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from types import ModuleType

_PACKAGE = str(Path(__file__).parents[1])


def count(number: int, noun: str) -> str:
    """Return '1 row' or '2,000 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def unknown_column(name: Hashable, available: Iterable[Hashable]) -> ValueError:
    """Build the error for a column that the input lacks, with the nearest name."""
    names = [str(column) for column in available]
    folded = {column.casefold(): column for column in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.4)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    return ValueError(f"The input has no column {name!r}.{hint} Its columns are: {listed}.")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the package {module!r}. "
            f'Install it with: pip install "dask-whiten[{extra}]"'
        ) from error


def warn(message: str) -> None:
    """Issue a UserWarning that points at the caller's line, not at this package."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, UserWarning, stacklevel=depth)


@contextlib.contextmanager
def consolidating() -> Iterator[None]:
    """Silence Zarr's warning about consolidated metadata. xarray warns when there is none."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        yield
