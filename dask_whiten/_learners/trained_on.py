"""Which columns of X a learner was trained on elsewhere, in which order and under which names."""

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .abilities import kinds_of, unwrapped
from .copies import contents

#: The names of a frame's columns, each with its place in X. With none, X is an array.
FrameColumns: TypeAlias = tuple[tuple[str, int], ...]
#: Gives the learner's predictions of a few rows with those columns, or None if it refuses them.
Trial: TypeAlias = Callable[[FrameColumns], np.ndarray | None]

# Where scikit-learn and the boosters declare their columns.
_NAMES = ("feature_names_in_", "feature_names_", "feature_names", "feature_name")


def agree(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    """Say whether there are two sets of predictions, which are equal but for float32's rounding."""
    if first is None or second is None:
        return False
    return bool(np.abs(first - second).max() <= 1e-4 * np.abs(first).max())


def trained_columns(learner: Any, names: list[str], trial: Trial, y: np.ndarray) -> FrameColumns:
    """Return the frame that a learner was trained on, from what it declares, holds or does.

    ``y`` is the (rows, targets) truth of the rows of the ``trial``.
    """
    first = _first_to_see(learner)
    if declared := _declared(first, names):
        return _matched(type(first).__name__, declared, names)
    owner = getattr(learner, "__self__", learner)
    if not hasattr(owner, "predict"):  # a function or a bare network gets X as it is
        return ()
    name = type(owner).__name__
    in_order = tuple((column, j) for j, column in enumerate(names))
    of_frame = trial(in_order)
    of_array = trial(())
    held = _lists_of_names(owner, len(names))

    orders = {_matched(name, x, names) for x in held if sorted(x) == sorted(names)}
    answers = [(order, found) for order in sorted(orders) if (found := trial(order)) is not None]
    if answers:
        order, expected = answers[0]
        # The names may be listed for another reason, such as by importance.
        is_doubtful = (
            of_array is not None
            and not agree(expected, of_array)
            and ((of_array - y) ** 2).sum() < ((expected - y) ** 2).sum()
        )
        if is_doubtful or not all(agree(expected, found) for _, found in answers):
            raise ValueError(
                f"{name} holds the names of X's columns in another order, and does not say in "
                "which it was trained. Pass a function that orders its columns."
            )
        return () if agree(expected, of_array) and order == in_order else order

    if agree(of_frame, trial(in_order[::-1])):  # it picks its columns by name, as a formula does
        return () if agree(of_frame, of_array) else in_order
    for labels in held:
        if isinstance(labels, pd.Index) and not set(names).isdisjoint(labels):
            columns = _matched(name, list(labels), names)
            if trial(columns) is not None:
                return columns
    return in_order if of_array is None and of_frame is not None else ()


def _first_to_see(learner: Any) -> Any:
    """Find the part that knows the columns: a method's owner, or what a wrapper has inside."""
    learner = unwrapped(getattr(learner, "__self__", learner))
    if "Pipeline" not in kinds_of(learner):
        return learner
    steps = [step for _, step in learner.steps if hasattr(step, "fit")]
    return _first_to_see(steps[0])


def _declared(learner: Any, names: list[str]) -> list[str]:
    """Return the columns that a learner declares, if any. Refuse another number than X has."""
    given = next((x for x in (getattr(learner, n, None) for n in _NAMES) if x is not None), ())
    declared = list(given() if callable(given) else given)
    width = getattr(learner, "n_features_in_", 0) or len(declared)  # 0 in a copy of CatBoost
    if width and width != len(names):
        raise ValueError(
            f"{type(learner).__name__} was trained on {width} columns, and X has {len(names)}: "
            f"{', '.join(names[:12])}{', ...' * bool(names[12:])}. Train it on this result's X, "
            "or pass a function that picks its columns."
        )
    return declared


def _lists_of_names(learner: Any, width: int) -> list[Any]:
    """Find every list, array or pandas index of ``width`` names that a learner holds."""
    found = []
    for value in contents(learner):
        is_list = type(value) in (list, tuple)
        is_vector = issubclass(type(value), np.ndarray | pd.Index) and value.ndim == 1
        has_width = (is_list or is_vector) and len(value) == width
        if has_width and all(isinstance(item, str) for item in value):
            found.append(value)
    return found


def _matched(learner: str, trained_on: Sequence[str], names: list[str]) -> FrameColumns:
    """Find in X each column that a learner was trained on, under its name or a cleaned one."""
    if set(trained_on) != set(names) and set(trained_on) == set(map(str, range(len(names)))):
        return tuple((column, int(column)) for column in trained_on)  # they are its positions
    others = [name for name in names if name not in set(trained_on)]
    meanings = {
        column: [column] if column in names else _spelled_like(column, others)
        for column in trained_on
    }
    if not any(meanings.values()):  # names of its own, such as Column_0
        return tuple((column, j) for j, column in enumerate(trained_on))
    for column, meant in meanings.items():
        if not meant:
            raise ValueError(
                f"{learner} was trained on the column {column!r}, which X does not have. Train it "
                "on this result's X, or pass a function that makes its columns."
            )
        if meant[1:] or list(meanings.values()).count(meant) > 1:
            raise ValueError(
                f"{learner} was trained on the column {column!r}, but X's {meant[0]!r} and another "
                "name are the same once cleaned. Pass a function that names its columns."
            )
    return tuple((str(column), names.index(meanings[column][0])) for column in trained_on)


def _spelled_like(column: str, names: list[str]) -> list[str]:
    """Return the names that a cleaning may have turned into ``column``, the closest kind first."""
    for signs, stand_in in ((" ", "_"), (r"\W", "_"), (r"[\W_]", "")):
        wanted = re.sub(signs, stand_in, str(column))
        if found := [name for name in names if re.sub(signs, stand_in, name) == wanted]:
            return found
    return []
