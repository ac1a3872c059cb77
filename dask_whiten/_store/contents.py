"""What a store holds. Importing this does not import Zarr."""

import dataclasses
import json
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from fsspec import AbstractFileSystem

from .._base.version import __version__
from .._engine.graph.solving import Chunked
from .._model.covariance import kernel_to_json
from .._model.training_set import TrainingSet

if TYPE_CHECKING:
    import xarray as xr

    from .._io.grid import Grid

FORMAT_VERSION = 1
RECORD = "dask_whiten"  # the root attribute; writing it is what completes a store
ROOT = "zarr.json"

VARIABLES = {
    "X": ("point", "feature"),
    "y": ("point", "target"),  # one target has no second dimension
    "variance": ("point",),
    "row": ("point",),
}
TILE_ARRAYS = ("coords", "values", "row", "position", "arrival")
ORDER_ARRAYS = ("level", "order")
TOP_LEVEL = {ROOT, *VARIABLES, "feature", "target", "tiles", "atlas", "grid"}


class Origin(NamedTuple):
    """Where a result came from."""

    id: str  # the same for a resumed job, and for nothing else
    resumable: bool
    paths: tuple[str, ...]  # what the result reads, which output must not overlap
    n_rows: int  # of the input, dropped rows included
    grid: "Grid | None"
    store: str | None = None


def labels(training: TrainingSet) -> dict[str, list[str]]:
    """The names along each labelled dimension."""
    targets = [str(name) for name in training.schema.targets]
    return {
        "feature": training.schema.feature_names,
        **({"target": targets} if targets[1:] else {}),
    }


def as_dataset(training: TrainingSet, arrays: Chunked) -> "xr.Dataset":
    import xarray as xr

    variables = {
        name: (VARIABLES[name][: arrays[name].ndim], arrays[name]) for name in arrays.calls
    }
    coords = {name: np.array(names, object) for name, names in labels(training).items()}
    return xr.Dataset(variables, coords, {"kernel": json.dumps(kernel_to_json(training.kernel))})


def make_record(
    training: TrainingSet, origin: Origin, store_id: str, block_rows: int
) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "id": store_id,
        "kernel": kernel_to_json(training.kernel),
        "columns": training.schema.to_json(),
        "settings": dataclasses.asdict(training.settings),
        "embedding": training.layout.embedding.to_json(),
        "input_rows": origin.n_rows,
        "block_rows": block_rows,
        "has_grid": origin.grid is not None,
    }


def read_record(filesystem: AbstractFileSystem, path: str) -> dict[str, Any] | None:
    """Return the record of the complete store at ``path``, or None if there is none."""
    try:
        record = json.loads(filesystem.cat_file(f"{path}/{ROOT}"))["attributes"][RECORD]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):  # somebody else's file
        return None
    return record if isinstance(record, dict) and "format_version" in record else None


def tile_starts(sizes: list[int], block_rows: int) -> list[int]:
    """Each tile starts on a chunk boundary, so that no two tasks write one chunk."""
    blocks = -(-np.array(sizes) // block_rows)
    return (np.concatenate([[0], np.cumsum(blocks)]) * block_rows).tolist()
