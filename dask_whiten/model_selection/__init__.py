"""Cross-validation that keeps nearby rows out of each other's folds."""

from ._folds import BlockKFold, LocationKFold

__all__ = ["BlockKFold", "LocationKFold"]
