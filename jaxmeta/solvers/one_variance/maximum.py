"""The global maximum over one variance, as a whole fit."""

from dataclasses import replace
from typing import Any

from jaxtyping import Array, Bool, Float

from jaxmeta.models.model import joined
from jaxmeta.models.penalties.breakpoints import Breakpoints, breakpoints_of, no_breakpoints
from jaxmeta.models.penalties.own import OwnPenalty, rows_present
from jaxmeta.models.penalties.scale import has_own_scale, prior_in
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import compiled, xp
from jaxmeta.solvers.one_variance import prior_search, search
from jaxmeta.solvers.one_variance.first_pass import first_pass, quick_slope_terms
from jaxmeta.solvers.one_variance.profile import Profile
from jaxmeta.solvers.one_variance.search import Peaks
from jaxmeta.solvers.solution import PEAKS, Constraint, Held, Solution, solution_at
from jaxmeta.tracing.tiles import tiled


def maximise(model: RandomEffects, penalty: Penalty, constraint: Constraint = None) -> Solution:
    model = replace(model, clusters=None)
    if isinstance(penalty, OwnPenalty) and penalty.k not in (None, len(model.y)):
        rows = rows_present(model.present, penalty.k)  # once, and not at each evaluation
        model = model.map_columns(lambda column: column[rows])
    if constraint is None:
        return global_maximum(Profile(model, penalty))
    if isinstance(constraint, Held):
        return _at_value(Profile(model, penalty), constraint.values[0])
    contrast, null = constraint
    nuisance, tested = contrast.split(model.X)
    restricted = replace(model, y=model.y - tested @ null, X=nuisance)
    found = global_maximum(Profile(restricted, penalty, model.X))
    return found._replace(beta=contrast.basis @ joined(found.beta, null))


@compiled
def global_maximum(profile: Profile) -> Solution:
    penalty = profile.penalty
    breakpoints = breakpoints_of(penalty, profile.v, profile.X) if has_own_scale(penalty) else None
    is_entangled = has_own_scale(penalty) and prior_in(penalty) is None
    peaks = tiled(_thoroughly, shortcut=None if is_entangled else _quickly)(profile, breakpoints)
    return tiled(fit_at)(profile, peaks)


def fit_at(profile: Profile, peaks: Peaks) -> Solution:
    """The weighted least-squares fit at τ² = peaks[0]."""
    fit = profile.model.regression(peaks[0])

    def penalty(tau2: Scalar, *_: Any, **__: Any) -> Scalar:
        return profile.penalize(tau2)

    return solution_at(profile.model, penalty, fit.beta, peaks, fit.basis.covariance())  # type: ignore[arg-type]


def _at_value(profile: Profile, tau2: Scalar) -> Solution:
    """Its value is −∞ where the penalty rules τ² out."""
    value = profile.value(tau2)
    if has_own_scale(profile.penalty):  # many densities are ∞ − ∞ at 0, where their limit serves
        limit = profile.value(profile.v.min() * xp.finfo(tau2.dtype).eps ** 2)
        value = xp.where((tau2 == 0) & xp.isnan(value), limit, value)
    return fit_at(profile, xp.full(PEAKS, tau2))._replace(value=value)


def _thoroughly(profile: Profile, breakpoints: Breakpoints | None) -> Peaks:
    if not profile.penalty.is_own:
        return search.all_maxima(profile)
    return prior_search.all_maxima(profile, breakpoints or no_breakpoints(profile.v.dtype))


def _quickly(profile: Profile, prior: Breakpoints | None) -> tuple[Peaks, Bool[Array, ""]]:
    if prior is None:
        tau2, certain = first_pass(profile, profile.v.min())
    else:  # the scan must be as fine as the prior's features, which may lie below the variances
        tau2, certain = first_pass(profile, xp.minimum(profile.v.min(), prior.turns[0]))
        certain &= prior.is_smooth
    if profile.penalty.is_own:
        certain &= prior_search.keeps_falling(profile) | xp.isnan(tau2)
    return xp.full(PEAKS, tau2), certain


def probe(model: RandomEffects, penalty: Penalty, x: Float[Array, " 1"]) -> dict[str, Any]:
    """The value and the slope that each search works with."""
    profile, least = Profile(model, penalty), model.v.min()
    up, down = profile.slope_terms(x[0])
    quick_up, quick_down = quick_slope_terms(profile)[0](x[0] / least)
    return {
        "profile solver": (profile.value(x[0]), (up - down)[None] / 2),
        "first pass of a batch": (None, (quick_up - quick_down)[None] / (2 * least)),
    }
