"""The lazy part: a function of each neighbourhood through ``map_blocks``, and the way back."""

import functools
import itertools
import operator
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np

from ..._io.roles.schema import Schema
from ..tile import chunks, ordering, routing
from ..tile.bundle import Bundle, MemoryBundle, offsets_of
from ..tile.chunks import Output
from ..tile.conditioning import Covariance, whiten_neighborhood
from ..tile.neighborhood import Neighborhood, Part, part_of
from .building import Array
from .calls import Call
from .job import Job
from .linking import Links
from .shuffle import shuffle
from .tiling import Layout

BlockFunction = Callable[[Neighborhood], np.ndarray]


class RowWise(functools.partial):
    """Mark a block function that gives each query the same bits, whichever others it gets."""


class Chunked:
    """Lazy arrays that share their row chunks. ``calls[name][k]`` gives chunk k of one."""

    def __init__(
        self, calls: dict[str, list[Call]], templates: dict[str, np.ndarray], sizes: tuple[int, ...]
    ) -> None:
        self.calls, self.templates, self.sizes = calls, templates, sizes  # templates have no rows
        self._arrays: dict[str, da.Array] = {}

    def __getitem__(self, name: str) -> da.Array:
        if name not in self._arrays:
            template, calls = self.templates[name], self.calls[name]
            label, zeros = f"{name}.{calls[0].key[0]}", (0,) * (template.ndim - 1)
            blocks = [
                Call((label, k, *zeros), c.function, *c.arguments) for k, c in enumerate(calls)
            ]
            shape = (self.sizes, *((width,) for width in template.shape[1:]))
            self._arrays[name] = Array.of(blocks, shape, template)
        return self._arrays[name]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_arrays": {}}

    def deliver(
        self, job: Job, names: Sequence[str], now: bool, chunks: tuple[int, ...] | None = None
    ) -> tuple[Any, ...]:
        """Return some of the arrays, computed together or lazy in the input's row ``chunks``."""
        if not now:
            return tuple(self[name].rechunk({0: chunks or self.sizes}) for name in names)
        found = job.gather("Predict", [call for name in names for call in self.calls[name]])
        n = len(self.sizes)
        return tuple(np.concatenate(found[k : k + n]) for k in range(0, len(found), n))


def equal_chunks(n_rows: int, chunk_rows: int) -> tuple[int, ...]:
    whole, rest = divmod(n_rows, chunk_rows)
    return (chunk_rows,) * whole + ((rest,) if rest or not whole else ())


def map_neighborhoods(
    job: Job,
    links: Links,
    tiles: list[Bundle],
    function: BlockFunction | Call,
    width: int,
    outputs: dict[str, Output],
    sizes: tuple[int, ...],
    row_order: str = "input",
) -> Chunked:
    """Apply ``function`` to every neighbourhood, lazily, and cut the results into ``outputs``.

    ``function`` returns (queries, ``width``), in order of arrival. One that is large, as with a
    learner, comes as a call, which each worker fetches once. ``sizes`` are the row chunks. The
    result also has ``row``.
    """
    edges = offsets_of(sizes).tolist()
    route = max(sizes[0], 1), len(sizes), edges[-1] * (row_order == "random")
    if row_order == "tile":
        route = max(edges[-1], 1), 1, 0
    hoods, counts = links.neighborhoods(job, tiles), [1] * len(links.batches)
    if isinstance(function, RowWise):
        queries = [tiles[k] if rows is None else rows for k, rows in enumerate(links.batches)]
        counts = job.n_parts([rows.meta["n"] for rows in queries])
    if sum(counts) > len(hoods):
        each = zip(hoods, queries, counts, strict=True)
        parts = [(hood, part_of(x.meta["n"], k, n)) for hood, x, n in each for k in range(n)]
        hoods = [job.task("halo.part", i, Part, i, *part) for i, part in enumerate(parts)]
    solved: list[Any]
    if isinstance(function, Call):
        solved = [job.step("solve", k, _solve, function, route, x) for k, x in enumerate(hoods)]
    else:
        solved = job.map_blocks("solve", functools.partial(_solve, function, route), hoods)
    if not solved:  # every row was dropped
        solved = [chunks.send_block(None, np.empty((0, width)), *route)]
    if row_order != "tile":
        receivers = shuffle(job, "return", solved, len(sizes), n_bytes=8 * (width + 1) * edges[-1])
        built = [
            job.task("chunk", k, chunks.chunk_by_position, *receiver, *edges[k : k + 2], outputs)
            for k, receiver in enumerate(receivers)
        ]
    else:
        starts = offsets_of(tile.meta["n"] for tile in tiles).tolist()
        if len(solved) > len(tiles):
            spans = enumerate(itertools.pairwise(offsets_of(counts).tolist()))
            join = chunks.in_order_of_arrival
            solved = [job.task("solve.join", t, join, solved[a:b]) for t, (a, b) in spans]
        built = []
        for k, (low, high) in enumerate(itertools.pairwise(edges)):
            found: list[Any] = [
                [solved[t], max(low - starts[t], 0), min(high, starts[t + 1]) - starts[t]]
                for t in range(bisect_right(starts, low) - 1, bisect_right(starts, high - 1))
            ]
            for section in found if job.on_workers and len(sizes) > 1 else ():
                key = job.name("return.cut"), k, section[0].key[1]
                section[:] = Call(key, routing.cut, *section), 0, section[2] - section[1]
            built.append(job.task("chunk", k, chunks.chunk_in_tile_order, found, outputs))
    templates = chunks.cut(np.empty((0, width)), np.empty(0, np.int64), outputs)
    calls = {
        name: [job.task(name, k, operator.getitem, chunk, name) for k, chunk in enumerate(built)]
        for name in templates
    }
    return Chunked(calls, templates, sizes)


def _solve(function: BlockFunction, route: tuple[int, ...], hood: Neighborhood) -> MemoryBundle:
    return chunks.send_block(hood.queries, function(hood), *route)


def whitening(
    schema: Schema, query_schema: Schema | None, covariance: Covariance
) -> tuple[BlockFunction, int]:
    """Return the block function of the transform, and its width."""
    function = RowWise(_whiten, schema, query_schema, covariance)
    return function, schema.n_encoded + len(schema.targets) + 2


def _whiten(
    schema: Schema, query_schema: Schema | None, covariance: Covariance, hood: Neighborhood
) -> np.ndarray:
    return whiten_neighborhood(hood, schema, query_schema, covariance).block


def global_order(job: Job, layout: Layout) -> da.Array:
    pairs = list(enumerate(zip(layout.tiles, layout.orders, strict=True)))
    samples = [job.task("sample", t, ordering.sample_keys, *pair) for t, pair in pairs]
    splitters = job.small("splitters", ordering.choose_splitters, samples)
    senders = [job.step("keys", t, ordering.send_keys, *pair, splitters) for t, pair in pairs]
    receivers = shuffle(job, "keys", senders, len(pairs))
    steps = [job.step("sort", k, ordering.sort_bucket, *r) for k, r in enumerate(receivers)]
    buckets = [bucket for bucket in job.run("Sort", steps) if bucket.meta["n"]]
    job.release("keys")
    read = operator.methodcaller("read", "row")
    calls = [job.task("order", k, read, bucket) for k, bucket in enumerate(buckets)]
    sizes = tuple(bucket.meta["n"] for bucket in buckets)
    return Chunked({"order": calls}, {"order": np.empty(0, np.int64)}, sizes)["order"]
