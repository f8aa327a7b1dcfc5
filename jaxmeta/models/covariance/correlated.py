"""Patterns with one correlation ρ that are not linear in it: AR, HAR, CAR and HCS.

Their components are the variances and then ρ itself, not a covariance.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmeta.models.covariance.patterns import (
    DEVIATION,
    VARIANCE,
    Axis,
    CompoundSymmetry,
    Loadings,
    Matrix,
    Pattern,
    Vector,
)
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp

# A correlation of exp(−FASTEST_DECAY) between the two closest times stands for 0.
FASTEST_DECAY = 25.0


@dataclass(frozen=True)
class Correlated(Pattern):
    """Ψᵢⱼ = τᵢτⱼRᵢⱼ(ρ), with one τ for all levels unless they are `separate`."""

    separate: bool = False

    is_linear: ClassVar[bool] = False
    trials: ClassVar[int] = 7

    @abstractmethod
    def correlation_matrix(self, rho: Scalar) -> Matrix: ...

    @abstractmethod
    def correlation_loadings(self, rho: Scalar) -> Loadings: ...

    @property
    def variances(self) -> int:
        return self.q if self.separate else 1

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return [(0, 0)]

    @property
    def axes(self) -> list[Axis]:
        spread = DEVIATION._replace(lower=0.0) if self.separate else VARIANCE
        least = self.least_correlation
        return [spread] * self.variances + [Axis(least, 1.0, least, 1.0)]

    def scales(self, variances: Vector) -> Vector:
        return xp.ones_like(variances[:1])

    def correlations(self, psi: Vector) -> Vector:
        return xp.where(xp.sum(psi[:-1] > 0) > self.separate, psi[-1:], xp.nan)

    def matrix(self, psi: Vector) -> Matrix:
        R = self.correlation_matrix(psi[-1])
        if not self.separate:
            return psi[0] * R
        deviations = _root(psi[:-1])
        return xp.where(np.eye(self.q, dtype=bool), psi[:-1], deviations[:, None] * deviations * R)

    def split(self, psi: Vector) -> Loadings:
        vectors, weights = self.correlation_loadings(psi[-1])
        if self.separate:
            return Loadings(vectors * _root(psi[:-1]), weights)
        return Loadings(vectors, weights * psi[0])

    def at(self, x: Vector, units: Vector, lead: Int[Array, ""]) -> tuple[Vector, Loadings]:
        variances = xp.expm1(x[:-1])
        if self.separate:
            # Any closer to 0, the root of this square would lose its second derivative to rounding.
            raised = xp.where(x[:-1] > 0, x[:-1] + xp.finfo(x.dtype).eps ** 0.7, x[:-1])
            variances = xp.sinh(raised / 2) ** 2
        psi = xp.concatenate([units[:-1] * variances, self._rho_at(x[-1:])])
        return psi, self.split(psi)

    def inverse(self, psi: Vector, units: Vector) -> Vector:
        return xp.concatenate([self.coordinates(psi, units)[:-1], self._place_of(psi[-1:])])

    def settled(self, x: Vector) -> Vector:
        return xp.where((np.arange(self.count) < self.q * self.separate) & (x < 1e-6), 0.0, x)

    def coordinates(self, values: Vector, units: Vector) -> Vector:
        ratios = values[:-1] / units[:-1]
        spreads = 2 * xp.arcsinh(xp.sqrt(ratios)) if self.separate else xp.log1p(ratios)
        return xp.concatenate([spreads, values[-1:]])

    def _rho_at(self, x: Vector) -> Vector:
        return x

    def _place_of(self, rho: Vector) -> Vector:
        return rho


@dataclass(frozen=True)
class Exchangeable(Correlated):
    """HCS: every two levels have the correlation ρ."""

    @property
    def least_correlation(self) -> float:
        return -1 / (self.q - 1)

    def correlation_matrix(self, rho: Scalar) -> Matrix:
        return xp.where(np.eye(self.q, dtype=bool), 1.0, rho)

    def correlation_loadings(self, rho: Scalar) -> Loadings:
        return CompoundSymmetry(self.q).split(xp.stack([xp.ones_like(rho), rho]))


@dataclass(frozen=True)
class Autoregressive(Correlated):
    """AR and HAR: ρ to the power of the lag, which counts levels."""

    @property
    def lags(self) -> Float[np.ndarray, "q q"]:
        return np.abs(np.subtract.outer(np.arange(self.q), np.arange(self.q)))

    def correlation_matrix(self, rho: Scalar) -> Matrix:
        return xp.cumprod(xp.where(np.arange(self.q) == 0, 1.0, rho))[self.lags]

    def correlation_loadings(self, rho: Scalar) -> Loadings:
        """Each level adds an innovation, which the later ones inherit."""
        R = self.correlation_matrix(rho)
        return Loadings(xp.triu(R), 1 - xp.pad(xp.diagonal(R, 1), (1, 0)) ** 2)


@dataclass(frozen=True)
class ContinuousAutoregressive(Autoregressive):
    """CAR: ρ to the power of the time between two levels.

    So that nothing depends on the unit of time, ψ holds the correlation at the shortest gap, and
    the coordinate is log(1 + 10 × the rate of decay over the longest).
    """

    times: tuple[float, ...] = ()

    @property
    def least_correlation(self) -> float:
        return 0.0

    @property
    def gap(self) -> float:
        return float(np.diff(self.times).min())

    @property
    def lags(self) -> Float[np.ndarray, "q q"]:
        return np.abs(np.subtract.outer(self.times, self.times)) / self.gap

    @property
    def axes(self) -> list[Axis]:
        last, upper = np.log1p(self._reach * np.array([3.0, FASTEST_DECAY])).tolist()
        return [VARIANCE, Axis(0.0, upper, 0.0, last)]

    def correlations(self, psi: Vector) -> Vector:
        rho = super().correlations(psi)
        return xp.where(rho < 2 * np.exp(-FASTEST_DECAY), 0.0, rho ** (1 / self.gap))

    def correlation_matrix(self, rho: Scalar) -> Matrix:
        rate = xp.log(xp.maximum(rho, xp.finfo(rho.dtype).tiny))
        return xp.exp(xp.asarray(self.lags, rho.dtype) * rate)

    def settled(self, x: Vector) -> Vector:
        """A climb only approaches a correlation of 0."""
        return xp.stack([x[0], xp.where(self._rho_at(x[1]) < 1e-6, self.axes[1].upper, x[1])])

    def coordinates(self, values: Vector, units: Vector) -> Vector:
        spread, rho = super().coordinates(values, units)
        return xp.stack([spread, self._place_of(rho**self.gap)])

    @property
    def _reach(self) -> float:
        return 10 * (self.times[-1] - self.times[0]) / self.gap

    def _rho_at(self, x: Vector) -> Vector:
        return xp.exp(-xp.expm1(x) / self._reach)

    def _place_of(self, rho: Vector) -> Vector:
        is_zero = rho < 2 * np.exp(-FASTEST_DECAY)
        return xp.where(is_zero, self.axes[1].upper, xp.log1p(-xp.log(rho) * self._reach))


def _root(variances: Vector) -> Vector:
    """With a slope of 0 at 0, so that the other slopes are not NaN there."""
    return xp.where(variances == 0, 0.0, xp.sqrt(xp.where(variances == 0, 1.0, variances)))
