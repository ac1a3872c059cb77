"""The groups of new rows, by their labels or by the polygons that they are in, and their totals."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.delayed import delayed

from .._base.errors import unknown_column, warn
from .._engine.tile.bundle import Bundle, MemoryBundle, with_values
from .._io.rows import tally
from .._io.rows.clean import to_labels
from .._io.rows.shapes import Shapes
from .._io.rows.table import Table
from .._io.rows.zones import Piece, Zones
from .._model.predict.draws.joint import Joint
from .._model.predict.draws.results import totals
from .cell_areas import Places


class Groups(NamedTuple):
    """Name the groups, and say how a partition's rows are numbered. A row in none gets -1.

    A row's number is that of its group. With ``pieces``, it is that of its piece.
    """

    labels: pd.Index
    number: Callable[[pd.DataFrame], np.ndarray]
    pieces: list[Piece] | None = None

    def add_numbers(self, table: Table, column: str) -> None:
        """Give the table a column of the numbers, and have the scan pass over the other rows."""
        number = delayed([self.number], traverse=False)  # one copy of the polygons serves all tasks
        numbered = delayed(partial(_numbered, column), pure=False)
        table.partitions = [numbered(part, number) for part in table.partitions]

    def totals(self, joint: Joint) -> np.ndarray:
        """Return what `totals` does, for the groups. The margins have the rows' numbers."""
        if self.pieces is None:
            return totals(joint, len(self.labels))
        found = np.zeros((len(self.labels), 4))
        for k, layer in enumerate(_layers(self.pieces)):
            job = joint.job.scope(f"layer{k}")
            polygons, places = np.unique(layer, return_inverse=True)
            shared = job.share("places", 0, [places])
            tiles = enumerate(joint.margins)
            margins = job.run("", [job.step("groups", t, _regrouped, x, shared) for t, x in tiles])
            sums = totals(joint._replace(job=job, margins=margins), len(polygons))
            found[polygons[polygons >= 0]] = sums[polygons >= 0]
            job.release("groups")
        return found


def _numbered(column: str, frame: pd.DataFrame, number: list[Callable]) -> pd.DataFrame:
    numbers = number[0](frame)
    frame = frame.copy(deep=False)
    frame[column] = np.where(numbers < 0, np.nan, numbers)
    frame[tally.EXCLUDED] = tally.excluded(frame) | (numbers < 0)
    return frame


def by_label(table: Table, name: Hashable | None) -> Groups:
    """Group by a column, under the names that `label` gives its values. None makes one group."""
    if name is None:
        return Groups(pd.Index(["all"]), _all_in_one)
    if name not in table.columns:  # the model's own name, for what X lacks or calls otherwise
        raise unknown_column(name, table.columns)
    found = dask.compute(*map(delayed(partial(_labels, name)), table.partitions))
    labels = pd.Index(sorted(set().union(*found)), dtype=object, name=name)
    if not len(labels):
        raise ValueError(
            "No row is in a group. Check that the column has values, or that the raster of zones "
            "covers the rows and both state their reference system."
        )
    return Groups(labels, partial(_places_among, labels, name))


def _all_in_one(frame: pd.DataFrame) -> np.ndarray:
    return np.zeros(len(frame), int)


def _labels(name: Hashable, frame: pd.DataFrame) -> list[str]:
    return list(to_labels(frame[name][~tally.excluded(frame)]).cat.categories)


def _places_among(labels: pd.Index, name: Hashable, frame: pd.DataFrame) -> np.ndarray:
    groups = to_labels(frame[name]).cat
    return np.append(labels.get_indexer(groups.categories), -1)[groups.codes]


def by_polygon(table: Table, places: Places | None, shapes: Shapes) -> Groups:
    """Group by polygons. A first pass finds the pieces into which those cut the rows."""
    if places is None:
        raise ValueError("Polygons in by= (--by) need a model of two coords, x and y.")
    locate = partial(_pieces_of, Zones.of(shapes, places.given_crs), places)
    shared = delayed([locate], traverse=False)
    find = delayed(_distinct_pieces, pure=False)
    found = dask.compute(*(find(part, shared) for part in table.partitions))
    pieces = sorted(set().union(*found))
    if not pieces:
        warn(
            "No row is in any polygon of by= (--by), so every average is NaN. Check that they "
            "cover the rows, and that both state their reference system."
        )
    numbers = {piece: k for k, piece in enumerate(pieces)}
    return Groups(shapes.labels, partial(_piece_numbers, locate, numbers), pieces)


def _pieces_of(zones: Zones, places: Places, frame: pd.DataFrame) -> tuple[list[Piece], np.ndarray]:
    x, y = places.read(frame)
    return zones.pieces(np.where(tally.excluded(frame), np.nan, x), y, places.crs)


def _distinct_pieces(frame: pd.DataFrame, locate: list[Callable]) -> list[Piece]:
    return locate[0](frame)[0]


def _piece_numbers(locate: Callable, numbers: dict[Piece, int], frame: pd.DataFrame) -> np.ndarray:
    pieces, which = locate(frame)
    return np.array([*(numbers[piece] for piece in pieces), -1])[which]


def _layers(pieces: list[Piece]) -> list[np.ndarray]:
    """Deal the polygons into layers, in each of which no two share a row.

    A layer gives each piece's polygon, or -1. Every layer sums the same draws once more.
    """
    of_polygon: dict[int, list[int]] = defaultdict(list)
    for k, piece in enumerate(pieces):
        for polygon in piece:
            of_polygon[polygon].append(k)
    layers: list[np.ndarray] = []
    for polygon, own in sorted(of_polygon.items(), key=lambda item: -len(item[1])):
        free = next((layer for layer in layers if (layer[own] < 0).all()), None)
        if free is None:
            free = np.full(len(pieces), -1)
            layers.append(free)
        free[own] = polygon
    return layers


def _regrouped(margins: Bundle, shared: list[Any]) -> MemoryBundle:
    """Replace the number of each row's piece, which is its first value, by that of its group."""
    values = margins.read("values").copy()
    values[:, 0] = shared[0][values[:, 0].astype(np.intp)]
    return with_values(margins, values)
