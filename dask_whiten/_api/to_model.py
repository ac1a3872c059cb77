"""From a whitened result and a learner that was trained on it, to a fitted regressor."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._model.mean.brought import trend_of
from .._model.mean.distributed import unfitted
from .._model.mean.least_squares import fit_least_squares
from .._model.mean.trends import Query
from .._model.model import Model
from .._model.validation.blend import Blend, Candidates
from .._model.validation.calibration import Calibration
from .._model.validation.given_rows import predict_held_out
from .._model.validation.tuning import calibrated_on
from .._store.contents import Contents
from .estimators.modelled import estimator_of
from .regressor import SpatialRegressor

_TRIAL_ROWS = 32


def to_model(
    contents: Contents, trained: Any, validation: Any, options: Mapping[str, Any]
) -> SpatialRegressor:
    training, arrays, schema = contents.training, contents.arrays, contents.training.schema
    if arrays is None or not schema.targets:
        raise ValueError("There is no target to predict. Whiten again with target=.")
    reading, place = contents.place.given(options)
    if validation is not None:
        table, new = training.open_new(validation, reading, schema.targets, options.get("coords"))
    trend = trend_of(trained, training, arrays["X"][:_TRIAL_ROWS].compute())
    blend = Blend() if training.context is None else Blend(("context",))
    coef = None if training.context is None or schema.targets[1:] else np.zeros(1)
    model, hidden = Model(training, trend, Calibration(1.0, coef=coef), blend=blend), None
    if validation is not None:
        new, m = dataclasses.replace(new, targets=schema.targets), training.settings.n_neighbors
        query = Query(schema, dataclasses.replace(new, targets=()), training.covariance, coef)
        rows = training.locate(place, table, new, m)
        hidden = predict_held_out(rows, Candidates(query, trend), blend.candidates)
    if hidden is None:
        model = dataclasses.replace(model, calibration=_of_kernel(contents))
    else:
        model = calibrated_on(model, hidden)
    model = dataclasses.replace(model, place=contents.place, paths=contents.origin.paths)
    is_estimator = hasattr(trained, "get_params") and hasattr(trained, "fit")
    return estimator_of(
        SpatialRegressor,
        model,
        estimator=unfitted(trained) if is_estimator else model.learner,
        method="whiten" if training.context is None else "context",
    )


def _of_kernel(contents: Contents) -> Calibration:
    """Several targets share a kernel, but each has a variance of its own."""
    training, arrays = contents.training, contents.arrays
    scale: Any = training.kernel.variance
    if arrays is not None and (scale is None or training.schema.targets[1:]):
        if training.context is None:
            scale = fit_least_squares(arrays["X"], arrays["y"]).residual_variance
        else:
            scale = (arrays["y"].astype(float) ** 2).mean(axis=0).compute()
        scale = training.error_variance(np.asarray(scale))
    return Calibration(scale, lacks_learner=True)
