"""Information criteria and the likelihood ratio test between two fits, counted as in metafor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.analysis.display import Block, Shown, Table, number, p_clause
from jaxmeta.analysis.record import Analysis, OneFit
from jaxmeta.data.messages import listed, option
from jaxmeta.errors import InputError
from jaxmeta.inference import kernels
from jaxmeta.inference.estimators import ML, MPL
from jaxmeta.models.normal import Normal
from jaxmeta.runtime.host import run_on_host

HEADINGS = {"parameters": "parameters", "loglik": "ℓ", "aic": "AIC", "bic": "BIC", "aicc": "AICc"}
# A larger model whose maximum is lower by more than this does not contain the smaller.
ROUNDING = 1e-6


def is_restricted(fit: OneFit) -> bool:
    """Whether its objective is the restricted likelihood."""
    return isinstance(fit.model, Normal) and bool(fit.estimator.penalty == MPL.penalty)


def criteria(fit: OneFit, restricted: bool) -> pd.Series:
    """The restricted likelihood is that of K − p orthonormal contrasts of the residuals."""
    model, n = fit.model, len(fit.labels)
    penalty = MPL.penalty if restricted else ML.penalty
    loglik = float(fit.solution.value)
    if fit.estimator.penalty != penalty:
        loglik = float(fit.runner.run(kernels.objective, penalty))
    loglik += n * model.omitted_constant
    if restricted:
        root = np.linalg.qr(model.X, mode="r")
        loglik += np.log(np.sqrt(2 * np.pi) * np.abs(np.diag(root))).sum()
        n -= model.p
    count = model.p + model.d * fit.estimator.estimates_tau2
    enough = max(n, count + 2)
    costs = 2 * count, count * np.log(n), 2 * count * enough / (enough - count - 1)
    found = pd.Series([count, loglik, *(cost - 2 * loglik for cost in costs)], list(HEADINGS))
    return found.rename("restricted likelihood" if restricted else "likelihood")


def criteria_table(rows: pd.DataFrame, kind: Any) -> Table:
    cells = [(str(name), f"{n:.0f}", *map(number, rest)) for name, n, *rest in rows.itertuples()]
    return Table([kind, *HEADINGS.values()], cells)


@dataclass(frozen=True, repr=False, eq=False)
class Anova(Shown):
    """Two fits of the same data.

    Attributes:
        table: The criteria of "this" fit and of the "other".
        statistic: The likelihood ratio. NaN where a note says that there is no test.
        df: Its degrees of freedom.
        pvalue: Its p-value.
        likelihood: "likelihood" or "restricted likelihood".
        notes: What needs attention.
    """

    table: pd.DataFrame
    statistic: float
    df: int
    pvalue: float
    likelihood: str
    notes: list[str]
    _other: str

    def _blocks(self) -> list[Block]:
        test = (
            f"Likelihood ratio test: statistic {number(self.statistic)} on {self.df} df, "
            f"{p_clause(self.pvalue)}."
        )
        return [
            f"This fit beside another, which has {self._other}.",
            criteria_table(self.table, self.likelihood),
            *([] if np.isnan(self.pvalue) else [test]),
            *self.notes,
        ]


def anova(fit: OneFit, other: OneFit) -> Anova:
    from scipy.special import chdtrc

    restricted = is_restricted(fit) or is_restricted(other)
    _check_comparable(fit, other, restricted)
    rows = [criteria(each, restricted) for each in (fit, other)]
    table = pd.DataFrame(rows, pd.Index(["this", "other"], name="fit"))
    small, large = (fit, other) if rows[0].parameters < rows[1].parameters else (other, fit)
    df, gain = table.sort_values("parameters")[["parameters", "loglik"]].diff().iloc[1]
    components = df - (large.model.p - small.model.p)
    statistic, notes = max(2 * gain, 0.0), []
    if not df or gain < -ROUNDING or components < 0 or not _spans(large, small):
        statistic = np.nan
        notes.append("Neither model is a special case of the other, so there is no test.")
    elif components:
        notes.append(
            "The test needs the smaller model's components to be a special case of the larger's, "
            "which is not checked. Where that sets a variance to 0, the p-value is too large."
        )
    spread = other.spec.description or ("one τ²" if other.estimator.estimates_tau2 else "no τ²")
    words = f"the terms {listed(other.terms)}" + f", and {spread}" * isinstance(other, Analysis)
    pvalue = float(chdtrc(df, statistic))
    return Anova(table, statistic, int(df), pvalue, str(rows[0].name), notes, words)


def _check_comparable(fit: OneFit, other: OneFit, restricted: bool) -> None:
    ours, theirs = (run_on_host(each.model.observed) for each in (fit, other))
    if ours.shape != theirs.shape or np.abs(ours - theirs).max() > 1e-10 * np.abs(ours).max():
        raise InputError(
            f"These fits are of different data ({fit.counts}, and {other.counts}), so their "
            "likelihoods cannot be compared. Give both the same rows in the same order, with the "
            "same sampling variances and covariances. If a moderator has missing values, drop "
            "those rows from both."
        )
    cure = f"Fit both with {option('method')} 'ml'"
    for estimator in (fit.estimator, other.estimator):
        is_maximum = (
            estimator.has_likelihood and estimator.penalty == (MPL if restricted else ML).penalty
        )
        if estimator.estimates_tau2 and not is_maximum:
            raise InputError(
                f"Fits by {fit.estimator.title} and by {other.estimator.title} do not maximise the "
                f"same likelihood, so they cannot be compared. {cure}."
            )
    if restricted and not (_spans(fit, other) and _spans(other, fit)):
        raise InputError(
            "The MPL (REML) penalty depends on the moderators, so objectives with different ones "
            f"cannot be compared. {cure}, or test the extra terms in the larger fit with "
            f"{option('test')}, which keeps one penalty."
        )


def _spans(large: OneFit, small: OneFit) -> bool:
    """Whether one design has all that the other has. Only the user knows that of an own model."""
    if not (isinstance(large, Analysis) and isinstance(small, Analysis)):
        return True
    outer, inner = (np.linalg.qr(fit.studies.X)[0] for fit in (large, small))
    return bool(np.abs(inner - outer @ (outer.T @ inner)).max() < 1e-7)
