"""Estimators, tests and intervals for one data set, in pure JAX."""
