"""Normal effects with known sampling variances: y ~ N(Xβ, Σ(ψ)). A subclass says what Σ is."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmeta.models import expectations
from jaxmeta.models.covariance.kinds import Covariance, Regression, diagonal, regress
from jaxmeta.models.model import Beta, MetaRegression, Psi, Ranges, Space, Theta
from jaxmeta.models.penalties.built_in import mpl_under
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.least_squares import orthogonalise
from jaxmeta.numerics.quadrature import gauss_hermite
from jaxmeta.numerics.segments import Groups

# A step may move a coefficient this many times its size, or its standard error if that is larger.
COEFFICIENT_GROWTH = 1e3


def log_density(logdet: Scalar, q: Scalar) -> Scalar:
    """−½ log|Σ| − ½ RᵀΣ⁻¹R, without the constant in 2π."""
    return -(logdet + q) / 2


def density_terms(covariance: Covariance, residuals: Float[Array, " K"]) -> tuple[Scalar, Scalar]:
    """log|Σ| and RᵀΣ⁻¹R."""
    return covariance.logdet(), xp.sum(covariance.w * covariance.decorrelate(residuals) ** 2)


@dataclass(frozen=True, eq=False)
class Normal(MetaRegression):
    """Effects, their sampling variances and a design. A study with infinite variance is absent."""

    columns: ClassVar[tuple[str, ...]] = ("y", "v", "X")
    title: ClassVar[str] = "normal effects with known variances"
    omitted_constant: ClassVar[float] = -np.log(2 * np.pi) / 2

    y: Float[Array, " K"]
    v: Float[Array, " K"]
    X: Float[Array, "K p"]
    clusters: Groups | None  # the independent sets of rows, if a row does not stand alone

    @abstractmethod
    def covariance(self, psi: Psi, shift: Any = 0.0) -> Covariance:
        """Σ + shift·I. With a complex shift it can only `solve`."""

    def loglik(self, beta: Beta, psi: Psi) -> Scalar:
        return log_density(*density_terms(self.covariance(psi), self.y - self.X @ beta))

    def mpl(self, psi: Psi) -> Scalar:
        """The default penalty, −½ log|XᵀΣ⁻¹X|."""
        return mpl_under(self.covariance(psi), self.X)

    def draw(self, key: PRNGKeyArray, beta: Beta, psi: Psi) -> Float[Array, " K"]:
        # In float32, so that a simulation sees the same data in either precision.
        normals = jax.random.normal(key, (len(self.v),), jnp.float32).astype(beta.dtype)
        return self.X @ beta + self.covariance(psi).draw(normals)

    def cov(self, penalty: Penalty, beta: Beta, psi: Psi) -> Float[Array, "p p"]:
        """(XᵀΣ⁻¹X)⁻¹, whatever the penalty."""
        return self.regression(psi).basis.covariance()

    def information_and_bias(self, beta: Beta, psi: Psi) -> tuple[Float[Array, "n n"], Theta]:
        """For independent effects, by a quadrature that is exact."""

        def alone(row: tuple[Array, ...]) -> Normal:
            columns = zip(self.columns[1:], row, strict=True)
            return self.with_columns(**{name: entry[None] for name, entry in columns})

        def of_one(theta: Theta, y: Scalar, *row: Array) -> Scalar:
            return alone(row).with_columns(y=y[None]).loglik(*self.split(theta))

        def moments(theta: Theta, *row: Array) -> tuple[Scalar, Scalar]:
            study, (beta, psi) = alone(row), self.split(theta)
            return (study.X @ beta)[0], 1 / study.covariance(psi).w[0]

        covariates = [getattr(self, name) for name in self.columns[1:]]
        theta = jnp.append(beta, psi)
        found = expectations.derivatives(of_one, gauss_hermite(moments), theta, *covariates)
        return found.information(), found.bias()

    def working(self, beta: Beta | None = None, psi: Any = 0.0) -> Self:
        return self

    def effects(self) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
        return self.y, self.v

    def penalize(self, penalty: Penalty, beta: Beta, psi: Psi) -> Scalar:
        return penalty(psi, self.v, self.X, present=self.present, mpl=self.mpl(psi), beta=beta)

    @property
    def present(self) -> Bool[Array, " K"]:
        return self.v != xp.inf

    @property
    def df(self) -> Scalar:
        """K − p."""
        return self.present.sum(dtype=self.v.dtype) - self.p

    def without_nan(self) -> Self:
        """An infinite variance that is given here is a fault, and becomes NaN."""
        designs = {name: getattr(self, name) for name in self.columns[2:]}
        missing = xp.isnan(self.y) | xp.isnan(self.v)
        for design in designs.values():
            missing |= xp.isnan(design).any(axis=1)
        return self.with_columns(
            y=xp.where(missing, 0.0, self.y),
            v=xp.where(missing, xp.inf, xp.where(self.v == xp.inf, xp.nan, self.v)),
            **{name: xp.where(xp.isnan(design), 0.0, design) for name, design in designs.items()},
        )

    def is_sound(self) -> Bool[Array, ""]:
        sound = (self.v > 0) & xp.isfinite(self.y) & xp.isfinite(self.X).all(axis=1)
        return (sound | ~self.present).all()

    def can_be_fitted(self) -> Bool[Array, ""]:
        return (self.v.min() > 0) & (self.df > 0) & self.has_full_rank()

    def regression(self, psi: Psi) -> Regression:
        """Generalised least squares at these components."""
        return regress(self.covariance(psi), self.X, self.y)

    def sampling_covariance(self) -> Covariance:
        """V: what Σ would be if the true effects were equal."""
        return diagonal(self.v, 0.0)

    def observed(self) -> Float[Array, "3 K"]:
        """The last row shows a change in the sampling covariances."""
        errors = xp.sqrt(self.v)
        return xp.stack([self.y, errors, self.sampling_covariance().times(1 / errors)])

    def fixed_effect(self) -> Regression:
        """Generalised least squares under V alone."""
        return regress(self.sampling_covariance(), self.X, self.y)

    def cochran_q(self) -> Scalar:
        return self.fixed_effect().q

    def q_slope(self) -> Scalar:
        """The rate at which the mean of Q grows with τ², for independent effects: tr{W(I − H)}."""
        basis = orthogonalise(self.X, diagonal(self.v, 0.0).w)
        return xp.sum(basis.w * (1 - basis.leverages()))

    def plain_residuals(self) -> Float[Array, " K"]:
        """Those of ordinary least squares, and 0 for an absent study."""
        ones = self.present.astype(self.v.dtype)
        return ones * orthogonalise(self.X, ones).project(self.y)[1]

    def with_coefficients(self, space: Space) -> Space:
        """A space of the components alone, joined by the coefficients, which have no bounds."""
        fit = regress(diagonal(self.v, xp.mean(self.plain_residuals() ** 2)), self.X, self.y)
        errors, infinite = xp.sqrt(xp.diag(fit.basis.covariance())), xp.full_like(fit.beta, xp.inf)
        starts = xp.broadcast_to(fit.beta, (len(space.starts), self.p))
        growth = xp.full_like(errors, COEFFICIENT_GROWTH)
        ours = -infinite, infinite, starts, growth * errors, growth
        return Space._make([*_side_by_side(ours, space[:5], errors.dtype), space.coordinates])

    def with_coefficient_ranges(self, *components: Any) -> Ranges:
        """From the fields of `Ranges` for the components, each a vector or one number for all."""
        ours = [xp.full(self.p, end) for end in (-xp.inf, xp.inf, xp.nan, xp.inf, xp.inf)]
        theirs = [xp.broadcast_to(field, (self.d,)) for field in components]
        return Ranges(*_side_by_side(ours, theirs, self.v.dtype))


def _side_by_side(firsts: Any, seconds: Any, dtype: Any) -> list[Array]:
    pairs = zip(firsts, seconds, strict=True)
    return [xp.concatenate([first, second], axis=-1).astype(dtype) for first, second in pairs]
