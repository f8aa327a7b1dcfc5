"""Adaptive quadrature for a log-concave function f times a normal density with mean 0.

Gauss–Hermite nodes suit a symmetric integrand. A study with no events has a wall on one side and
the normal's tail on the other, so these nodes reach as far as the integrand does on each side.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxmeta.numerics.backend import custom_jvp, while_loop, xp
from jaxmeta.numerics.cross_products import block_sums

Values = Float[Array, "*n K"]
Nodes = Float[Array, "NODES K"]
# log f and its first two derivatives. The third must be no larger in size than the second.
Logarithm = Callable[[Values], Sequence[Values]]
NODES = 32
BLOCK = 8  # of the nodes, in a sum that is short enough to vectorise
# The nodes end where the integrand's logarithm has fallen by this much.
DROP = 32.0
MAX_STEPS = 100


def iterate(step: Callable[[Any], tuple[Any, Any]], start: Any, tolerance: float) -> Any:
    """Repeat `step`, which returns a new state and the sizes of its moves, until all are small."""

    def advance(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        moved, sizes = step(state[0])
        return moved, (xp.abs(sizes) > tolerance).any() & (state[2] < MAX_STEPS), state[2] + 1

    return while_loop(lambda state: state[1], advance, (start, xp.asarray(True), xp.int32(0)))[0]


def mode(log_f: Logarithm, variance: Values, start: Values, tolerance: float) -> list[Values]:
    """With `log_f` there. Newton's step, shortened to log(1 + its length), cannot overshoot."""

    def step(state: list[Values]) -> tuple[list[Values], Values]:
        x = state[0]
        value, slope, curvature = log_f(x)
        move = (variance * slope - x) / (1 - variance * curvature)
        following = x + xp.sign(move) * xp.log1p(xp.abs(move))
        return [following, x, value, slope, curvature], move * xp.sqrt(1 - curvature)

    return iterate(step, [start] * 5, tolerance)[1:]


def nodes_and_weights(log_f: Logarithm, variance: Values, start: Values) -> tuple[Nodes, Nodes]:
    """The trapezium rule in u, for x = mode + s·u/(1 + c·u), which has the two ends at u = ±1."""
    centre, top, tilt, curvature = mode(log_f, variance, start, 0.1)
    side = np.array([[-1.0], [1.0]], centre.dtype)

    def step(reach: Values) -> tuple[Values, Values]:
        """Newton's, for the logarithm of the fall below the tangent against that of the reach."""
        value, slope, _ = log_f(centre + side * reach)
        fall = top + tilt * side * reach - value + reach**2 / (2 * variance)
        rate = (tilt - slope) * side * reach + reach**2 / variance
        excess = xp.log(fall / DROP)
        return reach * xp.exp(-xp.clip(excess * fall / rate, -1, 1)), excess

    as_normal = xp.sqrt(2 * DROP * variance / (1 - variance * curvature))
    left, right = iterate(step, xp.stack([as_normal] * 2), 0.3)
    skew, scale = (left - right) / (left + right), 2 * left * right / (left + right)
    u = np.linspace(-1, 1, NODES, dtype=centre.dtype)[:, None]
    stretch = 1 / (1 + skew * u)
    return centre + scale * u * stretch, scale * stretch**2 * 2 / (NODES - 1)


def tilted_sum(x: Nodes, terms: Nodes, a: Values, b: Values) -> Values:
    """Σ terms·exp(ax + bx²) at a = b = 0, as a function that can be differentiated in a and b."""
    return _power_sums(1)(x, terms, a, b)[0]


@cache
def _power_sums(count: int) -> Callable[..., Sequence[Values]]:
    """The sums of xᵏ times those terms. Their derivatives are the sums of the next two powers."""

    def sums(x: Nodes, terms: Nodes, a: Values, b: Values) -> Sequence[Values]:
        if count == 1:
            return (terms.sum(axis=0),)
        powers = (terms * x**k for k in range(count))
        return block_sums(*(each.reshape(BLOCK, -1, *x.shape[1:]) for each in powers))

    def derivatives(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Any, Any]:
        more, (_, _, a, b) = _power_sums(count + 2)(*primals), tangents
        return more[:count], tuple(more[k + 1] * a + more[k + 2] * b for k in range(count))

    return custom_jvp(sums, derivatives)
