"""Copying a trained learner, and looking at what it holds, whatever its library."""

import contextlib
import copy
import gc
import inspect
import io
import pickle
import sys
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any

import pandas as pd

_CODE = (type, FunctionType, ModuleType)  # which a copy shares with its original


def copied(learner: Any) -> Any:
    """Copy a learner by pickling it, as it will be for workers and stores.

    A deep copy may differ from that: LightGBM's forgets the best iteration. Classes and functions
    are passed by, so that those of a notebook or of a function need no name to be found by.
    """
    code: list[Any] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if not isinstance(value, _CODE):
                return None
            code.append(value)
            return len(code) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return code[place]

    stream = io.BytesIO()
    try:
        Writer(stream, pickle.HIGHEST_PROTOCOL).dump(learner)
    except Exception:  # each library refuses in its own way, and TorchScript has only a deep copy
        return copy.deepcopy(learner)
    stream.seek(0)
    return Reader(stream).load()


def contents(learner: Any) -> Iterator[Any]:
    """Yield an object and all that it holds, but not what is inside code or a pandas index."""
    seen: dict[int, Any] = {}  # it keeps each object alive, so that no id comes twice
    waiting = [learner]
    while waiting:
        value = waiting.pop()
        if id(value) in seen:
            continue
        seen[id(value)] = value
        yield value
        if not issubclass(type(value), (*_CODE, pd.Index)):
            waiting += gc.get_referents(value)


def is_network(value: Any) -> bool:
    """Say whether it is a PyTorch module, without importing PyTorch."""
    layers = sys.modules.get("torch.nn")
    return layers is not None and issubclass(type(value), layers.Module)


def networks_in(learner: Any) -> list[Any]:
    """Return the PyTorch modules that a learner is or holds, with their layers."""
    return list(filter(is_network, contents(learner))) if "torch" in sys.modules else []


def networks_behind(learner: Any) -> list[Any]:
    """Return the PyTorch modules that a learner's functions refer to, which no copy includes."""
    referred: list[Any] = []
    for value in contents(learner):
        if type(value) is FunctionType:
            with contextlib.suppress(ValueError):  # a variable of its closure has no value yet
                variables = inspect.getclosurevars(value)
                referred += [*variables.nonlocals.values(), *variables.globals.values()]
    return networks_in(referred)


def end_training(learner: Any, original: Any) -> None:
    """Put a copy's networks in evaluation mode, but for any that it shares with the original.

    In training mode, dropout is random and batch normalisation mixes the rows.
    """
    networks = networks_in(learner)
    if not networks:
        return
    shared = set(map(id, networks_in(original)))
    layers = {id(layer) for network in networks for layer in network.children()}
    for network in networks:
        if id(network) not in layers and shared.isdisjoint(map(id, network.modules())):
            network.eval()
