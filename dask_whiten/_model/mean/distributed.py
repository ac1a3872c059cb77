"""Learners that are trained on Dask arrays. Tasks then ask them about NumPy blocks."""

import copy
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from ..._base.scheduler import active_client
from .abilities import UserEstimator, kinds_of, last_step, libraries_of, stops_early


def takes_dask(estimator: UserEstimator) -> bool:
    """``ParallelPostFit`` only hands its rows to the estimator inside."""
    last = last_step(estimator)[0]
    if "ParallelPostFit" in kinds_of(last) and "Incremental" not in kinds_of(last):
        return takes_dask(last.estimator)
    return bool({"dask_ml", "dask"} & libraries_of(last))


def dask_booster(estimator: Any) -> str | None:
    """The library of one from ``xgboost.dask`` or ``lightgbm.dask``."""
    words = libraries_of(last_step(estimator)[0])
    return min(words & {"xgboost", "lightgbm"}, default=None) if "dask" in words else None


def check_can_train(estimator: UserEstimator, has_evaluation: bool) -> None:
    name, library = type(last_step(estimator)[0]).__name__, dask_booster(estimator)
    if library and active_client() is None:
        raise ValueError(
            f"{name} trains on a Dask cluster. Start a distributed.Client first, or use "
            f"{name.removeprefix('Dask')}."
        )
    if library == "lightgbm" and (has_evaluation or stops_early(estimator, False)):
        raise ValueError(
            f"{name} cannot stop early: its workers would each stop at a round of their own. Set "
            "n_estimators, or use LightGBM's own estimator with max_learner_rows=."
        )


def unfitted(estimator: UserEstimator) -> Any:
    """LightGBM may have a client as a parameter, which only its own copying leaves out."""
    from sklearn.base import clone

    return clone(copy.deepcopy(estimator) if dask_booster(estimator) else estimator)


def is_online(estimator: UserEstimator) -> bool:
    """Whether it learns chunk by chunk."""
    return takes_dask(estimator) and hasattr(last_step(estimator)[0], "partial_fit")


def class_options(estimator: UserEstimator, n_classes: int) -> dict[str, Any]:
    """An online learner has to be told the classes, since a chunk may lack one."""
    name = f"{last_step(estimator)[1]}classes"
    return {name: np.arange(n_classes, dtype=float)} if is_online(estimator) else {}


def as_local(fitted: Any) -> Any:
    """The same trees in the booster's ordinary estimator, which needs no cluster."""
    library = dask_booster(fitted)
    if library is None:
        return fitted
    return _with_last(fitted, _local_xgboost if library == "xgboost" else lambda x: x.to_local())


def unwrapped(fitted: Any) -> Any:
    """dask-ml's wrappers claim every method, whether or not the estimator inside has it."""
    if "ParallelPostFit" not in (kinds := kinds_of(last_step(fitted)[0])):
        return fitted
    return _with_last(fitted, attrgetter("estimator_" if "Incremental" in kinds else "estimator"))


def _local_xgboost(fitted: Any) -> Any:
    import xgboost

    name = next(own[4:] for own in kinds_of(fitted) if own.startswith("DaskXGB"))
    params = {key: value for key, value in fitted.get_params().items() if key != "coll_cfg"}
    local = getattr(xgboost, name)(**params)
    local.load_model(fitted.get_booster().save_raw())
    return local


def _with_last(estimator: Any, change: Callable[[Any], Any]) -> Any:
    if last_step(estimator)[0] is estimator:
        return change(estimator)
    (*before, (name, last)), pipeline = estimator.steps, copy.copy(estimator)
    pipeline.steps = [*before, (name, _with_last(last, change))]
    return pipeline
