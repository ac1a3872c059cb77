"""The fitted model: its covariance, the estimation of that, its trend and its spread."""
