"""A covariance with a rank-one term added within each group, in linear time and memory."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxmeta.models.covariance.kinds import Covariance, Rows
from jaxmeta.numerics.arithmetic import sum_of_logs
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.segments import Groups, by_row


class Nested(NamedTuple):
    """Σ = inner + ψuuᵀ within each group, where `inner` joins no rows of different groups.

    With z = Tu decorrelated by the inner T, and s² = 1 + ψzᵀWz in each group, the step
    I − ψzzᵀW/{s(1 + s)} decorrelates the rest. It is smooth in ψ at 0.
    """

    inner: Covariance
    groups: Groups
    psi: Scalar
    u: Float[Array, " K"]
    z: Float[Array, " K"]
    growth: Float[Array, " G"]  # s²

    @property
    def w(self) -> Float[Array, " K"]:
        return self.inner.w

    def decorrelate(self, values: Rows) -> Rows:
        values = self.inner.decorrelate(values)
        return values - self._outer(self.z, self._shrinkage(), self.w * self.z, values)

    def transposed(self, values: Rows) -> Rows:
        change = self._outer(self.w * self.z, self._shrinkage(), self.z, values)
        return self.inner.transposed(values - change)

    def times(self, values: Rows) -> Rows:
        u, psi = xp.where(self.w > 0, self.u, 0.0), xp.full_like(self.growth, self.psi)
        return self.inner.times(values) + self._outer(u, psi, u, values)

    def logdet(self) -> Scalar:
        return self.inner.logdet() + sum_of_logs(self.growth)

    def draw(self, normals: Float[Array, " K"]) -> Float[Array, " K"]:
        white, stretch = xp.sqrt(self.w) * self.z, self.psi / (1 + xp.sqrt(self.growth))
        return self.inner.draw(normals + self._outer(white, stretch, white, normals))

    def _shrinkage(self) -> Float[Array, " G"]:
        return self.psi / (self.growth + xp.sqrt(self.growth))

    def _outer(self, left: Array, factors: Float[Array, " G"], right: Array, values: Rows) -> Rows:
        """factor·left·rightᵀ·values within each group."""
        totals = self.groups.totals(by_row(right, values) * values)
        scaled = by_row(factors, values) * totals
        return by_row(left, values) * self.groups.spread(scaled, len(values))


def nested(inner: Covariance, groups: Groups, psi: Scalar, u: Float[Array, " K"]) -> Nested:
    z = inner.decorrelate(u)
    return Nested(inner, groups, psi, u, z, 1 + psi * groups.totals(inner.w * z * z))
