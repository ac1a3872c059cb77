"""The face of a `Model` as an estimator: fitting it, and asking it about new rows."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..._base.checks import check_predict_neighbors
from ..._base.errors import check_options
from ..._engine.column import read_column
from ..._engine.tiled import Located
from ..._engine.workplace import READING, ROWS, RUNNING, Settings, Workplace, picked
from ..._io.roles.schema import unused
from ..._io.rows.opening import with_bands
from ..._io.rows.shuffled import refuse_if_shuffled
from ..._io.rows.table import Table
from ..._learners.abilities import unfitted
from ..._learners.copies import copied
from ..._model.fit.families import Family
from ..._model.fit.method import Method
from ..._model.predict.draws.joint import NewRows
from ..._model.predict.model import Model
from ..._model.predict.training_set import TrainingSet
from ...kernels import Exponential, Kernel, changed
from ..recipe import Recipe
from .labels import labels_like, places_among
from .model_input import ModelInput
from .pairing import attach

_FIT_OPTIONS = ("sample_weight", "eval_set", "ordering", *READING, "progress")
NEW_OPTIONS = ("coords", *ROWS, *RUNNING)
_SHARED_READING = ("where", "crs", "covariates", "read_options")  # the model has the others


class ModelEstimator(ModelInput):
    """Fit and ask a `Model`. The regressor and the classifier add their own parameters."""

    # It is no parameter of fit: scikit-learn would take that to mean that a weight of 0 removes a
    # row, as in bagging, and such a row is still a neighbour.
    __metadata_request__fit: ClassVar = {"sample_weight": None}

    _is_on_trial = False  # it is a copy, such as a search or a cross-validation makes

    def __sklearn_clone__(self) -> Self:
        """Copy the parameters, also those of a learner that scikit-learn's ``clone`` refuses."""
        bare = object.__new__(type(self))  # copy.copy would gather a fitted model's rows
        bare.__dict__ = {**vars(self), "estimator": None}
        clone = super(ModelEstimator, bare).__sklearn_clone__()
        clone.estimator = unfitted(self.estimator)
        clone._is_on_trial = True
        return clone

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy it as a pickle would. A deep copy of LightGBM's booster forgets its best round."""
        twin = object.__new__(type(self))
        twin.__setstate__(copied(self.__getstate__()))
        return twin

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
        model, _ = recipe.fit(table, schema, method, self._is_on_trial)
        if table.in_memory:
            model = dataclasses.replace(model, training=model.training.gathered())
        return self._adopt(model)

    def _evaluation(
        self, pairs: list[Any], options: Mapping[str, Any], training: TrainingSet, m: int
    ) -> list[Located]:
        """Locate the rows of ``eval_set``, with their targets, among the training rows."""
        reading, place = Workplace(self.scratch).given(options)
        reading = with_bands(reading)
        # The training rows get their rasters only after the fit, and these are those rasters.
        training = dataclasses.replace(training, rasters=reading.covariates)
        reading = dataclasses.replace(reading, covariates=())
        found = []
        for X, y in pairs:
            name = y if isinstance(y, str) else unused("target", self._input_names())
            if self._is_table(X) and not isinstance(y, str):
                given = self._as_in_fit(self._with_levels(X), training.schema.stand_ins)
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

    def learner_input(self, X: Any, **options: Any) -> Any:
        """Return the frame that ``estimator_`` is asked about for these rows, as SHAP needs it.

        The arguments are those of `SpatialRegressor.predict`. Covariates are sampled, and the
        columns are those of `get_feature_names_out`, in the order that the learner was trained on.
        The result has X's rows, and a pandas frame's index. It is a Dask DataFrame for Dask input
        and files. docs/learners.md says what its SHAP values mean.
        """
        rows, table, lengths = self._locate(X, options)
        model = self._fitted
        (numbers,) = model.learner_table(rows).deliver(rows.job, ["X"], table.in_memory, lengths)
        as_frame = model.learner_framer
        if not table.in_memory:
            parts = map(dask.delayed(as_frame), numbers.to_delayed().ravel())
            return dd.from_delayed(list(parts), as_frame(np.empty((0, numbers.shape[1]))))
        frame = as_frame(numbers)
        has_index = isinstance(X, pd.DataFrame) and len(X) == len(frame)
        return frame.set_axis(X.index) if has_index else frame

    def _adopt(self, model: Model) -> Self:
        self._fitted, self.kernel_ = model, model.training.copy_kernel()
        return self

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
            read_column(table, rows.scanned.sizes, y, read),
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
