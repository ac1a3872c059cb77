"""What the adapter of every gridded format returns: a tree of groups with lazy variables."""

import fnmatch
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from xarray.backends import BackendArray
from xarray.core import indexing

from ..._base.errors import ignoring, listed
from ..decoding import decoded_group

# Without Dask chunks or a cache, each partition reads just its own cells.
LAZY: dict[str, Any] = {"chunks": None, "cache": False, "decode_timedelta": False}

Window = list[tuple[int, int]]


class Tree:
    """Hold a file's groups by path, with "" for the top. Open each when it is first needed."""

    def __init__(
        self, paths: Sequence[str], open_group: Callable[[str], xr.Dataset], loose: bool = True
    ) -> None:
        self.paths = list(paths)
        self.open_group = open_group
        self.loose = loose  # names match whatever their case
        self.opened: dict[str, xr.Dataset] = {}

    @classmethod
    def of(cls, groups: dict[str, xr.Dataset], loose: bool = True) -> Self:
        """Make a tree of groups that are already open."""
        groups = {"": xr.Dataset(), **groups}
        return cls(list(groups), groups.__getitem__, loose)

    def __getitem__(self, path: str) -> xr.Dataset:
        if path not in self.opened:
            self.opened[path] = self.open_group(path)
        return self.opened[path]

    @staticmethod
    def fits(path: str, pattern: str) -> bool:
        """Say whether a path matches a pattern, in which a wildcard stays within one level."""
        pattern = pattern.strip("/")
        return path.count("/") == pattern.count("/") and fnmatch.fnmatchcase(path, pattern)

    def under(self, base: str) -> list[str]:
        """List the path ``base`` and every path below it."""
        return [path for path in self.paths if not base or f"{path}/".startswith(f"{base}/")]

    def matching(self, pattern: str | None) -> list[str]:
        """Return the groups that the read option ``group`` names, without the empty ones."""
        pattern = (pattern or "").strip("/")
        if pattern in self.paths:
            return [pattern]
        found = [
            path
            for path in self.paths
            if path and self.fits(path, pattern)
            if any(self[inner].variables for inner in self.under(path))
        ]
        if not found:
            others = f"Its groups are: {listed(self.paths[1:])}." if self.paths[1:] else ""
            raise ValueError(f"The input has no group {pattern!r}. {others or 'It has none.'}")
        return found


def lazy_group(source: Any, **options: Any) -> xr.Dataset:
    """Open one group with xarray, lazily."""
    with ignoring("Duplicate dimension names"):
        return decoded_group(xr.open_dataset(source, decode_cf=False, **options, **LAZY))


def lazy_variable(
    dims: Sequence[str],
    shape: Sequence[int],
    dtype: DTypeLike,
    read: Callable[[Window], np.ndarray],
) -> xr.Variable:
    """Make a variable whose cells are read only when they are used.

    ``read`` gets a start and a stop for each dimension. That window is never empty.
    """
    return xr.Variable(dims, indexing.LazilyIndexedArray(_Windowed(shape, dtype, read)))


class _Windowed(BackendArray):
    """Let xarray index an array of which only whole windows can be read."""

    def __init__(
        self, shape: Sequence[int], dtype: DTypeLike, read: Callable[[Window], np.ndarray]
    ) -> None:
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)
        self.read = read

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._cells)

    def _cells(self, key: tuple[int | slice, ...]) -> np.ndarray:
        spans = [
            range(size)[part] if isinstance(part, slice) else range(part, part + 1)
            for part, size in zip(key, self.shape, strict=True)
        ]
        if all(spans):
            cells = self.read([(span[0], span[-1] + 1) for span in spans])
            cells = cells[tuple(slice(None, None, span.step) for span in spans)]
        else:
            cells = np.empty([len(span) for span in spans], self.dtype)
        return cells[tuple(slice(None) if isinstance(part, slice) else 0 for part in key)]
