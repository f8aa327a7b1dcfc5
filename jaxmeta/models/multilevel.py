"""Dependent effects: y ~ N(Xβ, V + Σⱼ ψⱼGⱼ), for nested, crossed and multivariate groupings."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax.scipy.linalg import block_diag
from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool, Float

from jaxmeta.models.covariance.coordinates import coordinates_of, units_of
from jaxmeta.models.covariance.identification import seems_identified
from jaxmeta.models.covariance.kinds import Covariance
from jaxmeta.models.covariance.modes import at_modes
from jaxmeta.models.covariance.patterns import Loadings
from jaxmeta.models.covariance.structure import Components
from jaxmeta.models.model import Beta, Psi, Ranges, Space, Theta, joined
from jaxmeta.models.normal import Normal
from jaxmeta.models.penalties.signature import Penalty, Signature
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.least_squares import orthogonalise
from jaxmeta.numerics.linalg import gram, inverse
from jaxmeta.numerics.sampling import spread_points
from jaxmeta.numerics.segments import Groups

STARTS = 16
# In log(1 + variance/unit): a search's first step, and where a variance has no upper limit.
STEP, FARTHEST = 0.75, 50.0


@register_dataclass
@dataclass(frozen=True, eq=False)
class Multilevel(Normal):
    """ψ holds every random term's variances, and then their covariances."""

    title: ClassVar[str] = "dependent effects"
    allows_limits: ClassVar[bool] = True  # beside a variance of 0, a correlation settles slowly

    structure: Components
    # The factors of each term's covariance at the ψ in hand. Where coordinates give them they are
    # smooth at a singular covariance, which those computed from ψ are not.
    loadings: list[Loadings] | None = None

    def covariance(self, psi: Psi, shift: Any = 0.0) -> Covariance:
        return self.structure.at(self.v, psi, shift, self.loadings)

    def sampling_covariance(self) -> Covariance:
        return self.covariance(xp.zeros(self.d, self.v.dtype))

    @property
    def psi_shape(self) -> tuple[int, ...]:
        return (self.structure.count,)

    @property
    def largest_block(self) -> int:
        return self.structure.largest_block

    @property
    def groupings(self) -> list[Groups]:
        """Each term's groups, and its inner levels within them."""
        found = []
        for term in self.structure.terms:
            if (groups := term.groups) is not None:
                q, levels = term.pattern.q, 0 if term.levels is None else term.levels
                found += [groups, Groups(groups.index * q + levels, groups.size * q)][: min(q, 2)]
        return found

    def signature(self) -> Signature:
        return super().signature()._replace(may_see_absent=True, patterns=self.structure.patterns)

    def heterogeneity(self, psi: Psi) -> Scalar:
        return self.structure.true_variances(psi, self.present).sum()

    def rescaled(self, psi: Psi, heterogeneity: Scalar) -> Psi:
        """If all the variances are 0, they become equal."""
        is_linear = [np.full(each.count, each.is_linear) for each in self.structure.patterns]
        has_units = self._is_variance | self.structure.joined(is_linear)  # type: ignore[arg-type]
        scaled = xp.where((psi * self._is_variance).any(), psi, self._is_variance)
        return xp.where(has_units, heterogeneity * (scaled / self.heterogeneity(scaled)), psi)

    @property
    def _is_variance(self) -> Bool[np.ndarray, " d"]:
        return np.arange(self.d) < self.structure.variances

    @property
    def has_expectations(self) -> bool:
        return all(pattern.is_linear for pattern in self.structure.patterns)

    def reported(self, psi: Psi) -> Psi:
        return self.structure.reported(psi)

    def information_and_bias(self, beta: Beta, psi: Psi) -> tuple[Float[Array, "n n"], Theta]:
        """Σ is linear in ψ, so the Gaussian trace formulas are derivatives of two determinants.

        tr(WGᵢWGⱼ) is −∂²log|Σ|, and Firth's adjustment to the score is the slope of `mpl`.
        """
        covariance = self.covariance(psi)
        traces = -jax.jacfwd(jax.jacfwd(lambda psi: self.covariance(psi).logdet()))(psi) / 2
        information = block_diag(gram(covariance.decorrelate(self.X), covariance.w), traces)
        return information, joined(0 * beta, -inverse(traces) @ jax.jacfwd(self.mpl)(psi))

    def penalized_bias(self, penalty: Penalty, beta: Beta, psi: Psi) -> Theta:
        return super().penalized_bias(penalty, beta, self.structure.off_singular(psi, self.v))

    def can_be_fitted(self) -> Bool[Array, ""]:
        ones = self.present.astype(self.v.dtype)
        basis = orthogonalise(self.X, ones)
        orthonormal = ones[:, None] * basis.columns / xp.sqrt(basis.norms)
        return super().can_be_fitted() & seems_identified(self.structure, ones, orthonormal)

    def spaces(self, penalty: Penalty, held: Float[Array, " d"]) -> list[Space]:
        box = coordinates_of(self.structure, self.v, self.plain_residuals())
        box = box.holding(held)
        starts = box.first + spread_points(STARTS, self.d) * (box.last - box.first)
        if penalty.is_own:
            zeros = {"mpl": xp.zeros_like(self.y[0]), "beta": xp.zeros_like(self.X[0])}
            starts = at_modes(
                box, lambda psi: penalty(psi, self.v, self.X, present=self.present, **zeros), starts
            )
        space = Space(box.lower, box.upper, starts, xp.ones(self.d), xp.zeros(self.d), box)
        return [self.with_coefficients(space)]

    def placed(self, space: Space, x: Theta) -> tuple[Self, Beta, Psi]:
        psi, loadings = space.coordinates.at(x[self.p :])
        return replace(self, loadings=loadings), x[: self.p], psi

    def located(self, space: Space, beta: Beta, psi: Psi) -> Theta:
        return joined(beta, space.coordinates.of(psi))

    @property
    def component_bounds(self) -> tuple[Any, Any]:
        return self.structure.floors, np.where(self._is_variance, np.inf, 1.0)

    def ranges(self, penalty: Penalty, psi: Psi) -> Ranges:
        scale = xp.where(self._is_variance, units_of(self.structure, self.v), np.nan)
        return self.with_coefficient_ranges(*self.component_bounds, scale, STEP, FARTHEST / STEP)
