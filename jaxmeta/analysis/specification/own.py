"""A user's model: tracing its functions, and saying why it cannot be fitted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta import core
from jaxmeta.analysis.messages import some
from jaxmeta.analysis.specification.base import Specification
from jaxmeta.data.messages import counted, listed
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import Estimator
from jaxmeta.inference.statistics import Statistic
from jaxmeta.models.own import OwnModel
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.runtime.compiling import run, settings
from jaxmeta.runtime.host import padded
from jaxmeta.solvers import general
from jaxmeta.solvers.box_newton import Local, expanded
from jaxmeta.tracing.programs import Frozen, differentiable, frozen, picklable

NEEDS_DRAW = (
    "needs a way to draw data. Give the model one: Model(log_density, draw=f), where "
    "f(key, theta, *covariates) draws one study's outcome."
)
# A parameter that has moved this many times its starting size is on its way to infinity.
FAR = 1e12

Vector = Float[np.ndarray, " p"]
Chosen = Bool[np.ndarray, " p"]


@dataclass(frozen=True, eq=False)
class OwnParameters(Specification):
    model_type = OwnModel

    given: core.Model
    parameters: tuple[str, ...]
    start: Vector
    lower: Vector
    upper: Vector

    def build(self, y: Any, *covariates: Any) -> OwnModel:  # type: ignore[override]
        """An outcome of whole numbers is kept as floats, so that NaN can mark a missing one."""
        given = self.given
        theta = (self.start.shape, np.dtype(float))
        outcome = (y.shape[1:], np.dtype(float) if y.dtype.kind == "f" else y.dtype)
        rows = tuple((column.shape[1:], column.dtype) for column in covariates)

        def traced(name: str) -> Frozen:
            return picklable(partial(_trace, given, name, (theta, outcome, *rows)))

        return OwnModel(
            y.astype(float),
            covariates,
            log_density=traced("log_density"),
            nodes=None if given.rule is None else traced("rule"),
            sampler=None if given.draw is None else traced("draw"),
            start=self.start,  # type: ignore[arg-type]
            lower=self.lower,  # type: ignore[arg-type]
            upper=self.upper,  # type: ignore[arg-type]
            rows=rows,
        )

    @property
    def names(self) -> list[str]:
        return []

    def check_statistic(self, name: str, statistic: Statistic) -> None:
        if statistic.simulates:
            self.check_drawable(f"statistic={name!r}")

    def check_drawable(self, subject: str) -> None:
        if self.given.draw is None:
            raise InputError(f"{subject} {NEEDS_DRAW}")

    def column_names(self, model: OwnModel, terms: Sequence[str]) -> list[str]:
        arrays = {"y": model.y} | {f"x{j + 1}": x for j, x in enumerate(model.covariates)}
        return [
            f"{name}[{j}]" if array.ndim > 1 else name
            for name, array in arrays.items()
            for j in range(array[0].size)
        ]

    def fault_in(self, model: OwnModel, terms: tuple[str, ...], least_df: int = 1) -> str | None:
        present = padded(model, len(model.y)).present
        if not present.any():
            return "Every study has a missing value."
        infinite = present & np.isinf(model.y).reshape(len(present), -1).any(axis=1)
        return f"The outcome of study {_numbers(infinite)} is infinite." if infinite.any() else None

    def why_no_maximum(self, model: OwnModel, estimator: Estimator) -> str:
        if fault := self._fault_at_start(*run(_at_start, model, estimator.penalty, light=True)):
            return fault
        stop = run(_where_it_stopped, model, estimator.penalty, light=True)
        theta, local, found, is_limit, seems_infinite = stop
        diverging = seems_infinite | (np.abs(theta - self.start) > FAR * model.sizes)
        if is_limit and not diverging.any():
            diverging = self._still_moving(theta, local)
        if diverging.any():
            return (
                f"The estimate of {self._named(diverging)} is infinite: the objective keeps rising "
                f"beyond {self._spelled(theta)}. Add a bound or a penalty."
            )
        if found and not np.isfinite(local.value + local.curvature.sum()):
            return (
                f"The maximum is at {self._spelled(theta)}, where the objective or its second "
                "derivative is not finite. Write y * log(x) as xlogy(y, x), or move the bound."
            )
        if found:
            return self._why_singular(theta, local)
        return (
            f"No maximum was found: the search stopped at {self._spelled(theta)}, where the "
            "objective still rises. Beyond that point the log-density or the penalty is NaN, is "
            "unbounded or has a kink. Give bounds that keep it finite and smooth."
        )

    def _fault_at_start(self, densities: np.ndarray, penalty: float, slope: Vector) -> str | None:
        where, faulty = f"at the start, {self._spelled(self.start)}", ~np.isfinite(densities)
        if faulty.any():
            return (
                f"The log-density is {_word(densities[faulty][0])} {where}, for study "
                f"{_numbers(faulty)}. Check the formula and those data, or start elsewhere."
            )
        if not np.isfinite(penalty):
            return f"The penalty is {_word(penalty)} {where}. Check it, or start elsewhere."
        if not np.isfinite(slope).all():
            return (
                f"The derivative in {self._named(~np.isfinite(slope))} is not finite {where}. Even "
                "a branch of jnp.where that is not taken must have a finite derivative."
            )
        return None

    def _still_moving(self, theta: Vector, local: Local) -> Chosen:
        """The parameters that one more Newton step would change, for their size."""
        sizes = self._is_inside(theta) * (np.abs(theta) + np.abs(self.start))
        curvature = local.curvature * np.outer(sizes, sizes)
        move = np.abs(np.linalg.lstsq(curvature, local.slope * sizes)[0])
        return move > 1e-2 * move.max()

    def _why_singular(self, theta: Vector, local: Local) -> str:
        """Name the parameters of the directions in which the objective does not curve down."""
        inside, scales = self._is_inside(theta), np.sqrt(np.abs(np.diag(local.curvature)))
        scales[scales == 0] = 1.0
        scaled = local.curvature / np.outer(scales, scales)
        values, vectors = np.linalg.eigh(scaled[np.ix_(inside, inside)])
        involved = np.zeros(len(theta), bool)
        involved[inside] = np.abs(vectors[:, values <= max(values[0], 1e-8)]).max(axis=1) > 1e-3
        names, where = self._named(involved), self._spelled(theta)
        if values[0] < -1e-6:
            return f"The search stopped at a saddle point, {where}. Start {names} elsewhere."
        return (
            f"The data cannot identify {names}: the objective is flat in that direction at "
            f"{where}. Drop a parameter, or add a penalty."
        )

    def _is_inside(self, theta: Vector) -> Chosen:
        return (theta > self.lower) & (theta < self.upper)

    def _named(self, chosen: Chosen) -> str:
        return listed(np.compress(chosen, self.parameters).tolist())

    def _spelled(self, theta: Vector) -> str:
        return some([f"{n} = {value:.4g}" for n, value in zip(self.parameters, theta, strict=True)])


def _numbers(studies: Bool[np.ndarray, " K"]) -> str:
    return some([str(i + 1) for i in np.flatnonzero(studies)])


def _word(value: float) -> str:
    return "NaN" if np.isnan(value) else f"{value:+}"


def _trace(given: core.Model, name: str, shapes: tuple[Any, ...]) -> Frozen:
    theta, outcome, *row = (jax.ShapeDtypeStruct(*shape) for shape in shapes)

    def log_density(theta: Array, y: Array, *row: Array) -> Array:
        # Whole numbers may be values of a real outcome, which a rule or a draw must not round.
        try:
            value = given.log_density(theta, y, *row)
        except (TypeError, ValueError, IndexError):  # such as for an outcome that is an index
            value = given.log_density(theta, y.astype(outcome.dtype), *row)
        if not jnp.isscalar(value):
            got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise InputError(f"log_density must return one number for one study, not {got}.")
        return jnp.asarray(value, float)

    def nodes(theta: Array, *row: Array) -> tuple[Array, Array]:
        assert given.rule is not None
        outcomes, weights = given.rule(log_density, theta, *row)
        return jnp.asarray(outcomes, float), jnp.asarray(weights, float)

    def draw(key: Array, theta: Array, *row: Array) -> Array:
        assert given.draw is not None
        y = jnp.asarray(given.draw(key, theta, *row), float)
        if y.shape != outcome.shape:
            raise InputError(
                f"draw must return one outcome, of shape {outcome.shape}, not {y.shape}."
            )
        return y

    try:
        with settings():
            if name == "rule":
                return frozen(nodes, theta, *row, lift_numbers=True)
            if name == "draw":
                key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
                return frozen(draw, key, theta, *row)
            traced = differentiable(log_density, theta, outcome.update(dtype=theta.dtype), *row)
            _check_indices(given.log_density, theta.shape[0], outcome, *row)
            return traced
    except InputError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        covariates = counted(len(row), "covariate", "covariates")
        raise InputError(
            f"The model's {name} could not be traced ({str(error).splitlines()[0]}). It gets theta "
            f"as a vector of {theta.shape[0]}, and one study's entries of {covariates}. Write it "
            "with jax.numpy, and jnp.where in place of if."
        ) from error


def _check_indices(log_density: Callable[..., Array], p: int, *study: Any) -> None:
    """JAX gives the last entry for an index past the end of θ, where NumPy raises an error."""
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda *study: log_density(np.ones(p), *study), *study)
    except Exception as error:  # any other only shows that it needs a JAX array
        if isinstance(error, IndexError) and "out of bounds" in str(error):
            raise InputError(
                f"log_density reads past the end of theta ({error}). Name every parameter in start."
            ) from None


def _at_start(model: OwnModel, penalty: Penalty) -> tuple[Array, Array, Array]:
    start, psi = model.split(model.start)
    slope = jax.jacfwd(lambda theta: model.objective(penalty, theta, psi))(start)
    return model.log_densities(start), model.penalize(penalty, start, psi), slope


def _where_it_stopped(model: OwnModel, penalty: Penalty) -> tuple[Any, ...]:
    maxima = general.search(model, penalty, general.restriction_for(model, None))
    theta = jnp.where(maxima.found, maxima.peaks[0], maxima.stopped_at)

    def objective(theta: Array) -> Array:
        return model.objective(penalty, *model.split(theta))

    (space,) = model.spaces(penalty, theta[:0])
    local = expanded(objective, general.off_boundary(theta, space))._replace(value=objective(theta))
    infinite = model.seems_infinite(penalty, *model.split(theta))
    return theta, local, maxima.found, maxima.found & maxima.is_limit[0], infinite
