"""One call of a learner's ``fit``, with its rows and weights under the names that it knows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import dask.array as da

from .abilities import fit_options, gathers_rows, is_routed, last_step, libraries_of, weight_option

_EVALUATION_WEIGHTS = ("eval_sample_weight", "sample_weight_eval_set")


class Examples(NamedTuple):
    X: Any
    y: Any
    weight: Any = None


def fit_to(model: Any, rows: Examples, evaluation: Sequence[Examples], **options: Any) -> None:
    """Fit to the ``rows``, and stop early on those of ``evaluation``."""
    from sklearn import config_context

    last, prefix = last_step(model)
    is_lazy = isinstance(rows.X, da.Array)
    with config_context(enable_metadata_routing=is_routed(model)):
        if prefix and (evaluation or (is_lazy and gathers_rows(model))):
            _fit_in_two_parts(model, [rows, *evaluation], options)
            return
        if rows.weight is not None and (name := weight_option(model)):
            options[name] = rows.weight
        model.fit(rows.X, rows.y, **options, **_evaluation_options(last, evaluation))


def _fit_in_two_parts(pipeline: Any, tables: list[Examples], options: dict[str, Any]) -> None:
    """Fit a pipeline's early steps to the first table, and give its last step what they make."""
    rows, *evaluation = tables
    if len(pipeline) > 1:
        head = pipeline[:-1]
        is_weighted = rows.weight is not None and is_routed(head)
        weights = {"sample_weight": rows.weight} if is_weighted else {}
        tables = [rows._replace(X=head.fit_transform(rows.X, rows.y, **weights))]
        tables += [given._replace(X=head.transform(given.X)) for given in evaluation]
        pipeline.steps[:-1] = head.steps  # a pipeline with a cache fits copies of its steps
    if isinstance(rows.X, da.Array):
        tables = [x._replace(X=da.asarray(x.X).rechunk((x.y.chunks[0], -1))) for x in tables]
    if is_routed(pipeline) and _declines_weights(pipeline[-1]):
        tables = [table._replace(weight=None) for table in tables]
    options = {name.partition("__")[2]: value for name, value in options.items()}
    fit_to(pipeline[-1], tables[0], tables[1:], **options)


def _declines_weights(step: Any) -> bool:
    """Say whether it has ``set_fit_request(sample_weight=False)``."""
    from sklearn.utils.metadata_routing import get_routing_for_object

    request = getattr(get_routing_for_object(step), "fit", None)
    return request is not None and request.requests.get("sample_weight") is False


def _evaluation_options(last: Any, evaluation: Sequence[Examples]) -> dict[str, Any]:
    if not evaluation:
        return {}
    known = fit_options(last)
    X, y, weight = zip(*evaluation, strict=True)
    if "X_val" in known:
        return {"X_val": X[-1], "y_val": y[-1], "sample_weight_val": weight[-1]}
    options: dict[str, Any] = {"eval_set": list(zip(X, y, strict=True))}
    if "eval_X" in known:
        options = {"eval_X": X, "eval_y": y}
    if weight[0] is not None:
        options |= {name: list(weight) for name in _EVALUATION_WEIGHTS if name in known}
        if "catboost" in libraries_of(last):
            options["eval_set"] = [_pool(last, rows) for rows in evaluation]
    return options | ({"verbose": False} if "verbose" in known else {})


def _pool(learner: Any, rows: Examples) -> Any:
    """Wrap rows to stop early on in the only form in which CatBoost takes their weights."""
    from catboost import Pool

    given = learner.get_params().get("cat_features")
    categories = None if given is None else list(given)
    return Pool(rows.X, rows.y, weight=rows.weight, cat_features=categories)
