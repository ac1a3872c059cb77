"""Other spatial prediction methods, as scikit-learn estimators that accept Dask input."""

from ._deepkriging import DeepKriging
from ._treeging import Treeging

__all__ = ["DeepKriging", "Treeging"]
