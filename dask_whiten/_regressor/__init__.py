"""`SpatialRegressor`. Only ``estimator`` and ``learner`` import scikit-learn."""
