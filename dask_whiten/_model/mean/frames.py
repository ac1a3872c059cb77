"""A table of numbers and codes, as the frame that a learner takes."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.records import record
from ..._engine.tile.schema import unused
from .constraints import Columns

_REFUSED_IN_NAMES = re.compile(r'[][<{}":,]')  # by LightGBM or XGBoost


@record("frames")
class Frames(NamedTuple):
    """The first columns of a table are the user's features. Any beyond ``names`` are left out."""

    names: tuple[str, ...]
    levels: tuple[tuple[str, ...] | None, ...]  # of each feature
    fills: tuple[float | None, ...]  # what a missing value or an unseen class becomes, if not NaN
    has_categories: bool  # or else indicators
    is_array: bool = False

    @property
    def columns(self) -> list[str]:
        return list(self.described().names)

    def described(self) -> Columns:
        """Say which feature each of the learner's columns is."""
        names, sources, is_indicator = list[str](), list[int](), list[bool]()
        for j, name in enumerate(self.names):
            if (levels := self._encoded(j)) is None:
                names.append(name)
            for level in levels or ():
                spelled = _REFUSED_IN_NAMES.sub("_", f"{name}_{level}")
                names.append(unused(spelled, {*names, *self.names}))
            n_added = len(names) - len(sources)
            sources += [j if j < len(self.levels) else -1] * n_added
            is_indicator += [levels is not None] * n_added
        return Columns(self.names[: len(self.levels)], names, sources, is_indicator)

    def _encoded(self, j: int) -> Sequence[str] | None:
        return None if self.has_categories or j >= len(self.levels) else self.levels[j]

    def __call__(self, table: np.ndarray) -> pd.DataFrame | np.ndarray:
        return self.around(self.matrix(table))

    def matrix(self, table: np.ndarray) -> np.ndarray:
        """The learner's columns, with a category as its code."""
        columns = []
        for j, (levels, fill) in enumerate(zip(self.levels, self.fills, strict=True)):
            column = table[:, j : j + 1]
            if levels is not None and not self.has_categories:
                columns.append(column == np.arange(len(levels)))
                continue
            column = column if levels is None else np.where(column < 0, np.nan, column)
            columns.append(column if fill is None else np.nan_to_num(column, nan=fill))
        return np.hstack([*columns, table[:, len(self.levels) : len(self.names)]], dtype=float)

    def around(self, matrix: np.ndarray) -> pd.DataFrame | np.ndarray:
        """It shares the memory of the ``matrix``."""
        if self.is_array:
            return matrix
        frame = pd.DataFrame(matrix, columns=self.columns, copy=False)
        for j, levels in enumerate(self.levels if self.has_categories else ()):
            if levels is not None:
                codes = np.nan_to_num(matrix[:, j], nan=-1).astype(np.int16)
                frame[self.names[j]] = pd.Categorical.from_codes(codes, list(levels))
        return frame
