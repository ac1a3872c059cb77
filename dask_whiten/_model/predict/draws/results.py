"""Draws in the order of the input, and the mean and spread of each group's total."""

import operator
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from ...._base.checks import check_count
from ...._base.errors import count, in_bytes
from ...._compute.simd import LANES
from ...._engine.graph.building import Array
from ...._engine.graph.calls import Call
from ...._engine.graph.scan import Scan
from ...._engine.graph.scratch import free_memory
from ...._engine.graph.shuffle import shuffle
from ...._engine.graph.solving import equal_chunks
from ...._engine.tile import chunks
from ...._engine.tile.bundle import offsets_of
from ...._io.roles.schema import Schema
from ...._io.rows.shuffled import refuse_if_shuffled
from ...._io.rows.table import Table
from . import sweeping
from .joint import TILE_ROWS, Joint, NewRows, join
from .sweeping import batches

# A total's spread has a relative error of at most 1 / sqrt(2 * draws).
_FEWEST_DRAWS, _MOST_DRAWS, _VALUES = 512, 4096, 2**26
_MOST_ASKED = 1_000_000
_CHUNK_VALUES = 2**24  # in all the draws of a chunk of rows


def sample(
    request: NewRows,
    table: Table,
    schema: Schema,
    n_draws: int,
    random_state: Any,
    check_size: Callable[[Scan], None] = lambda _: None,
) -> tuple[da.Array, Scan]:
    """Return (rows, draws), lazily, with NaN in the rows that the scan leaves out.

    ``check_size`` may refuse the scanned rows, before a task is made for their draws.
    """
    n_draws, seed = check_count("n_draws", n_draws, _MOST_ASKED), _seed(random_state)
    refuse_if_shuffled(table.partitions[0])
    if table.in_memory and table.n_rows is not None:
        _check_memory(table.n_rows, n_draws)
    joint = join(request, table, schema)
    check_size(joint.scanned)
    return _draws(joint, n_draws, seed), joint.scanned


def _check_memory(n_rows: int, n_draws: int) -> None:
    """Refuse draws that cannot come back as one array, which is joined from a copy in chunks."""
    n_bytes, free = 8 * n_rows * n_draws, free_memory()
    if 2 * n_bytes > free:
        raise ValueError(
            f"{count(n_draws, 'draw')} of {count(n_rows, 'row')} are {in_bytes(n_bytes)}, and take "
            f"twice that to put together, but only {in_bytes(free)} of memory is free. Lower "
            "n_draws, or pass the rows as a Dask DataFrame or a file, whose draws are lazy."
        )


def _seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(16))
    if random_state is None:
        return _seed(np.random.default_rng())
    if not isinstance(random_state, int | np.integer) or random_state < 0:
        raise ValueError(
            f"random_state must be a whole number from 0 up, or a generator. Got {random_state!r}."
        )
    return int(random_state)


def _draws(joint: Joint, n_draws: int, seed: int) -> da.Array:
    size = min(TILE_ROWS, _CHUNK_VALUES // n_draws)
    sizes = equal_chunks(joint.scanned.n_rows, size)
    edges, route = offsets_of(sizes).tolist(), (size, len(sizes))
    outputs, blocks = {"draws": chunks.Output(slice(None))}, []
    some = batches(seed, n_draws, max(joint.largest, sizes[0]))
    for j, batch in enumerate(some):
        job = joint.job.scope(f"draws{j}")
        senders: list[Any] = [
            job.step("observe", t, sweeping.observations, *tile, batch, joint.response, route)
            for t, tile in enumerate(zip(joint.margins, joint.draw(job, batch), strict=True))
        ] or [chunks.send_block(None, np.empty((0, batch.stop - batch.start)), *route)]
        for k, receiver in enumerate(shuffle(job, "return", senders, len(sizes))):
            arguments = *receiver, *edges[k : k + 2], outputs
            chunk = job.task("chunk", k, chunks.chunk_by_position, *arguments)
            blocks.append(Call((joint.job.name("draws"), k, j), operator.getitem, chunk, "draws"))
    widths = tuple(batch.stop - batch.start for batch in some)
    return Array.of(blocks, (sizes, widths), np.empty((0, 0)))


def totals(joint: Joint, n_groups: int) -> np.ndarray:
    """Return each group's number of rows, their weight, and its weighted sum's mean and deviation.

    The sum of the rows' variances is known, and draws give only the covariances. So a group of one
    row gets exactly the variance of its prediction.
    """
    n_draws = min(max(_VALUES // max(joint.scanned.n_kept, 1), _FEWEST_DRAWS), _MOST_DRAWS)
    n_draws -= n_draws % LANES
    together, apart = np.zeros((2, n_groups))
    some = batches(0, n_draws, max(joint.largest, n_groups))
    for j, batch in enumerate(some):
        job = joint.job.scope(f"sums{j}")
        calls = [
            job.task("sums", t, sweeping.sums, *tile, batch, joint.response)
            for t, tile in enumerate(zip(joint.margins, joint.draw(job, batch), strict=True))
        ]
        moments, deviations = (np.zeros((n_groups, k)) for k in (4, batch.stop - batch.start))
        for found in job.gather(f"Average {j + 1}/{len(some)}", calls):
            moments[found.groups] += found.moments
            deviations[found.groups] += found.deviations
            apart[found.groups] += found.squares
        job.release("sweep")
        together += (deviations**2).sum(axis=1)
    n, weight, total, variance = moments.T
    # Draws that by chance vary more than the rows do are scaled down, to keep the sum above 0.
    whole = np.maximum(n_draws * variance, apart)
    variance = variance * (1 + (together - apart) / np.where(whole > 0, whole, 1.0))
    return np.column_stack([n, weight, total, np.sqrt(variance)])
