"""From tallies to the table of results."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.simulation import tau2
from jaxmeta.simulation.grid import Cell
from jaxmeta.simulation.own_method import OWN_TEST
from jaxmeta.simulation.plan import Plan
from jaxmeta.simulation.tally import Estimate, Tally, mean, median, root_mean, share

OF_THE_COEFFICIENT = ("bias", "rmse", "empirical_se", "mean_se", "se_ratio")


def tabulate(plan: Plan, totals: dict[Cell, Tally]) -> pd.DataFrame:
    rows = []
    for cell in plan.cells:
        for place, null in enumerate(plan.null_columns):
            for position, (name, method) in enumerate(plan.methods.items()):
                tally = {n: np.asarray(array[position], float) for n, array in totals[cell].items()}
                row = {"design": plan.design.name, **plan.labels(cell), **null, "method": name}
                row |= _figures(plan, cell, tally, place)
                if method.statistic == OWN_TEST:  # it gives no estimate of τ²
                    row |= {
                        name: np.nan
                        for name in row
                        if name.startswith("tau2_") and name not in plan.grid.factors
                    }
                row |= {"estimator": method.estimator.name, "statistic": method.statistic}
                rows.append(row | ({"truth": plan.truth(cell)} if plan.truth_varies else {}))
    table = pd.DataFrame(rows)
    table.attrs["level"] = 1 - plan.alpha
    return table


def _figures(plan: Plan, cell: Cell, tally: Tally, null: int) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    with np.errstate(invalid="ignore", divide="ignore"):  # when every replicate failed
        for column, (value, error) in _estimates(plan, cell, tally, null).items():
            figures |= {column: float(value), f"{column}_error": float(error)}
            if column == "coverage":
                figures |= {"replicates": plan.replicates, "failures": int(tally["failures"])}
    return figures


def _estimates(plan: Plan, cell: Cell, tally: Tally, null: int) -> dict[str, Estimate]:
    n, scales = plan.replicates - tally["failures"], plan.scales(cell)
    found = {"coverage": share(tally["covered"], n), "size": share(n - tally["covered"], n)}
    if plan.null is not None:
        found["power"] = share(tally["rejected"].ravel()[null], n)
    if plan.width:
        (widths, squares), unbounded = tally["width_sums"], tally["width_bins"][-1] > 0
        found["width_mean"] = (
            (np.inf, np.inf) if unbounded else mean(widths, squares, n, scales.width)
        )
        found["width_median"] = median(tally["width_bins"], scales.width)
    if plan.has_tau2:
        found |= tau2.columns(tally, n, cell.heterogeneity, scales.tau2)
    found |= dict(zip(OF_THE_COEFFICIENT, _of_the_coefficient(tally, n, scales.se), strict=True))
    if plan.prediction:
        held, squares = tally["prediction_sums"]
        found["prediction_coverage"] = mean(held, squares, n)
    return found


def _of_the_coefficient(tally: Tally, n: float, unit: float) -> list[Estimate]:
    """The errors come from the delta method, and do not assume that the estimates are normal."""
    if "error_sums" not in tally:
        return [(np.nan, np.nan)] * len(OF_THE_COEFFICIENT)
    sums, se_sums = tally["error_sums"], tally["se_sums"]
    (m1, m2, m3, m4), (se, se2, se_m1, se_m2) = sums / n, se_sums / n
    variance = np.maximum(m2 - m1**2, 0.0)
    fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    empirical = np.sqrt(variance * n / (n - 1))
    # The variances of the logarithms of the two standard errors, and their covariance, times n.
    of_empirical, of_mean = (fourth / variance**2 - 1) / 4, se2 / se**2 - 1
    joint = ((se_m2 - 2 * m1 * se_m1 + m1**2 * se) / (se * variance) - 1) / 2
    relative = np.sqrt(np.maximum([of_empirical, of_empirical + of_mean - 2 * joint], 0.0) / n)
    return [
        mean(sums[0], sums[1], n, unit),
        root_mean(sums[1], sums[3], n, unit),
        (unit * empirical, unit * empirical * relative[0]),
        mean(se_sums[0], se_sums[1], n, unit),
        (se / empirical, se / empirical * relative[1]),
    ]
