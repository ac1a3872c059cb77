"""Settings that a learner was given for its features, kept true for the columns that it gets."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._io.roles.schema import Schema
from .abilities import CATEGORICAL, UserEstimator, has_part_from, kinds_of, parts_of, unfitted

_MONOTONE = ("monotone_constraints", "monotone_constraint", "monotonic_cst", "mc")
# The other settings with a value for each feature, and the value that leaves a column alone.
_NEUTRAL: dict[str, Any] = {
    "feature_weights": 1,
    "feature_contri": 1,
    "feature_contrib": 1,
    "feature_penalty": 1,
    "fc": 1,
    "fp": 1,
    "cegb_penalty_feature_lazy": 0,
    "cegb_penalty_feature_coupled": 0,
    "first_feature_use_penalties": 0,
    "per_object_feature_penalties": 0,
    "max_bin_by_feature": 255,
    "feature_types": "q",
}
_INTERACTIONS = ("interaction_constraints", "interaction_cst")
_NUMBER = re.compile(r"-?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_KEEP_COLUMNS = {"Pipeline", "OneToOneFeatureMixin", "SimpleImputer", "BaseSearchCV"}


class Columns(NamedTuple):
    """Hold the columns that a learner gets, beside the features that its settings count."""

    features: Sequence[str]
    names: Sequence[str]
    sources: Sequence[int]  # the feature that each column is, or -1 for an added one
    is_indicator: Sequence[bool]  # of one class of its feature
    follows: Mapping[str, int] = {}  # the signs that added columns need, for monotone features

    def of_feature(self, feature: int) -> list[int]:
        return [column for column, source in enumerate(self.sources) if source == feature]

    def spread(self, values: Sequence[Any], neutral: Any) -> list[Any]:
        """Turn a value for each feature into one for each column."""
        return [neutral if source < 0 else values[source] for source in self.sources]

    def spread_types(self, types: Sequence[Any], number: Any) -> list[Any]:
        """Turn a type for each feature into one for each column. An indicator is a ``number``."""
        pairs = zip(self.spread(types, number), self.is_indicator, strict=True)
        return [number if is_indicator else kind for kind, is_indicator in pairs]


def beyond_context(estimator: UserEstimator) -> str | None:
    """Name a constraint that holds only if the learner alone maps features to their effect."""
    for part in parts_of(estimator):
        if "IsotonicRegression" in kinds_of(part) or getattr(part, "positive", None) is True:
            return f"the monotone fit of {type(part).__name__}"
    if interactions := [name for name, given in _settings(estimator, _INTERACTIONS) if len(given)]:
        return interactions[0]
    if _rearranges(estimator):
        monotone = _settings(estimator, _MONOTONE)
        return next((name for name, given in monotone if any(_by_key(given).values())), None)
    return None


def is_constrained(estimator: UserEstimator) -> bool:
    """Say whether the learner is told anything about the shape of its predictions."""
    return bool(_settings(estimator, _MONOTONE) or beyond_context(estimator))


def monotone_signs(estimator: UserEstimator, columns: Columns) -> dict[str, int]:
    """Return 1 or -1 for each column, by name, in which the learner is told to rise or fall."""
    found: dict[str, int] = {}
    for name, given in _settings(estimator, _MONOTONE):
        found |= _by_name(name, given, columns)
    return found


def realigned(estimator: UserEstimator, columns: Columns) -> dict[str, Any]:
    """Return the parameters that give each column what its feature was given."""
    n_features, found = len(columns.features), dict[str, Any]()
    if list(columns.sources) == list(range(n_features)) and not _has_names(estimator):
        return found
    if _rearranges(estimator):
        return found  # the settings count the columns that its own steps make
    for name, given in _settings(estimator, _MONOTONE):
        signs = {**_by_name(name, given, columns), **columns.follows}
        found[name] = _as_taken([signs.get(column, 0) for column in columns.names], estimator)
    for name, given in _settings(estimator, list(_NEUTRAL)):
        neutral = _neutral(name, estimator)
        if values := _of_each_feature(given, columns.features, neutral):
            if name.endswith("feature_types"):
                found[name] = columns.spread_types(values, neutral)
            else:
                found[name] = _as_taken(columns.spread(values, neutral), estimator)
    for name, given in _settings(estimator, (*CATEGORICAL, "ignored_features")):
        items = _as_list(given)
        if items and all(isinstance(item, bool | np.bool_) for item in items):
            if len(items) == n_features:
                found[name] = columns.spread_types(items, False)
        elif (picked := _columns_of(items, columns)) is not None:
            if name.endswith("cat_features"):  # CatBoost takes no floats as classes
                picked = [column for column in picked if not columns.is_indicator[column]]
            found[name] = picked
    for name, given in _settings(estimator, _INTERACTIONS):
        if groups := _regrouped(given, columns):
            found[name] = json.dumps(groups) if has_part_from(estimator, "xgboost") else groups
    return found


def check_positions(estimator: UserEstimator, columns: Columns) -> None:
    """Refuse a step that picks columns by a position which no longer holds that feature."""
    for _, steps in _settings(estimator, ["transformers"]) if _is_shifted(columns) else ():
        for name, _, picked in steps:
            if _has_positions(picked):
                raise ValueError(
                    f"The step {name!r} picks columns by position, but the learner gets "
                    f"{', '.join(columns.names[:12])}, and not the features as they were given. "
                    "Use method='context', which keeps their positions and their names."
                )


def _settings(estimator: UserEstimator, names: Sequence[str]) -> list[tuple[str, Any]]:
    params = estimator.get_params().items()
    return [(k, given) for k, given in params if k.split("__")[-1] in names and given is not None]


def _rearranges(estimator: UserEstimator) -> bool:
    """Say whether a step before the learner selects, reorders or mixes the columns."""
    rescales_target = {id(getattr(part, "transformer", None)) for part in parts_of(estimator)}
    return any(
        hasattr(part, "transform")
        and not hasattr(part, "predict")
        and id(part) not in rescales_target
        and not _KEEP_COLUMNS & {*kinds_of(part)}
        for part in parts_of(estimator)
    )


def _has_names(estimator: UserEstimator) -> bool:
    """Say whether a constraint names a feature, which a learner of an array cannot look up."""
    values = _settings(estimator, (*_MONOTONE, *_NEUTRAL))
    groups = _settings(estimator, _INTERACTIONS)
    return any(_has_keys(given) for _, given in values) or any(_names_in(x) for _, x in groups)


def _names_in(groups: Any) -> bool:
    is_nested = isinstance(groups, list | tuple) and all(np.iterable(group) for group in groups)
    return is_nested and any(isinstance(item, str) for group in groups for item in group)


def _is_shifted(columns: Columns) -> bool:
    n_features = len(columns.features)
    return list(columns.sources[:n_features]) != list(range(n_features))


def _as_list(given: Any) -> list[Any]:
    """Read a setting as a list. The boosters also take the text "(1,-1)" or "1,0.5"."""
    if isinstance(given, str):
        words = given.translate(str.maketrans("[](),", "     ")).split()
        return [_number(word) for word in words if _NUMBER.fullmatch(word)]
    return list(given) if isinstance(given, list | tuple | set | np.ndarray) else []


def _number(word: str) -> float:
    number = float(word)
    return int(number) if number.is_integer() else number


def _as_taken(values: list[Any], estimator: UserEstimator) -> Any:
    """Return the values as the library takes them.

    XGBoost takes no list. CatBoost takes no tuple, and with a list, a search could not clone it.
    """
    if has_part_from(estimator, "catboost"):
        return f"({','.join(map(str, values))})"
    return tuple(values)


def _has_keys(given: Any) -> bool:
    """Say whether a setting says whose each value is, as a dict or CatBoost's "1:-1,3:1" does."""
    return isinstance(given, Mapping) or (isinstance(given, str) and ":" in given)


def _by_key(given: Any) -> dict[Any, Any]:
    """Read a setting as its values by position or by name."""
    if not _has_keys(given):
        return dict(enumerate(_as_list(given)))
    if isinstance(given, Mapping):
        return dict(given)
    pairs = (pair.strip().rpartition(":") for pair in given.split(","))
    return {int(key) if key.isdigit() else key: _number(value) for key, _, value in pairs}


def _neutral(name: str, estimator: UserEstimator) -> Any:
    """Return what a setting gives an added column. Its bins are as many as LightGBM's max_bin."""
    setting = name.split("__")[-1]
    if setting == "max_bin_by_feature":
        for _, n_bins in _settings(estimator, ("max_bin", "max_bins")):
            return n_bins
    return _NEUTRAL[setting]


def _of_each_feature(given: Any, features: Sequence[str], neutral: Any) -> list[Any]:
    """Return a setting's value for each feature, or none if it speaks of other columns too."""
    values = _by_key(given)
    if not _has_keys(given):
        return list(values.values()) if len(values) == len(features) else []
    if not values.keys() <= {*features, *range(len(features))}:
        return []
    return [values.get(name, values.get(j, neutral)) for j, name in enumerate(features)]


def _columns_of(items: Sequence[Any], columns: Columns) -> list[int] | None:
    """Return the columns of some features, by name or position, or None if none has moved."""
    places = {name: j for j, name in enumerate(columns.features)}
    features = [places.get(item, item) for item in items]
    has_moved = _is_shifted(columns) or any(columns.is_indicator)
    if not (has_moved and _counts_features(features, len(places))):
        return None
    return [column for feature in features for column in columns.of_feature(feature)]


def _by_name(name: str, given: Any, columns: Columns) -> dict[str, int]:
    """Return the signs by column name. A list has one for each feature, or for each column."""
    signs, counted = _by_key(given), columns.features
    if _has_keys(given):
        known = {*columns.features, *columns.names, *range(len(counted))}
        if strays := [key for key in signs if key not in known]:
            raise ValueError(f"{name} names {strays[0]!r}, which is none of {list(counted)}.")
    elif len(signs) == len(columns.names) != len(counted):
        counted = columns.names
    elif len(signs) != len(counted) and any(signs.values()):
        raise ValueError(
            f"{name} has {len(signs)} values, and needs one for each of the features "
            f"{list(counted)}. The coordinates and the time are not among them."
        )
    return {
        key if isinstance(key, str) else counted[key]: int(sign)
        for key, sign in signs.items()
        if sign
    }


def _counts_features(items: Sequence[Any], n_features: int) -> bool:
    return bool(items) and all(isinstance(j, int | np.integer) and j < n_features for j in items)


def _regrouped(given: Any, columns: Columns) -> list[list[int]]:
    """Give groups of features as groups of columns. Any column that is no feature joins each."""
    if isinstance(given, str):
        given = json.loads(given) if given.startswith("[[") else []
    places = {name: j for j, name in enumerate(columns.features)}
    groups = [[places.get(item, item) for item in group] for group in given]
    if not _counts_features([j for group in groups for j in group], len(places)):
        return []
    return [[c for j in (-1, *group) for c in columns.of_feature(j)] for group in groups]


def _has_positions(picked: Any) -> bool:
    if isinstance(picked, slice):
        return not isinstance(picked.start, str) and not isinstance(picked.stop, str)
    items = [] if isinstance(picked, str) else _as_list(picked)
    return isinstance(picked, int | np.integer | np.bool_) or any(map(_has_positions, items))


def for_encoded(
    estimator: UserEstimator,
    schema: Schema,
    has_intercept: bool = False,
    has_exposure: bool = False,
) -> UserEstimator:
    """Return a copy whose settings suit the one-hot encoded features."""
    levels = (schema.levels or ())[: len(schema.features) - has_exposure]
    sources = [-1] if has_intercept else []
    for j, classes in enumerate(levels):
        sources += [j] * (1 if classes is None else len(classes))
    names = schema.feature_names if has_intercept else schema.encoded_names()
    columns = Columns(
        [str(name) for name in schema.features[: len(levels)]],
        names[: len(sources)],
        sources,
        [j >= 0 and levels[j] is not None for j in sources],
    )
    check_positions(estimator, columns)
    moved = realigned(estimator, columns)
    return unfitted(estimator).set_params(**moved) if moved else estimator
