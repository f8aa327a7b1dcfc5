"""Rules that turn an expectation over one study's outcome into a weighted sum.

A rule is a function `rule(log_density, theta, *covariates)` that returns `(outcomes, weights)`,
such that E g(Y) = Σⱼ weights[j] · g(outcomes[j]) for the study with those covariates.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmeta.errors import InputError

LogDensity = Callable[..., Float[Array, ""]]
Nodes = tuple[Float[Array, "n ..."], Float[Array, " n"]]
Rule = Callable[..., Nodes]


def gauss_hermite(mean_and_variance: Callable[..., tuple[Array, Array]], nodes: int = 4) -> Rule:
    """Expectations over a real outcome, by Gauss–Hermite quadrature.

    With (m, s²) = `mean_and_variance(theta, *covariates)` and the nodes zⱼ and weights wⱼ of the
    standard normal density φ, the outcomes are yⱼ = m + s·zⱼ, with weights ∝ wⱼ f(yⱼ) / φ(zⱼ).

    Four nodes are exact for a normal outcome, however its mean and variance depend on θ: the
    integrands are polynomials of degree 6 at most. Any other density f needs more nodes, and
    `Model.rule_error` says whether there are enough.

    Args:
        mean_and_variance: `f(theta, *covariates)`, the mean and variance of one study's outcome.
        nodes: The number of nodes, 4 or more.

    Returns:
        A rule for `Model`.

    Examples:
        >>> rule = jm.core.gauss_hermite(lambda theta, v: (theta[0], v))
        >>> normal = jm.core.Model(lambda theta, y, v: -((y - theta[0]) ** 2) / (2 * v), rule)
        >>> print(normal.fisher_information([0.0], [0.5, 0.5]).round(4))
        [[4.]]
    """
    if nodes < 4:
        raise InputError(f"nodes is {nodes}, but even a normal outcome needs 4 or more.")
    standard, weights = np.polynomial.hermite_e.hermegauss(nodes)
    log_ratios = np.log(weights) + standard**2 / 2

    def rule(log_density: LogDensity, theta: Float[Array, " d"], *covariates: Array) -> Nodes:
        mean, variance = mean_and_variance(theta, *covariates)
        outcomes = mean + jnp.sqrt(variance) * jnp.asarray(standard, theta.dtype)
        logs = jax.vmap(lambda y: log_density(theta, y, *covariates))(outcomes)
        return outcomes, jax.nn.softmax(logs + jnp.asarray(log_ratios, theta.dtype))

    return rule


def finite_support(values: ArrayLike) -> Rule:
    """Expectations over an outcome that takes one of `values`: E g(Y) = Σⱼ f(yⱼ) g(yⱼ).

    The weights come from the log-density, so it must keep every term that involves the outcome,
    such as a binomial coefficient.

    Args:
        values: A row for each outcome. Where studies differ in their support, list the union and
            let the log-density be −∞ outside a study's own.

    Returns:
        A rule for `Model`.

    Examples:
        >>> logistic = jm.core.Model(bernoulli, jm.core.finite_support([0, 1]))
        >>> print(logistic.fisher_information([0.0], ones).round(4))
        [[1.]]
    """
    if np.ndim(values) == 0 or np.shape(values)[0] < 2:
        raise InputError("values must list every possible outcome, as in finite_support([0, 1]).")

    def rule(log_density: LogDensity, theta: Float[Array, " d"], *covariates: Array) -> Nodes:
        log_densities = jax.vmap(lambda y: log_density(theta, y, *covariates))
        support = jnp.asarray(values, theta.dtype)
        logs = log_densities(support)
        impossible = jnp.isneginf(logs)
        # Derivatives at an impossible outcome can be NaN, which a weight of zero would not cancel.
        outcomes = support[jnp.where(impossible, jnp.argmax(logs), jnp.arange(len(support)))]
        return outcomes, jax.nn.softmax(jnp.where(impossible, -jnp.inf, log_densities(outcomes)))

    return rule
