"""What every estimator and transformer does the same way: reading X and y, and pickling."""

from collections.abc import Callable, Collection, Hashable, Iterable
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from ..._base.errors import count, unknown_column, warn
from ..._base.records import from_plain, to_plain
from ..._engine.workplace import Workplace
from ..._io.credentials import picklable_path, scrubbed
from ..._io.formats.frames import as_pandas
from ..._io.remote import known_links, learn_links
from ..._io.roles.schema import unused
from ..._legacy.pickles import upgraded_state
from .columns import Columns, EstimatorInput, Roles, as_frame, resolve_columns
from .pairing import attach, frame_like

PICKLE_VERSION, _VERSION_KEY = 3, "dask_whiten_pickle"
_LINKS_KEY = "dask_whiten_links"


class Estimator(BaseEstimator):
    """Keep all that ``fit`` learns, beyond its public attributes, as one record in ``_fitted``."""

    _fitted: Any
    _roles: Roles

    def _start_fit(self, columns: list[Any], is_array: bool = False) -> list[str]:
        """Forget the last fit, which must not go on to predict under the new columns."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        if self.__sklearn_is_fitted__():
            del self._fitted
        self._check_columns(columns, is_array, reset=True)
        return self._input_names()

    def _fit_input(
        self,
        X: Any,
        y: Any,
        coords: Columns | None,
        needs_y: bool = True,
        weights: Any = None,
        used: Iterable[Any] = (),
    ) -> EstimatorInput:
        """Read the arguments of ``fit``, and record X's columns.

        A ``y`` that names a column takes that column out of X; any other ``y`` is matched to X by
        position. With ``needs_y=False`` the target's values are left out. ``coords=None`` means no
        coordinates. ``weights`` are like ``y``, but their column stays in X if it is ``used``.
        """
        if needs_y and y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None. "
                "Give its values, or the name of a column of X."
            )
        frame, is_array, lengths = as_frame(X)
        named = _named(frame, y)
        weight = _named(frame, weights)
        idle = None if weight in (*used, named) else weight
        given = [column for column in frame.columns if column not in {named, idle} - {None}]
        labels = self._start_fit(given, is_array)
        resolved = () if coords is None else resolve_columns(coords, labels, "coords", target=named)
        if coords is not None and not resolved:
            raise ValueError("coords is empty. Name at least one coordinate column.")
        features = tuple(label for label in labels if label not in resolved)
        self._roles = Roles(resolved, features, named, weight=idle)

        frame, target = _relabel(frame, given, labels), named if needs_y else None
        if needs_y and named is None:
            target = unused("target", labels)
            frame = attach(frame, y, target, lengths, labelled=not is_array)
        elif not needs_y and named is not None:
            frame = frame[labels]
        if weights is not None and weight is None:
            weight = unused("sample_weight", frame.columns)
            frame = attach(frame, weights, weight, lengths, not is_array, "sample_weight")
        return EstimatorInput(frame, resolved, features, target, is_array, lengths, weight)

    def _new_input(self, X: Any) -> EstimatorInput:
        """Read the X of ``predict`` or ``transform``, under the labels that ``fit`` gave.

        If the target was a column of the training frame, it is ignored here when present.
        """
        check_is_fitted(self)
        return self._as_in_fit(X)

    def _as_in_fit(self, X: Any, covariates: Collection[Hashable] = ()) -> EstimatorInput:
        """Hold X to the columns of ``fit``. It may also have any of ``covariates``, anywhere."""
        frame, is_array, lengths = as_frame(X)
        coords, features, named, by_name, weight = self._roles
        if not (by_name and any(isinstance(column, str) for column in frame.columns)):
            labels = self._input_names()
            kept = [column for column in frame.columns if column not in {named, weight} - {None}]
            given = [column for column in kept if column in labels or column not in covariates]
            self._check_columns(given, is_array, reset=False)
            if len(kept) < len(frame.columns):
                frame = frame[kept]
            frame = _relabel(frame, given, labels)
        return EstimatorInput(frame, coords, features, None, is_array, lengths)

    def _pinned(self, frame: Any) -> Any:
        """Return the frame, with one row order however often it is read."""
        if not isinstance(frame, dd.DataFrame):
            return frame
        parts = Workplace(getattr(self, "scratch", None)).pin(frame.to_delayed())
        return frame_like(frame, parts, dd.utils.make_meta(frame))

    def _score(
        self, metric: Callable[..., Any], X: Any, y: Any, weights: Any, **options: Any
    ) -> float:
        """Apply a scikit-learn metric to the rows that have both a target and a prediction.

        X, y and the weights come from one computation.
        """
        frame, is_array, lengths = as_frame(X)
        y, weights = as_pandas(y), as_pandas(weights)
        columns, labels = list(frame.columns), {"y": _named(frame, y)}
        if any(map(dask.is_dask_collection, (X, y, weights))):
            for key, values in (("y", y), ("weights", weights)):
                if values is not None and labels.get(key) is None:
                    labels[key] = label = unused(key, frame.columns)
                    frame = attach(frame, values, label, lengths, labelled=not is_array)
            frame = self._pinned(frame)
            X = frame[columns]
        y, weights = (
            values if labels.get(key) is None else frame[labels[key]]
            for key, values in (("y", y), ("weights", weights))
        )
        y, predicted, weights = (
            dask.compute(v)[0] for v in (y, self.predict(X, **options), weights)
        )
        if np.ma.is_masked(y):
            raise ValueError("y has masked values, which cannot be scored. Leave out those rows.")
        check_consistent_length(y, predicted, weights)
        known = ~(
            pd.DataFrame(y).isna().to_numpy().any(axis=1)
            | pd.isna(predicted).reshape(len(predicted), -1).any(axis=1)
        )
        if not known.all():
            if not known.any():
                raise ValueError("No row has both a target and a prediction, so none is scored.")
            warn(
                f"The score leaves out {count((~known).sum(), 'row')} with no target or prediction."
            )
            y, predicted = (np.array(np.asarray(v)[known].tolist()) for v in (y, predicted))
            weights = None if weights is None else np.asarray(weights)[known]
        return float(metric(y, predicted, sample_weight=weights))

    def _check_columns(self, columns: list[Any], is_array: bool, *, reset: bool) -> None:
        if not columns:
            raise ValueError("X has no columns besides the target.")
        row = np.zeros((1, len(columns)))
        sample = row if is_array else pd.DataFrame(row, columns=columns)
        validate_data(self, sample, reset=reset, skip_check_array=True)

    def _input_names(self, input_features: Iterable[str] | None = None) -> list[str]:
        """Return the labels of the fitted columns, or check the ones a Pipeline supplies."""
        known = getattr(self, "feature_names_in_", None)
        if input_features is None:
            return [f"x{i}" for i in range(self.n_features_in_)] if known is None else list(known)
        names = list(input_features)
        if known is not None and names != list(known):
            raise ValueError(f"input_features is not equal to feature_names_in_: {list(known)}.")
        if len(names) != self.n_features_in_:
            raise ValueError(
                "input_features should have length equal to the number of columns in fit, "
                f"{self.n_features_in_}, not {len(names)}."
            )
        return names

    def _output_names(
        self, added: Iterable[str], input_features: Iterable[str] | None = None
    ) -> np.ndarray:
        """Name the output of a transformer that keeps the features and adds columns after them."""
        pairs = zip(self._input_names(), self._input_names(input_features), strict=True)
        kept = [name for label, name in pairs if label in self._roles.features]
        return np.array([*kept, *(unused(name, kept) for name in added)], dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return scrubbed(super().__repr__(N_CHAR_MAX))  # scratch may be a URL with a password

    def __getstate__(self) -> dict[str, Any]:
        state = {name: to_plain(value) for name, value in super().__getstate__().items()}
        if "scratch" in state:
            state["scratch"] = picklable_path(state["scratch"])
        if links := known_links():  # through which a model's covariates are read
            state[_LINKS_KEY] = links
        return {**state, _VERSION_KEY: PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        learn_links(state.pop(_LINKS_KEY, {}))
        version = state.pop(_VERSION_KEY, None)
        if version is not None and version > PICKLE_VERSION:
            raise ValueError(
                f"This pickle has version {version}, and this release reads up to "
                f"{PICKLE_VERSION}. Upgrade dask-whiten to load it."
            )
        if version == PICKLE_VERSION:
            state = {name: from_plain(value) for name, value in state.items()}
        else:
            state = upgraded_state(type(self), state, version)
        super().__setstate__(state)


def _named(frame: Any, y: Any) -> str | None:
    if isinstance(y, str) and y not in list(frame.columns):
        raise unknown_column(y, frame.columns)
    return y if isinstance(y, str) else None


def _relabel(frame: Any, given: list[Any], labels: list[str]) -> Any:
    return frame if given == labels else frame.rename(columns=dict(zip(given, labels, strict=True)))
