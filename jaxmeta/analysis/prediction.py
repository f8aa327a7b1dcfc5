"""The mean effect at given moderator values, and where a new study's true effect may fall."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmeta.analysis import testing
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.arrays import design_rows
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.messages import warn
from jaxmeta.analysis.record import Analysis, Fitted
from jaxmeta.inference import kernels
from jaxmeta.models.contrast import contrast_along
from jaxmeta.models.normal import Normal
from jaxmeta.numerics.segments import Groups

MOST_SHOWN = 8


@dataclass(frozen=True)
class Predictions:
    """The mean effect and the range of a new study's true effect, with a column for each point.

    Attributes:
        estimate: The mean effect.
        se: Its standard error.
        lower: Its lower confidence limit.
        upper: Its upper confidence limit.
        prediction_lower: The lower limit for a new study's true effect.
        prediction_upper: The upper limit for it.
    """

    estimate: Float[np.ndarray, "*N n"]
    se: Float[np.ndarray, "*N n"]
    lower: Float[np.ndarray, "*N n"]
    upper: Float[np.ndarray, "*N n"]
    prediction_lower: Float[np.ndarray, "*N n"]
    prediction_upper: Float[np.ndarray, "*N n"]


def predict(fit: Analysis, new: Any, choices: Choices) -> pd.DataFrame:
    studies, outcomes = fit.studies, fit.spec.variance_moderators
    if new is not None:
        rows, index = design_rows(new, fit.terms, (studies.X == 1).all(axis=0), studies.encode)
    elif fit.is_mean_only and outcomes:
        new = pd.DataFrame(outcomes).drop_duplicates().sort_values(list(outcomes))
        rows, index = np.ones((len(new), 1)), new.set_index(list(outcomes)).index
    elif fit.is_mean_only:
        rows, index = np.ones((1, 1)), None
    else:
        rows, index = studies.X, pd.Index(studies.labels, name="study")
    table = pd.DataFrame(
        vars(predictions(fit, rows, choices, outcomes if new is None else new)), index
    )
    return fit.credited(table, choices.statistic)


def predictions(
    given: Fitted, rows: Float[np.ndarray, "n p"], choices: Choices, new: Any = None
) -> Predictions:
    """At these rows of X, for one fit or a batch. `new` has what their variances depend on."""
    from scipy.special import ndtri, stdtrit

    name, chosen = given.statistic(choices.statistic)
    fit, choices = given.basis_of(name), choices._replace(statistic=name)
    tail, solution = 1 - options.alpha_for(choices.level) / 2, fit.solution
    variances = fit.spec.new_variances(np.asarray(solution.psi), new, len(rows))
    blank = np.where(solution.converged, 0.0, np.nan)[..., None]
    # Any one fit's errors show which coefficient a mean should stand in for.
    errors = np.sqrt(np.diagonal(solution.cov, axis1=-2, axis2=-1)).reshape(-1, len(fit.terms))
    typical = np.nan_to_num(errors[np.argmax(solution.converged)], nan=1.0)

    def limits_and_inflation(row: Float[np.ndarray, " p"]) -> Float[np.ndarray, "*N 3"]:
        if not row.any():  # without an intercept, the mean at the origin is known
            return blank + np.zeros(3)
        contrast = contrast_along(row, typical)
        found, _ = testing.limits(given, contrast, testing.SIDES, choices)
        if found.gap.any():
            warn("A prediction's confidence set has a gap; the limits are its outer ends.")
        inflation = testing.inflation(fit, contrast, choices)
        return np.concatenate([found.at[..., 0], inflation[..., None]], axis=-1)

    distinct, inverse = np.unique(rows, axis=0, return_inverse=True)
    found = np.stack(list(map(limits_and_inflation, distinct)), axis=-1)[..., inverse.ravel()]
    lower, upper, inflation = np.moveaxis(found, -2, 0)
    estimate = np.asarray(solution.beta) @ rows.T
    se = inflation * np.sqrt(fit.runner.run(kernels.variances_of_means, rows))

    quantile = ndtri(tail)
    if not chosen.takes_tau2_as_known:
        quantile = stdtrit(_degrees_of_freedom(fit), tail)[..., None]
    reach = quantile * np.sqrt(variances + se**2)
    outer = np.minimum(estimate - reach, lower), np.maximum(estimate + reach, upper)
    return Predictions(estimate, se, lower, upper, *outer)


def _degrees_of_freedom(fit: Fitted) -> np.ndarray:
    """The studies, less the coefficients that only a comparison of studies can estimate."""
    X, clusters = fit.model.X, getattr(fit.model, "clusters", None)
    if not isinstance(fit, Analysis):
        X = fit.runner.rows.row(int(np.argmax(fit.solution.converged))).X
    studies = fit.runner.run(_studies, clusters)
    df = studies - fit.spec.study_level_columns(X)
    return df if clusters is None else np.maximum(df, 1)


def _studies(model: Normal, _: Any, __: Any, clusters: Groups | None) -> Any:
    present = model.present.astype(model.y.dtype)
    return (present if clusters is None else clusters.totals(present) > 0).sum()


def spanning(found: pd.DataFrame) -> pd.DataFrame:
    """Predictions for a plot or a sentence: all if they are few, or else the two extremes."""
    if len(found) <= MOST_SHOWN:
        return found
    widths = (found.prediction_upper - found.prediction_lower).to_numpy()
    return found.iloc[[widths.argmin(), widths.argmax()]]
