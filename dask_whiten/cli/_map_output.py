"""Writing a map, and a picture of it, for the commands that make one."""

import argparse
import contextlib
import dataclasses
import os
import posixpath
import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from .._base.errors import in_bytes
from .._engine.graph.scratch import resumable_folder
from .._engine.prediction_grid import LazyMap
from .._engine.tile.folder import Folder
from .._engine.tile.schema import Schema
from .._engine.units import distance_unit
from .._io.credentials import hidden
from .._io.options import split_variable
from .._io.paths import list_files
from .._io.storage import digest_of, files_under
from ._resuming import Work, kept_work

if TYPE_CHECKING:
    from .._io.grid import Grid
    from .._store.target import Target

#: The arguments that may differ when a map is resumed, since they change none of its values.
_FREE_TO_CHANGE = {
    *("input", "output", "overwrite", "resume", "preview", "allow_pickle", "storage_options"),
    *("scheduler", "workers", "memory_limit", "scratch", "quiet", "execute", "reword"),
}


def add_arguments(group: Any) -> None:
    add = group.add_argument
    add("--max-distance", type=float, help="from the data; km on the sphere, or the coords' units")
    add("--preview", nargs="?", const="", metavar="PNG", help="draw it too; default: beside it")


def split_suffix(path: str) -> tuple[str, str]:
    stem, suffix = posixpath.splitext(path.rstrip("/"))
    return stem, suffix.lower()


def reach(arguments: argparse.Namespace, schema: Schema) -> str:
    """The end of a sentence, which says how far from the data the map goes."""
    if arguments.max_distance is None:
        return ""
    return f", up to {arguments.max_distance:g} from the data, in {distance_unit(schema)}"


def cells(grid: "Grid") -> str:
    """Return words such as '1,200 by 800 cells'."""
    return " by ".join(f"{length:,}" for length in grid.shape) + " cells"


@dataclasses.dataclass(frozen=True)
class MapOutput:
    """Hold the right to write a map. ``identity`` is all that a resumed run must share."""

    arguments: argparse.Namespace
    target: "Target"
    preview: "Target | None"
    work: Work
    identity: dict[str, str]

    def blocks_folder(self) -> Folder:
        """Open the folder of the finished blocks, and refuse those of another map."""
        return resumable_folder(self.work.filesystem, self.work.path, self.identity, False)[0]

    def write(self, lazy: LazyMap, message: str) -> None:
        """Compute and write the map, and then say ``message``."""
        from .._io.output.preview import map_dims, picture
        from .._store.output import check_grid, check_space, write_columns

        arguments, work = self.arguments, self.work
        grid, columns, share = lazy
        check_grid(grid, arguments.output)
        drawn: list[bytes] = []
        running: dict[str, Any] = {"progress": not arguments.quiet}
        if self.preview is not None:
            map_dims(grid)
            running["look"] = lambda arrays: drawn.append(picture(grid, arrays))
        n_bytes = sum(array.nbytes for array in columns.values())
        what = f"A map of {cells(grid)}"
        remedy = "Make room, or make a smaller map: check the resolution's units, and the bounds."
        check_space(self.target, what, n_bytes, share, remedy, (work.filesystem, work.path))
        if not arguments.quiet:
            print(f"{what} holds {in_bytes(n_bytes)} before compression.", file=sys.stderr)
        folder = self.blocks_folder()
        staging = folder.filesystem, folder.path
        write_columns(self.target, arguments.output, columns, grid, staging=staging, **running)
        print(message)
        if self.preview is not None:
            with self.preview:
                self.preview.write_bytes(drawn[0])
            print(f"Drew them in {self.preview.url}")


@contextlib.contextmanager
def opened(
    arguments: argparse.Namespace, sources: Sequence[str], others: Sequence[str] = ()
) -> Iterator[MapOutput]:
    """Check both outputs before any work is done, and take the map's lock.

    The map is made from the paths ``sources``. It must overlap neither those nor ``others``.
    """
    from .._store.output import output_target

    options = arguments.storage_options
    places = (*list_files(sources, options)[1], *others)
    target = output_target(arguments.output, arguments.overwrite, options, places)
    target.check()
    preview = None if arguments.preview is None else _preview(arguments, places)
    identity = {
        name.replace("_", "-"): repr(_wherever(value))
        for name, value in vars(arguments).items()
        if name not in _FREE_TO_CHANGE
    }
    identity["input"] = digest_of(sources, options)
    with target, kept_work(arguments, target, _has_blocks) as work:
        output = MapOutput(arguments, target, preview, work, identity)
        if work.is_resumed:
            output.blocks_folder()  # which refuses before a model is fitted
        yield output


def _has_blocks(work: Work) -> bool:
    """Say whether a block is finished. A reader may take an outage for a fault of its file."""
    return any(name.endswith(".arrow") for name in files_under(work.filesystem, work.path))


def _wherever(value: Any) -> Any:
    """Spell a flag's value without credentials, and its paths as they are from any folder."""
    if isinstance(value, list | tuple):
        return list(map(_wherever, value))
    if not isinstance(value, str):
        return value
    path, variable = split_variable(value)
    is_path = os.path.splitext(path)[1] and os.path.exists(path)
    return (os.path.realpath(path), variable) if is_path else hidden(value)


def _preview(arguments: argparse.Namespace, places: Sequence[str]) -> "Target":
    from .._store.target import FILE, Target

    path = arguments.preview or f"{split_suffix(arguments.output)[0]}.png"
    if split_suffix(path)[1] != ".png":
        raise ValueError(f"--preview takes a path that ends in .png, not {hidden(path)}.")
    preview = Target(path, arguments.storage_options, arguments.overwrite, places, FILE)
    preview.check()
    return preview
