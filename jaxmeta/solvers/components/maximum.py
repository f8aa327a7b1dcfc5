"""The maximum over several variance components, as a whole fit."""

from dataclasses import replace
from functools import partial
from typing import Any

from jaxtyping import Array, Float, Int

from jaxmeta.models.covariance.coordinates import coordinates_of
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
from jaxmeta.solvers.components.starts import best_starts, scan_points
from jaxmeta.solvers.corners import past_corners
from jaxmeta.solvers.solution import Constraint, Held, Null, Solution, solution_at
from jaxmeta.tracing.tiles import tiled

# A model with a larger dense block has a short scan.
MAX_SCANNED_BLOCK = 400

Peaks = Float[Array, "PEAKS d"]


@tiled
def maximise(model: Multilevel, penalty: Penalty, constraint: Constraint = None) -> Solution:
    basis, null = xp.eye(model.p, dtype=model.y.dtype), xp.zeros_like(model.X[0])
    free: Int[Array, ""] | int = model.p
    if isinstance(constraint, Null):
        basis, values = constraint.contrast.basis, constraint.values
        null = xp.pad(xp.nan_to_num(values), (model.p - len(values), 0))
        free -= xp.sum(~xp.isnan(values), dtype=xp.int32)
    design = model.X @ basis if isinstance(constraint, Null) else model.X
    y = model.y - design @ null
    profile = _profile(model, penalty, y, design, free, constraint)
    # Large blocks are left to the host's own matrix products, which need no compiling.
    peaks = (_search if model.largest_block > MAX_ELIMINATED else search)(profile)
    covariance = model.covariance(peaks[0])
    fit = orthogonalise(covariance.decorrelate(design), covariance.w)
    gamma, _ = fit._replace(p=free).project(covariance.decorrelate(y))
    return solution_at(model, penalty, basis @ (gamma + null), peaks, fit.covariance())


@partial(compiled, busy=True)
def search(profile: Profile) -> Peaks:
    return _search(_in_slots(profile))


def _search(profile: Profile) -> Peaks:
    box, d = profile.coordinates, profile.structure.count
    is_large, span = profile.structure.largest_block > MAX_SCANNED_BLOCK, box.last - box.first
    values = profile.values(box.first + scan_points(d, is_large) * span)
    starts = box.first + best_starts(values, d, is_large) * span
    return past_corners(profile, starts, box, box.of).padded()


def _profile(
    model: Multilevel,
    penalty: Penalty,
    y: Float[Array, " K"],
    design: Float[Array, "K p"],
    free: Any,
    constraint: Constraint = None,
) -> Profile:
    """`design` is a basis of X's columns, of which the first `free` are estimated."""
    ones = model.present.astype(model.v.dtype)
    basis = orthogonalise(design, ones)
    residuals = ones * basis._replace(p=free).project(y)[1]
    box = coordinates_of(model.structure, model.v, residuals)
    columns = xp.column_stack([ones[:, None] * basis.columns / xp.sqrt(basis.norms), residuals])
    if isinstance(constraint, Held):  # a profile follows a fit that has succeeded
        box = box.holding(constraint.values)
    else:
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
