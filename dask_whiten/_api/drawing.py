"""Conditional draws and averages of a fitted estimator."""

from collections.abc import Mapping
from typing import Any

import dask
import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base.errors import check_options
from .._io.roles.schema import unused
from .._io.rows.clean import to_labels
from .._io.rows.shapes import holds_shapes, read_shapes
from .._model.predict.draws import results
from . import averages
from .estimators.columns import resolve_columns
from .estimators.modelled import NEW_OPTIONS, ModelEstimator
from .estimators.pairing import as_series, attach, check_order

_EACH = {
    "by": "label for each row of X. It may also be polygons. To group by several columns, combine "
    "them into one.",
    "weights": "number for each row of X.",
}


class Drawing(ModelEstimator):
    """Add what a regressor says of many new rows together."""

    def sample(self, X: Any, n_draws: int = 100, random_state: Any = 0, **options: Any) -> Any:
        """Draw new observations at all the rows together, given the training rows.

        Each row's draws have the mean and the standard deviation that `predict` gives. Those of
        nearby rows are correlated, and all share the uncertainty of the trend.

        Parameters
        ----------
        X : DataFrame, array of shape (n, columns), Dataset, path, glob or URL
            As for `predict`. A row with NaN gets NaN.
        n_draws : int
            Asking for more leaves the first ones as they were.
        random_state : int, Generator, RandomState or None
            The same number and rows give the same draws, however the rows are partitioned.
        options
            As for `predict`.

        Returns
        -------
        array of shape (n, n_draws)
            NumPy for input in memory, where draws of over half the free memory are refused. For
            Dask input and files, the correlations are found now and the result is a lazy array.
        """
        check_options(options, self.sample, NEW_OPTIONS)
        check_is_fitted(self)
        X, lengths = self._checked(X, options)
        request = self._new_rows(X, options)
        table, schema = request.open()
        drawn, _ = results.sample(request, table, schema, n_draws, random_state)
        if table.in_memory:
            return drawn.compute()
        return drawn if lengths is None else drawn.rechunk({0: lengths})

    def predict_average(
        self,
        X: Any,
        by: Any = None,
        *,
        weights: Any = None,
        count_rows: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Predict the average and the total of new observations over each group of rows.

        Parameters
        ----------
        X : DataFrame, array of shape (n, columns), Dataset, path, glob or URL
            As for `predict`. Rows with NaN, or in no group, are left out.
        by : name of a column, array-like of shape (n,), raster or polygons, optional
            Each row's group. By default all rows are one group, "all". A raster of zones is a path
            or a DataArray, and is read at the rows. Polygons are a GeoDataFrame, a GeoSeries or a
            vector file, as in "districts.gpkg:name" with the column of their labels. They may
            overlap, and a row on a border that two share counts in one.
        weights : name of a column, array-like of shape (n,), or raster, optional
            Such as each row's area or population. If there is no such column, "area" is the true
            area of a grid's cells in km². That is the default for a grid in degrees, and other
            rows have the weight 1.
        count_rows : bool
            Put ``n_rows``, the number of rows in each average, before the other columns.
        options
            As for `predict`.

        Returns
        -------
        pandas.DataFrame
            ``mean``, ``std``, ``total`` and ``total_std``. The total is the sum of weight times
            target. The index has the sorted groups, or is that of the polygons, in their order.
            A polygon with no row has NaN. The deviations allow for the correlation of the rows'
            errors and for the uncertainty of the trend. They are estimated from draws with a
            fixed seed, with a standard error of 1% on up to 16,000 rows, and 3% on over 130,000.
        """
        check_options(options, self.predict_average, NEW_OPTIONS)
        check_is_fitted(self)
        reading = self._new_rows(X, options).options
        is_column = isinstance(by, str) and by in getattr(X, "columns", ())
        shapes = read_shapes(by, reading) if not is_column and holds_shapes(by, reading) else None
        given = {"by": by if shapes is None else None, "weights": weights}
        values = None
        if self._is_table(X):
            X, given, columns = self._with_columns(self._with_levels(X), given, options)
            values = columns.get("by")
        for role, source in given.items():
            if not (source is None or np.isscalar(source) or averages.is_raster(source)):
                raise ValueError(
                    f"For a path or a grid, {role} must name a column or a raster."
                    + " For the areas of the cells, pass 'area'." * (role == "weights")
                )
        if shapes is not None:
            given["by"] = shapes
        frame = averages.average_by(self._new_rows(X, options), **given)
        if not count_rows:
            frame = frame.drop(columns="n_rows")
        if shapes is not None:
            return frame
        if values is None:
            return averages.as_read(frame, self._fitted.training.schema)
        distinct = dask.compute(values.dropna().drop_duplicates())[0]
        places = dict(zip(to_labels(distinct), range(len(distinct)), strict=True))
        index = pd.Index(distinct.iloc[[places[spelled] for spelled in frame.index]])
        frame.index = index.rename(by if np.isscalar(by) else getattr(by, "name", None))
        return frame if index.inferred_type.startswith("mixed") else frame.sort_index()

    def _with_columns(
        self, X: Any, given: dict[str, Any], options: Mapping[str, Any]
    ) -> tuple[Any, dict[str, Any], dict[str, Any]]:
        """Attach ``by`` and ``weights`` to X as columns.

        Return the frame, what stands for each of the two there, and the values of those attached.
        """
        has_names = hasattr(self, "feature_names_in_") and hasattr(X, "columns")
        given = dict(given)
        found = {}
        lengths = None
        is_named = False
        for role, source in given.items():
            if has_names and np.isscalar(source):
                levels = X.index.names if isinstance(X, pd.DataFrame) else [X.index.name]
                X = X.reset_index() if source in levels and source not in X.columns else X
                is_named |= source in X.columns or isinstance(source, str)
                if source in X.columns:
                    found[role] = X[source]
        if "by" in found:  # a copy, since the model may read the column in its own way
            given["by"] = unused("group", X.columns)
            X = X.assign(**{given["by"]: found["by"]})
        frame = X
        if self._is_checked(X, options) and not is_named:
            checked = self._new_input(X)
            frame, lengths = checked.frame, checked.lengths
        for role, source in given.items():
            if (
                role in found
                or source is None
                or isinstance(source, str)
                or averages.is_raster(source)
            ):
                continue
            if isinstance(source, int | np.integer):
                source = frame[resolve_columns([int(source)], list(frame.columns), role)[0]]
            elif isinstance(source, pd.Categorical | pd.Index):
                source = pd.Series(source)
            if np.ndim(source) != 1 or (
                isinstance(frame, pd.DataFrame) and len(source) != len(frame)
            ):
                raise ValueError(
                    f"{role} must be the name of one column, a raster, or one {_EACH[role]}"
                )
            if role == "weights":
                check_order({"X": X, role: source})
            given[role], found[role] = unused(role, frame.columns), as_series(source)
            frame = attach(frame, found[role], given[role], lengths, hasattr(X, "columns"), role)
        return frame, given, found
