"""Simulation studies: designs, the runner and its checkpoints."""

from jaxmeta.simulation.study import simulate

__all__ = ["simulate"]
