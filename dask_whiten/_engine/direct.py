"""Finding the neighbours of new rows within one task, from arrays and with no graph.

These functions call the steps of `tile/` in the order in which `graph/linking.py` schedules them,
so the neighbours are the same.
"""

import functools
from collections.abc import Callable, Collection, Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._compute.tree import spatial_order
from .._io.roles.schema import Schema
from .graph.allocator import reusing_memory
from .graph.tiling import Layout
from .tile import boxes, exchange
from .tile.bundle import Bundle, Section
from .tile.findings import review
from .tile.neighborhood import Neighborhood
from .tile.partition import scan_partition
from .tile.scales import (
    Scales,
    coarse_probes,
    join_scales,
    near_probes,
    pooled_tile,
    prefixes_of,
    tiles_under,
)
from .tile.tiles import PLAN_ARRAYS, Placement, arranged, rows_of, tile_of

Batches = list[tuple[int, Bundle]]  # each with its home tile


class NewRows(NamedTuple):
    """Hold new rows that lack nothing, as a tile has its arrays."""

    coords: np.ndarray
    values: np.ndarray
    row: np.ndarray  # each one's place in its input


def as_new_rows(frame: pd.DataFrame, schema: Schema, categorical: Collection[Hashable]) -> NewRows:
    """Check a frame as the scan does, and turn its complete rows into numbers."""
    part = scan_partition(frame, schema)
    _, (codes,) = review(schema, [part.meta], [0, len(frame)], "keep", categorical)
    arrays = rows_of(part, Placement(0, None, codes))
    return NewRows(arrays["coords"], arrays["values"], arrays["row"])


def nearest(layout: Layout, rows: NewRows, m: int) -> Iterator[Neighborhood]:
    """Yield the rows of each home tile, with their ``m`` nearest training rows."""
    return _neighborhoods(layout, _search(layout, _by_home(layout, rows), m))


def at_scales(
    layout: Layout, rows: NewRows, scales: Scales, held: Schema
) -> Iterator[Neighborhood]:
    """Yield the same with neighbours at several scales. ``held`` describes the tiles' values."""
    batches = _by_home(layout, rows)
    sought = batches if scales.boxing is None else _covered(layout, batches, scales.boxing)
    probes: Batches = [(home, near_probes(points, scales)) for home, points in sought]
    near = _search(layout, probes, scales.m)
    prefixes = functools.cache(lambda number: prefixes_of(layout.orders[number], scales))
    probes = []
    for (home, points), hood in zip(sought, _neighborhoods(layout, near), strict=True):
        under = list(map(prefixes, tiles_under(points, home)))
        probes.append((home, coarse_probes(hood, points, under, scales)))
    coarse = _search(layout, probes, scales.n_candidates)

    @functools.cache
    def tile(number: int) -> Bundle:
        found = layout.tiles[number]
        return found if scales.nugget is None else pooled_tile(found, held, scales)

    pairs = zip(*(_neighborhoods(layout, sets, tile) for sets in (near, coarse)), strict=True)
    each = zip(pairs, batches, sought, strict=True)
    for (near_hood, coarse_hood), (_, batch), (_, points) in each:
        yield join_scales(near_hood, coarse_hood, batch, points, scales)


def _covered(layout: Layout, batches: Batches, boxing: boxes.Boxing) -> Batches:
    covered: Batches = []
    for home, batch in batches:
        asks = boxes.asks_around(home, layout.tiles[home], batch, layout.atlas, boxing)
        others = [
            boxes.points_around(layout.tiles[owner], asks, j, boxing.embedding)
            for j, owner in enumerate(asks.meta["tiles"])
        ]
        found = boxes.cover_batch(layout.tiles[home], batch, others, layout.atlas, boxing)
        covered.append((home, found))
    return covered


class _Sets(NamedTuple):
    """Hold one batch's finished neighbour sets."""

    home: int
    batch: Bundle
    searched: Bundle
    linked: Bundle


def _by_home(layout: Layout, rows: NewRows) -> Batches:
    points = layout.embedding(rows.coords)
    homes = tile_of(layout.atlas.load(PLAN_ARRAYS), points, rows.row)
    arrays = {**rows._asdict(), "position": rows.row}
    batches: Batches = []
    for home in np.unique(homes).tolist():
        chosen = np.flatnonzero(homes == home)
        of_home = {name: array[chosen] for name, array in arrays.items()}
        batches.append((home, arranged(of_home, spatial_order(points[chosen]))))
    return batches


def _search(layout: Layout, batches: Batches, m: int) -> list[_Sets]:
    """Search each batch's home tile, have the other tiles answer, and link the answers."""
    tiles, orders, atlas = layout.tiles, layout.orders, layout.atlas
    rule = exchange.SearchRule(layout.embedding, m, earlier=False)
    shares = exchange.share_heads(atlas, rule)
    searched: list[Bundle] = []
    with reusing_memory():
        for home, batch in batches:
            ends = shares.read("ends", *shares.read("offsets", home, home + 2))
            problem = tiles[home], orders[home], batch, atlas, ends, rule
            searched.append(exchange.search(home, *problem, parts=[]))

    replies: list[list[tuple[int, Bundle, int]]] = [[] for _ in batches]
    for owner, requests in exchange.requests_by_owner(searched):
        asks: list[Section] = []
        for k, j in requests:
            start, stop = searched[k].meta["offsets"][j : j + 2]
            asks.append((searched[k], start, stop))
        answered = exchange.answer(tiles[owner], orders[owner], asks, rule)
        for place, (k, _) in enumerate(requests):
            replies[k].append((owner, answered, place))

    sets = []
    for (home, batch), found, answers in zip(batches, searched, replies, strict=True):
        n_home = tiles[home].meta["n"]
        linked = exchange.link(home, n_home, exchange.open_rows_of(found), answers, m)
        sets.append(_Sets(home, batch, exchange.sets_of(found), linked))
    return sets


def _neighborhoods(
    layout: Layout, sets: list[_Sets], tile: Callable[[int], Bundle] | None = None
) -> Iterator[Neighborhood]:
    """Point the sets at the layout's tiles, or at what ``tile`` gives for their numbers."""
    tile = tile or layout.tiles.__getitem__
    for k, (home, batch, searched, linked) in enumerate(sets):
        owners = list(map(tile, linked.meta["tiles"]))
        yield Neighborhood(k, searched, linked, tile(home), owners, batch, False)
