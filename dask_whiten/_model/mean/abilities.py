"""What a user's estimator takes and how it is set up, as its parameters and tags tell."""

import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from ..._base.errors import warn

_MONOTONE = ("monotone_constraints", "monotone_constraint", "monotonic_cst", "mc")
_FOR_EACH_COLUMN = (*_MONOTONE, "feature_weights", "feature_contri")
_CATEGORICAL = ("categorical_features", "categorical_feature", "cat_features")
_INTERACTIONS = ("interaction_constraints", "interaction_cst")
_PATIENCE = ("early_stopping_rounds", "early_stopping_round", "early_stopping", "n_iter_no_change")
_EVALUATION_WEIGHTS = ("eval_sample_weight", "sample_weight_eval_set")


class Predictor(Protocol):
    def predict(self, X: Any) -> ArrayLike: ...


class UserEstimator(Predictor, Protocol):
    """As scikit-learn has it."""

    def fit(self, X: Any, y: Any, **options: Any) -> object: ...
    def get_params(self) -> dict[str, Any]: ...


class Examples(NamedTuple):
    X: Any
    y: Any
    weight: Any = None


def last_step(estimator: Any) -> tuple[Any, str]:
    """The end of a pipeline, and the prefix of its options."""
    from sklearn.pipeline import Pipeline

    prefix = ""
    while isinstance(estimator, Pipeline):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return estimator, prefix


def _parts(estimator: UserEstimator) -> list[Any]:
    nested = (value for value in estimator.get_params().values() if not isinstance(value, type))
    return [estimator, *(value for value in nested if hasattr(value, "fit"))]


def _options(estimator: Any) -> Sequence[str]:
    return list(inspect.signature(estimator.fit).parameters)


def _has_tag(estimator: Any, name: str) -> bool:
    from sklearn.utils import get_tags

    return hasattr(estimator, "__sklearn_tags__") and getattr(get_tags(estimator).input_tags, name)


def libraries_of(estimator: Any) -> set[str]:
    return {word for kind in type(estimator).__mro__ for word in kind.__module__.split(".")}


def kinds_of(estimator: Any) -> list[str]:
    """The names of its class and of their bases, which need no import."""
    return [kind.__name__ for kind in type(estimator).__mro__]


def gathers_rows(estimator: Any) -> bool:
    """Whether a pipeline has a step from scikit-learn, which turns a Dask array into NumPy."""
    steps = [step for _, step in estimator.steps[:-1]] if last_step(estimator)[1] else []
    return any(type(x).__module__.startswith("sklearn") and not hasattr(x, "func") for x in steps)


def may_take_missing(estimator: UserEstimator) -> bool:
    """Of an estimator with parts, only a trial can tell."""
    return bool(_parts(estimator)[1:]) or _has_tag(estimator, "allow_nan")


def may_take_categories(estimator: UserEstimator) -> bool:
    """A trial alone would not do: most learners take the classes "1" and "2" for numbers."""

    def may(part: Any) -> bool:
        is_set = (getattr(part, name, None) for name in (*_CATEGORICAL, "enable_categorical"))
        is_own_step = hasattr(part, "func") or not type(part).__module__.startswith("sklearn")
        return (
            any(value is not None and value is not False for value in is_set)
            or "lightgbm" in libraries_of(part)
            or _has_tag(part, "categorical")
            or (hasattr(part, "transform") and (is_own_step or hasattr(part, "transformers")))
        )

    return any(map(may, _parts(estimator)))


def weight_option(estimator: UserEstimator) -> str | None:
    """What its ``fit`` calls the rows' weights, if it takes any."""
    if is_routed(estimator):
        return "sample_weight"
    last, prefix = last_step(estimator)
    if "sample_weight" in _options(last):
        return f"{prefix}sample_weight"
    if "Incremental" in kinds_of(last):  # it would give every chunk the weights of all rows
        return None
    wrapped = [getattr(last, name, None) for name in ("estimator", "regressor")]
    is_open = inspect.getfullargspec(inspect.unwrap(last.fit)).varkw is not None
    inner = [weight_option(own) for own in wrapped if is_open and own is not None]
    return f"{prefix}{inner[0]}" if inner and inner[0] else None


def is_routed(estimator: UserEstimator) -> bool:
    """Whether scikit-learn's metadata routing is on, and a part has asked for the weights."""
    from sklearn import get_config
    from sklearn.utils.metadata_routing import get_routing_for_object

    return get_config()["enable_metadata_routing"] and bool(
        get_routing_for_object(estimator).consumes("fit", ["sample_weight"])
    )


def takes_evaluation(estimator: UserEstimator) -> bool:
    return bool({"eval_set", "X_val"} & {*_options(last_step(estimator)[0])})


def stops_early(estimator: UserEstimator, even_unaided: bool) -> bool:
    """``even_unaided`` counts a learner that would hold out rows by itself."""
    last = last_step(estimator)[0]
    params, options = last.get_params(), _options(last)
    if "X_val" in options:
        return even_unaided and params.get("early_stopping") is True
    return "eval_set" in options and any(params.get(name) for name in _PATIENCE)


def fit_to(model: Any, rows: Examples, evaluation: Sequence[Examples], **options: Any) -> None:
    """Fit, with the weights and the rows to stop early on under the names that it knows."""
    from sklearn import config_context

    last, prefix = last_step(model)
    is_lazy = isinstance(rows.X, da.Array)
    with config_context(enable_metadata_routing=is_routed(model)):
        if prefix and (evaluation or (is_lazy and gathers_rows(model))):
            # The steps of a pipeline are shared with its slices.
            head = model[:-1] if len(model) > 1 else None
            X = rows.X if head is None else head.fit_transform(rows.X, rows.y)
            if head is not None:
                model.steps[:-1] = head.steps
                evaluation = [own._replace(X=head.transform(own.X)) for own in evaluation]
            every = [rows._replace(X=X), *evaluation]
            if is_lazy:
                every = [x._replace(X=da.asarray(x.X).rechunk((x.y.chunks[0], -1))) for x in every]
            options = {name.partition("__")[2]: value for name, value in options.items()}
            return fit_to(model[-1], every[0], every[1:], **options)
        if rows.weight is not None and (name := weight_option(model)):
            options[name] = rows.weight
        model.fit(rows.X, rows.y, **options, **_evaluation_options(_options(last), evaluation))


def _evaluation_options(known: Sequence[str], evaluation: Sequence[Examples]) -> dict[str, Any]:
    if not evaluation:
        return {}
    X, y, weight = zip(*evaluation, strict=True)
    if "X_val" in known:
        return {"X_val": X[-1], "y_val": y[-1], "sample_weight_val": weight[-1]}
    options: dict[str, Any] = {"eval_set": list(zip(X, y, strict=True))}
    if "eval_X" in known:
        options = {"eval_X": X, "eval_y": y}
    if weight[0] is not None:
        options |= {name: list(weight) for name in _EVALUATION_WEIGHTS if name in known}
    return options | ({"verbose": False} if "verbose" in known else {})


def _settings(estimator: UserEstimator, names: Sequence[str]) -> dict[str, Any]:
    params = estimator.get_params().items()
    return {k: value for k, value in params if k.split("__")[-1] in names and value is not None}


def _as_list(value: Any) -> list[Any]:
    """The boosters also take the text "(1,-1)"."""
    if isinstance(value, str):
        words = value.translate(str.maketrans("[](),", "     ")).split()
        return [int(word) for word in words if word.lstrip("-").isdigit()]
    return list(value) if isinstance(value, list | tuple | set | np.ndarray) else []


def _has_positions(value: Any) -> bool:
    if isinstance(value, slice):
        return not isinstance(value.start, str) and not isinstance(value.stop, str)
    items = [] if isinstance(value, str) and value[:1].isalpha() else _as_list(value)
    return isinstance(value, int | np.integer | np.bool_) or any(map(_has_positions, items))


def realigned(estimator: UserEstimator, sources: Sequence[int], n_features: int) -> dict[str, Any]:
    """Settings with a value for each feature, as settings with one for each column.

    ``sources`` has the feature that each column is, or -1 for an added column or an indicator.
    """
    found = {}
    if len(sources) != n_features and not any(
        hasattr(p, "transformers") for p in _parts(estimator)
    ):
        for name, value in _settings(estimator, (*_FOR_EACH_COLUMN, *_CATEGORICAL)).items():
            given, kind = _as_list(value), name.split("__")[-1]
            is_mask = all(isinstance(item, bool | np.bool_) for item in given)
            if given and len(given) == n_features and (kind in _FOR_EACH_COLUMN or is_mask):
                neutral = False if is_mask else int(kind not in _MONOTONE)
                found[name] = tuple(neutral if j < 0 else given[j] for j in sources)
    return found


def warn_of_positions(
    estimator: UserEstimator, sources: Sequence[int], n_features: int, has_context: bool = False
) -> None:
    """Of each setting that does not mean for these columns what it would for the features."""
    moved, is_shifted = (
        realigned(estimator, sources, n_features),
        [*sources[:n_features]] != [*range(n_features)],
    )
    listed = "get_feature_names_out() lists the columns."
    start = f"{type(estimator).__name__} gets {len(sources)} columns for its {n_features} features"
    doubtful = _settings(estimator, _INTERACTIONS) if len(sources) != n_features else {}
    if is_shifted:
        doubtful |= _settings(estimator, _CATEGORICAL)
        for steps in _settings(estimator, ["transformers"]).values():
            doubtful |= {f"the columns of {name!r}": columns for name, _, columns in steps}
    for name, value in _settings(estimator, _FOR_EACH_COLUMN).items():
        if has_context and name.split("__")[-1] in _MONOTONE and any(_as_list(value) or value):
            warn(
                f"{name} holds for the learner, but a feature also acts through the trend and the "
                "context columns, so predictions need not be monotone in it. Under "
                "method='backfit' they are."
            )
        elif name in moved:
            warn(f"{start}, so {name} is moved to {moved[name]}. {listed}")
        if len(_as_list(value)) != len(sources) != n_features:
            doubtful[name] = value
    for name, value in doubtful.items():
        if name not in moved and _has_positions(value):
            warn(
                f"{start}, so the positions in {name} may not be those that were meant. {listed} "
                "Under method='context', a setting can name a feature."
            )
