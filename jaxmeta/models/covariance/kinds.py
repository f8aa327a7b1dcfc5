"""The covariance Σ of the effects, which can whiten, give its log-determinant and draw a sample.

In every kind, a study with infinite variance is absent.
"""

from typing import Any, NamedTuple, Protocol

from jaxtyping import Array, Float

from jaxmeta.numerics.arithmetic import reciprocal, sum_of_logs
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.least_squares import Basis, Design, orthogonalise
from jaxmeta.numerics.segments import by_row

Rows = Float[Array, "K ..."]


class Covariance(Protocol):
    """Σ⁻¹ = Tᵀ diag(w) T: whitening in two steps, of which the diagonal kind needs only one."""

    @property
    def w(self) -> Float[Array, " K"]: ...

    def decorrelate(self, values: Rows) -> Rows:
        """T·values."""

    def transposed(self, values: Rows) -> Rows:
        """Tᵀ·values."""

    def times(self, values: Rows) -> Rows:
        """Σ·values, among the studies that are present."""

    def logdet(self) -> Scalar:
        """log|Σ|."""

    def draw(self, normals: Float[Array, " K"]) -> Float[Array, " K"]:
        """Standard normals, turned into a draw from N(0, Σ)."""


class Diagonal(NamedTuple):
    """Σ = diag(v + τ²)."""

    variances: Float[Array, " K"]
    w: Float[Array, " K"]

    def decorrelate(self, values: Rows) -> Rows:
        return values

    def transposed(self, values: Rows) -> Rows:
        return values

    def times(self, values: Rows) -> Rows:
        return by_row(self._finite(0.0), values) * values

    def logdet(self) -> Scalar:
        return sum_of_logs(self._finite(1.0))

    def draw(self, normals: Float[Array, " K"]) -> Float[Array, " K"]:
        return normals * xp.sqrt(self._finite(0.0))

    def _finite(self, absent: float) -> Float[Array, " K"]:
        return xp.where(self.variances == xp.inf, absent, self.variances)


def diagonal(v: Float[Array, " K"], tau2: Any, shift: Any = 0.0) -> Diagonal:
    """diag(v + τ² + shift), where the shift is 0 or imaginary."""
    variances = v + tau2
    if isinstance(shift, float):
        return Diagonal(variances, reciprocal(variances))
    # A complex infinity has no reciprocal.
    return Diagonal(variances, xp.where(v == xp.inf, 0.0, 1 / (variances + shift)))


def solve(covariance: Covariance, values: Rows) -> Rows:
    """Σ⁻¹·values."""
    return covariance.transposed(by_row(covariance.w, values) * covariance.decorrelate(values))


class Regression(NamedTuple):
    """Generalised least squares. The basis and the residuals are decorrelated."""

    basis: Basis
    beta: Float[Array, " p"]
    residuals: Float[Array, " K"]

    @property
    def q(self) -> Scalar:
        """The weighted residual sum of squares, RᵀΣ⁻¹R."""
        return xp.sum(self.basis.w * self.residuals**2)


def regress(covariance: Covariance, X: Design, y: Float[Array, " K"]) -> Regression:
    basis = orthogonalise(covariance.decorrelate(X), covariance.w)  # type: ignore[arg-type]
    return Regression(basis, *basis.project(covariance.decorrelate(y)))
