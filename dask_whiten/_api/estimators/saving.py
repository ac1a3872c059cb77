"""From a fitted estimator to a store, and from a store or a bare model to an estimator."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from sklearn.utils.validation import check_is_fitted

from ..._io.paths import PathLike
from ..._model.predict.model import Model
from ..._store.contents import Contents
from ...kernels import changed
from ..stores import stored_model
from .columns import Roles
from .modelled import ModelEstimator

Kind = TypeVar("Kind", bound=ModelEstimator)


class Saving(ModelEstimator):
    """Add writing to a store, which `from_contents` reverses."""

    def save(
        self,
        path: PathLike,
        overwrite: bool = False,
        *,
        storage_options: Mapping[str, Any] | None = None,
        progress: bool | None = None,
    ) -> None:
        """Write the fitted model as a Zarr store, tile by tile, for `load` and the commands.

        The arguments and the guarantees are those of `Whitened.to_zarr`. The store holds the
        training rows. An ``estimator`` is kept as a pickle, so only the default loads without one.
        """
        from ..._store.target import holding_store
        from ..._store.writing import write_store

        check_is_fitted(self)
        model = self._fitted
        place = model.place.changed(storage_options=storage_options, progress=progress)
        params = {**self.get_params(deep=False), "scratch": None}
        names = getattr(self, "feature_names_in_", None)
        described = params, tuple(self._roles), self._input_names(), names is not None
        contents = Contents.of(dataclasses.replace(model, place=place), described)
        with holding_store(path, place.storage_options, overwrite, model.paths) as target:
            write_store(target, contents)


def from_contents(kind: type[Kind], contents: Contents) -> Kind:
    """Return the fitted estimator that a store holds."""
    model, described = stored_model(contents)
    if described is None:
        return estimator_of(kind, model)
    params, roles, labels, has_names = described
    estimator = kind(**params)
    estimator._start_fit(labels, is_array=not has_names)
    estimator._roles = Roles(*roles)
    return estimator._adopt(model)


def estimator_of(kind: type[Kind], model: Model, **params: Any) -> Kind:
    """Wrap a model that no estimator fitted. The estimator reads new rows by name."""
    training, schema = model.training, model.training.schema
    m = training.settings.n_neighbors
    n_features = len(schema.features) - model.response.has_exposure
    implied: dict[str, Any] = {
        "coords": schema.given_coords,
        "features": list(schema.features[:n_features]),
        "kernel": changed(training.kernel),
        "n_neighbors": m,
        "n_predict_neighbors": m,
        "metric": "sphere" if schema.sphere else "euclidean",
        "time": schema.time,
        "tile_size": training.settings.tile_size,
        **({} if model.response.is_latent else {"noise": schema.noise}),
    }
    estimator = kind(**implied | params)
    estimator._name_columns(None)
    return estimator._adopt(model)
