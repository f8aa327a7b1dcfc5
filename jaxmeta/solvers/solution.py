"""What every solver is asked, and what it returns."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float

from jaxmeta.models.contrast import Contrast
from jaxmeta.models.model import Beta, Model, Psi
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import Tree, xp

# The highest maxima are kept, since a confidence set can have a separate piece around each.
PEAKS = 3


class Null(NamedTuple):
    """The tested parameters are held at these values. Over several components, NaN holds none."""

    contrast: Contrast
    values: Float[Array, " q"]


class Held(NamedTuple):
    """A component is held at its entry here, as it is reported. The other entries are NaN."""

    values: Float[Array, " d"]


Constraint = Null | Held | None


class Solution(NamedTuple):
    """A fit. Every number is NaN where `converged` is false.

    Attributes:
        beta: The coefficients.
        psi: τ², or every component of a model with several.
        cov: The covariance of the coefficients.
        value: The maximum of the log-likelihood plus the penalty.
        converged: Whether a maximum was found.
    """

    beta: Beta
    psi: Psi
    cov: Float[Array, "p p"]  # of β̂; it has no meaning under a constraint
    value: Scalar  # the penalized log-likelihood
    converged: Bool[Array, ""]
    # ψ at the highest local maxima, best first, padded with the best.
    peaks: Float[Array, "PEAKS ..."]
    heterogeneity: Scalar | None = None  # None where it is ψ

    @property
    def tau2(self) -> Scalar:
        """The variance of a true effect, on average over the studies."""
        return self.psi if self.heterogeneity is None else self.heterogeneity

    def unless(self, failed: Bool[Array, ""]) -> "Solution":
        converged = self.converged & ~failed
        blanked = jax.tree.map(lambda array: xp.where(converged, array, xp.nan), self)
        return blanked._replace(converged=converged)


def solution_at(
    model: Model,
    penalty: Penalty,
    beta: Beta,
    peaks: Float[Array, "PEAKS ..."],
    cov: Float[Array, "p p"] | None = None,
) -> Solution:
    """The fit at β and ψ = peaks[0]. Whoever found them, its value is the declared objective's."""
    psi = peaks[0]
    value = model.objective(penalty, beta, psi)
    cov = model.cov(penalty, beta, psi) if cov is None else cov
    found = Solution(beta, psi, cov, value, xp.asarray(True), peaks, model.heterogeneity(psi))
    return found.unless(~xp.isfinite(value))


def ranked(
    kept: Tree, heights: Float[Array, " PEAKS"], new: Tree, height: Scalar
) -> tuple[Tree, Float[Array, " PEAKS"]]:
    """Insert one maximum among those sorted by height; on a tie the earlier one stays ahead."""
    keeps = heights >= height
    takes = xp.concatenate([xp.ones(1, bool), keeps[:-1]])

    def insert(rows: Array, new: Array) -> Array:
        shifted, shape = xp.concatenate([rows[:1], rows[:-1]]), (-1, *(1,) * (rows.ndim - 1))
        return xp.where(keeps.reshape(shape), rows, xp.where(takes.reshape(shape), new, shifted))

    return jax.tree.map(insert, kept, new), insert(heights, height)
