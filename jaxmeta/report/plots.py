"""Plots of a fit. Each draws on `ax`, or on a new pyplot figure, and returns the Axes.

Coordinates are on the scale of the analysis. Ticks and printed numbers are transformed back, so
the tick that reads 1 on an axis of risk ratios lies at 0.

Names, numbers and legends lie outside the Axes, so give your own figure `layout="constrained"`.
Labels are not read as mathtext, and long ones lose their middle.
"""

from jaxmeta.report.drawing.bubble import bubble
from jaxmeta.report.drawing.forest import forest
from jaxmeta.report.drawing.funnel import funnel
from jaxmeta.report.drawing.influence import influence
from jaxmeta.report.drawing.methods import methods
from jaxmeta.report.drawing.network import league, network, treatments
from jaxmeta.report.drawing.orchard import orchard
from jaxmeta.report.drawing.profile import profile
from jaxmeta.report.drawing.selection import selection
from jaxmeta.report.drawing.simulation import simulation

__all__ = [
    "bubble",
    "forest",
    "funnel",
    "influence",
    "league",
    "methods",
    "network",
    "orchard",
    "profile",
    "selection",
    "simulation",
    "treatments",
]
