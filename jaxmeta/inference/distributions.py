"""Tail probabilities and quantiles."""

from typing import NamedTuple

from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import special, xp
from jaxmeta.numerics.roots import Point, find_root

# Below this a p-value is near underflow, and so far out that a short series gives its logarithm.
FAR_TAIL = 1e-200
FAR_TAIL_TERMS = 40


class Tail(NamedTuple):
    """What gives a p-value its logarithm: it is `share` times the tail of χ²_q, or of q·F, at x."""

    x: Scalar
    residual_df: Scalar | None = None  # None for χ²
    share: Scalar | None = None


def deviate(pvalue: Scalar) -> Scalar:
    """The normal deviate with this two-sided p-value: on this scale most tests are near linear."""
    return -special.ndtri(xp.clip(pvalue / 2, xp.finfo(pvalue.dtype).tiny, 0.5))


def chi2_tail(x: Scalar, df: Scalar | int) -> Scalar:
    if isinstance(df, int) and df == 1:
        return special.erfc(xp.sqrt(x / 2))
    return special.gammaincc(df / 2, x / 2)


def chi2_quantile(tail: Scalar, df: Scalar | int) -> Scalar:
    """The x with P(χ² > x) = tail."""
    if isinstance(df, int) and df == 1:
        return deviate(tail) ** 2
    # Laurent and Massart's inequality puts the quantile below this.
    far = df + 2 * xp.sqrt(-df * xp.log(tail)) - 2 * xp.log(tail)
    ends = Point(0 * far, 1 - tail), Point(far, -tail)
    return find_root(lambda x: chi2_tail(x, df) - tail, *ends, 0 * far, xp.logical_not(df > 0))


def f_tail(x: Scalar, df: int, residual_df: Scalar) -> Scalar:
    share = residual_df / (residual_df + df * x)
    return special.betainc(residual_df / 2, xp.full_like(x, df / 2), share)


def log_far_tail(tail: Tail, df: int) -> Scalar:
    """The logarithm of a p-value below `FAR_TAIL`.

    With a = residual_df/2, b = df/2 and h = x/2, the tail is the density's factor times
    ₂F₁(1 − b, 1; a + 1; −a/h), whose terms fall about as (b − n)/h. χ² is the limit a → ∞.
    """
    b, h = df / 2, tail.x / 2
    if tail.residual_df is None:
        a, factor = xp.full_like(h, xp.inf), (b - 1) * xp.log(h) - h - special.gammaln(b)
    else:
        a = tail.residual_df / 2
        factor = -a * xp.log1p(h / a) - (b - 1) * xp.log1p(a / h) - xp.log(a)
        factor -= special.betaln(a, b)
    series = xp.ones_like(h)
    for n in range(FAR_TAIL_TERMS, 0, -1):
        series = 1 + series * (b - n) / h / (1 + n / a)
    logarithm = factor + xp.log(series if tail.share is None else series * tail.share)
    return xp.where(h == xp.inf, -xp.inf, logarithm)


def monte_carlo_tail(exceeding: Scalar, draws: int) -> Scalar:
    """Counting the observed statistic among the draws makes the test valid for any number."""
    return (1 + exceeding) / (1 + draws)
