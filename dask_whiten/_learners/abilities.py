"""What a user's estimator takes, how it is trained and what its loss aims at, as it tells."""

import copy
import inspect
import math
import re
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .._base.records import record
from .._base.scheduler import active_client

CATEGORICAL = ("categorical_features", "categorical_feature", "cat_features")
# The settings that ask for rows to stop early on, in LightGBM, XGBoost and CatBoost.
_STOPPING = (
    "early_stopping_rounds",
    "early_stopping_round",
    "early_stopping",
    "n_iter_no_change",
    "od_type",
    "od_wait",
    "od_pval",
    "use_best_model",
)

# The parameters that name a loss in scikit-learn, LightGBM, XGBoost and CatBoost.
_SETTINGS = ("objective", "objective_type", "application", "app", "loss", "loss_function")
_MEDIANS = re.compile(r"(reg:|mean_)?absolute_?error|(regression_)?l1|mae")
_MEANS = re.compile(r"poisson|gamma|tweedie|logistic|entropy|xentlambda|squaredlog")
_OTHERS = re.compile(r"mape|percentage|expectile|survival")
_LINEAR_MODELS = {"PoissonRegressor", "GammaRegressor", "TweedieRegressor"}
_TREES = re.compile(r"Tree|Forest|Boost|Bagging|LGBM|XGB")  # in the name of a class or its base
_RESCALERS = {"StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler"}


class Predictor(Protocol):
    def predict(self, X: Any) -> ArrayLike: ...


class UserEstimator(Predictor, Protocol):
    """Describe an estimator as scikit-learn has it."""

    def fit(self, X: Any, y: Any, **options: Any) -> object: ...
    def get_params(self) -> dict[str, Any]: ...


def last_step(estimator: Any) -> tuple[Any, str]:
    """Return the end of a pipeline, and the prefix of its options."""
    from sklearn.pipeline import Pipeline

    prefix = ""
    while isinstance(estimator, Pipeline):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return estimator, prefix


def parts_of(estimator: UserEstimator) -> list[Any]:
    nested = (value for value in estimator.get_params().values() if not isinstance(value, type))
    return [estimator, *(value for value in nested if hasattr(value, "fit"))]


def fit_options(estimator: Any) -> Sequence[str]:
    """Name the arguments of its ``fit``."""
    return list(inspect.signature(estimator.fit).parameters)


def _has_tag(estimator: Any, name: str) -> bool:
    from sklearn.utils import get_tags

    return hasattr(estimator, "__sklearn_tags__") and getattr(get_tags(estimator).input_tags, name)


def libraries_of(estimator: Any) -> set[str]:
    return {word for kind in type(estimator).__mro__ for word in kind.__module__.split(".")}


def has_part_from(estimator: UserEstimator, library: str) -> bool:
    return any(library in libraries_of(part) for part in parts_of(estimator))


def kinds_of(estimator: Any) -> list[str]:
    """Return the names of its class and of their bases, which need no import."""
    return [kind.__name__ for kind in type(estimator).__mro__]


def gathers_rows(estimator: Any) -> bool:
    """Say whether a pipeline has a step from scikit-learn, which turns a Dask array into NumPy."""
    steps = [step for _, step in estimator.steps[:-1]] if last_step(estimator)[1] else []
    return any(type(x).__module__.startswith("sklearn") and not hasattr(x, "func") for x in steps)


def may_take_missing(estimator: UserEstimator) -> bool:
    """Say whether it may take NaN. Of an estimator with parts, only a trial can tell."""
    return bool(parts_of(estimator)[1:]) or _has_tag(estimator, "allow_nan")


def _is_users_step(part: Any) -> bool:
    """Say whether it transforms columns by code that is not scikit-learn's."""
    is_foreign = hasattr(part, "func") or not type(part).__module__.startswith("sklearn")
    return is_foreign and hasattr(part, "transform")


def splits_on_columns(estimator: UserEstimator) -> bool:
    """Say whether it has trees, and no step that may work something out from exact coordinates."""
    parts = parts_of(estimator)
    has_trees = any(_TREES.search(kind) for part in parts for kind in kinds_of(part))
    return has_trees and not any(map(_is_users_step, parts))


def may_take_categories(estimator: UserEstimator) -> bool:
    """Say whether it may take categories. A trial would pass "1" and "2" as numbers."""

    def may(part: Any) -> bool:
        is_set = (getattr(part, name, None) for name in (*CATEGORICAL, "enable_categorical"))
        return (
            any(value is not None and value is not False for value in is_set)
            or "lightgbm" in libraries_of(part)
            or _has_tag(part, "categorical")
            or _is_users_step(part)
            or (hasattr(part, "transform") and hasattr(part, "transformers"))
        )

    return any(map(may, parts_of(estimator)))


def weight_option(estimator: UserEstimator) -> str | None:
    """Return what its ``fit`` calls the rows' weights, if it takes any."""
    if is_routed(estimator):
        return "sample_weight"
    last, prefix = last_step(estimator)
    if "sample_weight" in fit_options(last):
        return f"{prefix}sample_weight"
    if "Incremental" in kinds_of(last):  # it would give every chunk the weights of all rows
        return None
    wrapped = [getattr(last, name, None) for name in ("estimator", "regressor")]
    is_open = inspect.getfullargspec(inspect.unwrap(last.fit)).varkw is not None
    inner = [weight_option(part) for part in wrapped if is_open and part is not None]
    return f"{prefix}{inner[0]}" if inner and inner[0] else None


def is_routed(estimator: UserEstimator) -> bool:
    """Say whether scikit-learn's metadata routing is on, and a part has asked for the weights."""
    from sklearn import get_config
    from sklearn.utils.metadata_routing import get_routing_for_object

    return get_config()["enable_metadata_routing"] and bool(
        get_routing_for_object(estimator).consumes("fit", ["sample_weight"])
    )


def takes_evaluation(estimator: UserEstimator) -> bool:
    return bool({"eval_set", "X_val"} & {*fit_options(last_step(estimator)[0])})


def stops_early(estimator: UserEstimator, even_unaided: bool) -> bool:
    """Say whether it is set to stop early. ``even_unaided`` counts one with no eval_set."""
    last = last_step(estimator)[0]
    params, options = last.get_params(), fit_options(last)
    if "X_val" in options:
        return even_unaided and params.get("early_stopping") is True
    if "eval_set" not in options:
        return False
    callbacks = params.get("callbacks") or ()
    has_callback = any("EarlyStopping" in kinds_of(callback) for callback in callbacks)
    return has_callback or any(params.get(name) for name in _STOPPING)


def is_refusal(error: Exception) -> bool:
    """Say whether a learner's error may be about its rows or columns, so that others may do.

    A failure of the machine or the cluster is not, and must end the fit.
    """
    is_cluster = type(error).__module__.startswith(("distributed", "concurrent"))
    is_failure = isinstance(error, MemoryError | OSError | RuntimeError | ImportError | Warning)
    return not (is_cluster or is_failure or "bad_alloc" in str(error))


def takes_dask(estimator: UserEstimator) -> bool:
    """Say whether it trains on Dask arrays. ``ParallelPostFit`` only hands them on."""
    last = last_step(estimator)[0]
    if "ParallelPostFit" in kinds_of(last) and "Incremental" not in kinds_of(last):
        return takes_dask(last.estimator)
    return bool({"dask_ml", "dask"} & libraries_of(last))


def dask_booster(estimator: Any) -> str | None:
    """Return the library of one from ``xgboost.dask`` or ``lightgbm.dask``."""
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
    """Return an unfitted copy. LightGBM may hold a client, which only a deep copy leaves out."""
    return _cloned(copy.deepcopy(estimator) if dask_booster(estimator) else estimator)


def _cloned(value: Any) -> Any:
    """Clone an estimator or one of its settings, also where scikit-learn refuses CatBoost's.

    CatBoost hands out copies of its lists and dicts, which ``clone`` takes for changed settings.
    """
    from sklearn.base import clone

    if type(value) in (list, tuple):
        return type(value)(map(_cloned, value))
    if type(value).__name__ == "CatBoost":  # its settings are one argument
        return type(value)(value.get_params())
    try:
        return clone(value, safe=False)
    except RuntimeError:
        if not (hasattr(value, "get_params") and has_part_from(value, "catboost")):
            raise
    settings = value.get_params(deep=False)
    return type(value)(**{name: _cloned(setting) for name, setting in settings.items()})


def is_online(estimator: UserEstimator) -> bool:
    """Say whether it learns chunk by chunk."""
    return takes_dask(estimator) and hasattr(last_step(estimator)[0], "partial_fit")


def class_options(estimator: UserEstimator, n_classes: int) -> dict[str, Any]:
    """Return the option that tells an online learner its classes, since a chunk may lack one."""
    name = f"{last_step(estimator)[1]}classes"
    return {name: np.arange(n_classes, dtype=float)} if is_online(estimator) else {}


def as_local(fitted: Any) -> Any:
    """Return the same trees in the booster's ordinary estimator, which needs no cluster."""
    library = dask_booster(fitted)
    if library is None:
        return fitted
    return _with_last(fitted, _local_xgboost if library == "xgboost" else lambda x: x.to_local())


def unwrapped(fitted: Any) -> Any:
    """Take off dask-ml's wrappers, which claim methods that the estimator inside may lack."""
    if "ParallelPostFit" not in (kinds := kinds_of(last_step(fitted)[0])):
        return fitted
    return _with_last(fitted, attrgetter("estimator_" if "Incremental" in kinds else "estimator"))


def _local_xgboost(fitted: Any) -> Any:
    import xgboost

    name = next(kind[4:] for kind in kinds_of(fitted) if kind.startswith("DaskXGB"))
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


@record("loss")
class Loss(NamedTuple):
    """Describe a learner's loss. The default is one of errors alone, which residuals suit."""

    name: str = ""  # as messages show it, for any other loss
    is_mean: bool = True  # if not, no other mean may be blended with the learner's predictions
    quantile: float | None = None  # the level, for a quantile
    floor: float = -math.inf  # below which nothing is predicted, as the targets have it

    @property
    def is_own(self) -> bool:
        """Say whether the learner needs the target as it is."""
        return bool(self.name)


def loss_of(estimator: UserEstimator) -> Loss:
    """Read the loss from the settings of a regressor and of all its parts."""
    losses = [_loss_of_part(part) for part in parts_of(estimator)]
    return max(losses, key=lambda loss: (loss.quantile is not None, not loss.is_mean, loss.is_own))


def _loss_of_part(part: Any) -> Loss:
    kinds = kinds_of(part)
    params = part.get_params(deep=False) if hasattr(part, "get_params") else {}
    if "QuantileRegressor" in kinds:
        return _quantile(params["quantile"])
    if _LINEAR_MODELS & {*kinds} and params.get("power") != 0:
        return Loss(f"the loss of {kinds[0]}")
    if "TransformedTargetRegressor" in kinds and _bends_target(params):
        return Loss("a transformed target")
    if params.get("criterion") == "poisson":
        return Loss("the loss 'poisson'")
    given = next((params[name] for name in _SETTINGS if params.get(name) is not None), None)
    if callable(given):
        return Loss("a loss of its own", is_mean=False)
    return _named_loss(given, part, params) if isinstance(given, str) else Loss()


def _bends_target(params: dict[str, Any]) -> bool:
    """Say whether a target's transform does more than rescale it."""
    if params["transformer"] is None:
        return params["func"] is not None
    return type(params["transformer"]).__name__ not in _RESCALERS


def _named_loss(given: str, part: Any, params: dict[str, Any]) -> Loss:
    name = given.lower()
    if _MEDIANS.fullmatch(name):
        return _quantile(0.5)
    if "quantile" in name:
        return _quantile(_level(name, part, params))
    if _OTHERS.search(name):
        return Loss(f"the loss {given!r}", is_mean=False)
    return Loss(f"the loss {given!r}") if _MEANS.search(name) else Loss()


def _level(name: str, part: Any, params: dict[str, Any]) -> Any:
    """Find a quantile's level, which each library keeps in a place of its own."""
    if "catboost" in libraries_of(part):
        found = re.search(r"alpha=([\d.,e-]+)", name)
        return [float(level) for level in found[1].split(",")] if found else 0.5
    levels = (params.get(key) for key in ("quantile", "quantile_alpha", "alpha"))
    return next((level for level in levels if level is not None), 0.9)  # LightGBM's default


def _quantile(level: Any) -> Loss:
    first, *others = level if hasattr(level, "__len__") else [level]
    if others:
        raise ValueError("The learner predicts several quantiles. Fit a model for each.")
    return Loss(f"the loss of the {first:g} quantile", is_mean=False, quantile=float(first))
