"""The random-effects model, yᵢ ~ N(xᵢᵀβ, vᵢ + τ²), with θ = (β, τ²).

There is no formula here: each function differentiates the model that the solvers maximise. The
examples use two studies, with W = diag{1/(vᵢ + τ²)} equal to the identity.
"""

from typing import Any

import jax
from jaxtyping import Array, ArrayLike, Float

from jaxmeta.errors import InputError
from jaxmeta.models.model import joined
from jaxmeta.models.penalties.built_in import NO_PENALTY, ml, mpl
from jaxmeta.models.penalties.own import as_penalty
from jaxmeta.models.penalties.signature import PenaltyFunction
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import as_floats
from jaxmeta.solvers.box_newton import Local, expanded


def _at(
    theta: ArrayLike, y: ArrayLike | None, v: ArrayLike, X: ArrayLike
) -> tuple[RandomEffects, Array, Array]:
    """The model, β and τ²."""
    theta, y, v, X = as_floats(theta, v if y is None else y, v, X)
    if theta.ndim != 1 or X.shape[1:] != (len(theta) - 1,):
        raise InputError(
            f"theta has shape {theta.shape} and a row of X has shape {X.shape[1:]}. "
            "X must be a matrix, and theta one coefficient for each of its columns, then tau2."
        )
    if not y.shape == v.shape == X.shape[:1]:
        shapes = f"{y.shape}, {v.shape} and {X.shape}"
        raise InputError(f"y, v and X need one row per study, but have the shapes {shapes}.")
    return RandomEffects(y, v, X), theta[:-1], theta[-1]


def _traced(penalty: PenaltyFunction, model: RandomEffects) -> Any:
    return as_penalty(penalty, model.signature(), len(model.v), model.v.dtype)


# Run eagerly, nested derivatives would compile hundreds of small operations one by one.
@jax.jit
def _derivatives(model: RandomEffects, penalty: Any, beta: Array, tau2: Array) -> Local:
    return expanded(lambda theta: model.objective(penalty, *model.split(theta)), joined(beta, tau2))


_objective = jax.jit(RandomEffects.objective)
_information_and_bias = jax.jit(RandomEffects.information_and_bias)
_penalized_bias = jax.jit(RandomEffects.penalized_bias)


def loglik(theta: ArrayLike, y: ArrayLike, v: ArrayLike, X: ArrayLike) -> Float[Array, ""]:
    """ℓ(θ) = ½ log|W| − ½ RᵀWR with R = y − Xβ, without the constant in 2π.

    Args:
        theta: The p coefficients, and then τ².
        y: The K effects.
        v: Their sampling variances.
        X: The whole design matrix, of shape (K, p).

    Returns:
        A scalar.

    Examples:
        >>> print(jm.core.loglik(theta, y, v, X))
        -5.0
    """
    return penalized_loglik(theta, y, v, X, ml)


def score(theta: ArrayLike, y: ArrayLike, v: ArrayLike, X: ArrayLike) -> Float[Array, " p+1"]:
    """s(θ) = ∇ℓ(θ). The arguments are as for `loglik`.

    Returns:
        A vector like θ.

    Examples:
        >>> print(jm.core.score(theta, y, v, X))
        [4. 4.]
    """
    return adjusted_score(theta, y, v, X, ml)


def observed_information(
    theta: ArrayLike, y: ArrayLike, v: ArrayLike, X: ArrayLike
) -> Float[Array, "p+1 p+1"]:
    """I(θ) = −∇²ℓ(θ). The arguments are as for `loglik`.

    Returns:
        A square matrix over θ.

    Examples:
        >>> jm.core.observed_information(theta, y, v, X).tolist()
        [[2.0, 4.0], [4.0, 9.0]]
    """
    model, beta, tau2 = _at(theta, y, v, X)
    return _derivatives(model, NO_PENALTY, beta, tau2).curvature


def fisher_information(theta: ArrayLike, v: ArrayLike, X: ArrayLike) -> Float[Array, "p+1 p+1"]:
    """F(θ) = E(ssᵀ), by a quadrature rule that is exact for this model.

    The arguments are as for `loglik`.

    Returns:
        A square matrix over θ.

    Examples:
        >>> print(jm.core.fisher_information(theta, v, X).diagonal().round(4))
        [2. 1.]
    """
    return _information_and_bias(*_at(theta, None, v, X))[0]


def first_order_bias(
    theta: ArrayLike, v: ArrayLike, X: ArrayLike, penalty: PenaltyFunction | None = None
) -> Float[Array, " p+1"]:
    """The first-order bias b(θ) of maximum likelihood, or what a penalty f leaves, b + F⁻¹∇f.

    The arguments are as for `penalized_loglik`.

    Returns:
        A vector like θ.

    Examples:
        >>> print(jm.core.first_order_bias(theta, v, X)[-1].round(4))
        -0.5
    """
    model, beta, tau2 = _at(theta, None, v, X)
    if penalty is None:
        return _information_and_bias(model, beta, tau2)[1]
    return _penalized_bias(model, _traced(penalty, model), beta, tau2)


def penalized_loglik(
    theta: ArrayLike, y: ArrayLike, v: ArrayLike, X: ArrayLike, penalty: PenaltyFunction = mpl
) -> Float[Array, ""]:
    """ℓ*(θ) = ℓ(θ) + penalty, which by default is −½ log|XᵀWX|.

    The other arguments are as for `loglik`.

    Args:
        penalty: A JAX function `f(tau2, v, X)` or `f(tau2, v, X, beta)`.

    Returns:
        A scalar.

    Examples:
        >>> round(float(jm.core.penalized_loglik(theta, y, v, X)), 4)  # −5 − ½ log 2
        -5.3466
    """
    model, beta, tau2 = _at(theta, y, v, X)
    return _objective(model, _traced(penalty, model), beta, tau2)


def adjusted_score(
    theta: ArrayLike,
    y: ArrayLike,
    v: ArrayLike,
    X: ArrayLike,
    penalty: PenaltyFunction | None = None,
) -> Float[Array, " p+1"]:
    """s*(θ) = s − Fb, or ∇(ℓ + f) for a penalty f. The two agree when f is `mpl`.

    The arguments are as for `penalized_loglik`.

    Returns:
        A vector like θ.

    Examples:
        >>> print(jm.core.adjusted_score(theta, y, v, X).round(4))
        [4.  4.5]
    """
    model, beta, tau2 = _at(theta, y, v, X)
    if penalty is not None:
        return _derivatives(model, _traced(penalty, model), beta, tau2).slope
    information, bias = _information_and_bias(model, beta, tau2)
    return _derivatives(model, NO_PENALTY, beta, tau2).slope - information @ bias
