"""A job: the names of its tasks, and where their results wait between stages."""

import copy
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from ..tile.bundle import Bundle, MemoryBundle
from ..tile.folder import Folder
from .allocator import reusing_memory
from .calls import Call
from .executor import counted_as_writer, drain, execute


class Job:
    """Results are kept in ``folder``, or in memory if it is None.

    With a folder, a step whose file exists is not run again. That one rule serves lost workers,
    resumed runs and repeated computes. It needs stage names that are unique within the job and the
    same in every run.
    """

    def __init__(self, folder: Folder | None, progress: bool | None, resume: bool = False) -> None:
        self.folder, self.progress = folder, progress
        self.token, self.prefix = uuid.uuid4().hex, ""
        self.finished = set(folder.names()) if folder and resume else set()

    def scope(self, name: str) -> "Job":
        """The same job, with its own set of stage names."""
        job = copy.copy(self)
        job.prefix, job.token = f"{self.prefix}{name}.", uuid.uuid4().hex
        return job

    def name(self, stage: str) -> str:
        return f"{stage}-{self.token}"

    def task(self, stage: str, index: int, function: Callable[..., Any], *arguments: Any) -> Call:
        """A call whose result is not kept."""
        return Call((self.name(stage), index), function, *arguments)

    def step(
        self, stage: str, index: int, function: Callable[..., MemoryBundle], *arguments: Any
    ) -> Call:
        """A call whose bundle is kept."""
        name = self.file_name(stage, index)
        if name in self.finished:
            arguments = ()
        return self.task(stage, index, keep, self.folder, name, function, *arguments)

    def file_name(self, stage: str, index: int) -> str:
        return f"{self.prefix}{stage}-{index}"

    def share(self, stage: str, index: int, items: Sequence[Any]) -> Call:
        """One node for a list that many tasks take, so that the graph holds it once."""
        return self.task(f"{stage}.shared", index, list, list(items))

    def run(self, label: str, steps: list[Call]) -> list[Bundle]:
        bundles = self._execute(label, steps, hold=self.folder is None)
        for bundle in bundles if self.folder else ():
            bundle.folder = self.folder  # a worker's copy would not keep a temporary folder alive
        return bundles

    def gather(self, label: str, calls: list[Call]) -> list[Any]:
        """Bring small results to the client."""
        return self._execute(label, calls, hold=False)

    def small(self, stage: str, function: Callable[..., MemoryBundle], *arguments: Any) -> Bundle:
        """Run one kept step, and bring its bundle to the client."""
        step = self.step(stage, 0, function, *arguments)
        return self.gather("", [self.task(f"{stage}.load", 0, Bundle.load, step)])[0]

    def release(self, *stages: str) -> None:
        """Free the files of stages whose every reader has finished, and of their sub-stages."""
        if self.folder is None:
            return
        starts = tuple(f"{self.prefix}{stage}{end}" for stage in stages for end in "-.")
        names = [name for name in self.folder.names() if name.startswith(starts)]
        batches = [tuple(names[k::8]) for k in range(min(8, len(names)))]
        stage = f"release.{stages[0]}"
        self.gather(
            "", [self.task(stage, k, _hollow, self.folder, b) for k, b in enumerate(batches)]
        )

    def _execute(self, label: str, calls: list[Call], hold: bool) -> list[Any]:
        try:
            return execute(label, calls, self.progress, hold) if calls else []
        except BaseException:
            if self.folder is not None:
                drain(self.folder.path)
            raise


def keep(
    folder: Folder | None, name: str, function: Callable[..., MemoryBundle], *arguments: Any
) -> Bundle:
    if folder is None:
        return function(*arguments)
    with counted_as_writer(folder.path), reusing_memory():
        return folder.open(name) or folder.write(name, function(*arguments))


def _hollow(folder: Folder, names: tuple[str, ...]) -> None:
    with counted_as_writer(folder.path):
        for name in names:
            folder.hollow(name)
