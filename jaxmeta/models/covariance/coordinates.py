"""The coordinates in which a structure's components are searched, for one data set."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.models.covariance.patterns import Loadings, Pattern
from jaxmeta.models.covariance.structure import Components, Psi, in_order, places_of
from jaxmeta.numerics.backend import for_each, xp

# A climb that goes this far past the scanned part is following an objective with no maximum.
ASTRAY = 20.0
# Powers of a correlation make rival maxima where it moves Σ by less than this many units.
FAINT = 0.01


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

    def is_idle(self, x: Psi, faint: float = 0.0) -> Bool[Array, " d"]:
        """The coordinates that do not move Σ here, as a correlation does not at a variance of 0."""

        def entries(x: Psi) -> Array:
            psi = self.at(x)[0] / self.units
            return xp.concatenate([each.matrix(psi[own]).ravel() for each, own in self._places()])

        found = for_each(entries, x + xp.eye(len(x) + 1, len(x), dtype=x.dtype) / 10)
        return xp.abs(found[:-1] - found[-1]).max(axis=1) < faint + xp.finfo(x.dtype).eps ** 0.5

    def restart(self, x: Psi, trial: Int[Array, ""]) -> Psi:
        """x with another value for each idle correlation. NaN if there is none left to try."""
        count = max(pattern.trials for pattern in self.patterns)
        margin = self._joined([xp.asarray([a.margin for a in p.axes]) for p in self.patterns])
        faint = 0.0 if all(pattern.is_linear for pattern in self.patterns) else FAINT
        idle = self.is_idle(x, faint) & (self.lower < self.upper)
        tried = self.first - margin + trial / (count - 1) * (self.last - self.first + 2 * margin)
        tried = xp.where((trial == count - 1) & (self.upper < xp.inf), self.upper, tried)
        start = xp.clip(xp.where(idle, tried, x) + margin / 10, self.lower, self.upper)
        return xp.where(idle.any() & (trial < count), start, xp.nan).astype(x.dtype)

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
        w = term.squares(len(v)) / v[:, None]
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
        if term.slopes is not None:  # a slope's variance is in the units of its column
            largest /= xp.mean(term.slopes**2, axis=0)
        reach = xp.maximum(xp.pad(largest, (0, len(term.pattern.pairs))), 3 * units[places])
        reach = term.pattern.coordinates(reach, units[places])
        ends.append(np.array([axis[:3] for axis in axes]))
        lasts.append(xp.stack([reach[j] if a.last is None else a.last for j, a in enumerate(axes)]))
    lower, upper, first = structure.joined(ends).T  # type: ignore[arg-type]
    return Coordinates(
        structure.patterns, units, lower, upper, first, structure.joined(lasts), xp.int32(0)
    )
