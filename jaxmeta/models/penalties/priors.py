"""Priors for the heterogeneity. Each function returns a penalty: a normalised log-density.

A mode depends on the scale on which the density is taken, so each prior names its own.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxmeta.errors import InputError
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import special, xp

Prior = Callable[..., Scalar]


def half_normal(scale: ArrayLike) -> Prior:
    """The density of τ when τ/scale is the size of a standard normal: −τ²/(2·scale²) + constant.

    >>> round(float(half_normal(1.0)(0.0, None, None)), 4)
    -0.2258
    """
    return partial(_half_normal, scale=_checked("scale", scale, above=0))


def half_cauchy(scale: ArrayLike) -> Prior:
    """The half-Cauchy density of τ, whose median is `scale`: −log(1 + τ²/scale²) + constant."""
    return partial(_half_cauchy, scale=_checked("scale", scale, above=0))


def log_normal(mean: ArrayLike, sd: ArrayLike) -> Prior:
    """The density of τ² when log τ² is N(mean, sd²). Its mode is at exp(mean − sd²)."""
    return partial(_log_normal, mean=_checked("mean", mean), sd=_checked("sd", sd, above=0))


def gamma(shape: ArrayLike, rate: ArrayLike) -> Prior:
    """The gamma density of τ: (shape − 1)·log τ − rate·τ + constant.

    Shape 1 is the exponential prior. With shape 2 and a rate near 0 it is `boundary_avoiding`.
    """
    shape = _checked("shape", shape, above=0)
    if isinstance(shape, float) and shape < 1:
        raise InputError(f"shape must be 1 or more, not {shape}: the density is infinite at 0.")
    return partial(_gamma, shape=shape, rate=_checked("rate", rate, above=0))


def _half_normal(tau2: Scalar, v: Any, X: Any, scale: Scalar) -> Scalar:
    return -tau2 / (2 * scale**2) - xp.log(scale * math.sqrt(math.pi / 2))


def _half_cauchy(tau2: Scalar, v: Any, X: Any, scale: Scalar) -> Scalar:
    return -xp.log1p(tau2 / scale**2) - xp.log(scale * math.pi / 2)


def _log_normal(tau2: Scalar, v: Any, X: Any, mean: Scalar, sd: Scalar) -> Scalar:
    # With the square completed, τ² = 0 gives −∞ and not ∞ − ∞.
    z = (xp.log(tau2) - mean + sd**2) / sd
    return (sd**2 - z**2) / 2 - mean - xp.log(sd * math.sqrt(2 * math.pi))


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
