"""The maximum over several variance components, as a whole fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmeta.models.covariance.coordinates import coordinates_of
from jaxmeta.models.covariance.modes import at_modes
from jaxmeta.models.covariance.structure import Psi
from jaxmeta.models.covariance.terms import Term
from jaxmeta.models.multilevel import Multilevel
from jaxmeta.models.penalties.built_in import BuiltIn
from jaxmeta.models.penalties.own import OwnPenalty
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.numerics.backend import compiled, is_host, xp
from jaxmeta.numerics.least_squares import orthogonalise
from jaxmeta.numerics.segments import Rectangle
from jaxmeta.numerics.triangular import MAX_ELIMINATED
from jaxmeta.solvers.components.profile import Profile
from jaxmeta.solvers.components.starts import best_starts, scan_for
from jaxmeta.solvers.corners import past_corners
from jaxmeta.solvers.solution import PEAKS, Constraint, Held, Null, Solution, solution_at
from jaxmeta.tracing.tiles import tiled

# Of a sample's starts, this many join those that a search is given.
CONFIRMING = 6
# A start's variances are raised by this share, since at a singular Ψ the slope is 0 in any case.
RAISED = 1e-5

Peaks = Float[Array, "PEAKS d"]
Starts = Float[Array, "m d"]  # as coordinates, and then NaN


@tiled
def maximise(
    model: Multilevel,
    penalty: Penalty,
    constraint: Constraint = None,
    near: Peaks | None = None,
    widely: bool = False,
) -> Solution:
    """Given values of ψ, and then NaN, it climbs from those alone, or from those first."""
    basis, null = xp.eye(model.p, dtype=model.y.dtype), xp.zeros_like(model.X[0])
    free: Int[Array, ""] | int = model.p
    if isinstance(constraint, Null):
        basis, values = constraint.contrast.basis, constraint.values
        null = xp.pad(xp.nan_to_num(values), (model.p - len(values), 0))
        free -= xp.sum(~xp.isnan(values), dtype=xp.int32)
    design = model.X @ basis if isinstance(constraint, Null) else model.X
    y = model.y - design @ null
    profile = _profile(model, penalty, y, design, free, constraint, near is not None)
    peaks = _search(profile, near, widely)
    covariance = model.covariance(peaks[0])
    fit = orthogonalise(covariance.decorrelate(design), covariance.w)
    gamma, _ = fit._replace(p=free).project(covariance.decorrelate(y))
    cov = basis @ fit.covariance() @ basis.T if isinstance(constraint, Null) else fit.covariance()
    return solution_at(model, penalty, basis @ (gamma + null), peaks, cov)


def _search(profile: Profile, near: Peaks | None, widely: bool) -> Peaks:
    structure = profile.structure
    # Large blocks are left to the host's own matrix products, which need no compiling.
    is_compiled = structure.largest_block <= MAX_ELIMINATED
    scanned, climbed = (scan, climb) if is_compiled else (_scan, _climb)
    if near is None and not is_host():
        return climbed(profile, scanned(profile))
    plan, starts = scan_for(structure), []
    if near is None:
        starts = list(scanned(profile))
    else:
        starts = [_beside(profile, psi) for psi in near if not xp.isnan(psi).any()]
        starts += list(scanned(profile)[: None if plan.is_grid else CONFIRMING]) if widely else []
    spare = xp.full((PEAKS + plan.starts - len(starts), structure.count), xp.nan)
    return climbed(profile, xp.vstack([*starts, spare]))


def _beside(profile: Profile, psi: Psi) -> Psi:
    box, structure = profile.coordinates, profile.structure
    if structure.has_correlations:
        psi = psi + RAISED * (xp.arange(len(psi)) < structure.variances) * (psi + box.units)
    return xp.clip(box.of(psi), box.lower, box.upper)


def _scan(profile: Profile) -> Starts:
    box, plan = profile.coordinates, scan_for(profile.structure)
    levels = box.first + plan.levels.astype(box.first.dtype)[:, None] * (box.last - box.first)
    if profile.penalty.is_own:
        levels = _at_modes(profile._replace(columns=None, structure=None), levels)  # type: ignore[arg-type]
    points = levels[plan.points, np.arange(len(box.first))]
    return best_starts(profile.values(points), points, plan)


@compiled
def _at_modes(profile: Profile, levels: Float[Array, "n d"]) -> Float[Array, "n d"]:
    def prior(psi: Psi) -> Array:
        return profile.penalty(psi, profile.v, profile.X, mpl=xp.zeros((), psi.dtype))

    return at_modes(profile.coordinates, prior, levels)


def _climb(profile: Profile, starts: Starts) -> Peaks:
    box = profile.coordinates
    return past_corners(profile, starts, box, box.of).padded()


@partial(compiled, busy=True)
def scan(profile: Profile) -> Starts:
    return _scan(_in_slots(profile))


@partial(compiled, busy=True)
def climb(profile: Profile, starts: Starts) -> Peaks:
    return _climb(_in_slots(profile), starts)


def _profile(
    model: Multilevel,
    penalty: Penalty,
    y: Float[Array, " K"],
    design: Float[Array, "K p"],
    free: Any,
    constraint: Constraint = None,
    is_refit: bool = False,
) -> Profile:
    """`design` is a basis of X's columns, of which the first `free` are estimated."""
    ones = model.present.astype(model.v.dtype)
    basis = orthogonalise(design, ones)
    residuals = ones * basis._replace(p=free).project(y)[1]
    box = coordinates_of(model.structure, model.v, residuals)
    columns = xp.column_stack([ones[:, None] * basis.columns / xp.sqrt(basis.norms), residuals])
    if isinstance(constraint, Held):
        box = box.holding(constraint.values)
    elif not is_refit:  # which follows a fit that has succeeded, as a profile does
        columns = xp.where(model.can_be_fitted(), columns, xp.nan)
    seen = model.X if isinstance(penalty, OwnPenalty) and penalty.k is not None else None
    # Compiled code takes p at run time, and a batch unrolls its loops over it.
    p = xp.int32(model.p) if is_host() else model.p
    log_scale = orthogonalise(model.X, ones).logdet()
    penalty = penalty.shared() if isinstance(penalty, BuiltIn) else penalty
    return Profile(
        columns, xp.int32(free), p, model.v, seen, model.structure, box, penalty, log_scale
    )


def _in_slots(profile: Profile) -> Profile:
    """With the rows rearranged so that every study has as many, where the structure offers that."""
    structure, slots = profile.structure, profile.structure.slots
    if slots is None or profile.X is not None:
        return profile
    rows, studies = slots.ravel(), Term(Rectangle(slots.shape[1]))  # type: ignore[arg-type]
    return profile._replace(
        columns=profile.columns[rows],
        v=xp.where(rows < 0, xp.inf, profile.v[rows]),
        structure=replace(structure, terms=(studies, Term(None))),
    )


def probe(model: Multilevel, penalty: Penalty, x: Float[Array, " d"]) -> dict[str, Any]:
    """The value and the slope that the climbs work with, and the value that the scan sees."""
    profile = _in_slots(_profile(model, penalty, model.y, model.X, model.p))
    return {
        "profile solver": profile.around(x)[:2],
        "scan of the profile solver": (profile.values(x[None])[0], None),
    }
