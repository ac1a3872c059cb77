"""What a user's estimator takes and how it is set up, as its parameters and tags tell."""

import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import dask.array as da
from numpy.typing import ArrayLike

CATEGORICAL = ("categorical_features", "categorical_feature", "cat_features")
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


def parts_of(estimator: UserEstimator) -> list[Any]:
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
    return bool(parts_of(estimator)[1:]) or _has_tag(estimator, "allow_nan")


def may_take_categories(estimator: UserEstimator) -> bool:
    """A trial alone would not do: most learners take the classes "1" and "2" for numbers."""

    def may(part: Any) -> bool:
        is_set = (getattr(part, name, None) for name in (*CATEGORICAL, "enable_categorical"))
        is_own_step = hasattr(part, "func") or not type(part).__module__.startswith("sklearn")
        return (
            any(value is not None and value is not False for value in is_set)
            or "lightgbm" in libraries_of(part)
            or _has_tag(part, "categorical")
            or (hasattr(part, "transform") and (is_own_step or hasattr(part, "transformers")))
        )

    return any(map(may, parts_of(estimator)))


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


def is_refusal(error: Exception) -> bool:
    """Say whether a learner's error may be about its rows or columns, so that others may do.

    A failure of the machine or the cluster is not, and must end the fit.
    """
    is_cluster = type(error).__module__.startswith(("distributed", "concurrent"))
    is_failure = isinstance(error, MemoryError | OSError | RuntimeError | ImportError | Warning)
    return not (is_cluster or is_failure or "bad_alloc" in str(error))
