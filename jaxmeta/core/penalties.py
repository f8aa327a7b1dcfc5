"""The built-in penalties: functions `f(tau2, v, X)` that are added to the log-likelihood."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.core.linalg import gram, logdet


def ml(tau2: Float[Array, ""], v: Float[Array, " K"], X: Float[Array, "K p"]) -> Float[Array, ""]:
    """No penalty: maximum likelihood."""
    return jnp.zeros_like(tau2)


def mpl(tau2: Float[Array, ""], v: Float[Array, " K"], X: Float[Array, "K p"]) -> Float[Array, ""]:
    """−½ log|XᵀWX|, which removes the first-order mean bias of τ̂² (Kosmidis, Guolo and Varin)."""
    return -0.5 * logdet(gram(X, 1 / (v + tau2)))


def median(
    tau2: Float[Array, ""], v: Float[Array, " K"], X: Float[Array, "K p"]
) -> Float[Array, ""]:
    """−½ log|XᵀWX| − ⅙ log tr W², which reduces median bias (Kyriakou, Kosmidis and Sartori)."""
    w = 1 / (v + tau2)
    return mpl(tau2, v, X) - jnp.log(jnp.sum(w * w)) / 6


def boundary_avoiding(
    tau2: Float[Array, ""], v: Float[Array, " K"], X: Float[Array, "K p"]
) -> Float[Array, ""]:
    """log τ, which keeps τ̂² off zero (Chung, Rabe-Hesketh and Choi)."""
    return 0.5 * jnp.log(tau2)
