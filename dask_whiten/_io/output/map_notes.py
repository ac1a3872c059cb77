"""What a map's Dataset remembers for `write_map`.

The notes are in xarray's ``encoding``, which follows a selection and is never written to a file.
The coordinates have a copy, since arithmetic and ``where`` keep only theirs.
"""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, SupportsFloat

from ..credentials import hidden
from ..options import split_variable
from ..paths import list_files
from ..roles.describing import LazyMap, distance_unit
from ..roles.schema import Schema

if TYPE_CHECKING:
    import xarray as xr

_NOTES = "dask_whiten_map"
#: Keys in the encoding of a filled target's companions. Each gives the name of that target.
STD_OF, PROBABILITY_OF = "dask_whiten_std_of", "dask_whiten_probability_of"


class MapNotes(NamedTuple):
    """Hold what is known of a map as it was made, before any selection."""

    inputs: tuple[str, ...] = ()  # the places that it is made from, which no output may overlap
    sizes: Mapping[str, int] = {}
    share: SupportsFloat = 1.0  # of the cells that get a value
    distance_unit: str = ""  # of max_distance
    corners: Mapping[str, bytes] = {}  # as `corners_of` gives them

    def has_moved(self, dataset: "xr.Dataset", sizes: Mapping[Hashable, int]) -> bool:
        """Say whether cells have been left out, reordered or shifted since the map was made."""
        if not self.sizes:
            return False
        now = corners_of(dataset)
        is_moved = any(now[name] != self.corners[name] for name in now.keys() & self.corners.keys())
        is_turned = list(sizes) != list(self.sizes) and bool(sizes.keys() & self.sizes.keys())
        return is_moved or is_turned or list(sizes.values()) != list(self.sizes.values())


def corners_of(dataset: "xr.Dataset") -> dict[str, bytes]:
    """Return the values of each coordinate of numbers at the corners of the grid."""
    return {
        str(name): each.isel({dim: [0, -1] for dim in each.dims}).to_numpy().tobytes()
        for name, each in dataset.coords.variables.items()
        if each.ndim and each.size and each.dtype.kind in "fiu"
    }


class _Share:
    """Estimate the share of cells with a value, only when it is asked for."""

    def __init__(self, estimate: Callable[[], float]) -> None:
        self.estimate = estimate

    def __float__(self) -> float:
        return float(self.estimate())

    def __reduce__(self) -> tuple[type, tuple[float]]:
        """Count every cell in a pickle, which must not hold the model and its training rows."""
        return float, (1.0,)


def noted_dataset(lazy: LazyMap, schema: Schema, inputs: Iterable[str]) -> "xr.Dataset":
    """Lay out a map as a Dataset, with its notes."""
    dataset = lazy.grid.to_dataset(lazy.columns)
    sizes = dict(zip(lazy.grid.dims, lazy.grid.shape, strict=True))
    places = tuple(dict.fromkeys(map(hidden, inputs)))
    share = _Share(lazy.share)
    notes = MapNotes(places, sizes, share, distance_unit(schema), corners_of(dataset))._asdict()
    dataset.encoding[_NOTES] = notes
    for name in dataset.coords:
        dataset.variables[name].encoding[_NOTES] = notes
    return dataset


def notes_of(dataset: "xr.Dataset") -> MapNotes:
    """Return a Dataset's notes. One that joins several maps has the inputs of all that it notes."""
    encodings = [dataset.encoding, *(each.encoding for each in dataset.variables.values())]
    found = [MapNotes(**encoding[_NOTES]) for encoding in encodings if _NOTES in encoding]
    if not found:
        return MapNotes()
    inputs = dict.fromkeys(place for notes in found for place in notes.inputs)
    return found[0]._replace(inputs=tuple(inputs))


def places_of(rasters: Iterable[object], storage_options: Mapping[str, Any] | None) -> list[str]:
    """Return where some rasters or polygons are stored. Those in memory alone have no place."""
    import xarray as xr

    places: list[str] = []
    for raster in rasters:
        if isinstance(raster, str | os.PathLike):
            path = split_variable(os.fspath(raster))[0]
            places += list_files([path], storage_options)[1]
        elif isinstance(raster, xr.DataArray | xr.Dataset):
            source = raster.encoding.get("source")
            if isinstance(source, str):
                places.append(hidden(source))
    return places
