"""The error to expect over a map's cells, from the map's own standard deviations or probabilities.

`predict_grid` marks those variables with an attribute, which follows them through a selection and
into a file. `write_map` averages them once they are computed, so the figures are always those of
the cells that it writes. Arithmetic can hand the mark on to another variable, such as the end of an
interval, so a variable must also have kept its name.
"""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

import dask.array as da
import numpy as np

from .._io import cf
from .._io.grid import Grid
from .._io.roles.schema import Schema, unused
from .cell_areas import degree_sizes

RMSE, ERROR_RATE, RMSE_OF = "expected_rmse", "expected_error_rate", "expected_rmse_of"
OBSERVATION, SURFACE = "a new observation", "the surface itself"
_ERROR_OF, _N_CLASSES = "error_of", "n_classes"  # the marks of a std, and of a probability
_PREFIXES = {_ERROR_OF: "std", _N_CLASSES: "probability_"}  # of the names that have each mark
_DIGITS = 6  # which the order of a sum does not reach


def marks(names: Iterable[str], schema: Schema, include_noise: bool) -> dict[str, dict[str, Any]]:
    """Return the attribute that marks each of a model's columns that tells of its error."""
    if schema.classes:
        return {name: {_N_CLASSES: len(schema.classes)} for name in _named_for(_N_CLASSES, names)}
    error_of = OBSERVATION if include_noise else SURFACE
    return {name: {_ERROR_OF: error_of} for name in _named_for(_ERROR_OF, names)}


def _named_for(mark: str, names: Iterable[str]) -> list[str]:
    return [name for name in names if name.startswith(_PREFIXES[mark])]


def expected_errors(grid: Grid, columns: Mapping[str, da.Array]) -> dict[str, float | str]:
    """Return the attributes that say what error to expect over the cells that have a value."""
    found: dict[str, float | str] = {}
    spreads = [name for name in _named_for(_ERROR_OF, columns) if _ERROR_OF in grid.attrs[name]]
    for name in spreads:
        if not np.isnan(mean := _mean(grid, columns[name].astype(float) ** 2)):
            suffix = re.sub(r"\W", "_", re.sub(r"^std(_|$)", "", name), flags=re.ASCII)
            found[unused(f"{RMSE}_{suffix}" if suffix else RMSE, found)] = _rounded(np.sqrt(mean))
    if found:
        found[RMSE_OF] = " or ".join(sorted({grid.attrs[name][_ERROR_OF] for name in spreads}))

    chances = [name for name in _named_for(_N_CLASSES, columns) if _N_CLASSES in grid.attrs[name]]
    if chances and len(chances) == grid.attrs[chances[0]][_N_CLASSES]:
        highest = reduce(da.maximum, (columns[name] for name in chances))
        if not np.isnan(mean := _mean(grid, 1 - highest.astype(float))):
            found[ERROR_RATE] = _rounded(mean)
    return found


def with_errors(grid: Grid, errors: Mapping[str, float | str]) -> Grid:
    """Put `expected_errors` in the place of any that a map was read with, from a wider one."""
    frame = grid.frame.copy()
    kept = {k: v for k, v in frame.attrs.items() if not str(k).startswith((RMSE, ERROR_RATE))}
    frame.attrs = {**kept, **errors}
    return dataclasses.replace(grid, frame=frame)


def in_words(errors: Mapping[str, float | str]) -> list[str]:
    """Return a sentence for each figure of `expected_errors`."""
    sentences = []
    for name, figure in errors.items():
        if name == ERROR_RATE:
            sentences.append(f"Expect the wrong class in {figure:.1%} of the map ({name})")
        elif name != RMSE_OF:
            of = errors[RMSE_OF]
            sentences.append(f"Expect an RMSE of {figure:.4g} over the map, for {of} ({name})")
    return sentences


def _rounded(figure: float) -> float:
    return float(f"{figure:.{_DIGITS}g}")


def _mean(grid: Grid, cells: da.Array) -> float:
    """Average the cells that have a value, or return NaN if none has."""
    weights = da.where(da.isnan(cells), 0.0, 1.0)
    for sizes in _cell_sizes(grid):
        weights = weights * sizes
    total, area = da.compute(da.nansum(weights * cells), weights.sum())
    return total / area if area else np.nan


def _cell_sizes(grid: Grid) -> list[np.ndarray]:
    """Return the factors of a cell's area along each axis, unless the grid is not in degrees."""
    axes = {dim: dim for dim in grid.dims if dim in grid.frame.coords}
    if (degrees := cf.in_degrees(grid.frame, axes)) is None:
        return []
    east, north = (grid.frame[dim].to_numpy().astype(float) for dim in degrees)
    sizes = zip(degrees, degree_sizes(east, north), strict=True)
    return [size.reshape([-1 if each == dim else 1 for each in grid.dims]) for dim, size in sizes]
