"""Location-scale meta-regression (Viechtbauer and López-López 2022).

yᵢ ~ N(xᵢᵀβ, vᵢ + τᵢ²), independently, with log τᵢ² = zᵢᵀα. ψ is α. Where some studies differ no
more than their sampling errors explain, their log τ² tends to −∞ and so does a coefficient.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool, Float

from jaxmeta.models.covariance.kinds import Diagonal, diagonal
from jaxmeta.models.model import Beta, Psi, Ranges, Space, holding
from jaxmeta.models.normal import Normal
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import for_each, xp
from jaxmeta.numerics.least_squares import Basis, orthogonalise
from jaxmeta.numerics.sampling import spread_points

STARTS = 12
# In log τᵢ²: how far the usual starts and the steep ones lean along a column of Z, and where α has
# no limit.
LEAN, STEEP, FARTHEST = 6.0, 40.0, 60.0
# A τᵢ² below this share of vᵢ is on its way to 0.
NEGLIGIBLE = 1e-7
# The weight that leaves such a study out of a regression on Z, without a loss of rank.
FAINT = 1e-12


@register_dataclass
@dataclass(frozen=True, eq=False)
class LocationScale(Normal):
    columns: ClassVar[tuple[str, ...]] = ("y", "v", "X", "Z")
    title: ClassVar[str] = "a location-scale model"
    has_free_components: ClassVar[bool] = True
    allows_limits: ClassVar[bool] = True

    Z: Float[Array, "K d"]

    def covariance(self, psi: Psi, shift: Any = 0.0) -> Diagonal:
        return diagonal(self.v, self.variances(psi), shift)

    def variances(self, psi: Psi) -> Float[Array, " K"]:
        """τᵢ², and 0 for an absent study."""
        return xp.exp(xp.where(self.present, self.Z @ psi, -xp.inf))

    @property
    def psi_shape(self) -> tuple[int, ...]:
        return self.Z.shape[1:]

    def heterogeneity(self, psi: Psi) -> Scalar:
        variances = xp.where(self._vanishes(psi), 0.0, self.variances(psi))
        return variances.sum() / self.present.sum()

    def rescaled(self, psi: Psi, heterogeneity: Scalar) -> Psi:
        least = xp.finfo(psi.dtype).tiny  # in place of 0, which has no logarithm
        change = xp.log(xp.maximum(heterogeneity, least) / self.variances(psi).mean())
        return psi + change * self._basis(self.Z).project(xp.ones_like(self.v))[0]

    def reported(self, psi: Psi) -> Psi:
        """±∞ for a coefficient that diverges as some τᵢ² vanish, and NaN if any value would do."""
        vanishes, basis = self._vanishes(psi), self._surviving_basis(psi)
        # Two ways for those τᵢ² to fall while the others stay: as they did, and all at one rate.
        taken = basis.project(vanishes * (self.Z @ psi - xp.log(self.v.min())))[0]
        even = basis.project(-vanishes.astype(psi.dtype))[0]
        diverges = xp.sign(taken) * even > 1e-6 * self._steps()
        limit = xp.where(diverges, xp.copysign(xp.inf, taken), xp.nan)
        return xp.where(self._is_finite(psi), psi, limit)

    def inverse_curvature(self, penalty: Penalty, beta: Beta, psi: Psi) -> Float[Array, "n n"]:
        """A coefficient with no finite estimate has 0, as one at a bound does."""
        finite = xp.concatenate([xp.ones(self.p, bool), self._is_finite(psi)])
        inverse = super().inverse_curvature(penalty, beta, psi)
        return xp.where(finite[:, None] & finite, inverse, 0.0)

    def can_be_fitted(self) -> Bool[Array, ""]:
        return super().can_be_fitted() & (self.df >= self.d) & self._basis(self.Z).spans(self.Z)

    def spaces(self, penalty: Penalty, held: Float[Array, " d"]) -> list[Space]:
        """Each start has a level of log τ² within the data's range, and leans along Z's columns."""
        low = xp.log(self.v.min() / 4)
        high = xp.maximum(xp.log(xp.max(self.plain_residuals() ** 2)), low + 2)
        columns = self._basis(self.Z).columns[:, 1:]
        columns = columns / xp.abs(self.present[:, None] * columns).max(axis=0)
        points = spread_points(STARTS, self.d)
        leanings = LEAN * (points[:, 1:] - points[:, :1]) @ columns.T
        # The supremum may leave heterogeneity only to the studies at one end of a column.
        ends = xp.concatenate([columns.T, -columns.T])
        ends = ends - xp.where(self.present, ends, -xp.inf).max(axis=1, keepdims=True)
        spread = low + (high - low) * points[:, :1] + leanings
        targets = xp.concatenate([spread, high + STEEP * ends]) - self.Z @ xp.nan_to_num(held)
        free = self._basis(xp.where(xp.isnan(held), self.Z, 0.0))
        starts = for_each(lambda target: free.project(target)[0], targets.astype(low.dtype))
        infinite = xp.full(self.d, xp.inf)
        space = Space(-infinite, infinite, starts, self._steps(), xp.ones(self.d))
        return [self.with_coefficients(holding(space, held))]

    def ranges(self, penalty: Penalty, psi: Psi) -> Ranges:
        far = FARTHEST + xp.abs(psi) / self._steps()
        return self.with_coefficient_ranges(*self.component_bounds, xp.nan, self._steps(), far)

    def _steps(self) -> Psi:
        """The change in each coefficient that, with the others free, moves log τᵢ² by about 1."""
        return xp.sqrt(self.present.sum() * xp.diag(self._basis(self.Z).covariance()))

    def _basis(self, Z: Float[Array, "K d"]) -> Basis:
        return orthogonalise(Z, self.present.astype(self.v.dtype), drop_zeros=True)

    def _vanishes(self, psi: Psi) -> Bool[Array, " K"]:
        return self.present & (self.variances(psi) < NEGLIGIBLE * self.v)

    def _surviving_basis(self, psi: Psi) -> Basis:
        """That of Z, with almost no weight on the studies whose τᵢ² vanishes."""
        weights = xp.where(self._vanishes(psi), FAINT, self.present.astype(psi.dtype))
        return orthogonalise(self.Z, weights)

    def _is_finite(self, psi: Psi) -> Bool[Array, " d"]:
        """Whether the studies with a positive τᵢ² determine each coefficient by themselves."""
        usual, surviving = self._basis(self.Z).covariance(), self._surviving_basis(psi).covariance()
        return ~(xp.diag(surviving) * FAINT > 1e-3 * xp.diag(usual))
