"""The formulas of Kosmidis, Guolo and Varin, as a check on the autodiff side.

Nothing here is differentiated or integrated. θ = (β, τ²), W = diag{1/(vᵢ + τ²)}, R = y − Xβ and
H = X(XᵀWX)⁻¹XᵀW.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmeta.numerics.linalg import gram, inverse, logdet

__all__ = [
    "adjusted_score",
    "first_order_bias",
    "fisher_information",
    "loglik",
    "observed_information",
    "p_and_q",
    "penalized_loglik",
    "score",
]


def _weights(theta: ArrayLike, v: ArrayLike) -> Float[Array, " K"]:
    return 1 / (jnp.asarray(v) + jnp.asarray(theta)[-1])


def _residuals(theta: ArrayLike, y: ArrayLike, X: ArrayLike) -> Float[Array, " K"]:
    return jnp.asarray(y) - jnp.asarray(X) @ jnp.asarray(theta)[:-1]


def _trace_wh(w: Float[Array, " K"], X: Float[Array, "K p"]) -> Float[Array, ""]:
    """tr(WH) = tr{(XᵀWX)⁻¹XᵀW²X}."""
    return jnp.sum(inverse(gram(X, w)) * gram(X, w**2))


def _bordered(
    block: Float[Array, "p p"], border: Float[Array, " p"], corner: Float[Array, ""]
) -> Float[Array, "p+1 p+1"]:
    """The symmetric matrix with these (β, β), (β, τ²) and (τ², τ²) parts."""
    return jnp.vstack([jnp.column_stack([block, border]), jnp.append(border, corner)])


def loglik(theta: ArrayLike, y: ArrayLike, v: ArrayLike, X: ArrayLike) -> Float[Array, ""]:
    """ℓ = ½ log|W| − ½ RᵀWR. The arguments are as for `core.loglik`.

    Returns:
        A scalar.

    Examples:
        >>> print(jm.core.closed_form.loglik(theta, y, v, X))
        -5.0
    """
    w, r = _weights(theta, v), _residuals(theta, y, X)
    return jnp.log(w).sum() / 2 - r @ (w * r) / 2


def penalized_loglik(
    theta: ArrayLike, y: ArrayLike, v: ArrayLike, X: ArrayLike
) -> Float[Array, ""]:
    """ℓ* = ℓ − ½ log|XᵀWX|. The arguments are as for `core.loglik`.

    Returns:
        A scalar.

    Examples:
        >>> round(float(jm.core.closed_form.penalized_loglik(theta, y, v, X)), 4)
        -5.3466
    """
    return loglik(theta, y, v, X) - logdet(gram(jnp.asarray(X), _weights(theta, v))) / 2


def score(theta: ArrayLike, y: ArrayLike, v: ArrayLike, X: ArrayLike) -> Float[Array, " p+1"]:
    """s = (XᵀWR, ½ RᵀW²R − ½ tr W). The arguments are as for `core.loglik`.

    Returns:
        A vector like θ.

    Examples:
        >>> print(jm.core.closed_form.score(theta, y, v, X))
        [4. 4.]
    """
    w, r = _weights(theta, v), _residuals(theta, y, X)
    return jnp.append((w * r) @ jnp.asarray(X), (r @ (w**2 * r) - w.sum()) / 2)


def adjusted_score(
    theta: ArrayLike, y: ArrayLike, v: ArrayLike, X: ArrayLike
) -> Float[Array, " p+1"]:
    """s* = (XᵀWR, ½ RᵀW²R − ½ tr{W(I − H)}). The arguments are as for `core.loglik`.

    Returns:
        A vector like θ.

    Examples:
        >>> print(jm.core.closed_form.adjusted_score(theta, y, v, X).round(4))
        [4.  4.5]
    """
    return score(theta, y, v, X).at[-1].add(_trace_wh(_weights(theta, v), jnp.asarray(X)) / 2)


def observed_information(
    theta: ArrayLike, y: ArrayLike, v: ArrayLike, X: ArrayLike
) -> Float[Array, "p+1 p+1"]:
    """I = [XᵀWX, XᵀW²R; RᵀW²X, RᵀW³R − ½ tr W²]. The arguments are as for `core.loglik`.

    Returns:
        A square matrix over θ.

    Examples:
        >>> jm.core.closed_form.observed_information(theta, y, v, X).tolist()
        [[2.0, 4.0], [4.0, 9.0]]
    """
    w, r, X = _weights(theta, v), _residuals(theta, y, X), jnp.asarray(X)
    return _bordered(gram(X, w), (w**2 * r) @ X, r @ (w**3 * r) - w @ w / 2)


def fisher_information(theta: ArrayLike, v: ArrayLike, X: ArrayLike) -> Float[Array, "p+1 p+1"]:
    """F = [XᵀWX, 0; 0, ½ tr W²]. The arguments are as for `core.loglik`.

    Returns:
        A square matrix over θ.

    Examples:
        >>> jm.core.closed_form.fisher_information(theta, v, X).tolist()
        [[2.0, 0.0], [0.0, 1.0]]
    """
    w = _weights(theta, v)
    block = gram(jnp.asarray(X), w)
    return _bordered(block, jnp.zeros_like(block[0]), w @ w / 2)


def p_and_q(
    theta: ArrayLike, v: ArrayLike, X: ArrayLike
) -> tuple[Float[Array, "p+1 p+1 p+1"], Float[Array, "p+1 p+1 p+1"]]:
    """Pₜ = E(ssᵀsₜ) and Qₜ = −E(I sₜ), each stacked with t first.

    For a coefficient, Pₜ = −Qₜ = [0, g; gᵀ, 0], where g is column t of XᵀW²X. For τ², P = [XᵀW²X,
    0; 0, tr W³] and Q = [0, 0; 0, −tr W³]. The arguments are as for `core.loglik`.

    Returns:
        P and Q, each with three axes over θ.

    Examples:
        >>> jm.core.closed_form.p_and_q(theta, v, X)[0][-1].tolist()
        [[2.0, 0.0], [0.0, 2.0]]
    """
    w = _weights(theta, v)
    block, cubes = gram(jnp.asarray(X), w**2), jnp.sum(w**3)
    zeros = jnp.zeros((len(block) + 1,) * 3, block.dtype)
    mixed = zeros.at[:-1, :-1, -1].set(block).at[:-1, -1, :-1].set(block)
    shared = mixed.at[-1, -1, -1].set(cubes)
    return shared.at[-1, :-1, :-1].set(block), -shared


def first_order_bias(theta: ArrayLike, v: ArrayLike, X: ArrayLike) -> Float[Array, " p+1"]:
    """b = (0, −tr(WH) / tr W²). The arguments are as for `core.loglik`.

    Returns:
        A vector like θ.

    Examples:
        >>> print(jm.core.closed_form.first_order_bias(theta, v, X).round(4))
        [ 0.  -0.5]
    """
    w, X = _weights(theta, v), jnp.asarray(X)
    return jnp.append(jnp.zeros(X.shape[1], w.dtype), -_trace_wh(w, X) / (w @ w))
