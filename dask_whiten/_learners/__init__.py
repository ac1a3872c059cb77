"""The user's estimator: what it takes, fitting it, and asking it. Nothing else touches one."""
