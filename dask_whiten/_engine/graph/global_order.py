"""The global order as one array. The transform itself only compares keys, and never sorts."""

import operator

import dask.array as da
import numpy as np

from ..tile import sorting
from .job import Job
from .shuffle import shuffle
from .solving import Chunked
from .tiling import Layout


def global_order(job: Job, layout: Layout) -> da.Array:
    pairs = list(enumerate(zip(layout.tiles, layout.orders, strict=True)))
    samples = [job.task("sample", t, sorting.sample_keys, *pair) for t, pair in pairs]
    splitters = job.small("splitters", sorting.choose_splitters, samples)
    senders = [job.step("keys", t, sorting.send_keys, *pair, splitters) for t, pair in pairs]
    receivers = shuffle(job, "keys", senders, len(pairs))
    steps = [job.step("sort", k, sorting.sort_bucket, *r) for k, r in enumerate(receivers)]
    buckets = [bucket for bucket in job.run("Sort", steps) if bucket.meta["n"]]
    job.release("keys")
    read = operator.methodcaller("read", "row")
    calls = [job.task("order", k, read, bucket) for k, bucket in enumerate(buckets)]
    sizes = tuple(bucket.meta["n"] for bucket in buckets)
    return Chunked({"order": calls}, {"order": np.empty(0, np.int64)}, sizes)["order"]
