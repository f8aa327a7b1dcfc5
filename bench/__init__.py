"""Benchmarks. `python -m bench` runs them; docs/benchmarks.md has the method and the figures."""
