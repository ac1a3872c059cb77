"""The frame or the array that a learner is fitted to, and the names of its columns."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from .._base.records import record
from .._io.roles.schema import unused
from .abilities import UserEstimator, libraries_of
from .constraints import Columns

LearnerInput: TypeAlias = pd.DataFrame | np.ndarray
_REFUSED_IN_NAMES = re.compile(r'[][<{}":,]')  # by LightGBM or XGBoost
_REFUSED_BY_LIGHTGBM = re.compile(r'[][{}":,]')


@record("frames")
class Frames(NamedTuple):
    """Turn a table of numbers and codes into the frame or the array that a learner takes.

    The first columns of a table are the user's features. Any beyond ``names`` are left out.
    """

    names: tuple[str, ...]
    levels: tuple[tuple[str, ...] | None, ...]  # of each feature
    fills: tuple[float | None, ...]  # what a missing value or an unseen class becomes, if not NaN
    has_categories: bool  # or else indicators
    is_array: bool = False
    respelled: Literal["none", "added", "all"] = "none"  # the names that are cleaned for a booster

    @property
    def columns(self) -> list[str]:
        """Name the columns as the learner gets them. No name comes twice."""
        described = self.described()
        names = list(described.names)
        if self.respelled == "none":
            return names
        for j, name in enumerate(described.names):
            is_kept = self.respelled == "added" and name in described.features
            if not is_kept and (" " in name or _REFUSED_IN_NAMES.search(name)):
                names[j] = _cleaned(name, names[:j] + names[j + 1 :])
        return names

    def spellings(self, estimator: UserEstimator) -> list[Self]:
        """List this form, then with the added names cleaned, and then with the features' too.

        A pipeline may pick a column by any of its names, so none changes unless it is refused.
        """
        forms = [self]
        for form in (self._replace(respelled="added"), self._replace(respelled="all")):
            if not self.is_array and form.columns != forms[-1].columns:
                forms.append(form)
        if "lightgbm" in libraries_of(estimator) and not self.is_array:
            # It would print each refusal as fatal, though the fit goes on.
            return [x for x in forms if not _REFUSED_BY_LIGHTGBM.search("".join(x.columns))]
        return forms

    def described(self) -> Columns:
        """Say which feature each column is, under the names that the learner's settings use."""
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

    def __call__(self, table: np.ndarray) -> LearnerInput:
        return self.around(self.matrix(table))

    def matrix(self, table: np.ndarray) -> np.ndarray:
        """Return the learner's columns, with a category as its code."""
        columns = []
        for j, (levels, fill) in enumerate(zip(self.levels, self.fills, strict=True)):
            column = table[:, j : j + 1]
            if levels is not None and not self.has_categories:
                columns.append(column == np.arange(len(levels)))
                continue
            column = column if levels is None else np.where(column < 0, np.nan, column)
            columns.append(column if fill is None else np.nan_to_num(column, nan=fill))
        return np.hstack([*columns, table[:, len(self.levels) : len(self.names)]], dtype=float)

    def around(self, matrix: np.ndarray) -> LearnerInput:
        """Wrap a `matrix` as the learner takes it, in the same memory."""
        if self.is_array:
            return matrix
        frame = pd.DataFrame(matrix, columns=self.columns, copy=False)
        for j, levels in enumerate(self.levels if self.has_categories else ()):
            if levels is not None:
                codes = np.nan_to_num(matrix[:, j], nan=-1).astype(np.int16)
                frame[frame.columns[j]] = pd.Categorical.from_codes(codes, list(levels))
        return frame


def _cleaned(name: str, others: Sequence[str]) -> str:
    """Return a name that the boosters take. To LightGBM, a space is an underscore."""
    taken = {other.replace(" ", "_") for other in others}
    name = _REFUSED_IN_NAMES.sub("_", name)
    while name.replace(" ", "_") in taken:
        name += "_"
    return name
