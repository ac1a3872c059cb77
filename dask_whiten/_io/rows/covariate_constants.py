"""A covariate that has one value everywhere."""

import dataclasses
import math
import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._base.records import record
from .clean import to_labels


@record("constant", "value", "is_class")
@dataclasses.dataclass(frozen=True)
class Constant:
    """Hold a number, or the label of a class. It is in no file, so a model keeps it."""

    value: float | str
    is_class: bool = False
    described: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    paths: tuple[str, ...] = ()
    address: None = None

    def fingerprint(self) -> object:
        return self.value

    def column(self, n_rows: int) -> Any:
        """Return the value of each of ``n_rows`` rows."""
        if self.is_class:
            return to_labels(pd.Series([self.value])).array.take(np.zeros(n_rows, np.intp))
        return np.full(n_rows, self.value, np.float64)


def as_constant(name: Hashable, given: Any) -> Constant | None:
    """Return the constant that a number stands for, or None for anything else."""
    if isinstance(given, Constant):
        return given
    described = getattr(given, "attrs", {})
    if getattr(given, "shape", None) == () and given.dtype.kind in "fiub":
        given = np.asarray(given).item()
    if not isinstance(given, numbers.Real):
        return None
    if not math.isfinite(given):
        raise ValueError(f"The covariate {name!r} is {given}, and a constant must be finite.")
    return Constant(float(given), described=described)
