"""The solver for any model: Newton's method on the declared objective, by autodiff."""

from functools import partial
from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.models.model import Beta, MetaRegression, Model, Psi, Space, Theta, holding, joined
from jaxmeta.models.penalties.built_in import BuiltIn
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import compiled, for_each, is_host, xp
from jaxmeta.solvers.box_newton import Local, Step, expanded, newton_step
from jaxmeta.solvers.corners import past_corners
from jaxmeta.solvers.multistart import Maxima
from jaxmeta.solvers.solution import Constraint, Held, Solution, solution_at
from jaxmeta.tracing.tiles import tiled

# A climb that aims within this many standard errors of a known maximum would end there.
NEAR = 0.02


class Restriction(NamedTuple):
    """Any constraint in one form, so that the full fit and the restricted ones share their code."""

    basis: Float[Array, "p p"]  # β = basis·γ
    order: Int[Array, " p"]  # the entry of β that each entry of γ stands in for
    values: Theta  # of each entry of γ and ψ that is held, and otherwise NaN


class _Declared(NamedTuple):
    """The model's objective as a function of γ and the coordinates of ψ."""

    model: Model
    penalty: Penalty
    space: Space
    basis: Float[Array, "p p"]

    @property
    def confirms(self) -> bool:
        return True

    def parameters(self, x: Theta) -> tuple[Model, Beta, Psi]:
        p = self.model.p
        return self.model.placed(self.space, joined(self.basis @ x[:p], x[p:]))

    def around(self, x: Theta) -> Local:
        def value(x: Theta) -> Scalar:
            model, beta, psi = self.parameters(x)
            return model.objective(self.penalty, beta, psi)

        inside = off_boundary(x, self.space)
        local = expanded(value, inside)
        if isinstance(self.model, MetaRegression) and not self.penalty.is_own:
            return local
        # A user's function may jump at 0, so a coordinate that is held there has its exact value.
        return local._replace(value=value(xp.where(self.space.upper == 0, x, inside)))

    def step(self, x: Theta, local: Local, radius: Scalar, steps: Int[Array, ""]) -> Step:
        """Only the coefficients move in a climb's first step, and where one has no maximum near."""
        lower, upper, _, stride, growth, _ = self.space
        is_component = xp.arange(len(x)) >= self.model.p
        is_convex = ~is_component & (lower < upper) & (xp.diag(local.curvature) < 0)
        waits = is_component & ((steps == 1) | is_convex.any())
        lower, upper = xp.where(waits, x, lower), xp.where(waits, x, upper)
        return newton_step(x, local, lower, upper, radius, stride + growth * xp.abs(x))

    def peak(self, x: Theta) -> Theta:
        p, coordinates = self.model.p, self.space.coordinates
        return x if coordinates is None else joined(x[:p], coordinates.settled(x[p:]))

    def is_near(self, peak: Theta, peaks: Float[Array, "n d"], local: Local) -> Bool[Array, " n"]:
        precisions = xp.abs(xp.diag(local.curvature))
        return ((peak - peaks) ** 2 * precisions < NEAR**2).all(axis=1)

    def is_astray(self, x: Theta) -> Bool[Array, ""]:
        if self.space.coordinates is None:
            return xp.asarray(False)
        return self.space.coordinates.is_astray(x[self.model.p :])


def off_boundary(x: Theta, space: Space) -> Theta:
    """With a bound of 0 made negligibly positive, where even √ψ has finite derivatives."""
    negligible = space.stride * xp.finfo(x.dtype).eps ** 2
    return xp.where((x == 0) & (space.lower == 0), negligible, x)


def restriction_for(model: Model, constraint: Constraint) -> Restriction:
    p, dtype = model.p, model.y.dtype
    none_held = xp.full(p + model.d, xp.nan, dtype)
    free = Restriction(xp.eye(p, dtype=dtype), xp.arange(p, dtype=xp.int32), none_held)
    if constraint is None:
        return free
    if isinstance(constraint, Held):
        return free._replace(values=joined(none_held[:p], constraint.values))
    (rows, basis, order), null = constraint
    if len(basis) > p:  # it tests entries of θ, which keep their places
        return free._replace(values=xp.where(rows.any(axis=0), null @ rows, xp.nan))
    values = xp.concatenate([none_held[: p - len(null)], null, none_held[p:]])
    return Restriction(basis, order, values)


def search(model: Model, penalty: Penalty, restriction: Restriction) -> Maxima:
    """The maxima as values of θ, from whichever of the model's spaces has the highest."""
    basis, order, values = restriction
    places = xp.concatenate([order, xp.arange(model.p, len(values), dtype=order.dtype)])
    of_coefficients = xp.where(xp.arange(len(values)) < model.p, values, xp.nan)

    def within(space: Space) -> Maxima:
        reordered = [field[..., places] for field in space[:5]]
        space = Space._make([*reordered, space.coordinates])
        is_allowed = ~((of_coefficients < space.lower) | (of_coefficients > space.upper)).any()
        objective = _Declared(model, penalty, holding(space, of_coefficients), basis)
        starts = xp.where(model.can_be_fitted() & is_allowed, objective.space.starts, xp.nan)
        maxima = past_corners(objective, starts, space.coordinates, error=model.loglik_error)

        def as_theta(x: Theta) -> Theta:
            return joined(*objective.parameters(x)[1:])

        peaks, stopped_at = jax.vmap(as_theta)(maxima.peaks), as_theta(maxima.stopped_at)
        return maxima._replace(peaks=peaks, stopped_at=stopped_at)

    spaces = model.spaces(penalty, values[model.p :])
    if len(spaces) == 1:
        return within(spaces[0])
    each = for_each(within, jax.tree.map(lambda *fields: xp.stack(fields), *spaces))
    # The earlier space wins a tie, and a failure anywhere is a failure.
    heights = xp.fmax(each.heights[:, 0], each.unfinished)
    slack = xp.finfo(heights.dtype).eps ** 0.6 * (1 + xp.abs(heights.max()))
    best = xp.argmax((heights >= heights.max() - slack) | (heights == xp.inf))
    return jax.tree.map(lambda field: field[best], each)


def maximise(model: Model, penalty: Penalty, constraint: Constraint = None) -> Solution:
    """It fails at an infinite estimate, unless the model allows one, and on a flat ridge."""
    if is_host() and isinstance(penalty, BuiltIn):
        penalty = penalty.shared()
    solution, is_limit = _maximise(model, penalty, restriction_for(model, constraint))
    if constraint is not None:  # a ratio needs only the supremum
        return solution
    is_infinite = is_limit & (not model.allows_limits)
    return solution.unless(is_infinite | xp.isnan(solution.cov).any())


@partial(compiled, busy=True)
@tiled
def _maximise(
    model: Model, penalty: Penalty, restriction: Restriction
) -> tuple[Solution, Bool[Array, ""]]:
    model = model.prepared()
    maxima = search(model, penalty, restriction)
    beta, psi = jax.vmap(model.split)(maxima.padded())
    cov = model.cov_from(maxima.curvature, psi[0])
    is_limit = maxima.is_limit[0] | model.seems_infinite(penalty, beta[0], psi[0]).any()
    return solution_at(model, penalty, beta[0], psi, cov), is_limit
