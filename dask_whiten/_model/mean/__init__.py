"""The trend: linear, or a learner's. Only `learner` calls a user's estimator."""
