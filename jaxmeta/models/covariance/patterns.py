"""The q×q covariance Ψ of a group's random effects: one pattern to a class.

Ψ is linear in its *components*: variances, then covariances. The solver moves in *coordinates*, one
for each component, in which the admissible set is a box and the likelihood is nearly quadratic.
Each variance comes with a *unit*, below which the data cannot tell it from 0.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmeta.numerics.backend import xp

Vector = Float[Array, " n"]
Matrix = Float[Array, "q q"]


class Loadings(NamedTuple):
    """Ψ = Σₖ weights[k]·vectors[k]·vectors[k]ᵀ."""

    vectors: Float[Array, "r q"]
    weights: Float[Array, " r"]


class Axis(NamedTuple):
    """One coordinate."""

    lower: float
    upper: float
    first: float  # where a scan starts
    last: float | None  # where it ends; None for a variance, whose reach depends on the data
    # How far a scan keeps off a boundary where the slope is 0 whether or not it is a maximum.
    margin: float = 0.0


MARGIN = 0.2
VARIANCE = Axis(0.0, np.inf, 0.0, None)
DEVIATION = Axis(-np.inf, np.inf, MARGIN, None, MARGIN)
ANGLE = Axis(-np.inf, np.inf, MARGIN, np.pi - MARGIN, MARGIN)


@dataclass(frozen=True)
class Pattern:
    """DIAG: a variance for each level, and no covariance. With one level, a plain grouping."""

    q: int = 1

    is_linear: ClassVar[bool] = True
    # Where a correlation has no effect, it is tried at this many values from limit to limit.
    trials: ClassVar[int] = 2

    @property
    def variances(self) -> int:
        return self.q

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """For each covariance, the two variances that make it a correlation."""
        return []

    @property
    def count(self) -> int:
        return self.variances + len(self.pairs)

    @property
    def least_correlation(self) -> float:
        return -1.0

    @property
    def axes(self) -> list[Axis]:
        return [VARIANCE] * self.q

    @property
    def owners(self) -> Int[np.ndarray, "q q"]:
        """The covariance that each entry of Ψ off its diagonal belongs to, and elsewhere −1."""
        owners = np.full((self.q, self.q), self.variances if len(self.pairs) == 1 else -1)
        for place, (i, j) in enumerate(self.pairs, self.variances):
            owners[i, j] = owners[j, i] = place
        np.fill_diagonal(owners, -1)
        return owners

    def scales(self, variances: Vector) -> Vector:
        """What turns each correlation into its covariance."""
        first, second = np.array(self.pairs, int).reshape(-1, 2).T
        return xp.sqrt(variances[first]) * xp.sqrt(variances[second])

    def correlations(self, psi: Vector) -> Vector:
        """NaN where a variance is 0."""
        return psi[self.variances :] / self.scales(psi)

    def matrix(self, psi: Vector) -> Matrix:
        return xp.diag(psi)

    def split(self, psi: Vector) -> Loadings:
        return Loadings(xp.eye(self.q, dtype=psi.dtype), psi)

    def at(self, x: Vector, units: Vector, lead: Int[Array, ""]) -> tuple[Vector, Loadings]:
        """The components and the loadings at these coordinates."""
        psi = units * xp.expm1(x)
        return psi, self.split(psi)

    def inverse(self, psi: Vector, units: Vector) -> Vector:
        """The coordinates of these components."""
        correlations = xp.nan_to_num(self.correlations(psi))
        return self.coordinates(xp.concatenate([psi[: self.variances], correlations]), units)

    def settled(self, x: Vector) -> Vector:
        """Coordinates that have converged to the boundary, put exactly on it."""
        return x

    def led_by(self, lead: Int[Array, ""], psi: Vector, units: Vector) -> Vector:
        """`inverse`, for any `lead`."""
        return self.inverse(psi, units)

    def coordinates(self, values: Vector, units: Vector) -> Vector:
        """The coordinate that gives each variance, or each correlation, its value."""
        return xp.log1p(values / units)

    def holder(self, component: int) -> tuple[int, int]:
        """The coordinate that holds this variance or correlation, and the `lead` that it needs."""
        return component, 0


@dataclass(frozen=True)
class CompoundSymmetry(Pattern):
    """CS: one variance and one covariance."""

    @property
    def variances(self) -> int:
        return 1

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return [(0, 0)]

    @property
    def least_correlation(self) -> float:
        return -1 / (self.q - 1)

    @property
    def axes(self) -> list[Axis]:
        return [VARIANCE, Axis(self.least_correlation, 1.0, self.least_correlation, 1.0)]

    def matrix(self, psi: Vector) -> Matrix:
        return xp.where(np.eye(self.q, dtype=bool), psi[0], psi[1])

    def split(self, psi: Vector) -> Loadings:
        vectors = np.vstack([np.eye(self.q) - 1 / self.q, np.ones(self.q)])
        contrasts, mean = psi[0] - psi[1], psi[1] + (psi[0] - psi[1]) / self.q
        return Loadings(xp.asarray(vectors, psi.dtype), xp.stack([contrasts] * self.q + [mean]))

    def at(self, x: Vector, units: Vector, lead: Int[Array, ""]) -> tuple[Vector, Loadings]:
        variance = units[0] * xp.expm1(x[0])
        psi = xp.stack([variance, variance * x[1]])
        return psi, self.split(psi)

    def coordinates(self, values: Vector, units: Vector) -> Vector:
        return xp.stack([xp.log1p(values[0] / units[0]), values[1]])


@dataclass(frozen=True)
class Unstructured(Pattern):
    """UN: any positive semi-definite Ψ, as signed standard deviations and angles.

    Level `lead` is the pole of the spherical coordinates, so each of its correlations is the cosine
    of one angle. The objective is even about the boundary, so Newton's method converges to it.
    """

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(self.q), 2))

    @property
    def axes(self) -> list[Axis]:
        return [DEVIATION] * self.q + [ANGLE] * len(self.pairs)

    def matrix(self, psi: Vector) -> Matrix:
        return psi[self._places()]

    def split(self, psi: Vector) -> Loadings:
        rest, vectors, weights = self.matrix(psi), [], []
        for k in range(self.q):
            positive = rest[k, k] > 1e-13 * psi[k]
            vectors.append(rest[k] / xp.where(positive, rest[k, k], xp.inf))
            weights.append(xp.where(positive, rest[k, k], 0.0))
            rest = rest - xp.outer(vectors[-1], rest[k])
        return Loadings(xp.stack(vectors), xp.stack(weights))

    def at(self, x: Vector, units: Vector, lead: Int[Array, ""]) -> tuple[Vector, Loadings]:
        q, above = self.q, np.triu(np.ones((self.q, self.q), bool), 1)
        angles = xp.where(above, x[self._places()], 0.0)
        sines = xp.where(above, xp.sin(angles), 0.0)
        remaining = [xp.ones_like(sines[0])]
        for row in sines[:-1]:
            remaining.append(remaining[-1] * row)
        directions = (xp.stack(remaining) * xp.cos(angles))[:, (xp.arange(q) - lead) % q]
        vectors = directions * (xp.sqrt(units[:q]) * xp.sinh(x[:q] / 2))
        rows, columns = np.array([(j, j) for j in range(q)] + self.pairs).T
        return (vectors.T @ vectors)[rows, columns], Loadings(vectors, xp.ones(q, x.dtype))

    def inverse(self, psi: Vector, units: Vector) -> Vector:
        vectors, weights = self.split(psi)
        factor = vectors * xp.sqrt(weights)[:, None]
        angles = [
            xp.arctan2(xp.linalg.norm(factor[i + 1 :, j]), factor[i, j]) for i, j in self.pairs
        ]
        return xp.concatenate([self.coordinates(psi, units)[: self.q], xp.stack(angles)])

    def settled(self, x: Vector) -> Vector:
        poles = xp.where(np.arange(self.count) < self.q, 0.0, np.pi * xp.round(x / np.pi))
        return xp.where(xp.abs(x - poles) < 1e-4, poles, x)

    def coordinates(self, values: Vector, units: Vector) -> Vector:
        deviations = 2 * xp.arcsinh(xp.sqrt(values / units))[: self.q]
        return xp.concatenate([deviations, xp.arccos(values[self.q :])])

    def holder(self, component: int) -> tuple[int, int]:
        if component < self.q:
            return component, 0
        first, second = self.pairs[component - self.q]
        return int(self._places()[0, second - first]), first

    def led_by(self, lead: Int[Array, ""], psi: Vector, units: Vector) -> Vector:
        rows, columns = (np.array([(j, j) for j in range(self.q)] + self.pairs).T + lead) % self.q
        angles = self.inverse(self.matrix(psi)[rows, columns], units)[self.q :]
        return xp.concatenate([self.coordinates(psi, units)[: self.q], angles])

    def _places(self) -> Int[np.ndarray, "q q"]:
        return np.where(self.owners < 0, np.arange(self.q), self.owners)
