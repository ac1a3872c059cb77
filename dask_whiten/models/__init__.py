"""Other spatial prediction methods, as scikit-learn estimators that accept Dask input."""

from dask_whiten.models._deepkriging import DeepKriging

__all__ = ["DeepKriging"]
