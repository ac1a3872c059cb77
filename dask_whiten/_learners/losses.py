"""What a learner's loss makes of its target: a mean, a quantile, or something of its own."""

import math
import re
from typing import Any, NamedTuple

from .._base.records import record
from .abilities import UserEstimator, kinds_of, libraries_of, parts_of

# The parameters that name a loss in scikit-learn, LightGBM, XGBoost and CatBoost.
_SETTINGS = ("objective", "objective_type", "application", "app", "loss", "loss_function")
_MEDIANS = re.compile(r"(reg:|mean_)?absolute_?error|(regression_)?l1|mae")
_MEANS = re.compile(r"poisson|gamma|tweedie|logistic|entropy|xentlambda|squaredlog")
_OTHERS = re.compile(r"mape|percentage|expectile|survival")
_LINEAR_MODELS = {"PoissonRegressor", "GammaRegressor", "TweedieRegressor"}
_RESCALERS = {"StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler"}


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
