"""An open store, and what to say when a read from it goes wrong."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from fsspec import AbstractFileSystem

from .._io.paths import full_url
from .contents import read_record


@dataclass(frozen=True)
class Handle:
    """Small enough to travel in every task. A store that is not yet complete has no ``id``."""

    filesystem: AbstractFileSystem
    path: str
    id: str | None

    @property
    def url(self) -> str:
        return full_url(self.filesystem, self.path)

    def check_current(self) -> None:
        if self.id and read_record(self.filesystem, self.path).get("id") != self.id:
            raise ValueError(
                f"The store {self.url} was replaced or removed after it was opened, or a worker "
                "cannot see it. Open it again."
            ) from None

    @contextlib.contextmanager
    def diagnosing(self, what: str) -> Iterator[None]:
        """Only the root tells a chunk that is damaged from one of another store."""
        try:
            yield
        except (FileNotFoundError, ValueError, RuntimeError) as error:
            self.check_current()
            raise ValueError(
                f"The store {self.url} is damaged: {what} cannot be read ({error}). Write it again."
            ) from None
