"""Noticing new rows that lie far from all the training rows, as wrong units put them."""

import itertools

import numpy as np

from ..._base.errors import count, warn
from ..tile.bundle import Bundle
from ..tile.embedding import Embedding
from .job import Job
from .scan import Scan
from .tiling import Layout

# A row is far when it is beyond the kernel's reach, but never nearer to the training rows' box, or
# farther from it, than these multiples of the box's diagonal.
_NEAREST, _FARTHEST = 0.25, 3.0
_FEWEST_ROWS = 10  # whose box says something about the region that they are from


def warn_if_far(job: Job, scanned: Scan, layout: Layout, reach: float) -> None:
    boxes = layout.atlas.read("boxes")
    box = np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
    diagonal = float(np.linalg.norm(box[1] - box[0]))
    if not (scanned.n_kept and diagonal and sum(layout.sizes) >= _FEWEST_ROWS):
        return
    margin = min(max(reach, _NEAREST * diagonal), _FARTHEST * diagonal)
    corners = np.array(list(itertools.product(*scanned.box.T)))
    if _outside(layout.embedding(corners), box).max() <= margin:
        return
    calls = [
        job.task("far", k, _distances, part, layout.embedding, box, margin)
        for k, part in enumerate(scanned.parts)
    ]
    numbers, farthest = zip(*job.gather("", calls), strict=True)
    if total := sum(numbers):
        warn(
            f"{total:,} of {count(scanned.n_kept, 'new row')} lie far from all the training rows, "
            f"by up to {max(farthest) / diagonal:.2g} times their extent, so those say next to "
            "nothing about them. Check that the coordinates and times have the same units, "
            "reference system and order, and that longitudes run the same way (-180 to 180, or 0 "
            "to 360). Declare the system of a table with crs=, in training too."
        )


def _outside(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points - np.clip(points, *box), axis=1)


def _distances(
    part: Bundle, embedding: Embedding, box: np.ndarray, margin: float
) -> tuple[int, float]:
    distance = _outside(embedding(part.read("coords")), box)
    return int((distance > margin).sum()), float(distance.max())
