"""From tallies to the table of results."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.simulation.plan import Cell, Plan
from jaxmeta.simulation.tally import Tally, quantile

Estimate = tuple[float, float]  # a value and its Monte Carlo standard error


def tabulate(plan: Plan, totals: dict[Cell, Tally]) -> pd.DataFrame:
    rows = []
    for cell in plan.cells:
        for position, (name, method) in enumerate(plan.methods.items()):
            tally = Tally(*(np.asarray(array[position], float) for array in totals[cell]))
            row: dict[str, Any] = {"design": plan.design.name, **cell._asdict(), "method": name}
            with np.errstate(invalid="ignore", divide="ignore"):  # when every replicate failed
                for column, (value, error) in _estimates(plan, cell, tally).items():
                    row |= {column: float(value), f"{column}_error": float(error)}
                    if column == "coverage":
                        row |= {"replicates": plan.replicates, "failures": int(tally.failures)}
            rows.append(row | {"estimator": method.estimator.name})
    return pd.DataFrame(rows)


def _estimates(plan: Plan, cell: Cell, tally: Tally) -> dict[str, Estimate]:
    n, unit = plan.replicates - tally.failures, plan.tau2_centre(cell)
    found = {"coverage": _share(tally.covered, n), "size": _share(n - tally.covered, n)}
    if plan.null is not None:
        found["power"] = _share(tally.rejected, n)
    if plan.width:
        centre = plan.width_centre(cell)
        widths, squares = tally.width_sums
        unbounded = tally.width_bins[-1] > 0
        found["width_mean"] = (np.inf, np.inf) if unbounded else _mean(widths, squares, n, centre)
        found["width_median"] = _median(tally.width_bins, centre)
    errors, squares, fourths = tally.tau2_sums
    mse, mse_error = _mean(squares, fourths, n, unit**2)
    median, median_error = _median(tally.tau2_bins, unit)
    return found | {
        "tau2_bias": _mean(errors, squares, n, unit),
        "tau2_median_bias": (median - cell.heterogeneity, median_error),
        "tau2_rmse": (np.sqrt(mse), mse_error and mse_error / (2 * np.sqrt(mse))),
        "tau2_zeros": _share(tally.tau2_bins[0], n),
        "tau2_below": _share(tally.tau2_below, n),
    }


def _share(count: float, n: float) -> Estimate:
    return count / n, np.sqrt(count * (n - count) / n**3)


def _mean(total: float, squares: float, n: float, unit: float) -> Estimate:
    return unit * total / n, unit * np.sqrt(np.maximum(squares - total**2 / n, 0.0)) / n


def _median(counts: np.ndarray, centre: float) -> Estimate:
    """The error is half the distance between the quantiles one standard error either side of ½."""
    if not counts.any():
        return np.nan, np.nan
    step = 0.5 / np.sqrt(counts.sum())
    below, median, above = (quantile(counts, 0.5 + shift, centre) for shift in (-step, 0, step))
    return median, 0.0 if above == below else (above - below) / 2
