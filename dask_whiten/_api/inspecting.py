"""What a command asks of a store or a model, to refuse early and to say what it has done."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from .._io.options import ReadOptions
from .._io.paths import PathLike, locate
from .._io.roles.schema import Schema
from .._io.rows.table import Table
from .._store.contents import Contents, read_record
from .stores import open_store

if TYPE_CHECKING:
    from .estimators.modelled import ModelEstimator


def is_store(path: PathLike, storage_options: Mapping[str, Any] | None) -> bool:
    """Say whether ``path`` holds a complete store or saved model."""
    return bool(read_record(*locate(path, storage_options)))


class StorePreview:
    """Describe a store or a saved model. Unlike `load`, this fits nothing and unpickles nothing."""

    def __init__(self, path: PathLike, storage_options: Mapping[str, Any] | None) -> None:
        self._contents: Contents = open_store(path, storage_options)
        self.schema: Schema = self._contents.training.schema
        #: The store and its covariates, which no output may overlap.
        self.inputs: tuple[str, ...] = self._contents.origin.paths
        #: Whether `load` has yet to fit its trend, which takes a while.
        self.needs_fit: bool = self._contents.fitted is None

    def open_rows(self, data: PathLike, reading: ReadOptions, coords: list[str] | None) -> Table:
        """Open new rows as the store's model will, without reading their values."""
        return self._contents.training.open_new(data, reading, coords=coords)[0]

    def __str__(self) -> str:
        return str(self._contents)


class FitSummary(NamedTuple):
    """Hold the number of rows that a model was fitted to, and the range of each of its numbers."""

    n_rows: int
    spans: dict[Hashable, tuple[float, float]]


def summarise_fit(estimator: "ModelEstimator") -> FitSummary:
    """Describe the training rows of a fitted estimator."""
    training = estimator._fitted.training
    spans = {name: (low, high) for name, low, high in training.schema.spans}
    return FitSummary(training.n_rows, spans)


def has_std(estimator: "ModelEstimator") -> bool:
    """Say whether a fitted estimator's files have a standard deviation."""
    return "std" in estimator._fitted.column_outputs


def check_map(schema: Schema, reading: ReadOptions, cells: Mapping[str, Any]) -> None:
    """Refuse what `predict_grid` would, before a model of these columns is fitted.

    ``cells`` are its keywords that describe the map. The schema's features hold no exposure.
    """
    from .map_request import MapRequest

    MapRequest.of(reading, **cells).check(schema, has_exposure=False)
