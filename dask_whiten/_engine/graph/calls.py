"""A light description of tasks, and the client's handles on their results."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..tile.bundle import Bundle, MemoryBundle
from ..tile.folder import Folder


class Call:
    """One task. Arguments that are calls or Delayed objects, also inside lists, come as results.

    An in-memory bundle becomes one node of the graph, however many calls take it.
    """

    def __init__(self, key: Any, function: Callable[..., Any], *arguments: Any) -> None:
        self.key, self.function, self.arguments = key, function, arguments


class Step(Call):
    """A call whose bundle is kept: as the file ``name`` in ``folder``, or else by Dask."""

    folder: Folder | None
    name: str
    compact: bool

    def __getstate__(self) -> dict[str, Any]:
        """A pickle may outlive a temporary folder."""
        is_temporary = self.folder is not None and self.folder.temporary
        return {**vars(self), "folder": None} if is_temporary else vars(self)


class Block(Step):
    """One of the ``n_blocks`` steps of a ``map_blocks``, on a block that has an ``index``."""

    n_blocks: int


class Kept(Bundle):
    """A handle on a step's bundle, in a cluster or in a temporary file. Tasks get the bundle.

    Neither place lasts, so the handle also has the ``step``, which has the handles that it read,
    and so on back to the input. A pickle holds only that, and whatever is gone is computed again.
    """

    def __init__(
        self, step: Call, held: Any, meta: dict[str, Any], names: tuple[str, ...], n_bytes: int = 0
    ) -> None:
        self.step, self.meta, self.names, self.n_bytes = step, meta, names, n_bytes
        self.held = held  # a future, a bundle, or None
        self.is_released = False

    def release(self) -> None:
        self.held, self.is_released = None, True

    @property
    def is_lost(self) -> bool:
        if self.held is None or isinstance(self.held, Bundle):
            return self.held is None
        return self.held.client.status != "running" or self.held.cancelled()

    def is_held_for(self, client: Any) -> bool:
        """Whether tasks that run on ``client``, or without one, can be given the bundle."""
        if self.is_lost or isinstance(self.held, Bundle):
            return not self.is_lost
        return client is not None and client.scheduler.address == self.held.client.scheduler.address

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self._fetched().read(name, start, stop)

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        return self._fetched().take(name, rows)

    def load(self, names: Iterable[str] | None = None) -> MemoryBundle:
        return self._fetched().load(names)

    def _fetched(self) -> Bundle:
        return self.held if isinstance(self.held, Bundle) else self.held.result()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "held": None}
