"""How much each study moves the fit, from the fits without it."""

from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmeta.analysis import display
from jaxmeta.analysis.display import Block, Table
from jaxmeta.analysis.messages import some
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.sensitivity import cause_alone, subset_fits, why_not_fitted
from jaxmeta.data.messages import quoted
from jaxmeta.errors import InputError
from jaxmeta.inference import kernels
from jaxmeta.models.covariance.kinds import solve
from jaxmeta.runtime import policy
from jaxmeta.runtime.host import run_on_host
from jaxmeta.solvers.solution import Solution


class _Cutoffs(NamedTuple):
    """A study is flagged if the size of any of these columns is above its value."""

    residual: float
    cooks_distance: float
    hat: float


_REASONS = {"residual": "outlying", "cooks_distance": "moves the estimates", "hat": "high leverage"}


def _cutoffs(k: int, p: int) -> _Cutoffs:
    from scipy.special import chdtri

    return _Cutoffs(-NormalDist().inv_cdf(0.025 / k), float(chdtri(p, 0.5)), 3 * p / k)


def influence(fit: Analysis) -> pd.DataFrame:
    """A row for each study, which is a whole cluster if the effects are dependent."""
    spec, codes = fit.spec, fit.clusters.codes
    if not spec.has_independent_clusters:
        raise InputError(
            "Influence needs independent studies, and this model joins effects with different "
            f"values of {quoted(spec.cluster_name)}. Leave one out instead."
        )
    k, p = len(fit.clusters.categories), len(fit.terms)
    without, faults = _deleted_fits(fit)
    # In an orthonormal basis, so that a moderator such as the year costs no digits.
    basis, root = np.linalg.qr(fit.studies.X)
    weighted = _precision_times(fit, fit.solution.psi, basis)
    information, shifts = basis.T @ weighted, (fit.solution.beta - without.beta) @ root.T
    columns = {
        "residual": _deleted_residuals(fit, without),
        "cooks_distance": np.sum(shifts @ information * shifts, axis=1),
        "hat": np.bincount(codes, np.sum(np.linalg.solve(information, basis.T).T * weighted, 1)),
        "tau2": without.tau2,
        "tau2_change": without.tau2 - fit.tau2,
    }
    table = pd.DataFrame(columns, pd.Index(fit.clusters.categories, name="study"))
    limits = _cutoffs(k, p)._asdict()
    above = table[list(limits)].abs().to_numpy() > list(limits.values())
    notes = [", ".join(np.compress(row, list(_REASONS.values()))) for row in above]
    for row in np.flatnonzero(table.residual.isna()).tolist():
        notes[row] = "it has no weight"
    for row, fault in faults.items():
        notes[row] = f"no fit without it. {fault}"
    table = table.assign(flagged=above.any(axis=1) | ~without.converged, note=notes)
    table.attrs.update(method=fit.estimator.name, cutoffs=limits)
    return table


def _deleted_fits(fit: Analysis) -> tuple[Solution, dict[int, str]]:
    """The fit without each study, and why any failed."""
    codes, k = fit.clusters.codes, len(fit.clusters.categories)
    # Small batches run on the fit's own solver. Only for very many is compiling another quicker.
    size = policy.MAX_ROWS_IN_TURN if k <= policy.ROWS_WORTH_COMPILING else k
    batches = {
        first: subset_fits(fit, partial(_without, codes, first), min(size, k - first))
        for first in range(0, k, size)
    }
    faults = {
        first + row: cause_alone(why_not_fitted(batch, row))
        for first, batch in batches.items()
        for row in np.flatnonzero(~batch.solution.converged).tolist()
    }
    parts = [batch.solution for batch in batches.values()]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts), faults


def _without(codes: np.ndarray, first: int, step: np.ndarray) -> np.ndarray:
    return codes != first + step


def _precision_times(fit: Analysis, psi: Any, values: Float[np.ndarray, "K n"]) -> np.ndarray:
    """Σ⁻¹·values, at these variance components."""

    def kernel(model: Any, estimator: Any, solution: Any) -> Any:
        padded: Any = np.pad(values, [(0, len(model.y) - len(values)), (0, 0)])
        return solve(kernels.working_covariance(model, estimator, solution, psi), padded)

    return fit.runner.run(kernel)[: len(values)]


def _deleted_residuals(fit: Analysis, without: Solution) -> Float[np.ndarray, " studies"]:
    """Each study's weighted mean error under the fit without it, over its standard error."""
    X, codes = fit.studies.X, fit.clusters.codes
    working = run_on_host(fit.model.working, fit.solution.beta, fit.solution.psi)
    y = working.y
    if fit.spec.clusters is None:
        w = 1 / (working.v + fit.spec.own_variances(np.asarray(without.psi)))
    else:
        w, ones = np.full(len(y), np.nan), np.ones((len(y), 1))
        for j in np.flatnonzero(without.converged):
            w[codes == j] = _precision_times(fit, without.psi[j], ones)[codes == j, 0]
    total = np.bincount(codes, w)
    total[total == 0] = np.nan  # a study that says nothing has no residual
    mean, *row = (np.bincount(codes, w * column) / total for column in (y, *X.T))
    x = np.column_stack(row)
    variance = 1 / total + np.einsum("ij,ijk,ik->i", x, without.cov, x)
    return (mean - np.sum(x * without.beta, axis=1)) / np.sqrt(variance)


def flagging_rule(table: pd.DataFrame) -> str:
    limits = _Cutoffs(**table.attrs["cutoffs"])
    return (
        f"A study is flagged if its deleted residual is beyond ±{limits.residual:.2f} (5% with "
        f"Bonferroni's correction), its Cook's distance is above {limits.cooks_distance:.2f} (the "
        "median of χ² with a degree of freedom for each coefficient), its leverage is above "
        f"{limits.hat:.3g} (three times the mean), or the model cannot be fitted without it."
    )


def influence_blocks(fit: Analysis, table: pd.DataFrame) -> list[Block]:
    """The verdict and its rule, and last the table."""
    flagged = [f"{study} ({note})" for study, note in table.note[table.flagged].items()]
    verdict = f"Worth a look: {some(flagged)}." if flagged else "No study is flagged."

    def fixed(value: float, decimals: int) -> str:
        return "n/a" if np.isnan(value) else f"{value:z.{decimals}f}"

    largest = np.nan_to_num(table.tau2.max()) or 1.0
    decimals = max(3 - int(np.floor(np.log10(largest))), 0)
    rows = [
        (
            str(row.Index),
            *(fixed(row.residual, 2), fixed(row.cooks_distance, 3), fixed(row.hat, 3)),
            *(fixed(row.tau2, decimals), fixed(row.tau2_change, decimals), "*" * row.flagged),
        )
        for row in table.itertuples()
    ]
    header = ["study", "residual", "Cook's distance", "leverage", "τ² without", "change", "flag"]
    whole = "" if fit.spec.clusters is None else ", with all its effects,"
    return [
        f"Influence of each {fit.spec.cluster_nouns[0]}{whole} on the "
        f"{display.fit_name(fit.estimator)}. {verdict}",
        f"{flagging_rule(table)} That is a reason to check it, not to drop it.",
        Table(header, rows),
    ]
