"""One step of Newton's method towards a maximum in a box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Float

from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.linalg import for_each_column

Vector = Float[Array, " d"]
# A direction with less curvature than this, and as little slope, counts as flat.
FLAT = 1e-10
# No direction proposes a move of more strides than this, so that a flat one leaves room for others.
MAX_STRIDES = 4.0


class Local(NamedTuple):
    """An objective around a point."""

    value: Scalar
    slope: Vector
    curvature: Float[Array, "d d"]  # minus the Hessian


def expanded(objective: Callable[[Vector], Scalar], x: Vector, reverse: bool = False) -> Local:
    """`reverse` is cheaper in many dimensions, but not every function of a user's allows it."""

    def slope_and_value(x: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
        slope, value = (jax.grad if reverse else jax.jacfwd)(
            lambda x: (objective(x),) * 2, has_aux=True
        )(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(slope_and_value, has_aux=True)(x)
    return Local(value, slope, -hessian)


class Step(NamedTuple):
    target: Vector
    length: Scalar  # in strides
    gain: Scalar  # twice the rise that the whole of Newton's step promises
    share: Scalar  # of that step which the radius allows
    concave: Bool[Array, ""]


def newton_step(
    x: Vector,
    local: Local,
    lower: Vector,
    upper: Vector,
    radius: Scalar,
    strides: Vector | None = None,
) -> Step:
    """Uphill, by at most `radius` strides in each coordinate, stopping exactly at the first wall.

    Without `strides` the coordinates must be free of units, and a stride is 1.
    """
    free = ~(((x <= lower) & (local.slope <= 0)) | ((x >= upper) & (local.slope >= 0)))
    free &= lower < upper
    units = longest = xp.ones_like(x)
    if strides is not None:  # solved in standard errors, so that no result depends on the units
        units, longest = xp.fmin(xp.abs(xp.diag(local.curvature)) ** -0.5, strides), strides
    slope = xp.where(free, local.slope * units, 0.0)
    curvature = local.curvature * units * units[:, None]
    curvature = xp.where(free[:, None] & free, curvature, xp.eye(len(x), dtype=x.dtype))
    move, concave = _solve_modified(curvature, slope, MAX_STRIDES * longest / units)
    move = xp.where(((x <= lower) & (move < 0)) | ((x >= upper) & (move > 0)), 0.0, move)
    gain, move = xp.sum(slope * move), move * units

    wall, length = xp.where(move < 0, lower, upper), xp.abs(move / longest).max()
    room, allowed = xp.where(move == 0, xp.inf, (wall - x) / move), xp.fmin(radius / length, 1.0)
    share = xp.minimum(allowed, room.min())
    target = xp.where(room <= share, wall, x + share * move)
    return Step(target, share * length, gain, allowed, concave)


def _solve_modified(
    matrix: Float[Array, "d d"], slope: Vector, reach: Vector
) -> tuple[Vector, Bool[Array, ""]]:
    """matrix⁻¹·slope, with pivots raised where needed (Gill and Murray), and whether none was."""
    size, index = len(slope), xp.arange(len(slope))
    largest = xp.abs(matrix).max() + FLAT

    def eliminate(k: Any, state: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        rest, directions, move, concave = state
        column, along = xp.where(index > k, rest[k], 0.0), xp.sum(directions[k] * slope)
        floor = xp.maximum(xp.max(column**2) / largest, xp.abs(along) / reach[k])
        pivot = xp.maximum(xp.abs(rest[k, k]), xp.maximum(floor, FLAT))
        slopes = (column / pivot)[:, None]
        return (
            rest - slopes * column,
            directions - slopes * directions[k],
            move + along / pivot * directions[k],
            concave & (pivot == rest[k, k]),
        )

    start = matrix, xp.eye(size, dtype=slope.dtype), xp.zeros_like(slope), xp.asarray(True)
    return for_each_column(size, eliminate, start)[2:]  # type: ignore[arg-type]
