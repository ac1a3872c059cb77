"""What a store holds. Importing this does not import Zarr."""

import dataclasses
import functools
import json
import re
import uuid
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from fsspec import AbstractFileSystem

from .._base.version import __version__
from .._engine.graph.solving import Chunked
from .._engine.units import range_units
from .._engine.workplace import Workplace
from .._io.storage import read_file
from .._model.fitting import linear_model
from .._model.kernel.covariance import kernel_to_json
from .._model.mean.least_squares import fit_least_squares
from .._model.model import Model
from .._model.response.sites import SITES
from .._model.training_set import TrainingSet

if TYPE_CHECKING:
    import xarray as xr

    from .._io.grid import Grid

FORMAT_VERSION = 4
RECORD = "dask_whiten"  # the root attribute; writing it is what completes a store
ROOT = "zarr.json"

VARIABLES = {
    "X": ("point", "feature"),
    "y": ("point", "target"),  # one target has no second dimension
    "variance": ("point",),
    "row": ("point",),
}
ORDER_ARRAYS = ("level", "order")
GRID, PACKS = "grid", "training"
ATLAS, TILE = f"{PACKS}/atlas", f"{PACKS}/tile-"
TOP_LEVEL = {ROOT, *VARIABLES, "feature", "target", GRID, PACKS, "tiles", "atlas"}  # of any version
_OWN_KEY = re.compile(rf"(.*/)?zarr\.json|.*/c(/\d+)*|{PACKS}/(tile-\d+|atlas|unfinished)")


def is_own(key: str, top_level: Collection[str] | None = TOP_LEVEL) -> bool:
    """Whether a file is named as those of a group are. Where others may lie about, no more go."""
    return bool(_OWN_KEY.fullmatch(key)) and (top_level is None or key.split("/")[0] in top_level)


class Origin(NamedTuple):
    """Where a result came from."""

    id: str  # the same for a resumed job, and for nothing else
    resumable: bool
    paths: tuple[str, ...]  # what the result reads, which output must not overlap
    n_rows: int  # of the input, dropped rows included
    grid: "Grid | None"
    store: str | None = None
    version: int = FORMAT_VERSION  # of that store


@dataclasses.dataclass(frozen=True)
class Contents:
    """A result of `whiten` or a fitted model, on its way into a store or out of one."""

    training: TrainingSet
    origin: Origin
    place: Workplace
    arrays: Chunked | None = None  # the whitened rows, which a saved model does not have
    # Gives `Model.parts`, and then the estimator's description.
    fitted: Callable[[], tuple[Any, ...]] | None = None

    @classmethod
    def of(cls, model: Model, estimator: Any) -> "Contents":
        origin = Origin(uuid.uuid4().hex, False, model.paths, model.training.n_rows, None)
        fitted = functools.partial(tuple, (*model.parts, estimator))
        return cls(model.training, origin, model.place, None, fitted)

    def model(self) -> tuple[Model, Any]:
        """The model, and the description of the estimator that saved it, if one did."""
        training, estimator = self.training, None
        if not training.schema.targets:
            raise ValueError("The store has no target to predict. Whiten again with target=.")
        if self.fitted is not None:
            *parts, estimator = self.fitted()
            model = Model(training, *parts)
        else:
            arrays, progress, m = self.arrays, self.place.progress, training.settings.n_neighbors
            if arrays is None or training.context is not None:
                schema = dataclasses.replace(training.schema, extents=())
                training = dataclasses.replace(training, schema=schema, context=None)
                arrays = training.as_held().whitened(self.place.job())
            fit = fit_least_squares(arrays["X"], arrays["y"], progress)
            model = linear_model(training, fit, m, progress)
        return dataclasses.replace(model, place=self.place, paths=self.origin.paths), estimator

    @property
    def facts(self) -> dict[str, str]:
        training, schema = self.training, self.training.schema
        names, dropped = training.feature_names, self.origin.n_rows - training.n_rows
        if self.arrays is None and training.context is not None:
            names = list(map(str, schema.features))
        facts = {
            "rows": f"{training.n_rows:,}" + (f" ({dropped:,} dropped)" if dropped else ""),
            "coords": ", ".join(map(str, schema.given_coords)) + " (sphere)" * schema.sphere,
            "time": schema.time,
            "target": ", ".join(map(str, schema.targets)) or None,
            "features": ", ".join(names[:12]) + (f", ... ({len(names):,})" if names[12:] else ""),
            "classes": schema.classes and ", ".join(schema.classes),
            "noise": None if str(schema.noise).startswith(SITES) else schema.noise,
            "kernel": f"{training.kernel}, {range_units(schema)}",
            "neighbours": training.settings.n_neighbors,
            "ordering": training.settings.ordering,
            "tiles": f"{len(training.layout.tiles):,}",
            "row order": self.arrays and training.settings.row_order,
            "dtype": self.arrays and training.settings.dtype,
            "store": self.origin.store,
        }
        return {key: str(value) for key, value in facts.items() if value is not None}

    def __str__(self) -> str:
        lines = (f"  {key:<12}{text}" for key, text in self.facts.items())
        return "\n".join(["Whitened" if self.arrays else "Model", *lines])


def labels(training: TrainingSet) -> dict[str, list[str]]:
    """The names along each labelled dimension."""
    targets = [str(name) for name in training.schema.targets]
    return {
        "feature": training.feature_names,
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
    contents: Contents, packs: dict[str, Any], described: dict[str, Any]
) -> dict[str, Any]:
    training, origin = contents.training, contents.origin
    return {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "id": uuid.uuid4().hex,
        "kernel": kernel_to_json(training.kernel),
        "holds_variance": training.holds_variance,
        "holds_residuals": training.holds_residuals,
        "columns": training.schema.to_json(),
        "settings": dataclasses.asdict(training.settings),
        "embedding": training.layout.embedding.to_json(),
        "input_rows": origin.n_rows,
        "has_grid": origin.grid is not None,
        "arrays": list(contents.arrays.calls) if contents.arrays else [],
        "packs": packs,
        **described,
    }


def read_root(filesystem: AbstractFileSystem, path: str, marker: str = RECORD) -> Any:
    """The root of the Zarr group at ``path`` if it has the attribute ``marker``, or else None."""
    try:
        root = json.loads(read_file(filesystem, f"{path}/{ROOT}"))
        return (
            root if isinstance(root["attributes"], dict) and marker in root["attributes"] else None
        )
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):  # somebody else's file
        return None


def record_of(root: Any) -> dict[str, Any]:
    """The record in what `read_root` found. It is empty if there is no complete store."""
    record = root and root["attributes"][RECORD]
    return record if isinstance(record, dict) and "format_version" in record else {}


def read_record(filesystem: AbstractFileSystem, path: str) -> dict[str, Any]:
    return record_of(read_root(filesystem, path))
