"""The chunks of rows that a learner is fitted to."""

import uuid
from typing import Any

import numpy as np

from ..._compute.random import shuffled
from ..._engine.graph.job import Job
from ..._engine.graph.shuffle import shuffle
from ..._engine.tile import routing
from ..._engine.tile.bundle import Bundle, MemoryBundle, offsets_of
from ..._engine.tile.tiles import weights_of
from ..constants import N_FOLDS
from ..response.base import Response


def weights_for_learner(tile: Bundle, response: Response | None = None) -> np.ndarray | None:
    """Of a tile as it was read. A rate is known the better, the greater its exposure."""
    if response is not None and response.has_exposure:
        return weights_of(tile) * tile.read("values")[:, -2]
    return tile.read("weight") if "weight" in tile.names else None


def by_arrival(tile: Bundle, *arrays: np.ndarray | None) -> list[Any]:
    order = np.argsort(tile.read("arrival"))
    return [None if array is None else array[order] for array in arrays]


def learner_rows(
    X: np.ndarray,
    y: np.ndarray,
    fold: np.ndarray,
    weight: np.ndarray | None = None,
    n_classes: int = 0,
) -> MemoryBundle:
    """A chunk for `Learner`, which counts the rows of each fold and class."""
    width = max(n_classes, 1)
    cell = fold.astype(np.intp) * width + (y.astype(np.intp) if n_classes else 0)
    counts = np.bincount(cell, minlength=N_FOLDS * width).reshape(N_FOLDS, width)
    arrays = {"X": X, "y": y, "fold": fold, **({} if weight is None else {"weight": weight})}
    return MemoryBundle(arrays, {"counts": counts.tolist(), "width": X.shape[1]})


def dealt(job: Job, chunks: list[Bundle], n_classes: int) -> list[Bundle]:
    """As many chunks, each a fair sample in a random order.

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
    return learner_rows(**{name: own[order] for name, own in arrays.items()}, n_classes=n_classes)
