"""Priors for the heterogeneity. Each function returns a penalty: a normalised log-density.

A mode depends on the scale on which the density is taken, so each prior names its own. Given the
components of a model with several, a prior for τ or τ² is independent over the variances.
"""

import math
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxmeta.errors import InputError
from jaxmeta.models.covariance.patterns import Matrix, Pattern
from jaxmeta.models.covariance.structure import places_of
from jaxmeta.models.penalties.signature import current_call
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import special, xp
from jaxmeta.numerics.linalg import logdet

Prior = Callable[..., Scalar]
# A variance below this share of the least sampling variance is as good as 0.
NEGLIGIBLE = 1e-8


def half_normal(scale: ArrayLike) -> Prior:
    """The density of τ when τ/scale is the size of a standard normal: −τ²/(2·scale²) + constant.

    τ̂² can be 0 under it.

    Args:
        scale: A positive number, in the units of τ.

    Returns:
        A penalty, `f(tau2, v, X)`.

    Examples:
        >>> round(float(jm.core.penalties.half_normal(1.0)(0.0, v, X)), 4)  # ½ log(2/π)
        -0.2258
    """
    return partial(_half_normal, scale=_checked("scale", scale, above=0))


def half_cauchy(scale: ArrayLike) -> Prior:
    """The half-Cauchy density of τ, whose median is `scale`: −log(1 + τ²/scale²) + constant.

    τ̂² can be 0 under it.

    Args:
        scale: A positive number, in the units of τ.

    Returns:
        A penalty, `f(tau2, v, X)`.

    Examples:
        >>> round(float(jm.core.penalties.half_cauchy(1.0)(1.0, v, X)), 4)  # −log π
        -1.1447
    """
    return partial(_half_cauchy, scale=_checked("scale", scale, above=0))


def log_normal(mean: ArrayLike, sd: ArrayLike) -> Prior:
    """The density of τ² when log τ² is N(mean, sd²). Its mode is at exp(mean − sd²).

    That is −log τ² − (log τ² − mean)²/(2·sd²) + constant, which keeps τ̂² off 0.

    Args:
        mean: The mean of log τ².
        sd: Its standard deviation.

    Returns:
        A penalty, `f(tau2, v, X)`.

    Examples:
        >>> round(float(jm.core.penalties.log_normal(0.0, 1.0)(1.0, v, X)), 4)  # −½ log 2π
        -0.9189
    """
    return partial(_log_normal, mean=_checked("mean", mean), sd=_checked("sd", sd, above=0))


def gamma(shape: ArrayLike, rate: ArrayLike) -> Prior:
    """The gamma density of τ: (shape − 1)·log τ − rate·τ + constant.

    Shape 1 is the exponential prior. With shape 2 and a rate near 0 it is `boundary_avoiding`.

    Args:
        shape: 1 or more. Above 1 it keeps τ̂² off 0.
        rate: A positive number, in the units of 1/τ.

    Returns:
        A penalty, `f(tau2, v, X)`.

    Examples:
        >>> round(float(jm.core.penalties.gamma(2.0, 1.0)(4.0, v, X)), 4)  # log 2 − 2
        -1.3069
    """
    shape = _checked("shape", shape, above=0)
    if isinstance(shape, float) and shape < 1:
        raise InputError(f"shape must be 1 or more, not {shape}: the density is infinite at 0.")
    return partial(_gamma, shape=shape, rate=_checked("rate", rate, above=0))


def lkj(eta: ArrayLike) -> Prior:
    """The density of each correlation matrix R (Lewandowski, Kurowicka and Joe): (η − 1)·log|R|.

    With η above 1 it keeps the correlations off their limits. It adds 10⁻⁸ of the least sampling
    variance to each variance, so that a variance can be 0, and its correlations then count as 0.

    Args:
        eta: η, which is 1 or more.

    Returns:
        A penalty for a model with correlations. Outside a fit it takes one covariance matrix.

    Examples:
        >>> round(float(jm.core.penalties.lkj(2.0)(np.eye(2), np.array(v), X)), 4)  # log ¾
        -0.2877
    """
    eta = _checked("eta", eta, above=0)
    if isinstance(eta, float) and eta < 1:
        raise InputError(f"eta must be 1 or more, not {eta}: the density is infinite at ±1.")
    return partial(_lkj, eta=eta)


def wishart(df: ArrayLike, scale: ArrayLike) -> Prior:
    """The Wishart density of each random term's q×q covariance Ψ, whose mean is df·scale·I.

    That is ½(df − q − 1)·log|Ψ| − tr Ψ/(2·scale). With df above q + 1 it keeps Ψ non-singular.

    Args:
        df: The degrees of freedom, q + 1 or more.
        scale: A positive number, in the units of τ².

    Returns:
        A penalty. Outside a fit it takes one covariance matrix, or a variance.

    Examples:
        >>> round(float(jm.core.penalties.wishart(2.0, 1.0)(2.0, v, X)), 4)  # −1 − log 2
        -1.6931
    """
    return partial(
        _wishart, df=_checked("df", df, above=1), scale=_checked("scale", scale, above=0)
    )


def _patterns_of(psi: Any) -> tuple[Pattern, ...]:
    """Those of the model that is being fitted, if `psi` is the vector of its components."""
    if (call := current_call()) is None:
        return ()
    parameter, signature = call
    if psi is parameter and signature.parameter and not signature.patterns:
        raise InputError(
            "This prior is for variances, and this model's parameters are not. Give it one, as in "
            "prior(jnp.exp(alpha[0]), v, X)."
        )
    return signature.patterns if np.shape(psi) == signature.parameter else ()


def _over_variances(density: Prior) -> Prior:
    @wraps(density)
    def total(psi: Any, *data: Any, **hyperparameters: Scalar) -> Scalar:
        if not (patterns := _patterns_of(psi)):
            return density(psi, *data, **hyperparameters)
        variances = psi[: sum(pattern.variances for pattern in patterns)]
        return density(variances, *data, **hyperparameters).sum()

    return total


def _covariances(psi: Any) -> list[Matrix]:
    """Each random term's Ψ. Outside a fit, `psi` is one such matrix, or a variance."""
    if patterns := _patterns_of(psi):
        pairs = zip(patterns, places_of(patterns), strict=True)
        return [pattern.matrix(psi[places]) for pattern, places in pairs]
    if np.ndim(psi) == 1:
        raise InputError("This prior takes all of a model's components, or one covariance matrix.")
    return [xp.atleast_2d(psi)]


def _lkj(psi: Any, v: Any, X: Any, eta: Scalar) -> Scalar:
    total = xp.zeros(())
    for matrix in _covariances(psi):
        # With a negligible variance added, a correlation tends to 0 with its variance.
        floor = 0.0 if v is None else NEGLIGIBLE * xp.min(v)
        raised = matrix + floor * xp.eye(len(matrix))
        ranks = np.arange(1, len(matrix))
        shapes = eta + (ranks - 1) / 2
        volume = ranks * ((2 * shapes - 1) * math.log(2) + special.betaln(shapes, shapes))
        total += (eta - 1) * (logdet(raised) - xp.log(xp.diag(raised)).sum()) - volume.sum()
    return total


def _wishart(psi: Any, v: Any, X: Any, df: Scalar, scale: Scalar) -> Scalar:
    total = xp.zeros(())
    for matrix in _covariances(psi):
        q = len(matrix)
        size = logdet(xp.where(df == q + 1, xp.eye(q), matrix))
        power = (df - q - 1) / 2 * xp.where(xp.isnan(size), -xp.inf, size)
        volume = df * q / 2 * xp.log(2 * scale) + special.multigammaln(df / 2, q)
        total += power - xp.trace(matrix) / (2 * scale) - volume
    return total


@_over_variances
def _half_normal(tau2: Scalar, v: Any, X: Any, scale: Scalar) -> Scalar:
    return -tau2 / (2 * scale**2) - xp.log(scale * math.sqrt(math.pi / 2))


@_over_variances
def _half_cauchy(tau2: Scalar, v: Any, X: Any, scale: Scalar) -> Scalar:
    return -xp.log1p(tau2 / scale**2) - xp.log(scale * math.pi / 2)


@_over_variances
def _log_normal(tau2: Scalar, v: Any, X: Any, mean: Scalar, sd: Scalar) -> Scalar:
    # With the square completed, τ² = 0 gives −∞ and not ∞ − ∞.
    z = (xp.log(tau2) - mean + sd**2) / sd
    return (sd**2 - z**2) / 2 - mean - xp.log(sd * math.sqrt(2 * math.pi))


@_over_variances
def _gamma(tau2: Scalar, v: Any, X: Any, shape: Scalar, rate: Scalar) -> Scalar:
    power = (shape - 1) / 2 * xp.log(xp.where((shape == 1) & (tau2 == 0), 1.0, tau2))
    return power - rate * xp.sqrt(tau2) + shape * xp.log(rate) - special.gammaln(shape)


def _checked(name: str, value: Any, above: float = -math.inf) -> Any:
    """As a float, so that a new value compiles nothing. A traced value cannot be checked."""
    if isinstance(value, jax.core.Tracer):
        return value
    number = np.asarray(value)
    if number.shape or number.dtype.kind not in "iuf" or not above < number < math.inf:
        kind = "positive" if above == 0 else "finite"
        raise InputError(f"{name} must be one {kind} number, not {value!r}.")
    return float(number)
