"""The face of a fitted `Model` as an estimator: any input in, and a store out."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import dask
import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..._base.checks import check_predict_neighbors
from ..._base.errors import check_options
from ..._engine.column import read_column
from ..._engine.tiled import Located
from ..._engine.workplace import READING, ROWS, RUNNING, Settings, Workplace, picked
from ..._io.formats.frames import as_pandas
from ..._io.options import split_variable
from ..._io.output.map_notes import noted_dataset, places_of
from ..._io.paths import PathLike
from ..._io.roles.schema import unused
from ..._io.roles.training_rows import plain_names
from ..._io.rows.files import is_paths
from ..._io.rows.shuffled import refuse_if_shuffled
from ..._io.rows.table import Table
from ..._model.fit.families import Family
from ..._model.fit.method import Method
from ..._model.predict.draws.joint import NewRows
from ..._model.predict.model import Model
from ..._model.predict.training_set import TrainingSet
from ..._store.contents import Contents
from ...kernels import Exponential, Kernel, changed
from ..recipe import ColumnRoles, Recipe
from ..stores import stored_model
from .base import Estimator
from .columns import Roles, resolve_columns
from .labels import labels_like, places_among
from .pairing import attach

if TYPE_CHECKING:
    import xarray as xr

Kind = TypeVar("Kind", bound="ModelEstimator")
_FIT_OPTIONS = ("sample_weight", "eval_set", "ordering", *READING, "progress")
NEW_OPTIONS = ("coords", *ROWS, *RUNNING)
_SHARED_READING = ("where", "crs", "read_options")  # the model has the others


class ModelEstimator(Estimator):
    """Fit and ask a `Model`. The regressor and the classifier add their own parameters."""

    _fitted: Model
    # It is no parameter of fit: scikit-learn would take that to mean that a weight of 0 removes a
    # row, as in bagging, and such a row is still a neighbour.
    __metadata_request__fit: ClassVar = {"sample_weight": None}

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``kernel__range`` or the like replaces the default by an exponential."""
        nested = [key for key in params if key.startswith("kernel__")]
        kernel = params.get("kernel", self.kernel)
        if nested and (kernel is None or isinstance(kernel, Kernel)):
            changes = {key.removeprefix("kernel__"): params.pop(key) for key in nested}
            # This is a new kernel, because a search may share the old one among its fits.
            params["kernel"] = changed(Exponential() if kernel is None else kernel, **changes)
        return super().set_params(**params)

    def _fit(
        self,
        X: Any,
        y: Any,
        options: Mapping[str, Any],
        family: str,
    ) -> Self:
        check_options(options, self.fit, _FIT_OPTIONS)
        method = Method.of(
            self.estimator, self.method, self.n_predict_neighbors, self.max_learner_rows
        )
        if (eval_set := options.get("eval_set")) is not None:
            shared = picked(options, (*_SHARED_READING, *RUNNING))
            method = method._replace(evaluation=partial(self._evaluation, _pairs(eval_set), shared))
        method.check(has_weights=options.get("sample_weight") is not None)
        X, roles, exposure = self._training_roles(X, y, options)
        labels_of = None
        if family == "class" and hasattr(X, "columns"):
            labels_of = partial(labels_like, X[roles.target])
        recipe = Recipe.of(
            roles,
            *Workplace(self.scratch).given(options),
            kernel=self.kernel,
            n_neighbors=self.n_neighbors,
            ordering=options.get("ordering", Settings.ordering),
            tile_size=self.tile_size,
            row_order=method.row_order,
            family=Family.of(family, exposure, labels_of),
        )
        check_predict_neighbors(self.n_predict_neighbors, recipe.settings.n_neighbors)
        table, schema = recipe.open(X)
        model, _ = recipe.fit(table, schema, method)
        if table.in_memory:
            model = dataclasses.replace(model, training=model.training.gathered())
        return self._adopt(model)

    def _evaluation(
        self, pairs: list[Any], options: Mapping[str, Any], training: TrainingSet, m: int
    ) -> list[Located]:
        """Locate the rows of ``eval_set``, with their targets, among the training rows."""
        reading, place = Workplace(self.scratch).given(options)
        found = []
        for X, y in pairs:
            name = y if isinstance(y, str) else unused("target", self._input_names())
            if self._is_table(X) and not isinstance(y, str):
                given = self._as_in_fit(self._with_levels(X))
                X = attach(given.frame, y, name, given.lengths, not given.is_array)
            elif not isinstance(y, str):
                raise ValueError("For a path or a grid in eval_set, y must be the target's name.")
            table, schema = training.open_new(self._with_levels(X), reading, [name])
            found.append(
                training.locate(place, table, dataclasses.replace(schema, targets=(name,)), m)
            )
        return found

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names of the columns that ``estimator_`` was given, in their order.

        ``input_features`` is only checked against the columns of ``fit``.
        """
        check_is_fitted(self)
        self._input_names(input_features)
        return np.array(self._fitted.learner_columns, object)

    def predict_grid(
        self,
        resolution: float | tuple[float, float] | None = None,
        bounds: Sequence[float] | None = None,
        crs: Any = None,
        like: Any = None,
        max_distance: float | None = None,
        time: Any = None,
        *,
        mask: Any = None,
        include_noise: bool = True,
        **options: Any,
    ) -> "xr.Dataset":
        """Predict at the centre of every cell of a map. The model's covariates are sampled there.

        Parameters
        ----------
        resolution : number, or (width, height)
            Of a cell, in the map's units: degrees for longitude and latitude.
        bounds : (left, bottom, right, top), optional
            In the map's units. By default the data's, widened to multiples of the resolution.
            Across the date line, give 170 and -170, or 170 and 190.
        crs : EPSG code, WKT or pyproj.CRS, optional
            Of the map. The default is the data's.
        like : path, DataArray or Dataset, optional
            A raster whose cells to take, in place of the three above.
        max_distance : number, optional
            Cells farther than this from every training row are NaN. It is in km on the sphere,
            and otherwise in the units of the model's coordinates.
        time : number, date or list, optional
            Needed by a model in space and time. A list adds a first dimension.
        mask : raster or polygons, optional
            A path, DataArray, GeoDataFrame or shape. Cells are NaN outside the polygons, or where
            the raster is 0 or missing.
        include_noise : bool
            With False, ``std`` is that of the surface itself, as in `SpatialRegressor.predict`.
        options
            ``covariates``, to give a feature a raster or another one, and ``na_values`` and
            ``storage_options`` for the rasters.

        Returns
        -------
        xarray.Dataset
            ``prediction`` and ``std``, north up, with the CRS and units. It is lazy: a block of
            cells is predicted when it is used. A cell that lacks a covariate is NaN, unless a
            learner has context. An exposure is 1, unless a covariate gives it. A classifier has a
            ``probability_NAME`` for each class in the place of ``std``, and its ``prediction`` is
            the label if all are whole numbers, or else its place in ``classes_``.
        """
        from ..map_request import MapRequest

        check_options(options, self.predict_grid, ("covariates", "na_values", "storage_options"))
        check_is_fitted(self)
        model = self._fitted.with_noise(include_noise)
        reading, _ = model.place.given(options)
        request = MapRequest.of(
            reading,
            resolution=resolution,
            bounds=bounds,
            crs=crs,
            like=like,
            max_distance=max_distance,
            mask=mask,
            time=time,
        )
        lazy = request.predict(model, self._n_predict_neighbors())
        rasters = places_of(
            (like, mask, *dict(reading.covariates).values()), reading.storage_options
        )
        schema = model.training.schema
        # A pickled model has forgotten the paths of its rows, but not those of its covariates.
        sampled = [split_variable(path)[0] for _, path in schema.covariates if path]
        return noted_dataset(lazy, schema, (*model.paths, *sampled, *rasters))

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

    def _adopt(self, model: Model) -> Self:
        self._fitted, self.kernel_ = model, model.training.copy_kernel()
        return self

    def _training_roles(
        self, X: Any, y: Any, options: Mapping[str, Any]
    ) -> tuple[Any, ColumnRoles, Hashable | None]:
        """Return the rows with their target, the roles of their columns, and the exposure."""
        weights = options.get("sample_weight")
        single = self._single_columns()
        if not self._is_table(X):
            are_names = isinstance(y, list) and y and all(isinstance(name, str) for name in y)
            if not (isinstance(y, str) or are_names):
                raise ValueError("For a path or a grid, y must be the name of the target.")
            if not isinstance(weights, str | None):
                raise ValueError("For a path or a grid, sample_weight must name a column.")
            self._name_columns(None if are_names else y)
            time, noise = single["time"], single.get("noise")
            roles = ColumnRoles(self.coords, y, self.features, self.metric, time, noise, weights)
            return X, roles, single.get("exposure")
        used = *plain_names("features", self.features), *single.values()
        given = self._fit_input(self._with_levels(X), y, self.coords, True, weights, used)
        labels = self._input_names()
        sampled = options.get("covariates") or ()
        # An exposure that is a covariate is no column of X.
        from_raster = (
            {"exposure": single.pop("exposure")} if single.get("exposure") in sampled else {}
        )
        named = given.roles(labels, **single) | from_raster
        if self.features is not None:
            features: Any = self.features
            if sampled:  # these follow the other features
                features = [n for n in plain_names("features", features) if n not in sampled]
            named["features"] = resolve_columns(features, labels, "features", given.target)
            self._roles = self._roles._replace(by_name=hasattr(self, "feature_names_in_"))
        exposure = named.pop("exposure", None)
        return given.frame, ColumnRoles(**named, metric=self.metric, weight=given.weight), exposure

    def _single_columns(self) -> dict[str, Any]:
        columns = picked(self.get_params(deep=False), ("time", "noise", "exposure"))
        for role, column in columns.items():
            if np.ndim(column):
                raise ValueError(f"{role} must name one column of X. Put its values there.")
        return columns

    def _is_table(self, X: Any) -> bool:
        """Say whether X has columns as scikit-learn knows them, unlike a path or a grid."""
        if type(X).__name__ == "DataArray":
            return not set(plain_names("coords", self.coords)) <= {*X.coords, *X.dims}
        return not (is_paths(X) or hasattr(X, "data_vars") or type(X).__name__ == "GeoSeries")

    def _is_named(self, X: Any, options: Mapping[str, Any]) -> bool:
        """Say whether a frame of new rows may well have other columns than those of `fit`."""
        if not (hasattr(X, "columns") and hasattr(self, "feature_names_in_")):
            return False
        has_points = any(str(dtype) == "geometry" for dtype in getattr(X, "dtypes", ()))
        return any(options.get(key) is not None for key in ("coords", "where", "covariates")) or (
            has_points and not {*self._roles.coords} <= {*X.columns}
        )

    def _is_checked(self, X: Any, options: Mapping[str, Any]) -> bool:
        """Say whether new rows must have the columns of `fit`."""
        # A store's columns may be labelled by numbers, which are then not counted from 0.
        labelled = all(isinstance(name, str) for name in self._fitted.training.schema.given_coords)
        return self._is_table(X) and labelled and not self._is_named(X, options)

    def _with_levels(self, X: Any) -> Any:
        """Bring coordinates and times out of a frame's index, where xarray leaves them."""
        X = as_pandas(X)
        if not hasattr(X, "reset_index") or not hasattr(X, "columns"):
            return X
        wanted = {*plain_names("coords", self.coords), self.time} - {None, *X.columns}
        if not isinstance(X, pd.DataFrame):
            return X.reset_index() if X.index.name in wanted else X
        levels = [name for name in X.index.names if name in wanted]
        return X.reset_index(levels) if levels else X

    def _name_columns(self, target: str | None) -> None:
        """Record the columns of an input that is read by name."""
        coords = plain_names("coords", self.coords)
        named = *plain_names("features", self.features), *self._single_columns().values()
        others = [name for name in named if name is not None]
        labels = list(dict.fromkeys((*coords, *others)))
        self._start_fit(labels, is_array=not all(isinstance(name, str) for name in labels))
        self._roles = Roles(coords, tuple(others), target, by_name=True)

    def _predict(
        self,
        X: Any,
        names: Sequence[str],
        options: Mapping[str, Any],
        level: float | None = None,
        include_noise: bool = True,
    ) -> tuple[Any, ...]:
        rows, table, lengths = self._locate(X, options)
        arrays = self._fitted.with_noise(include_noise).predict(rows, names, level)
        return arrays.deliver(rows.job, names, table.in_memory, lengths)

    def _beside_target(
        self, X: Any, y: Any, sample_weight: Any, options: Mapping[str, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the targets and predictions of a path or a grid, in the rows that have both."""
        if not isinstance(y, str) or sample_weight is not None:
            raise ValueError("For a path or a grid, y must name a column, with no sample_weight.")
        rows, table, _ = self._locate(self._pinned(X), options, y)
        classes = self._fitted.training.schema.classes
        read = classes and partial(places_among, classes)
        observed, prediction = dask.compute(
            read_column(table, rows.scanned, y, read),
            self._fitted.predict(rows, ("prediction",))["prediction"],
        )
        known = ~np.isnan(prediction + observed)
        return observed[known], prediction[known]

    def _locate(
        self, X: Any, options: Mapping[str, Any], target: str | None = None
    ) -> tuple[Located, Table, tuple[int, ...] | None]:
        """Find the neighbours of new rows. Also return the lengths of X's chunks, if known."""
        check_options(options, self.predict, NEW_OPTIONS)
        check_is_fitted(self)
        X, lengths = self._checked(X, options) if target is None else (X, None)
        request = self._new_rows(X, options)
        table, schema = request.open(() if target is None else (target,))
        refuse_if_shuffled(table.partitions[0])
        rows = self._fitted.training.locate(request.place, table, schema, request.m)
        return rows, table, lengths

    def _checked(self, X: Any, options: Mapping[str, Any]) -> tuple[Any, tuple[int, ...] | None]:
        """Give new rows the labels of `fit`, if they must have its columns."""
        if not self._is_checked(X, options):
            return X, None
        given = self._new_input(self._with_levels(X))
        return given.frame, given.lengths

    def _new_rows(self, X: Any, options: Mapping[str, Any]) -> NewRows:
        """Describe how to read and predict new rows. Predictions, draws and averages start here."""
        reading, place = self._fitted.place.given({"scratch": self.scratch, **options})
        m = self._n_predict_neighbors()
        return NewRows(self._fitted, m, place, X, reading, options.get("coords"))

    def _n_predict_neighbors(self) -> int:
        n_neighbors = self._fitted.training.settings.n_neighbors
        return check_predict_neighbors(self.n_predict_neighbors, n_neighbors)


def _pairs(eval_set: Any) -> list[Any]:
    pairs = [eval_set] if isinstance(eval_set, tuple) and len(eval_set) == 2 else eval_set
    if not (isinstance(pairs, list) and all(isinstance(p, tuple) and len(p) == 2 for p in pairs)):
        raise ValueError("eval_set must be a list of pairs (X, y), each as fit takes them.")
    return pairs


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
