"""Computing a Dask frame once, for work that reads it several times and needs one row order."""

import pickle

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ..tile.bundle import Bundle, MemoryBundle
from .calls import graph_of
from .job import Job


def pin(job: Job, partitions: list[Delayed]) -> list[Delayed]:
    """Return the same partitions, read from where ``job`` keeps its stages."""
    kept = job.run("Read", [job.step("pin", k, _pack, part) for k, part in enumerate(partitions)])
    calls = [job.task("pinned", k, _unpack, bundle) for k, bundle in enumerate(kept)]
    return [Delayed(call.key, graph_of([call])) for call in calls]


def _pack(frame: pd.DataFrame) -> MemoryBundle:
    return MemoryBundle({"frame": np.frombuffer(pickle.dumps(frame, protocol=5), np.uint8)})


def _unpack(bundle: Bundle) -> pd.DataFrame:
    return pickle.loads(bundle.read("frame").data)
