"""Coverage under selective publication: `python -m bench.selection`.

A result that is not significant is published 0.3 times as often as one that is.
"""

import warnings

import numpy as np
import pandas as pd

import jaxmeta as jm

KS = [10, 20, 40, 80]
TAU2, EFFECT = 0.05, 0.3
MODELS = {
    "no adjustment": "normal plr",
    "ML, Wald": "wald",
    "ML, likelihood ratio": "lr",
    "penalized, PLR": "plr",
}
REPLICATES = 5_000
# Trim and fill and the regression have no batch, so they get the first of the same data sets.
ONE_BY_ONE = 1_000


def funnel_estimates(data: pd.DataFrame) -> dict[str, pd.Series]:
    """With Wald's intervals, as is usual. PEESE replaces a PET that is significantly positive."""
    fit = jm.fit(data.y, data.v)
    filled = fit.trim_and_fill(side="left", statistic="wald").table.loc["filled"]
    regressions = fit.asymmetry(statistic="wald").table
    pet, peese = regressions.iloc[0], regressions.iloc[1]
    return {"trim and fill": filled, "PET-PEESE": peese if pet.lower > 0 else pet}


def funnel_methods(k: int) -> pd.DataFrame:
    rows = [
        (k, name, row.lower <= EFFECT <= row.upper, row.estimate - EFFECT, 0)
        for replicate in range(ONE_BY_ONE)
        for name, row in funnel_estimates(
            jm.simulated_data("selection", k, TAU2, replicate=replicate)
        ).items()
    ]
    table = pd.DataFrame(rows, columns=["k", "method", "coverage", "bias", "failures"])
    return table.groupby(["k", "method"], sort=False, as_index=False).mean()


def main() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the failures, which the table gives
        models = jm.simulate("selection", KS, TAU2, MODELS, REPLICATES)
    models["failures"] /= REPLICATES
    table = pd.concat([models, *map(funnel_methods, KS)])
    for measure, factor in (("coverage", 100), ("bias", 1), ("failures", 100)):
        shown = factor * table.pivot_table(measure, "method", "k", sort=False)
        print(measure, np.round(shown, 3).to_string(), sep="\n", end="\n\n")


if __name__ == "__main__":
    main()
