"""A small picture of a map, to see at a glance that it is right."""

import io
import math
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from .. import cf
from ..credentials import hidden
from ..grid import Grid
from ..paths import PathLike
from ..roles.describing import DISSIMILARITY
from ..rows.gridded.dimensions import time_along
from .target import Target

_PIXELS = 1000
_MOST_PANELS = 8


def preview_target(
    path: PathLike,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
    inputs: Iterable[PathLike],
) -> Target:
    """Return the target for a picture, or refuse one that could not be written."""
    if PurePath(path).suffix.lower() != ".png":
        raise ValueError(
            f"preview= (--preview) takes a path that ends in .png, not {hidden(path)}."
        )
    target = Target(path, storage_options, overwrite, inputs)
    target.check()
    return target


def map_dims(grid: Grid) -> tuple[str, str]:
    """Name the dimensions that a picture shows down and across. It shows one step of others."""
    long = [dim for dim, size in zip(grid.dims, grid.shape, strict=True) if size > 1]
    roles = {cf.role(dim, grid.frame[dim]): dim for dim in grid.dims if dim in grid.frame.coords}
    for across, down in (("lon", "lat"), ("x", "y")):
        if across in roles and down in roles:
            return roles[down], roles[across]
    long = [dim for dim in long if time_along(grid.frame, (dim,)) is None or len(long) == 2]
    if len(long) < 2:
        raise ValueError(
            f"A preview needs a grid with rows and columns, and this has {', '.join(grid.dims)}. "
            "Leave out preview= (--preview)."
        )
    return long[-2], long[-1]


def _upright(small: xr.Dataset, y: str, x: str, counted: list[str]) -> xr.Dataset:
    """Put north at the top and east on the right, by the axes or else by the cells' places."""
    for dim, roles, way in ((y, ("lat", "y"), -1), (x, ("lon", "x"), 1)):
        places = [
            c for name, c in small.coords.items() if c.ndim == 2 and cf.role(name, c) in roles
        ]
        guide = places[0] if places and dim in counted else small[dim]
        steps = guide.astype(float).diff(dim).to_numpy()
        if (way * steps < 0).sum() > (way * steps > 0).sum():
            small = small.isel({dim: slice(None, None, -1)})
    return small


def picture(grid: Grid, columns: Mapping[str, Any]) -> bytes:
    """Draw a PNG with a panel for each column."""
    from matplotlib.figure import Figure

    dataset, (y, x) = grid.to_dataset(columns), map_dims(grid)
    names = list(dataset.data_vars)[:_MOST_PANELS]
    if DISSIMILARITY in dataset.data_vars and DISSIMILARITY not in names:
        names[-1] = DISSIMILARITY
    counted = [d for d in (y, x) if d not in dataset.indexes or dataset[d].dtype.kind not in "fiu"]
    stride = math.ceil(max(dataset.sizes[y], dataset.sizes[x]) / _PIXELS)
    thin = slice(None, None, stride)
    small = dataset[names].isel({**dict.fromkeys(grid.dims, 0), y: thin, x: thin})
    for name in names:  # a slice of a block would keep all of it in memory
        small[name].data = small[name].data.map_blocks(np.array)
    small = small.assign_coords({dim: stride * np.arange(small.sizes[dim]) for dim in counted})
    small = _upright(small.compute().transpose(y, x), y, x, counted)
    (left, right), (top, bottom) = (_edges(small[axis].to_numpy()) for axis in (x, y))
    aspect = float(np.clip(abs((top - bottom) / (right - left)), 0.2, 2))
    n_across = 1 if aspect < 0.6 else min(2, len(names))
    n_down, width = math.ceil(len(names) / n_across), 10 / n_across
    figure = Figure((10, n_down * (0.8 * width * aspect + 0.9)), layout="constrained")
    if steps := [dim for dim in grid.dims if dim not in (y, x) and dataset.sizes[dim] > 1]:
        at = (f"{dim} = {dataset[dim].to_index()[0]}" for dim in steps)
        figure.suptitle(", ".join(at), parse_math=False)
    for k, name in enumerate(names):
        axes, cells = (
            figure.add_subplot(n_down, n_across, k + 1),
            small[name].to_numpy().astype(float),
        )
        colours, low, high = _colouring(str(name), cells)
        image = axes.imshow(
            cells,
            colours,
            vmin=low,
            vmax=high,
            extent=(left, right, bottom, top),
            interpolation="nearest",
        )
        axes.set_facecolor("0.85")
        axes.locator_params("x", nbins=3 if aspect > 1.5 else 5)
        axes.ticklabel_format(useOffset=False)
        axes.set_title(_label(small[name]), parse_math=False)
        axes.set_xlabel(_label(small[x]), parse_math=False)
        axes.set_ylabel(_label(small[y]), parse_math=False)
        figure.colorbar(image, ax=axes, shrink=0.8, extend="both")
    figure.savefig(stream := io.BytesIO(), format="png", dpi=110)
    return stream.getvalue()


def _colouring(name: str, cells: np.ndarray) -> tuple[str, float, float]:
    """Choose a panel's colour map, and the values at its ends."""
    if name == DISSIMILARITY:  # blue inside the area of applicability, and red outside
        return "RdYlBu_r", 0, 2
    known = cells[np.isfinite(cells)]
    low, high = np.percentile(known, [1, 99]) if len(known) else (0, 1)
    return "magma" if name.startswith("std") else "viridis", low, high


def _edges(centres: np.ndarray) -> tuple[float, float]:
    half = (centres[-1] - centres[0]) / (len(centres) - 1) / 2 if len(centres) > 1 else 0.5
    return float(centres[0] - half), float(centres[-1] + half)


def _label(array: Any) -> str:
    units = array.attrs.get("units")
    return f"{array.name} ({units})" if units else str(array.name)
