"""The quick way to the maximum in a batch: one scan in single precision, then Newton's method.

It settles the data sets for which the scan proves that there is one maximum, and leaves the rest to
the thorough search. With u = 1 + τ²/v_min, the ratio of the slope's two terms is 1 at a
stationary point and, if the variances are equal, linear in 1/u.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.models.covariance.kinds import Regression, diagonal, regress
from jaxmeta.numerics.arithmetic import reciprocal
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import select
from jaxmeta.numerics.cross_products import CrossProducts, blocked
from jaxmeta.numerics.least_squares import Padded, orthogonalise
from jaxmeta.numerics.roots import Point, moves
from jaxmeta.solvers.one_variance.profile import Profile, with_penalty_slope
from jaxmeta.solvers.one_variance.search import (
    MAX_SPACING,
    SCAN_POINTS,
    hides_no_root,
    spacing_over,
)

# With more columns, cross-products take too long to compile.
MAX_COLUMNS = 4
# The ratio's slope in log u at a root; without a prior it is below 2.
STEEPEST = 100.0
# Weights at u are within a factor u of those at 1, so cross-products lose up to that factor.
ROUNDING = 8 * float(np.finfo(np.float32).eps)
# Sums of squares within this factor of 1 neither overflow nor vanish in single precision.
SAFE_RANGE = 1e15

# The two terms of the profile's slope, from τ²/v_min and in its precision.
SlopeTerms = Callable[[Scalar], tuple[Scalar, Scalar]]


def first_pass(profile: Profile, unit: Scalar) -> tuple[Scalar, Bool[Array, ""]]:
    """τ² at the maximum that one scan finds, and whether that is certainly the only one.

    `unit` takes the place of v_min in u, and is at most that.
    """
    smallest = profile.v.min()
    slope_terms, safe, fit = quick_slope_terms(profile)
    end, share = 1 + profile.upper_bound(fit) / unit, unit / smallest

    def ratio(u: Scalar) -> Scalar:
        # A penalty such as log τ has no slope at 0 itself. XLA would fold a constant into the 1.
        above_zero = u - 1 + jnp.where(u == 1, jnp.finfo(u.dtype).eps ** 2, 0.0)
        up, down = slope_terms(above_zero * share.astype(u.dtype))
        return (up * reciprocal(down)).astype(u.dtype)

    spacing = spacing_over(end.astype(jnp.float32))
    grid = jnp.exp(np.arange(SCAN_POINTS, dtype=np.float32) * spacing)
    ratios = jax.lax.map(ratio, grid)
    noise = ROUNDING * len(profile.v) ** 0.5 * grid[-1]
    proved = hides_no_root(jnp.log(ratios), spacing, noise) & (spacing < MAX_SPACING) & safe

    start, alone = _first_guess(grid, ratios)
    u, settled = _newton(ratio, start.astype(end.dtype), proved & alone)
    # No studies at all, as in the rows that pad a chunk, need no second look.
    hopeless = ~((smallest > 0) & (smallest < jnp.inf))
    return jnp.where(hopeless, jnp.nan, unit * (u - 1)), (proved & alone & settled) | hopeless


def _first_guess(grid: Float[Array, " G"], ratios: Float[Array, " G"]) -> tuple[Scalar, Array]:
    """Where the ratio falls through 1, or else 1, and whether it stays below from there on."""
    points = [Point(x, f) for x, f in zip(grid, ratios - 1, strict=True)]
    nearest, alone = (points[0], points[1], points[2]), points[-1].f <= 0
    for i in range(1, len(points) - 1):
        nearest = select(points[i].f > 0, (points[i], points[i + 1], points[i - 1]), nearest)
        alone &= (points[i].f <= 0) | (points[i - 1].f > 0)
    left, right, third = (Point(1 / point.x, point.f) for point in nearest)
    secant, curved = moves(left, right, third)
    root = left.x + jnp.where((curved < 0) & (curved > right.x - left.x), curved, secant)
    return jnp.where(left.f > 0, 1 / root, 1.0), alone


def _newton(
    ratio: Callable[[Scalar], Scalar], start: Scalar, wanted: Bool[Array, ""]
) -> tuple[Scalar, Bool[Array, ""]]:
    """The u at which the ratio falls through 1, or 1 if it starts below; and if it was found."""
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.4  # the last step squares it

    def step(state: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        u, last = state
        value, slope = jax.jvp(ratio, (u,), (u,))
        # Beside a barrier at 0 the slope is huge and the steps are tiny, however far the root is.
        slope = jnp.where((slope < 0) & (slope > -STEEPEST), slope, jnp.nan)
        slope = jnp.where((u == 1) & (value <= 1), jnp.inf, slope)
        # Each move must be at most half the last, so the loop ends without counting its steps.
        is_converging = 2 * jnp.abs(value - 1) <= jnp.abs(last * slope)
        # Ending on a division keeps XLA from updating the state in place, which is not vectorised.
        move = (value - 1) / jnp.where(is_converging, slope, jnp.nan)
        return jnp.maximum(u / (1 + move), 1.0), move

    first = start, jnp.where(wanted, 2.0, jnp.nan).astype(start.dtype)
    u, move = jax.lax.while_loop(lambda state: jnp.abs(state[1]) > tolerance, step, first)
    return u, jnp.abs(move) <= tolerance


def quick_slope_terms(profile: Profile) -> tuple[SlopeTerms, Bool[Array, ""] | bool, Regression]:
    """The slope's terms, whether single precision can hold them, and the fit at τ² = 0."""
    model, smallest, dtype = profile.model, profile.v.min(), profile.v.dtype
    fit = regress(diagonal(model.v * reciprocal(smallest), 0.0), model.X, model.y)

    def directly(share: Scalar) -> tuple[Scalar, Scalar]:
        up, down = profile.slope_terms(smallest * share.astype(dtype))
        return smallest * up, smallest * down

    if isinstance(model.X, Padded) or np.shape(profile.X)[1] > MAX_COLUMNS:
        return directly, True, fit

    basis, whole = fit.basis, None
    own = CrossProducts.of([*basis.columns.T, fit.residuals * jnp.sqrt(reciprocal(smallest))])
    if profile.whole is not None:  # the penalty keeps all columns
        basis = orthogonalise(profile.X, basis.w)
        whole = CrossProducts.of([*basis.columns.T, jnp.zeros_like(basis.w)])
    fine = blocked(profile.v, jnp.inf) * reciprocal(smallest), own, whole
    rough = jax.tree.map(lambda array: array.astype(jnp.float32), fine)

    def terms(v: Array, own: CrossProducts, whole: CrossProducts | None, share: Scalar) -> Any:
        w = diagonal(v, share).w
        sums = own.weighted(w)
        if not profile.penalty.is_own:  # its slope is free of units and of the basis
            penalty = profile.penalty(share, v, whole.weighted(w) if whole else sums)
        else:
            penalty = profile.penalize(smallest * share.astype(dtype))
        return (sums.response, penalty.astype(share.dtype)), sums.total

    def slope_terms(share: Scalar) -> tuple[Scalar, Scalar]:
        at = partial(terms, *(fine if share.dtype == dtype else rough))
        _, (of_q, of_penalty), total = jax.jvp(at, (share,), (jnp.ones_like(share),), has_aux=True)
        return with_penalty_slope(-of_q, total, of_penalty)

    return slope_terms, jnp.all((basis.norms > 1 / SAFE_RANGE) & (basis.norms < SAFE_RANGE)), fit
