"""The global maximum of a profile over τ² ≥ 0.

The slope has the sign of g = log(up/down), where `up` and `down` are its two terms. For ML and
MPL they are positive mixtures of (x + τ²)⁻² and (x + τ²)⁻¹ with x ≥ v_min. As a function of
log(v_min + τ²), g therefore has a third derivative below 1.04, whatever the data. A short scan of g
can then prove that each cell holds no root or is monotone, so that no maximum hides between the
points. The range is crossed in windows that narrow until each is proved.
The other built-in penalties take the same path on the assumption that they are as smooth.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.models.penalties.breakpoints import THIRD_DERIVATIVE_BOUND
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.roots import Point, find_root
from jaxmeta.solvers.one_variance.profile import Profile
from jaxmeta.solvers.solution import PEAKS, ranked

SCAN_POINTS = 9
# Spacings of a scan, in log(v_min + τ²). The narrowest is accepted without proof: what can hide in
# it changes g by less than 1e-6.
MAX_SPACING = 1.25
MIN_SPACING = 1 / 64
NARROWING = 3
MAX_WINDOWS = 2000

Peaks = Float[Array, " PEAKS"]


class _Window(NamedTuple):
    """What one scan of a stretch of τ² found."""

    root: Scalar  # its first interior maximum, if it has one
    roots: Int[Array, ""]
    proved: Bool[Array, ""]
    rises_at_start: Bool[Array, ""]
    rises_at_end: Bool[Array, ""]
    failed: Bool[Array, ""]
    end: Scalar  # 1 + τ²/v_min


class _Progress(NamedTuple):
    start: Scalar  # 1 + τ²/v_min; everything below it is settled
    spacing: Scalar
    peaks: Peaks
    values: Peaks
    done: Bool[Array, ""]
    failed: Bool[Array, ""]
    windows: Int[Array, ""]


def all_maxima(profile: Profile) -> Peaks:
    """The highest local maxima, best first, padded with the best. NaN if the search fails."""
    end = 1 + profile.upper_bound() / profile.v.min()

    def step(progress: _Progress) -> _Progress:
        window = _scan(profile, progress.start, progress.spacing)
        at_zero = (progress.start == 1) & ~window.rises_at_start
        maxima = window.roots + at_zero
        accepted = (window.proved & (maxima <= 1)) | (progress.spacing <= MIN_SPACING)
        found = accepted & (maxima > 0)

        # Only the narrowest window is accepted with two maxima, and then both count.
        peaks, values, failed = progress.peaks, progress.values, window.failed
        candidates = jnp.stack([jnp.zeros_like(window.root), window.root])
        for tau2, value, counts in zip(
            candidates,
            jax.vmap(profile.value)(candidates),
            (found & at_zero, found & (window.roots > 0)),
            strict=True,
        ):
            peaks, values = ranked(peaks, values, tau2, jnp.where(counts, value, -jnp.inf))
            failed |= counts & ~jnp.isfinite(value)

        start = jnp.where(accepted, window.end, progress.start)
        widened = jnp.minimum(2 * progress.spacing, spacing_over(jnp.maximum(end / start, 4.0)))
        spacing = jnp.where(
            accepted, widened, jnp.maximum(progress.spacing / NARROWING, MIN_SPACING)
        )
        done = accepted & (start >= end) & ~window.rises_at_end
        return _Progress(start, spacing, peaks, values, done, failed, progress.windows + 1)

    one, no = jnp.ones_like(end), jnp.asarray(False)
    nothing = jnp.full(PEAKS, -jnp.inf, end.dtype)
    start = _Progress(one, spacing_over(end), nothing, nothing, no, no, jnp.int32(0))
    progress = lax.while_loop(
        lambda m: ~(m.done | m.failed) & (m.windows < MAX_WINDOWS), step, start
    )
    peaks = jnp.where(progress.values > -jnp.inf, progress.peaks, progress.peaks[0])
    return jnp.where(progress.done & ~progress.failed, peaks, jnp.nan)


def spacing_over(ratio: Scalar) -> Scalar:
    """The spacing at which one scan reaches just past this multiple of its start, if it can."""
    span = jnp.log(ratio.astype(jnp.float32)).astype(ratio.dtype)
    return jnp.minimum(1.001 * span / (SCAN_POINTS - 1), MAX_SPACING)


def _scan(profile: Profile, start: Scalar, spacing: Scalar) -> _Window:
    smallest, index = profile.v.min(), jnp.arange(SCAN_POINTS)
    # Single precision is enough to place the points, and for g, and its exp and log are vectorised.
    grid = start * jnp.exp(index * spacing.astype(jnp.float32)).astype(start.dtype)
    # A penalty such as log τ has no slope at 0 itself.
    tau2 = smallest * jnp.maximum(grid - 1, jnp.finfo(start.dtype).eps ** 2)

    def excess(tau2: Scalar) -> Scalar:
        """Of the sign of the slope, in [−1, 1], and close to a ratio of linear functions of τ²."""
        up, down = profile.slope_terms(tau2)
        return (up - down) / (up + down)

    up, down = lax.map(profile.slope_terms, tau2)
    rising, excesses = up > down, (up - down) / (up + down)
    g = jnp.log(jnp.clip(up / down, 1e-30, 1e30).astype(jnp.float32))
    proved = hides_no_root(g, spacing.astype(jnp.float32))

    crosses = rising[:-1] & ~rising[1:]
    cell = jnp.where(crosses, index[:-1], SCAN_POINTS).min()

    def point(at: Int[Array, ""]) -> Point:
        return Point(*(jnp.where(index == at, array, 0.0).sum() for array in (tau2, excesses)))

    neighbour = point(jnp.where(cell > 0, cell - 1, 2))
    needless = ~crosses.any() | (~proved & (spacing > MIN_SPACING))
    root = find_root(excess, point(cell), point(cell + 1), smallest / 1024, needless, neighbour)
    failed = jnp.isnan(excesses).any() | jnp.isnan(root)
    return _Window(root, crosses.sum(), proved, rising[0], rising[-1], failed, grid[-1])


def hides_no_root(
    g: Float[Array, " G"], spacing: Scalar, noise: Scalar | float = 0.0
) -> Bool[Array, ""]:
    """Whether each cell is free of roots or monotone, by the error of quadratic interpolation.

    `noise` bounds the rounding error in g.
    """
    remainder = THIRD_DERIVATIVE_BOUND * spacing**3

    def bend_at(i: int) -> Scalar:
        i = min(max(i, 1), len(g) - 2)
        return jnp.abs(g[i - 1] - 2 * g[i] + g[i + 1])

    def margin(i: int) -> Scalar:
        left, right, bend = g[i], g[i + 1], jnp.minimum(bend_at(i), bend_at(i + 1))
        monotone = jnp.abs(right - left) - (bend / 2 + remainder / 3 + 4 * noise)
        clearance = jnp.maximum(jnp.minimum(left, right), -jnp.maximum(left, right))
        return jnp.maximum(monotone, clearance - (bend / 8 + remainder / 15 + 2 * noise))

    # Cell by cell: as arrays, XLA fuses the proof into a loop that it cannot vectorise.
    return reduce(jnp.minimum, map(margin, range(len(g) - 1))) > 0
