"""Conditional draws and averages of a fitted estimator."""


class Drawing:
    """A mixin of `SpatialRegressor`."""
