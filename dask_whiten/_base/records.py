"""Fitted state as plain data, which names no module and so outlives any rearrangement.

A class that `record` marks becomes ``{"record": name, field: value, ...}``. Pickles and stores hold
that form, so a name and its fields are part of both formats. A field may be added with a default.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)
Step = Callable[[dict[str, Any]], dict[str, Any]]

_TAG = "record"
_CLASSES: dict[str, Callable[..., Any]] = {}
_STEPS: dict[str, Step] = {}
_FIELDS: dict[type, tuple[str, tuple[str, ...]]] = {}


def record(name: str, *fields: str) -> Callable[[Class], Class]:
    """Mark a class whose constructor takes ``fields``: by default, all of a dataclass or tuple."""

    def mark(cls: Any) -> Any:
        names = fields or getattr(cls, "_fields", None) or [f.name for f in dataclasses.fields(cls)]
        _CLASSES[name] = cls
        _FIELDS[cls] = name, tuple(names)
        return cls

    return mark


def retired(name: str) -> Callable[[Step], Step]:
    """Mark the step from the plain fields of an earlier release's record to a later record."""

    def mark(step: Step) -> Step:
        _STEPS[name] = step
        return step

    return mark


def to_plain(value: Any) -> Any:
    """Turn records into dicts. One that is held elsewhere has a ``gathered`` method to fetch it."""
    if type(value) in _FIELDS:
        name, fields = _FIELDS[type(value)]
        value = value.gathered() if hasattr(value, "gathered") else value
        return {_TAG: name, **{field: to_plain(getattr(value, field)) for field in fields}}
    return type(value)(map(to_plain, value)) if type(value) in (list, tuple) else value


def from_plain(value: Any) -> Any:
    """Turn dicts back into records, after any steps that retired ones need."""
    if type(value) is dict and isinstance(name := value.get(_TAG), str):
        if name in _STEPS:
            return from_plain(_STEPS[name](dict(value)))
        if name not in _CLASSES:
            raise ValueError(f"This release knows no {name!r}. Upgrade dask-whiten to load it.")
        return _CLASSES[name](**{k: from_plain(v) for k, v in value.items() if k != _TAG})
    return type(value)(map(from_plain, value)) if type(value) in (list, tuple) else value


def public(cls: Class) -> Class:
    """Let pickles name a class by the module that exports it."""
    cls.__module__ = cls.__module__.partition("._")[0]
    return cls
