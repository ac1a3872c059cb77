"""Other spatial prediction methods, as scikit-learn estimators that accept Dask input."""

from dask_whiten.models._deepkriging import DeepKriging
from dask_whiten.models._treeging import Treeging

__all__ = ["DeepKriging", "Treeging"]
