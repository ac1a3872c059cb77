"""Fitting a model. `steps` has the order, and docs/equations.md the formulas."""
