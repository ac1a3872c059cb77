"""Fitted state as JSON, for a store's record. Reading it runs no code unless that is allowed.

Small arrays stand in the JSON. Larger ones, and the pickles of learners, are arrays of the store,
because every task reads the record.
"""

import math
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.records import from_plain, to_plain
from .._model.kernel.covariance import kernel_from_json, kernel_to_json
from ..kernels import Adaptive, Kernel, local_of

_INLINE_VALUES = 512


def describe(value: Any, keep: Callable[[np.ndarray], str]) -> Any:
    """Turn a value into JSON, in which every dict has one tag. ``keep`` stores a flat array."""
    value = to_plain(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind not in "biuf":
        value = value.tolist()
    if type(value) is list:
        return [describe(item, keep) for item in value]
    if type(value) in (tuple, range):
        return {"tuple": describe(list(value), keep)}
    if type(value) is dict:
        return {"dict": {key: describe(item, keep) for key, item in value.items()}}
    if isinstance(value, Adaptive):
        return {"adaptive": [kernel_to_json(value), describe(local_of(value), keep)]}
    if isinstance(value, Kernel):
        return {"kernel": kernel_to_json(value)}
    if isinstance(value, np.ndarray):
        flat = value.ravel()
        values = describe(flat.tolist(), keep) if flat.size <= _INLINE_VALUES else keep(flat)
        return {"array": [values, value.dtype.name, list(value.shape)]}
    import cloudpickle  # which also takes a class from a notebook

    pickled = np.frombuffer(cloudpickle.dumps(value), np.uint8)
    return {"pickle": [keep(pickled), type(value).__name__]}


def restore(described: Any, read: Callable[[str], np.ndarray], allow_pickle: bool | None) -> Any:
    """Undo `describe`, as far as plain data, which `from_plain` turns into objects.

    If ``allow_pickle`` is None, a pickle is left unread, and comes back as None.
    """
    if type(described) is list:
        return [restore(item, read, allow_pickle) for item in described]
    if type(described) is not dict:
        return described
    ((tag, body),) = described.items()
    if tag == "float":
        return float(body)
    if tag == "tuple":
        return tuple(restore(body, read, allow_pickle))
    if tag == "dict":
        return {key: restore(item, read, allow_pickle) for key, item in body.items()}
    if tag == "kernel":
        return kernel_from_json(body)
    if tag == "adaptive":
        return kernel_from_json(body[0], from_plain(restore(body[1], read, False)))
    if tag == "array":
        values, dtype, shape = body
        flat = read(values) if isinstance(values, str) else restore(values, read, False)
        return np.array(flat, dtype).reshape(shape)
    if allow_pickle is None:
        return None
    if not allow_pickle:
        raise ValueError(
            f"This model's learner, a {body[1]!r}, is stored as a pickle, and loading a pickle can "
            "run any code. If you trust the store, pass allow_pickle=True (--allow-pickle)."
        )
    return pickle.loads(read(body[0]).tobytes())
