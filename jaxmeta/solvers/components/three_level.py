"""The sums of the three-level model, Σ = diag(v + ψ_within) + ψ_between·11ᵀ in each study.

The general kinds give the same numbers. This model is fitted thousands of times over in batches,
bootstraps and simulations, and its own formulas are several times cheaper.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from jaxmeta.models.covariance.kinds import diagonal
from jaxmeta.models.covariance.structure import Psi
from jaxmeta.numerics.arithmetic import sum_of_logs
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.linalg import gram
from jaxmeta.numerics.segments import Groups, Rectangle


class Sums(NamedTuple):
    """log|Σ| and UᵀΣ⁻¹U, which are all that the likelihood needs."""

    logdet: Scalar
    gram: Float[Array, "P P"]


class Expansion(NamedTuple):
    centre: Psi
    value: Sums
    slopes: Sums  # with a last axis for ψ
    bends: Sums  # with two

    def at(self, psi: Psi) -> Sums:
        change = psi - self.centre
        return jax.tree.map(lambda a, b, c: a + (b + c @ change / 2) @ change, *self[1:])


def along_between(
    studies: Groups | Rectangle, v: Float[Array, " K"], within: Scalar, U: Float[Array, "K P"]
) -> Callable[[Scalar], Sums]:
    """The sums as a function of ψ_between, whose cost goes with the studies, not the effects."""
    rows = diagonal(v, within)
    precision, totals = studies.totals(rows.w), studies.totals(rows.w[:, None] * U)
    logdet, products = rows.logdet(), studies.gram(U, rows.w)

    def at(between: Scalar) -> Sums:
        growth = 1 + between * precision
        return Sums(logdet + sum_of_logs(growth), products - gram(totals, between / growth))

    return at


def expand(
    studies: Groups | Rectangle, v: Float[Array, " K"], psi: Psi, U: Float[Array, "K P"]
) -> Expansion:
    between, rows = psi[0], diagonal(v, psi[1])
    w = rows.w
    a, a2, a3 = (studies.totals(power) for power in (w, w * w, w * w * w))
    t = 1 / (1 + between * a)
    # s and z are Σ⁻¹U, summed in each study and row by row.
    s = t[:, None] * studies.totals(w[:, None] * U)
    deviations = U - studies.spread(between * s, len(v))
    wz = studies.totals((w * w)[:, None] * deviations)
    pulled, squares, mixed = between * t, s.T @ s, s.T @ (t[:, None] * wz)

    logdet = rows.logdet() - sum_of_logs(t)
    traces = xp.stack([xp.sum(a * t), xp.sum(a - pulled * a2)])
    products = [(a * t) ** 2, a2 * t * t, a2 - pulled * (2 * a3 - pulled * a2 * a2)]
    bends = [
        2 * gram(s, a * t),
        mixed + mixed.T,
        2 * (studies.gram(deviations, w**3) - gram(wz, pulled)),
    ]
    return Expansion(
        psi,
        Sums(logdet, studies.gram(deviations, w) + between * squares),
        Sums(traces, -xp.stack([squares, studies.gram(deviations, w * w)], axis=-1)),
        Sums(-_symmetric(*map(xp.sum, products)), _symmetric(*bends)),
    )


def _symmetric(first: Array, mixed: Array, second: Array) -> Float[Array, "... 2 2"]:
    return xp.stack([xp.stack([first, mixed], -1), xp.stack([mixed, second], -1)], -1)
