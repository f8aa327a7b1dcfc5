"""Likelihood ratio intervals for hundreds of contrasts, from one profile in τ².

At a fixed τ² the ratio for γ = γ₀ is D(τ²) + {γ̂(τ²) − γ₀}²/s²(τ²), where D is twice the fall of the
objective from its maximum. So a test is a minimum over τ², and a limit is an extreme of
γ̂ ± s√(cutoff − D). All three functions are analytic in t = log(v_min + τ²) within π of the real
axis, so a few dozen regressions at Chebyshev points interpolate them for every contrast.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxmeta.analysis.contrasts import contrast_table
from jaxmeta.analysis.inputs.options import Choices, alpha_for
from jaxmeta.analysis.record import Analysis
from jaxmeta.inference.estimators import Likelihood
from jaxmeta.models.normal import Normal
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.runtime.waiting import progress
from jaxmeta.solvers.solution import Solution

Curves = Float[np.ndarray, "points n"]
POINTS_PER_UNIT, SCAN, HALVINGS, CHUNK = 3, 512, 20, 2048


def pair_table(
    fit: Analysis, rows: Float[np.ndarray, "n p"], choices: Choices, shown: bool | None = False
) -> pd.DataFrame:
    """What `contrast_table` gives, by the quicker way where that applies."""
    name = fit.statistic(choices.statistic)[0]
    basis = fit.basis_of(name)
    has_one_peak = (basis.solution.peaks == basis.solution.psi).all()  # or a set may have a gap
    is_shared = name in ("plr", "lr") and basis.estimator.name in ("mpl", "ml") and has_one_peak
    size = CHUNK if is_shared else 1
    parts = [
        _from_one_profile(basis, chunk, alpha_for(choices.level))
        if is_shared
        else contrast_table(fit, pd.DataFrame(chunk), 0.0, choices)
        for chunk in progress(np.split(rows, range(size, len(rows), size)), "comparisons", shown)
    ]
    return fit.credited(pd.concat(parts, ignore_index=True), name)


def _from_one_profile(fit: Analysis, rows: Float[np.ndarray, "n p"], alpha: float) -> pd.DataFrame:
    from scipy.special import chdtrc, chdtri

    y, v, cutoff = fit.studies.y, fit.studies.v, chdtri(1, alpha)

    def at(tau2: float) -> np.ndarray:
        return fit.runner.run(_at, rows, np.float64(tau2))

    # No restricted estimate of τ² reaches this far, and no accepted one does after the loop.
    top = 10 * (y @ y + v.max())
    while at(top)[0] < cutoff:
        top *= 10
    span = np.log1p(top / v.min())
    nodes = chebyshev.chebpts1(12 + int(POINTS_PER_UNIT * span))
    values = np.array([at(v.min() * np.expm1(span * (x + 1) / 2)) for x in nodes])
    series = np.linalg.solve(chebyshev.chebvander(nodes, len(nodes) - 1), values)
    scan = np.append(np.linspace(-1, 1, SCAN), 2 * np.log1p(fit.tau2 / v.min()) / span - 1)
    scanned = chebyshev.chebvander(scan, len(nodes) - 1) @ series
    n = len(rows)
    each = np.stack([np.tile(series[:, :1], n), *np.split(series[:, 1:], 2, axis=1)], axis=1)

    def least(function: Callable[[Curves, Curves, Curves], Curves]) -> Float[np.ndarray, " n"]:
        """Of a function of D, γ̂ and log s: the best of the scan, refined by halving steps."""
        x = scan[function(*np.split(scanned, [1, n + 1], axis=1)).argmin(axis=0)]
        for step in 0.5 ** np.arange(HALVINGS) / SCAN:
            near = np.clip(x + step * np.array([[0], [-1], [1]]), -1, 1)
            powers = chebyshev.chebvander(near, len(nodes) - 1)
            found = function(*np.einsum("xnk,kcn->cxn", powers, each))
            x = near[found.argmin(axis=0), np.arange(n)]
        return found.min(axis=0)

    def lower(fall: Curves, estimate: Curves, log_se: Curves) -> Curves:
        reach = np.exp(log_se) * np.sqrt(np.abs(cutoff - fall))
        return np.where(fall <= cutoff, estimate - reach, np.inf)

    ratio = least(lambda fall, estimate, log_se: fall + (estimate * np.exp(-log_se)) ** 2)
    estimate, log_se = np.split(at(fit.tau2)[1:], 2)
    columns = {
        "estimate": estimate,
        "se": np.exp(log_se),
        "lower": least(lower),
        "upper": -least(lambda fall, estimate, log_se: lower(fall, -estimate, log_se)),
        "pvalue": chdtrc(1, np.maximum(ratio, 0)),
    }
    return pd.DataFrame(columns).assign(gap=False)


def _at(
    model: Normal, estimator: Likelihood, fit: Solution, rows: Float[Array, "n p"], tau2: Scalar
) -> Float[Array, " 1+2*n"]:
    """D, then each γ̂, then each log s."""
    basis, beta, _ = model.regression(tau2)
    # The penalty's determinant comes with the basis, which is most of the work.
    value = model.loglik(beta, tau2) + estimator.penalty(tau2, mpl=-basis.logdet() / 2)
    return xp.hstack([2 * (fit.value - value), rows @ beta, xp.log(basis.variances(rows)) / 2])
