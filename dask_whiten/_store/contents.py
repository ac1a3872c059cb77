"""What a store holds. Importing this does not import Zarr."""

import contextlib
import dataclasses
import functools
import json
import re
import uuid
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from fsspec import AbstractFileSystem

from .._base.version import __version__
from .._engine.graph.solving import Chunked
from .._engine.workplace import Workplace
from .._io.output.groups import ROOT, read_root
from .._io.paths import full_url
from .._io.roles.describing import range_units
from .._model.kernel.covariance import kernel_to_json
from .._model.predict.model import Model
from .._model.predict.training_set import TrainingSet
from .._model.response.sites import SITES

if TYPE_CHECKING:
    import xarray as xr

    from .._io.grid import Grid


FORMAT_VERSION = 4
RECORD = "dask_whiten"  # the root attribute; writing it is what completes a store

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
    """Say whether a file is named as a store's are. Only such files are ever removed."""
    return bool(_OWN_KEY.fullmatch(key)) and (top_level is None or key.split("/")[0] in top_level)


class Origin(NamedTuple):
    """Say where a result came from."""

    id: str  # the same for a resumed job, and for nothing else
    resumable: bool
    paths: tuple[str, ...]  # what the result reads, which output must not overlap
    n_rows: int  # of the input, dropped rows included
    grid: "Grid | None"
    store: str | None = None


@dataclasses.dataclass(frozen=True)
class Contents:
    """Hold a result of `whiten` or a fitted model, on its way into a store or out of one."""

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
    """Return the names along each labelled dimension."""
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
        "is_estimated": training.is_estimated,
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


def record_of(root: Any) -> dict[str, Any]:
    """Return the record in what `read_root` found. It is empty if there is no complete store."""
    record = root and root["attributes"][RECORD]
    return record if isinstance(record, dict) and "format_version" in record else {}


def read_record(filesystem: AbstractFileSystem, path: str) -> dict[str, Any]:
    return record_of(read_root(filesystem, path, RECORD))


@dataclass(frozen=True)
class Handle:
    """Small enough to travel in every task. A store that is not yet complete has no ``id``."""

    filesystem: AbstractFileSystem
    path: str
    id: str | None

    @property
    def url(self) -> str:
        return full_url(self.filesystem, self.path)

    def check_current(self) -> None:
        if self.id and read_record(self.filesystem, self.path).get("id") != self.id:
            raise ValueError(
                f"The store {self.url} was replaced or removed after it was opened, or a worker "
                "cannot see it. Open it again."
            ) from None

    @contextlib.contextmanager
    def diagnosing(self, what: str) -> Iterator[None]:
        """Only the root tells a chunk that is damaged from one of another store."""
        try:
            yield
        except (FileNotFoundError, ValueError, RuntimeError) as error:
            self.check_current()
            raise ValueError(
                f"The store {self.url} is damaged: {what} cannot be read ({error}). Write it again."
            ) from None
