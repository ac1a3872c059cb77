"""How the task graphs and the halo grow with the number of tiles, from Parquet to Zarr.

python -m benchmarks.graph [TILES ...]

Tiles hold 500 rows, and the input has a partition for every two tiles, as at the default sizes.
The last graph, which solves and writes, is built and measured but not run.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import cloudpickle
import dask
from dask.callbacks import Callback

from .points import make_frame, whiten

TILE_SIZE = 500


class Measured(Exception):
    pass


class GraphMeter(Callback):
    def __init__(self) -> None:
        self.tasks = self.edges = self.bytes = 0

    def _start(self, graph: dict) -> None:
        self.tasks += len(graph)
        self.edges += sum(len(task.dependencies) for task in graph.values())
        self.bytes += len(cloudpickle.dumps(dict(graph)))
        if any(key[0].startswith("write-") for key in graph):
            raise Measured


def exchange_of(w: object) -> tuple[float, float]:
    """Halo rows for each own row, and the number of tiles that a tile asks."""
    links, n_tiles = w.graph._linked(), len(w.graph._linked().linked)
    halo = sum(linked.meta["offsets"][-1] for linked in links.linked)
    return halo / len(w.row), sum(len(s.meta["tiles"]) for s in links.searched) / n_tiles


def measure(n_tiles: int, folder: Path) -> None:
    frame, rows = make_frame(n_tiles * TILE_SIZE, 3), 2 * TILE_SIZE
    (folder / "in").mkdir()
    for k in range(0, len(frame), rows):
        frame[k : k + rows].to_parquet(folder / f"in/part.{k}.parquet")
    with dask.config.set(scheduler="synchronous"), GraphMeter() as meter:
        w = whiten(folder / "in", 3, tile_size=TILE_SIZE, scratch=folder)
        with contextlib.suppress(Measured):
            w.to_zarr(folder / "out.zarr")
    n = len(w.graph._linked().linked)
    share, asked = exchange_of(w)
    print(
        f"{n:>7,}{meter.tasks:>10,}{meter.tasks / n:>12.1f}{meter.edges / n:>12.1f}"
        f"{meter.bytes / n / 1e3:>10.1f}{share:>12.0%}{asked:>13.1f}",
        flush=True,
    )


if __name__ == "__main__":
    print("  tiles     tasks  tasks/tile  edges/tile   kB/tile  halo share  tiles asked")
    for count in map(int, sys.argv[1:] or (100, 1000, 10_000)):
        with tempfile.TemporaryDirectory() as temporary:
            measure(count, Path(temporary))
    share, asked = exchange_of(whiten(make_frame(2_250_000, 0), 0))
    print(f"9 tiles of 250,000 rows: halo share {share:.1%}, tiles asked {asked:.1f}")
