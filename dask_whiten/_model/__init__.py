"""The fitted model. `fitting` has the steps of a fit, and docs/equations.md the formulas."""
