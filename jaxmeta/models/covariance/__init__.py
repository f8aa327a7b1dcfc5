"""Σ = V + the covariance of the true effects, in the cheapest form that can hold it."""
