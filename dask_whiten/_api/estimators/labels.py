"""Class labels on their way in, where they are spelled as text, and back to their own type."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._io.rows.clean import label, places_of
from ..._model.fit.families import guess_labels


def check_classifier(estimator: Any) -> None:
    from sklearn.base import is_regressor

    if estimator is None:
        return
    is_model = hasattr(estimator, "fit") and hasattr(estimator, "get_params")
    has_tags = hasattr(estimator, "__sklearn_tags__")
    if isinstance(estimator, type) or not is_model or (has_tags and is_regressor(estimator)):
        raise ValueError(
            f"estimator must be a classifier such as RandomForestClassifier(). Got {estimator!r}."
        )


def family_of(family: str | None, estimator: Any) -> str:
    """Return the family, which a classifier implies."""
    if estimator is not None and hasattr(estimator, "__sklearn_tags__"):
        from sklearn.base import is_classifier

        if not isinstance(estimator, type) and is_classifier(estimator):
            if family not in (None, "class"):
                raise ValueError(f"family={family!r} takes a regressor. Got {estimator!r}.")
            family = "class"
    if family == "class":
        check_classifier(estimator)
    return "normal" if family is None else family


def settings_of(estimator: Any) -> dict[str, Any]:
    """Return the parameters that a spatial estimator was given. Any other has none."""
    if isinstance(estimator, type) or not hasattr(estimator, "predict_grid"):
        return {}
    params = estimator.get_params(deep=False)
    return {k: value for k, value in params.items() if value is not None or k == "estimator"}


def labels_like(column: Any, names: Sequence[str]) -> np.ndarray:
    """Return the classes of these ``names``, in the type in which a column holds them."""
    dtype = column.dtype
    dtype = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
    if dtype.kind in "biuf":
        labels = guess_labels(names)  # which refuses fractions
        return labels.astype(getattr(dtype, "numpy_dtype", dtype))
    if not isinstance(column, pd.Series):
        return np.array(names, object)
    own = {label(value): value for value in np.asarray(column.dropna().unique())}
    if len(own) < column.nunique() or len({isinstance(v, str) for v in own.values()}) > 1:
        raise ValueError("The target mixes text with other labels. Give them all one type.")
    if not any(isinstance(value, str) for value in own.values()):
        guess_labels(names)
    labels = pd.Series([own[name] for name in names], dtype=object).infer_objects().to_numpy()
    is_time = isinstance(dtype, np.dtype) and dtype.kind in "mM"  # which pandas 2 infers as ns
    return labels.astype(dtype) if is_time else labels


def places_among(classes: Sequence[str], frame: pd.DataFrame, name: Hashable) -> np.ndarray:
    """Return each row's place among the classes: NaN for no label, and -1 for another."""
    codes, found = pd.factorize(frame[name])
    places = places_of(map(label, found), classes)
    return np.append(places, np.nan)[codes]
