"""Best linear unbiased predictions of the random effects, and of the true effects."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmeta.analysis.applicable import require
from jaxmeta.analysis.dependence.random_term import RandomTerm
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.record import Analysis
from jaxmeta.errors import InputError
from jaxmeta.models.covariance.kinds import solve
from jaxmeta.models.normal import Normal
from jaxmeta.runtime.host import run_on_host

# The work grows as the square of the effects, and is done for this many predictions at once.
MAX_EFFECTS, AT_ONCE = 20_000, 128

# Given some of the unknowns, their covariances with the effects, of shape (K, n).
Covariances = Callable[[Int[np.ndarray, " n"]], Any]


def blup(fit: Analysis, level: float) -> pd.DataFrame:
    """Each effect, less the prediction of its sampling error."""
    _check(fit)
    y, errors = fit.studies.y, run_on_host(_sampling_errors, fit)
    table = _with_limits(y - errors[0], errors[1], level)
    return table.set_axis(pd.Index(fit.studies.labels, name="study"))


def ranef(fit: Analysis, level: float) -> pd.DataFrame:
    _check(fit)
    index: list[tuple[str, str]] = []

    def predictions() -> Float[np.ndarray, "2 n"]:
        parts = []
        for name, labels, covariances, variances in _unknowns(fit):
            index.extend((name, label) for label in labels)
            parts.append(_predicted(fit, covariances, variances))
        return np.concatenate(parts, axis=1)

    estimate, se = run_on_host(predictions)
    table = _with_limits(estimate, se, level)
    return table.set_axis(pd.MultiIndex.from_tuples(index, names=["term", "group"]))


def _check(fit: Analysis) -> None:
    require(type(fit.model), Normal, "A linear prediction", "Fit the effect sizes instead.")
    if len(fit.labels) > MAX_EFFECTS:
        raise InputError(f"These predictions take too long for over {MAX_EFFECTS:,} effects.")


def _predicted(
    fit: Analysis, covariances: Covariances, variances: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "2 n"]:
    """cᵀΣ⁻¹R for each unknown, and its standard error, which allows for β̂ but not for ψ̂."""
    model, (beta, psi, *_) = fit.model, fit.solution
    covariance, basis = model.covariance(psi), model.regression(psi).basis
    parts = []
    for some in np.array_split(np.arange(len(variances)), -(-len(variances) // AT_ONCE)):
        c = covariances(some)
        weights = solve(covariance, c)
        left = variances[some] - np.sum(c * weights, axis=0) + basis.variances(weights.T @ model.X)
        parts.append([(model.y - model.X @ beta) @ weights, np.sqrt(np.maximum(left, 0))])
    return np.concatenate(parts, axis=1)


def _sampling_errors(fit: Analysis) -> Float[np.ndarray, "2 K"]:
    sampling, rows = fit.model.sampling_covariance(), np.arange(len(fit.labels))[:, None]
    return _predicted(fit, lambda some: sampling.times(1.0 * (rows == some)), fit.studies.v)


def _unknowns(fit: Analysis) -> Iterator[tuple[str, Any, Covariances, Float[np.ndarray, " n"]]]:
    """Sets of random effects: a name, their labels, their covariances and their variances."""
    psi, k = np.asarray(fit.solution.psi), len(fit.labels)
    if not (terms := fit.spec.random_terms(psi)):
        own = fit.spec.own_variances(np.broadcast_to(psi, (k, *psi.shape)))
        yield "study", fit.labels, lambda some: own[some] * (np.arange(k)[:, None] == some), own
    for term, matrix in terms:
        labels, numerical = _group_labels(fit, term), term.numerical()
        for j, unit in enumerate(np.eye(len(matrix))):
            groups = np.unique(term.groups[numerical.loading(unit, k) != 0])
            own = np.ones(term.size) if term.relation is None else np.diag(term.relation)
            name = term.name if term.inner is None else f"{term.inner.categories[j]} | {term.name}"
            covariances = _covariances(term, groups, numerical.loading(matrix[j], k))
            yield name, labels[groups], covariances, matrix[j, j] * own[groups]


def _covariances(term: RandomTerm, groups: Int[np.ndarray, " n"], loading: Any) -> Covariances:
    def of(some: Int[np.ndarray, " m"]) -> Float[np.ndarray, "K m"]:
        rows, columns = term.groups[:, None], groups[some]
        related = rows == columns if term.relation is None else term.relation[rows, columns]
        return loading[:, None] * related

    return of


def _group_labels(fit: Analysis, term: RandomTerm) -> np.ndarray:
    """From the columns that the grouping names, or else from each group's first row."""
    known, (_, first) = fit.studies.groups, np.unique(term.groups, return_index=True)
    names = [term.name] if term.name in known else term.name.split("/")
    columns = [known[name] for name in names] if set(names) <= set(known) else [fit.labels]
    return np.array(["/".join(str(column[row]) for column in columns) for row in first])


def _with_limits(estimate: np.ndarray, se: np.ndarray, level: float) -> pd.DataFrame:
    from scipy.special import ndtri

    reach = -ndtri(options.alpha_for(level) / 2) * se
    limits = {"lower": estimate - reach, "upper": estimate + reach}
    return pd.DataFrame({"estimate": estimate, "se": se, **limits})
