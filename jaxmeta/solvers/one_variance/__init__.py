"""The tuned solvers for independent effects with one between-study variance."""
