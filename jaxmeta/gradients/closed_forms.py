"""The formulas that can be written out, to check the autodiff side."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmeta.analysis.specification.base import Specification
from jaxmeta.analysis.specification.dependence import Dependence
from jaxmeta.core import closed_form
from jaxmeta.errors import InputError
from jaxmeta.gradients.pairs import Theta
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.runtime.compiling import run
from jaxmeta.runtime.host import run_on_host

MAX_EFFECTS = 500


def closed_forms_of(model: Any, spec: Specification) -> Callable[[Theta], dict[str, Any]]:
    """Each quantity at θ, by name. There are none unless Σ is linear in the components."""
    if isinstance(model, RandomEffects):
        return lambda theta: run(_of_the_paper, theta, model.y, model.v, model.X, light=True)
    if isinstance(spec, Dependence) and model.has_expectations:
        return Dense(model.y, model.X, *_matrices(spec, model.v)).at
    return lambda theta: {}


def _of_the_paper(theta: Theta, y: Any, v: Any, X: Any) -> dict[str, Any]:
    return {
        "score": closed_form.score(theta, y, v, X),
        "observed information": closed_form.observed_information(theta, y, v, X),
        "expected information": closed_form.fisher_information(theta, v, X),
        "first-order bias": closed_form.first_order_bias(theta, v, X),
        "adjusted score": closed_form.adjusted_score(theta, y, v, X),
    }


class Dense(NamedTuple):
    """The same formulas for Σ = V + Σⱼ ψⱼGⱼ, in dense matrices."""

    y: Float[np.ndarray, " K"]
    X: Float[np.ndarray, "K p"]
    V: Float[np.ndarray, "K K"]
    G: Float[np.ndarray, "d K K"]

    def covariance(self, theta: Float[np.ndarray, " p+d"]) -> Float[np.ndarray, "K K"]:
        return self.V + np.tensordot(theta[self.X.shape[1] :], self.G, 1)

    def at(self, theta: Float[np.ndarray, " p+d"]) -> dict[str, np.ndarray]:
        X, sigma = self.X, self.covariance(theta)
        W, r = np.linalg.inv(sigma), self.y - X @ theta[: X.shape[1]]
        WG, WX, Gz = W @ self.G, W @ X, self.G @ (W @ r)
        block, traces = X.T @ WX, np.einsum("iab,jba->ij", WG, WG, optimize=True)
        score = np.append(r @ WX, (Gz @ (W @ r) - np.trace(WG, axis1=1, axis2=2)) / 2)
        leverage = np.trace(np.linalg.solve(block, WX.T @ self.G @ WX), axis1=1, axis2=2)
        border, zeros = Gz @ WX, np.zeros(len(block))
        return {
            "loglik": -(np.linalg.slogdet(sigma)[1] + r @ W @ r) / 2,
            "mpl": -np.linalg.slogdet(block)[1] / 2,
            "score": score,
            "observed information": np.block(
                [[block, border.T], [border, Gz @ W @ Gz.T - traces / 2]]
            ),
            "expected information": np.block([[block, 0 * border.T], [0 * border, traces / 2]]),
            "first-order bias": np.append(zeros, -np.linalg.solve(traces, leverage)),
            "adjusted score": score + np.append(zeros, leverage / 2),
        }


def _matrices(spec: Dependence, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """V and each Gⱼ, from the model's description and not from the structure that is fitted."""
    if len(v) > MAX_EFFECTS:
        raise InputError(
            f"The closed forms use dense matrices, so the check takes at most {MAX_EFFECTS} "
            f"dependent effects, not {len(v):,}. Check some of the studies."
        )
    correlation = np.eye(len(v)) if spec.sampling is None else spec.sampling.toarray()
    if spec.rho is not None:
        together = spec.clusters.codes[:, None] == spec.clusters.codes
        correlation = np.where(correlation == 1, 1.0, spec.rho * together)
    G, rows = np.empty((len(spec.names), len(v), len(v))), np.arange(len(v))[None]
    for term, places in zip(spec.terms, spec.places, strict=True):
        for place, unit in zip(places, np.eye(len(places)), strict=True):
            matrix = run_on_host(term.pattern.matrix, unit)
            G[place] = run_on_host(term.numerical().entries, matrix, rows)[0]
    return correlation * np.sqrt(np.outer(v, v)), G
