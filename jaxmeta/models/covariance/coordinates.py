"""The coordinates in which a structure's components are searched, for one data set."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.models.covariance.patterns import Loadings, Pattern
from jaxmeta.models.covariance.structure import Components, Psi, in_order, places_of
from jaxmeta.numerics.backend import xp

# A climb that goes this far past the scanned part is following an objective with no maximum.
ASTRAY = 20.0


@register_dataclass
@dataclass(frozen=True, eq=False)
class Coordinates:
    """A box of coordinates, the part of it to scan, and the units of the components."""

    patterns: tuple[Pattern, ...] = field(metadata={"static": True})
    units: Psi
    lower: Psi
    upper: Psi
    first: Psi
    last: Psi
    lead: Int[Array, ""]

    def at(self, x: Psi) -> tuple[Psi, list[Loadings]]:
        found = [pattern.at(x[own], self.units[own], self.lead) for pattern, own in self._places()]
        return self._joined([psi for psi, _ in found]), [loadings for _, loadings in found]

    def of(self, psi: Psi) -> Psi:
        """The inverse of `at`."""
        return self._joined(
            [each.led_by(self.lead, psi[own], self.units[own]) for each, own in self._places()]
        )

    def settled(self, x: Psi) -> Psi:
        parts = [pattern.settled(x[own]) for pattern, own in self._places()]
        return xp.where(self.lower == self.upper, x, self._joined(parts))

    def is_idle(self, x: Psi) -> Bool[Array, " d"]:
        """The coordinates that do not move ψ here, as a correlation does not at a variance of 0."""
        rates = jax.jacfwd(lambda x: self.at(x)[0] / self.units)(x)
        return xp.abs(rates).max(axis=0) < xp.finfo(x.dtype).eps ** 0.5

    def is_astray(self, x: Psi) -> Bool[Array, ""]:
        return xp.any(x > self.last + ASTRAY)

    def holding(self, values: Psi) -> "Coordinates":
        """The part of the box in which the one component that is not NaN has its value."""
        holders, coordinates, is_held = [], [], ~xp.isnan(values)
        for pattern, own in self._places():
            axes = map(pattern.holder, range(len(own)))
            holders.append(np.array([(own[axis], lead) for axis, lead in axes]))
            coordinates.append(
                pattern.coordinates(xp.full(len(own), xp.nansum(values)), self.units[own])
            )
        axis, lead = xp.sum(is_held[:, None] * self._joined(holders), axis=0)  # type: ignore[arg-type]
        index, x = xp.arange(len(values)), self._joined(coordinates)
        is_variance = index < sum(pattern.variances for pattern in self.patterns)
        # A negative standard deviation would turn the sign of a held correlation.
        lower = xp.where(is_variance & xp.any(is_held & ~is_variance), 0.0, self.lower)
        box = lower, self.upper, self.first, self.last
        held = (xp.where((index == axis) & is_held.any(), x, end) for end in box)
        return Coordinates(self.patterns, self.units, *held, lead.astype(np.int32))  # type: ignore[call-arg]

    def _places(self) -> Iterator[tuple[Pattern, Int[np.ndarray, " n"]]]:
        return zip(self.patterns, places_of(self.patterns), strict=True)

    def _joined(self, parts: Sequence[Array]) -> Psi:
        return in_order(self.patterns, parts)


def units_of(structure: Components, v: Float[Array, " K"]) -> Psi:
    """For each variance, the least sampling variance of a group's mean."""
    parts = []
    for term in structure.terms:
        w = term.members(len(v)) / v[:, None]
        precision = (w if term.groups is None else term.groups.totals(w)).max(axis=0)
        units = xp.where(precision > 0, 1 / precision, v.min())
        parts.append(xp.concatenate([units, term.pattern.scales(units)]))
    return structure.joined(parts)


def coordinates_of(
    structure: Components, v: Float[Array, " K"], residuals: Float[Array, " K"]
) -> Coordinates:
    """Each variance is scanned up to the largest squared residual among its rows."""
    units, squares = units_of(structure, v), xp.where(v == xp.inf, 0.0, residuals**2)
    ends, lasts = [], []
    for term, places in structure.places():
        axes, largest = term.pattern.axes, (term.members(len(v)) * squares[:, None]).max(axis=0)
        reach = xp.maximum(xp.pad(largest, (0, len(term.pattern.pairs))), 3 * units[places])
        reach = term.pattern.coordinates(reach, units[places])
        ends.append(np.array([axis[:3] for axis in axes]))
        lasts.append(xp.stack([reach[j] if a.last is None else a.last for j, a in enumerate(axes)]))
    lower, upper, first = structure.joined(ends).T  # type: ignore[arg-type]
    return Coordinates(
        structure.patterns, units, lower, upper, first, structure.joined(lasts), xp.int32(0)
    )
