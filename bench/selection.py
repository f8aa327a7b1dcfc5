"""Coverage under selective publication.

A result that is not significant is published 0.3 times as often as one that is.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import jaxmeta as jm
from bench.common import Row
from jaxmeta.simulation.designs import DESIGNS
from jaxmeta.simulation.generation import Source
from jaxmeta.simulation.grid import Cell

KS = [10, 20, 40, 80]
TAU2, EFFECT = 0.05, 0.3
MODELS = {
    "no adjustment": "normal plr",
    "ML, likelihood ratio": "lr",
    "penalized, Wald": "wald",
    "penalized, PLR": "plr",
}
REPLICATES = 2_000
# Trim and fill and the regression have no batch, so they get the first of the same data sets.
ONE_BY_ONE = 1_000


def funnel_estimates(y: np.ndarray, v: np.ndarray) -> dict[str, pd.Series]:
    """With Wald's intervals, as is usual. PEESE replaces a PET that is significantly positive."""
    fit = jm.fit(y, v)
    filled = fit.trim_and_fill(side="left", statistic="wald").table.loc["filled"]
    regressions = fit.asymmetry(statistic="wald").table
    pet, peese = regressions.iloc[0], regressions.iloc[1]
    return {"trim and fill": filled, "PET-PEESE": peese if pet.lower > 0 else pet}


def funnel_methods(k: int) -> pd.DataFrame:
    ys, vs = Source(DESIGNS["selection"], k, [], np.float64).sample(0, Cell(k, TAU2), 0, ONE_BY_ONE)
    rows = [
        (k, name, row.lower <= EFFECT <= row.upper, row.estimate - EFFECT, 0)
        for y, v in zip(ys, vs, strict=True)
        for name, row in funnel_estimates(y, v).items()
    ]
    table = pd.DataFrame(rows, columns=["k", "method", "coverage", "bias", "failures"])
    return table.groupby(["k", "method"], sort=False, as_index=False).mean()


def coverage() -> Iterator[Row]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the failures, which the table gives
        models = jm.simulate("selection", KS, TAU2, MODELS, REPLICATES)
    models["failures"] /= REPLICATES
    table = pd.concat([models, *map(funnel_methods, KS)])
    for measure, factor in (("coverage", 100), ("bias", 1), ("failures", 100)):
        shown = factor * table.pivot_table(measure, "method", "k", sort=False)
        yield Row(measure, f"\n{shown.round(3).to_string()}")
