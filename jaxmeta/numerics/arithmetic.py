"""Cheaper forms of the two operations that dominate a fit: divisions and logarithms."""

from jax import lax
from jaxtyping import Array, Float

from jaxmeta.numerics.backend import custom_jvp, is_host, xp

# The product of this many numbers in [1, 2) is within float32's range.
MAX_FACTORS = 100


def _reciprocal(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """1/x. Its derivative reuses the value, where JAX's would divide again."""
    return 1 / x


def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = reciprocal(*primals)
    return value, -tangents[0] * (value * value)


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
