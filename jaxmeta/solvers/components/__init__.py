"""The tuned solver for several variance components."""
