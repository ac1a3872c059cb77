"""Cross-validation that keeps nearby rows out of each other's folds."""

from ._folds import BlockKFold, LocationKFold
from ._knndm import KNNDM

__all__ = ["KNNDM", "BlockKFold", "LocationKFold"]
