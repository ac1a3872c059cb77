"""Which columns of an input a model reads, in `fit` and in new rows."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._engine.workplace import picked
from ..._io.formats.frames import as_pandas
from ..._io.options import ReadOptions
from ..._io.roles.training_rows import plain_names
from ..._io.rows.files import is_paths
from ..._io.rows.opening import with_bands
from ..._model.predict.model import Model
from ..recipe import ColumnRoles
from .base import Estimator
from .columns import EstimatorInput, Roles, resolve_columns


class ModelInput(Estimator):
    """Give the columns of X their roles, and hold new rows to the columns of `fit`."""

    _fitted: Model

    def _training_roles(
        self, X: Any, y: Any, options: Mapping[str, Any]
    ) -> tuple[Any, ColumnRoles, Hashable | None]:
        """Return the rows with their target, the roles of their columns, and the exposure."""
        weights = options.get("sample_weight")
        single = self._single_columns()
        are_names = isinstance(y, list) and y and all(isinstance(name, str) for name in y)
        if not self._is_table(X):
            if not (isinstance(y, str) or are_names):
                raise ValueError("For a path or a grid, y must be the name of the target.")
            if not isinstance(weights, str | None):
                raise ValueError("For a path or a grid, sample_weight must name a column.")
            self._name_columns(None if are_names else y)
            time, noise = single["time"], single.get("noise")
            roles = ColumnRoles(self.coords, y, self.features, self.metric, time, noise, weights)
            return X, roles, single.get("exposure")
        # The labels of classes may be those of columns too, but they repeat.
        if are_names and len(set(y).intersection(getattr(X, "columns", ()))) == len(y):
            raise ValueError(
                f"y lists the columns {y}, and only a path or a grid takes a list of targets. "
                f"Fit one at a time, as in y={y[0]!r}, or write the frame to a file and pass that."
            )
        used = *plain_names("features", self.features), *single.values()
        given = self._fit_input(self._with_levels(X), y, self.coords, True, weights, used)
        labels = self._input_names()
        reading = ReadOptions.from_user(**picked(options, ("covariates", "storage_options")))
        sampled = dict(with_bands(reading).covariates)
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

    def _name_columns(self, target: str | None) -> None:
        """Record the columns of an input that is read by name."""
        coords = plain_names("coords", self.coords)
        named = *plain_names("features", self.features), *self._single_columns().values()
        others = [name for name in named if name is not None]
        labels = list(dict.fromkeys((*coords, *others)))
        self._start_fit(labels, is_array=not all(isinstance(name, str) for name in labels))
        self._roles = Roles(coords, tuple(others), target, by_name=True)

    def _is_table(self, X: Any) -> bool:
        """Say whether X has columns as scikit-learn knows them, unlike a path or a grid."""
        if type(X).__name__ == "DataArray":
            return not set(plain_names("coords", self.coords)) <= {*X.coords, *X.dims}
        return not (is_paths(X) or hasattr(X, "data_vars") or type(X).__name__ == "GeoSeries")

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

    def _new_input(self, X: Any) -> EstimatorInput:
        """Read new rows under the labels of `fit`, with any columns that stand in for rasters."""
        return self._as_in_fit(X, self._fitted.training.schema.stand_ins)

    def _checked(self, X: Any, options: Mapping[str, Any]) -> tuple[Any, tuple[int, ...] | None]:
        """Give new rows the labels of `fit`, if they must have its columns."""
        if not self._is_checked(X, options):
            return X, None
        given = self._new_input(self._with_levels(X))
        return given.frame, given.lengths

    def _is_checked(self, X: Any, options: Mapping[str, Any]) -> bool:
        """Say whether new rows must have the columns of `fit`."""
        # A store's columns may be labelled by numbers, which are then not counted from 0.
        labelled = all(isinstance(name, str) for name in self._fitted.training.schema.given_coords)
        return self._is_table(X) and labelled and not self._is_named(X, options)

    def _is_named(self, X: Any, options: Mapping[str, Any]) -> bool:
        """Say whether a frame of new rows may well have other columns than those of `fit`."""
        if not (hasattr(X, "columns") and hasattr(self, "feature_names_in_")):
            return False
        has_points = any(str(dtype) == "geometry" for dtype in getattr(X, "dtypes", ()))
        return any(options.get(key) is not None for key in ("coords", "where", "covariates")) or (
            has_points and not {*self._roles.coords} <= {*X.columns}
        )
