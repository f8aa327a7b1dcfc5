"""Cheaper forms of the two operations that dominate a fit: divisions and logarithms."""

import numpy as np
from jax import lax
from jaxtyping import Array, Float, Float64

from jaxmeta.numerics.backend import custom_jvp, is_host, xp

# The product of this many numbers in [1, 2) is within float32's range.
MAX_FACTORS = 100
# Of the series for log m, with m between √½ and √2. The next is below float64's rounding error.
LOG_TERMS = 10


def _reciprocal(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """1/x. Its derivative reuses the value, where JAX's would divide again."""
    return 1 / x


def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = reciprocal(*primals)
    return value, -tangents[0] * (value * value)


def log_by_series(x: Float64[Array, "..."], less_one: Float64[Array, "..."]) -> Array:
    """log x in arithmetic that XLA can vectorise, given x − 1 too, so that it serves for log1p.

    With x = 2ᵏ·m, it is k·log 2 + 2·atanh{(m − 1)/(m + 1)}.
    """
    bits = lax.bitcast_convert_type(x, np.int64)
    k = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    excess = xp.where(k == 0, less_one, lax.bitcast_convert_type(bits - (k << 52), x.dtype) - 1)
    ratio, series = excess / (2 + excess), xp.zeros_like(x)
    for term in reversed(range(LOG_TERMS)):
        series = series * ratio**2 + 2 / (2 * term + 1)
    value = k.astype(np.int32) * np.log(2) + ratio * series
    # −∞, ∞ and NaN come from dividing by 0. XLA does not repeat a division for each of its uses.
    is_ordinary, limit = (x > 0) & (x < xp.inf), xp.where(x >= 0, x - 1, 0.0)
    return xp.where(is_ordinary, value, limit) / is_ordinary.astype(x.dtype)


def _sum_of_logs(x: Float[Array, " n"]) -> Float[Array, ""]:
    """Σ log x, with one logarithm: of the product of the mantissas, which cannot overflow."""
    if len(x) > MAX_FACTORS or is_host():
        return xp.log(x).sum()
    layout = xp.finfo(x.dtype)
    bias = layout.maxexp - 1
    bits = lax.bitcast_convert_type(x, xp.dtype(f"int{layout.bits}"))
    exponents = (bits >> layout.nmant) - bias
    mantissas = lax.bitcast_convert_type(bits - (exponents << layout.nmant), x.dtype)
    product = xp.where((x > 0) & (x < xp.inf), mantissas, xp.nan).prod()
    return xp.log(product) + exponents.sum().astype(x.dtype) * xp.log(2.0)


def _sum_of_logs_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return sum_of_logs(*primals), xp.sum(tangents[0] / primals[0])


reciprocal = custom_jvp(_reciprocal, _reciprocal_jvp)
sum_of_logs = custom_jvp(_sum_of_logs, _sum_of_logs_jvp)
