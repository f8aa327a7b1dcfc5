"""Profile curves and joint confidence regions."""

import math
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxmeta.analysis import testing
from jaxmeta.analysis.applicable import require
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.arrays import as_numbers
from jaxmeta.analysis.inputs.options import Choices, Terms
from jaxmeta.analysis.messages import warn
from jaxmeta.analysis.record import OneFit
from jaxmeta.analysis.spread import require_likelihood
from jaxmeta.data.messages import listed
from jaxmeta.errors import InputError
from jaxmeta.inference import kernels
from jaxmeta.inference.following import ratios_outwards
from jaxmeta.inference.statistics import STATISTICS
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.triangular import MAX_ELIMINATED
from jaxmeta.runtime.host import run_on_host
from jaxmeta.solvers.solution import Constraint, Held, Null

POINTS = 128
SPAN_LEVEL = 0.995
# With very few studies the interval at that level is too wide to show the curve's shape.
MAX_SPAN = 2.0
# With more components, a wide search at every point of a plot takes minutes.
MAX_SEARCHED_COMPONENTS = 3


def is_component(fit: OneFit, term: str | int | None) -> bool:
    """Whether it is a variance or a correlation, and so is not among the tested parameters."""
    return term in ("tau2", *fit.spec.names) and term not in fit.parameters and bool(fit.spec.names)


def component_place(fit: OneFit, name: str) -> int:
    if name not in fit.spec.names:
        require(
            type(fit.model),
            RandomEffects,
            "A profile of tau2",
            f"Profile one of {listed(fit.spec.names)}.",
        )
    return fit.spec.names.index(name)


def component_range(fit: OneFit, name: str) -> tuple[float, float]:
    lower, upper = (ends[len(fit.terms) + component_place(fit, name)] for ends in fit.bounds)
    return lower, upper


def profile(
    fit: OneFit, term: str | int, values: ArrayLike | None, choices: Choices
) -> pd.DataFrame:
    if is_component(fit, term):
        return _component_profile(fit, str(term), values, choices.statistic)
    positions = fit.positions(term)
    if len(positions) > 1:
        raise InputError(f"{term!r} has {len(positions)} coefficients. Profile one, or use region.")
    if values is None:
        centre, extent = testing.estimate_and_extent(fit.basis_of(choices.statistic), positions[0])
        wide, usual = (
            testing.intervals_at(fit, positions, choices._replace(level=level))
            for level in (SPAN_LEVEL, 0.95)
        )
        reach = np.minimum(
            np.abs([wide.lower[0] - centre, wide.upper[0] - centre]),
            MAX_SPAN * np.abs([usual.lower[0] - centre, usual.upper[0] - centre]),
        )
        below, above = np.where(np.isfinite(reach), reach, 10 * extent.unit)
        ends = np.clip([centre - below, centre + above], extent.lower, extent.upper)
        values = _through(centre, *ends)
    points = _points(values)
    testing.check_within_bounds(fit, positions, points[:, None])
    found = testing.outcomes(fit, fit.contrast(positions), points[:, None], choices)
    return pd.DataFrame({"value": points, "statistic": found.statistic, "pvalue": found.pvalue})


def ratios_for_plot(
    fit: OneFit, term: str, estimate: float, grid: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """At increasing values. Where a wide search is slow, it is made only at the two ends."""
    if fit.model.d <= MAX_SEARCHED_COMPONENTS and fit.model.largest_block <= MAX_ELIMINATED:
        return profile(fit, term, grid, Choices()).statistic.to_numpy()

    def held_at(value: float) -> Constraint:
        values: Any = np.array([value])
        if not is_component(fit, term):
            return Null(fit.contrast(fit.positions(term)), values)
        values = np.where(np.arange(fit.model.d) == component_place(fit, term), value, np.nan)
        return Held(values)

    is_below = grid < estimate
    below, above = (
        fit.runner.run(ratios_outwards, list(map(held_at, side)))
        for side in (grid[is_below][::-1], grid[~is_below])
    )
    return np.append(below[::-1], above)


def _component_profile(
    fit: OneFit, name: str, values: ArrayLike | None, statistic: str | None
) -> pd.DataFrame:
    if statistic is not None:
        fit = fit.by(
            STATISTICS[options.choice("statistic", statistic, ("plr", "lr"))].basis_after(
                fit.estimator
            )
        )
    require_likelihood(fit)
    place, (least, most) = component_place(fit, name), component_range(fit, name)
    if values is None:
        end = most
        if most == np.inf:
            wide, usual = (_upper_limit(fit, place, level) for level in (SPAN_LEVEL, 0.95))
            end = min(wide, MAX_SPAN * usual)
        end = end if np.isfinite(end) else 100 * run_on_host(fit.model.effects)[1].max()
        values = _through(np.nan_to_num(fit.components.iloc[place]), least, end)
    points = _points(values)
    if (points < least).any() or (points > most).any():
        if most == np.inf:
            raise InputError(f"{name} cannot be negative. Give values from 0 up.")
        raise InputError(f"{name} is a correlation. Give values from {least:.4g} to 1.")
    ratios = fit.runner.run(kernels.component_ratios, np.int32(place), points)
    pvalues = [math.erfc(math.sqrt(ratio / 2)) for ratio in ratios]
    return pd.DataFrame({"value": points, "statistic": ratios, "pvalue": pvalues})


def _upper_limit(fit: OneFit, place: int, level: float) -> float:
    return fit.runner.run(kernels.component_limits, np.float64(1 - level), np.int32(place)).at[1]


def _through(estimate: float, start: float, end: float) -> Float[np.ndarray, " POINTS"]:
    return np.unique(np.append(np.linspace(start, end, POINTS - 1), estimate))


def _points(values: ArrayLike) -> Float[np.ndarray, " n"]:
    points = as_numbers("values", values).astype(float).ravel()
    if not len(points) or not np.isfinite(points).all():
        raise InputError("values must be one or more finite numbers.")
    return points


def region(fit: OneFit, terms: Terms, choices: Choices, points: int) -> pd.DataFrame:
    positions = fit.positions(terms)
    if len(positions) != 2:
        raise InputError(f"A region is for two coefficients, and {terms!r} names {len(positions)}.")
    angles = np.linspace(0, 2 * np.pi, options.whole_number("points", points, 3, 10_000), False)
    # Rays spread evenly around the Wald ellipse, however thin it is.
    correlation = 0.0
    if max(positions) < len(fit.terms):
        correlation = np.nan_to_num(
            fit.cov.iloc[positions[0], positions[1]] / np.prod(fit.se.to_numpy()[positions])
        )
    directions = np.cos(angles[:, None] - [0.0, np.arccos(np.clip(correlation, -1, 1))])
    found, _ = testing.limits(fit, fit.contrast(positions), directions, choices)
    if found.gap.any():
        warn("The confidence region is in more than one piece; this is its outer boundary.")
    return pd.DataFrame(np.array(found.at), columns=[fit.parameters[j] for j in positions])
