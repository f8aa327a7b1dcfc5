"""The same checks for a model with several variance components, at θ = (β, ψ)."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmeta.analysis.dependence.identification import check_identified
from jaxmeta.analysis.dependence.model import Dependence
from jaxmeta.analysis.dependence.own_penalty import vector_penalty
from jaxmeta.core.dependence import likelihood
from jaxmeta.core.penalties import Penalty
from jaxmeta.errors import InputError
from jaxmeta.gradients.dense import Dense
from jaxmeta.gradients.finite_differences import jacobian
from jaxmeta.gradients.pairs import Data, Pair, Theta, paired, penalty_slope
from jaxmeta.models.covariance.structure import Components
from jaxmeta.runtime.compiling import run
from jaxmeta.runtime.host import run_on_host
from jaxmeta.solvers.components.profile import Objective

MAX_EFFECTS = 500


class Dependent:
    bounds = "variances ≥ 0 and correlations off their limits"

    def __init__(self, model: Dependence, data: Data, penalty: Penalty | None) -> None:
        y, v, X = data
        if len(y) > MAX_EFFECTS:
            raise InputError(
                f"The closed forms use dense matrices, so the check takes at most {MAX_EFFECTS} "
                f"dependent effects, not {len(y):,}. Check some of the studies."
            )
        check_identified(model, X)
        self.model, self.data, self.dense = model, data, Dense(y, X, *_matrices(model, v))
        self.names = model.linear_names
        self.own = penalty and vector_penalty(penalty, model.names, *X.shape)

    def point(self, plain: Theta, rng: np.random.Generator) -> Theta:
        """(β, τ²) with that variance shared unevenly, and with mild correlations."""
        count, parts = len(self.model.terms), []
        for term in self.model.terms:
            variances = plain[-1] / count * rng.uniform(0.5, 1.5, term.pattern.variances)
            scales = run_on_host(term.pattern.scales, variances)
            correlations = rng.uniform(-0.5, 0.9, len(scales)) / term.pattern.q
            parts.append(np.append(variances, correlations * scales))
        return np.append(plain[:-1], run_on_host(self.model.structure.joined, parts))

    def is_inside(self, theta: Theta) -> bool:
        """Whether no variance is negative, and each Ψ with covariances is positive definite."""
        psi = theta[self.data[2].shape[1] :]
        for term, places in zip(self.model.terms, self.model.places, strict=True):
            least = np.linalg.eigvalsh(run_on_host(term.pattern.matrix, psi[places]))[0]
            if least < 0 or (term.pattern.pairs and least < 1e-6 * psi[places].max() + 1e-300):
                return False
        return True

    def pairs_at(self, theta: Theta) -> Iterator[Pair]:
        closed, p = self.dense.at(theta), self.data[2].shape[1]
        ours = run(_by_autodiff, theta, self.model.structure, *self.data, self.own, light=True)
        score, observed, expected, bias, adjusted, penalized = ours
        steps = 0.1 / np.sqrt(np.diag(closed["expected information"]))

        def antiderivatives(theta: Theta) -> np.ndarray:
            found = self.dense.at(theta)
            return np.hstack([found["loglik"], found["mpl"], found["score"]])

        slopes = jacobian(antiderivatives, theta, steps)
        yield from paired(
            closed,
            ("score", score, slopes[0]),
            ("observed information", observed, -slopes[2:]),
            ("expected information", expected, None),
            ("first-order bias", bias, None),
            ("adjusted score", adjusted, slopes[0] + slopes[1]),
        )
        if self.own is not None:
            numerical = slopes[0] + penalty_slope(self._penalty, theta, steps, p)
            yield from paired(closed, ("penalized score", penalized, numerical))

    def _penalty(self, theta: Theta) -> Any:
        _, v, X = self.data
        return run_on_host(self.own, theta[X.shape[1] :], v, X, self.dense.at(theta)["mpl"])  # type: ignore


def _matrices(model: Dependence, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """V and each Gⱼ, from the model's description and not from the structure that is fitted."""
    correlation = np.eye(len(v)) if model.sampling is None else model.sampling.toarray()
    if model.rho is not None:
        together = model.clusters.codes[:, None] == model.clusters.codes
        correlation = np.where(correlation == 1, 1.0, model.rho * together)
    G, rows = np.empty((len(model.names), len(v), len(v))), np.arange(len(v))[None]
    for term, places in zip(model.terms, model.places, strict=True):
        for place, unit in zip(places, np.eye(len(places)), strict=True):
            matrix = run_on_host(term.pattern.matrix, unit)
            G[place] = run_on_host(term.numerical().entries, matrix, rows)[0]
    return correlation * np.sqrt(np.outer(v, v)), G


def _by_autodiff(
    theta: Any, structure: Components, y: Any, v: Any, X: Any, own: Any
) -> tuple[Any, ...]:
    def score_at(theta: Any) -> tuple[Any, Any]:
        return (jax.jacfwd(likelihood.loglik)(theta, structure, y, v, X),) * 2

    def slope_of(weight: Any, own: Any = None) -> Any:
        return jax.jacfwd(likelihood.penalty)(theta, structure, v, X, Objective(weight, own))

    hessian, score = jax.jacfwd(score_at, has_aux=True)(theta)
    expected, bias = likelihood.information_and_bias(theta, structure, v, X, Objective(0.0))  # type: ignore[arg-type]
    return (
        score,
        -hessian,
        expected,
        bias,
        score + slope_of(1.0),
        own and score + slope_of(0.0, own),
    )
