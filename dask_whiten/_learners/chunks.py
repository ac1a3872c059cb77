"""The chunks of rows that a learner is fitted to, each with its count of every fold and class."""

import uuid
from collections.abc import Sequence

import numpy as np

from .._compute.random import shuffled
from .._engine.graph.job import Job
from .._engine.graph.shuffle import shuffle
from .._engine.tile import routing
from .._engine.tile.bundle import Bundle, MemoryBundle, offsets_of

N_FOLDS = 5  # a fold's learner has four fifths of the rows, so it errs nearly as the final one


def learner_rows(
    X: np.ndarray,
    y: np.ndarray,
    fold: np.ndarray,
    weight: np.ndarray | None = None,
    n_classes: int = 0,
) -> MemoryBundle:
    """Make a chunk for `Learner`, which counts the rows of each fold and class."""
    width = max(n_classes, 1)
    cell = fold.astype(np.intp) * width + (y.astype(np.intp) if n_classes else 0)
    counts = np.bincount(cell, minlength=N_FOLDS * width).reshape(N_FOLDS, width)
    arrays = {"X": X, "y": y, "fold": fold, **({} if weight is None else {"weight": weight})}
    return MemoryBundle(arrays, {"counts": counts.tolist(), "width": X.shape[1]})


def joined(chunks: Sequence[MemoryBundle]) -> MemoryBundle:
    """Join chunks of `learner_rows` into one. With none, the result has no arrays."""
    if not chunks:
        return MemoryBundle({}, {})
    arrays = {
        name: np.concatenate([each.read(name) for each in chunks]) for name in chunks[0].names
    }
    counts = np.sum([each.meta["counts"] for each in chunks], axis=0).tolist()
    return MemoryBundle(arrays, {**chunks[0].meta, "counts": counts})


def shuffle_chunks(job: Job, chunks: list[Bundle], n_classes: int) -> list[Bundle]:
    """Return as many chunks, each a fair sample in a random order.

    They come as tiles, or in the input's order, and one that learns from each in turn would forget
    the early ones.
    """
    job, n_chunks = job.scope(f"deal{uuid.uuid4().hex}"), len(chunks)  # a fit has several learners
    *starts, n = offsets_of(np.sum(chunk.meta["counts"]) for chunk in chunks).tolist()
    each = enumerate(zip(chunks, starts, strict=True))
    senders = [job.step("send", k, _sent, *pair, n, n_chunks) for k, pair in each]
    n_bytes = 8 * n * (chunks[0].meta["width"] + 2)
    receivers = enumerate(shuffle(job, "send", senders, n_chunks, n_bytes=n_bytes))
    found = job.run(
        "Shuffle", [job.step("rows", k, _received, *x, n_classes) for k, x in receivers]
    )
    job.release("send")
    return found


def _sent(chunk: Bundle, start: int, n_rows: int, n_chunks: int) -> MemoryBundle:
    arrays = dict(chunk.load().arrays)
    arrays["position"] = shuffled(start + np.arange(len(arrays["y"])), n_rows)
    return routing.send(arrays, arrays["position"] % n_chunks, n_chunks)


def _received(senders: list[Bundle], group: int, n_classes: int) -> MemoryBundle:
    arrays = routing.receive(senders, group)
    order = np.argsort(arrays.pop("position"))
    return learner_rows(
        **{name: array[order] for name, array in arrays.items()}, n_classes=n_classes
    )
