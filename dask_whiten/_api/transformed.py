"""What `Whitened.transform` returns."""

from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
from dask import is_dask_collection

from .._engine.graph.solving import Chunked
from .._model.predict.training_set import TrainingSet

if TYPE_CHECKING:
    import xarray as xr

    from .._io.grid import Grid


class Transformed:
    """New rows, whitened against the training rows, in their own order. The arrays are lazy.

    Attributes
    ----------
    X : dask.array.Array
        With the columns of the training ``X``.
    variance : dask.array.Array
        (n,): v, the kriging variance as a share of the total.
    feature_names : list of str
    """

    def __init__(self, training: TrainingSet, arrays: Chunked, grid: "Grid | None") -> None:
        self._arrays, self._grid = arrays, grid
        self.feature_names = training.feature_names

    X = property(lambda self: self._arrays["X"])
    variance = property(lambda self: self._arrays["variance"])

    def recorrelate(self, prediction: Any) -> da.Array:
        """Take a model's predictions from ``X`` back to the target's own scale.

        This is ``sqrt(v) * f + b . y_C`` (Heaton, Millane and Rhodes, 2025, equation 2.8). With
        context, the second term is the column ``kriged``.

        Parameters
        ----------
        prediction : array or Series, NumPy or Dask
            f, with one value for each row, or one column for each target.

        Returns
        -------
        dask.array.Array
        """
        if "neighbor_term" not in self._arrays.calls:
            raise ValueError("There is nothing to re-correlate: whiten was given no target.")
        term = self._arrays["neighbor_term"]
        if hasattr(prediction, "to_dask_array"):
            prediction = prediction.to_dask_array(lengths=True)
        elif not is_dask_collection(prediction):
            prediction = np.asarray(prediction, dtype=float)
        if np.isnan(prediction.shape).any():
            prediction = prediction.copy().compute_chunk_sizes()
        if term.ndim == 1 and prediction.shape[1:] == (1,):
            prediction = prediction[:, 0]
        if prediction.shape != term.shape:
            raise ValueError(
                f"The prediction has shape {prediction.shape}, and these rows need {term.shape}. "
                "Predict from this result's X, and keep every row."
            )
        if is_dask_collection(prediction):
            prediction = prediction.rechunk(term.chunks)
        else:
            prediction = da.from_array(prediction, term.chunks, name=False)
        scale = da.sqrt(self.variance)
        return (scale if term.ndim == 1 else scale[:, None]) * prediction + term

    def to_grid(self, **columns: Any) -> "xr.Dataset":
        """Lay arrays with one value for each row onto the grid that the rows came from.

        For example, ``new.to_grid(temp=new.recorrelate(model.predict(new.X)))``.
        """
        if self._grid is None:
            raise ValueError("to_grid needs new rows that came from a grid.")
        if not columns:
            raise ValueError("Name at least one array, as in to_grid(prediction=values).")
        return self._grid.to_dataset({name: da.asarray(v) for name, v in columns.items()})

    def _facts(self) -> str:
        return f"rows={sum(self._arrays.sizes):,}, features={len(self.feature_names):,}"

    def __repr__(self) -> str:
        return f"Transformed({self._facts()})"

    def _repr_html_(self) -> str:
        return f"<b>Transformed</b>: {self._facts()}"
