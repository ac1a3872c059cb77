"""The folder in which a command keeps the work that ``--resume`` goes on from."""

import argparse
import contextlib
import hashlib
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from fsspec import AbstractFileSystem

from .._engine.graph.scratch import has_work, sweep
from .._io.paths import full_url, locate
from .._io.retry import may_pass
from .._io.storage import remove

if TYPE_CHECKING:
    from .._store.target import Target


class Work(NamedTuple):
    """Say where the work is kept, and whether an earlier run has begun it."""

    filesystem: AbstractFileSystem
    path: str
    is_resumed: bool


def add_arguments(parser: argparse.ArgumentParser, output: str) -> None:
    add = parser.add_argument
    add("--overwrite", action="store_true", help=f"replace {output}, or an unfinished run")
    add("--resume", action="store_true", help="go on from an interrupted run")


@contextlib.contextmanager
def kept_work(
    arguments: argparse.Namespace,
    target: "Target",
    is_precious: Callable[[Work], bool] = lambda _: False,
) -> Iterator[Work]:
    """Give a folder for the target's work. It stays only after a failure that can be resumed.

    A mistake would only happen again, so its work goes, unless that ``is_precious``.
    """
    filesystem, path = target.filesystem, target.scratch
    if arguments.scratch and not has_work(filesystem, path):
        filesystem, parent = locate(arguments.scratch, arguments.storage_options)
        path = f"{parent}/dask-whiten-{hashlib.sha256(target.url.encode()).hexdigest()[:16]}"
    started = has_work(filesystem, path)
    if started and not (arguments.resume or arguments.overwrite):
        raise ValueError(
            f"An interrupted run left work for {target.url}. Pass --resume to go on from it, "
            "or --overwrite to start afresh."
        )
    resuming = started and arguments.resume
    if arguments.resume and not (started or arguments.quiet):
        print(
            f"{full_url(filesystem, path)} has no earlier work, so this starts afresh.",
            file=sys.stderr,
        )
    work = Work(filesystem, path, resuming)
    if not resuming:
        target.check_held()
        remove(filesystem, path)
    try:
        yield work
    except BaseException as error:
        mistake = isinstance(error, ValueError | ImportError) and not is_precious(work)
        is_outage = may_pass(error)  # nothing can be asked or cleaned up
        if is_outage or resuming or (not mistake and has_work(filesystem, path)):
            if not is_outage:
                target.tidy(lambda: sweep(filesystem, path))
            if not mistake:
                error.add_note("Repeat the command with --resume to go on from here.")
            raise
        target.tidy(lambda: remove(filesystem, path))
        target.discard_drafts()
        raise
    target.tidy(lambda: remove(filesystem, path))
