"""Leave-one-out and cumulative analyses, each as one batch of subsets of the studies."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped
from numpy.typing import ArrayLike

from jaxmeta.analysis import spread, testing
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.messages import some
from jaxmeta.analysis.record import Analysis, Fitted, OneFit, fault_in
from jaxmeta.errors import InputError
from jaxmeta.runtime.many import Many
from jaxmeta.runtime.rows import Subsets

Kept = Callable[[Int[np.ndarray, "n 1"]], Bool[np.ndarray, "n K"]]


def leave_one_out(fit: OneFit, choices: Choices) -> pd.DataFrame:
    studies = fit.clusters.codes
    return _over_subsets(fit, lambda step: studies != step, np.arange(studies.max() + 1), choices)


def cumulative(fit: OneFit, order: str | ArrayLike | None, choices: Choices) -> pd.DataFrame:
    labels = fit.labels
    keys = fit.column(order) if isinstance(order, str) else order
    if keys is not None and np.ndim(keys) != 1:
        raise InputError("order must be a column's name, or one value for each study.")
    keys = pd.Series(range(len(labels)) if keys is None else keys).reset_index(drop=True)
    if len(keys) != len(labels):
        raise InputError(f"order has {len(keys)} values for the {len(labels)} fitted studies.")
    if keys.isna().any():
        unplaced = [labels[i] for i in np.flatnonzero(keys.isna())]
        raise InputError(f"order is missing for study {some(unplaced)}. Fill it in.")
    try:
        sequence = keys.sort_values(kind="stable").index.to_numpy()
    except TypeError:
        raise InputError("order mixes values that cannot be compared. Use one type.") from None
    # A study with several effects comes in whole, at its earliest.
    sequence = pd.unique(fit.clusters.codes[sequence])
    ranks = np.argsort(sequence)[fit.clusters.codes]
    return _over_subsets(fit, lambda step: ranks <= step, sequence, choices)


def subset_fits(fit: OneFit, kept: Kept, steps: int) -> Fitted[Many]:
    """The same model on each of `steps` subsets of the studies."""
    y = fit.model.y
    rows = Subsets(fit.model, {"y": np.broadcast_to(y, (steps, *y.shape))}, kept)
    batch = Fitted(Many(rows, fit.runner.bound), fit.spec, fit.terms, fit.factors)
    # A subset may fit, and yet not identify every component.
    if fit.model.psi_shape and fit.model.d:
        sound = np.array([fault_in(batch, step) is None for step in range(steps)])
        for array in jax.tree.leaves(batch.solution):
            array[~sound] = False if array.dtype == bool else np.nan
    return batch


def why_not_fitted(batch: Fitted[Many], row: int) -> str:
    return fault_in(batch, row) or batch.spec.why_no_maximum(*batch.runner.alone(row))


def cause_alone(message: str) -> str:
    """Without the cure that follows it, which is meant for the whole table."""
    return f"{message.split('. ')[0].rstrip('.')}."


def subset_columns(
    fit: OneFit, kept: Kept, steps: int, choices: Choices
) -> dict[str, Shaped[np.ndarray, "n p"]]:
    """Each subset's results. One that cannot be fitted has NaN, and `note` says why."""
    choices = choices._replace(statistic=fit.statistic(choices.statistic)[0])
    batch = subset_fits(fit.basis_of(choices.statistic), kept, steps)
    limits, found = testing.intervals(batch, None, choices), batch.solution
    notes = np.where(limits.gap, "The confidence set has a gap.", "").astype(object)
    for step in np.flatnonzero(~found.converged).tolist():
        notes[step] = cause_alone(why_not_fitted(batch, step))
    tests = testing.against_zero(batch, fit.positions(None), choices)
    columns: dict[str, Any] = {
        "k": np.array([kept(step).sum() for step in np.arange(steps)[:, None, None]])[:, None],
        "estimate": found.beta,
        "se": testing.standard_errors(batch, choices),
        "lower": limits.lower,
        "upper": limits.upper,
        "pvalue": np.column_stack([test.pvalue for test in tests]),
    }
    if isinstance(fit, Analysis):
        heterogeneity = spread.heterogeneity(batch, None)
        columns |= {name: getattr(heterogeneity, name)[:, None] for name in ("tau2", "i2", "q")}
    return columns | {"note": notes}


def _over_subsets(
    fit: OneFit, kept: Kept, named: Int[np.ndarray, " K"], choices: Choices
) -> pd.DataFrame:
    """A row for each step and term."""
    shape = len(named), len(fit.terms)
    columns = subset_columns(fit, kept, len(named), choices)
    index = pd.MultiIndex.from_product(
        [fit.clusters.categories[named], fit.terms], names=["study", "term"]
    )
    flat = {name: np.broadcast_to(column, shape).ravel() for name, column in columns.items()}
    return fit.credited(pd.DataFrame(flat, index), choices.statistic)
