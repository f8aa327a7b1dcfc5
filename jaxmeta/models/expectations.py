"""The expected information and Firth's adjustment, from one study's log-density and a rule.

Studies are independent and their scores have mean zero, so each moment is a sum over the studies.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.linalg import inverse
from jaxmeta.numerics.quadrature import LogDensity, Rule

# Past this `rule_error`, the adjustment is not to be trusted.
MAX_RULE_ERROR = 1e-3


class Derivatives(NamedTuple):
    """The log-density's derivatives at each of a rule's n outcomes, for each of K studies."""

    weights: Float[Array, "K n"]
    scores: Float[Array, "K n d"]
    hessians: Float[Array, "K n d d"]

    def information(self) -> Float[Array, "d d"]:
        """F = E(ssᵀ)."""
        return jnp.einsum("kn,kni,knj->ij", self.weights, self.scores, self.scores)

    def p_and_q(self) -> tuple[Float[Array, "d d d"], Float[Array, "d d d"]]:
        """Pₜ = E(ssᵀsₜ) and Qₜ = −E(I sₜ), each stacked with t first."""
        weighted = self.weights[..., None] * self.scores
        return (
            jnp.einsum("knt,kni,knj->tij", weighted, self.scores, self.scores),
            jnp.einsum("knt,knij->tij", weighted, self.hessians),
        )

    def adjustment(self) -> Float[Array, " d"]:
        """Aₜ = ½ tr{F⁻¹(Pₜ + Qₜ)}, with the trace taken first so that P and Q are never built."""
        second_order = self.scores[..., :, None] * self.scores[..., None, :] + self.hessians
        traces = jnp.sum(inverse(self.information()) * second_order, axis=(-2, -1))
        return jnp.einsum("kn,knt->t", self.weights * traces, self.scores) / 2

    def bias(self) -> Float[Array, " d"]:
        """The first-order bias of maximum likelihood, b = −F⁻¹A."""
        return -inverse(self.information()) @ self.adjustment()

    def rule_error(self) -> Scalar:
        """How far the rule is from giving E(s) = 0 and E(ssᵀ) = E(I), free of units."""
        information = self.information()
        spread = jnp.sqrt(jnp.diag(information))
        # Study by study, so that errors of opposite sign cannot cancel.
        means = jnp.einsum("kn,kni->ki", self.weights, self.scores) / spread
        gap = information + jnp.einsum("kn,knij->ij", self.weights, self.hessians)
        return jnp.maximum(
            jnp.sqrt(jnp.sum(means**2, axis=0)).max(),
            jnp.abs(gap / jnp.outer(spread, spread)).max(),
        )


def derivatives(
    log_density: LogDensity, rule: Rule, theta: Float[Array, " d"], *covariates: Array
) -> Derivatives:
    def of_study(*row: Array) -> Derivatives:
        def score_twice(theta: Array, y: Array) -> tuple[Array, Array]:
            score = jax.grad(log_density)(theta, y, *row)
            return score, score

        outcomes, weights = rule(log_density, theta, *row)
        hessians, scores = jax.vmap(partial(jax.jacfwd(score_twice, has_aux=True), theta))(outcomes)
        return Derivatives(weights, scores, hessians)

    return jax.vmap(of_study)(*covariates)
