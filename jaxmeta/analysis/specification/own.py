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
from jaxmeta.data.messages import listed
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
Vector = Float[np.ndarray, " p"]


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
        outcome, *rows = ((array.shape[1:], array.dtype) for array in (y, *covariates))
        outcome = (outcome[0], np.dtype(float)) if y.dtype.kind == "f" else outcome
        shapes = ((len(self.start),), np.dtype(float)), outcome, *rows

        def traced(name: str, is_given: Any = True) -> Frozen | None:
            return picklable(partial(_trace, self.given, name, shapes)) if is_given else None

        functions = (
            traced("log_density"),
            traced("rule", self.given.rule),
            traced("draw", self.given.draw),
        )
        box = self.start, self.lower, self.upper
        return OwnModel(y.astype(float), covariates, *functions, *box, rows=tuple(rows))  # type: ignore[arg-type]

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
        if len(
            infinite := np.flatnonzero(
                present & np.isinf(model.y).reshape(len(present), -1).any(axis=1)
            )
        ):
            return f"The outcome of study {some([str(i + 1) for i in infinite])} is infinite."
        return None

    def why_no_maximum(self, model: OwnModel, estimator: Estimator) -> str:
        densities, penalty, slope = run(_at_start, model, estimator.penalty, light=True)
        at_start = f"at the start, {self._spelled(self.start)}"
        if len(faulty := np.flatnonzero(~np.isfinite(densities))):
            return (
                f"The log-density is {_word(densities[faulty[0]])} {at_start}, for study "
                f"{some([str(i + 1) for i in faulty])}. Check the formula and those data, or start elsewhere."
            )
        if not np.isfinite(penalty):
            return f"The penalty is {_word(penalty)} {at_start}. Check it, or start elsewhere."
        if not np.isfinite(slope).all():
            return (
                f"The derivative in {listed(self._named(~np.isfinite(slope)))} is NaN {at_start}. A "
                "branch of jnp.where that is not taken must still have a finite derivative."
            )
        return self._from_search(*run(_where_it_stopped, model, estimator.penalty, light=True))

    def _from_search(self, theta: Vector, local: Local, found: bool, is_limit: bool) -> str:
        inside = (theta > self.lower) & (theta < self.upper)
        where, scales = self._spelled(theta), np.sqrt(np.abs(np.diag(local.curvature)))
        sizes = np.abs(theta) + np.abs(self.start) + np.finfo(float).tiny
        has_run = np.abs(theta - self.start) > 1e12 * np.where(
            self.start == 0, 1, np.abs(self.start)
        )
        if is_limit or has_run.any():
            # The direction that the search was still taking.
            move = np.linalg.lstsq(
                local.curvature * np.outer(inside * sizes, inside * sizes),
                local.slope * inside * sizes,
            )[0]
            moving = has_run if has_run.any() else np.abs(move) > 1e-2 * np.abs(move).max()
            return (
                f"The estimate of {listed(self._named(moving))} is infinite: the objective keeps "
                f"rising beyond {where}. Add a bound or a penalty."
            )
        if found:
            scales = np.where(scales > 0, scales, 1.0)
            scaled = (local.curvature / np.outer(scales, scales))[inside][:, inside]
            values, vectors = np.linalg.eigh(scaled)
            flat, involved = vectors[:, values <= max(values[0], 1e-8)], np.zeros(len(theta), bool)
            involved[inside] = np.abs(flat).max(axis=1) > 1e-3
            if values[0] < -1e-6:
                return f"The search stopped at a saddle point, {where}. Start {listed(self._named(involved))} elsewhere."
            return (
                f"The data cannot identify {listed(self._named(involved))}: the objective is flat "
                f"in that direction at {where}. Drop a parameter, or add a penalty."
            )
        return (
            f"No maximum was found: the search stopped at {where}, where the objective still rises. "
            "Beyond that point the log-density or the penalty is NaN, is unbounded or has a kink. "
            "Give bounds that keep it finite and smooth."
        )

    def _named(self, chosen: Bool[np.ndarray, " p"]) -> list[str]:
        return np.compress(chosen, self.parameters).tolist()

    def _spelled(self, theta: Vector) -> str:
        return some([f"{n} = {value:.4g}" for n, value in zip(self.parameters, theta, strict=True)])


def _word(value: float) -> str:
    return "NaN" if np.isnan(value) else f"{value:+}"


def _trace(given: core.Model, name: str, shapes: tuple[Any, ...]) -> Frozen:
    theta, outcome, *row = (jax.ShapeDtypeStruct(*shape) for shape in shapes)

    def log_density(theta: Array, y: Array, *row: Array) -> Array:
        value = given.log_density(theta, y.astype(outcome.dtype), *row)
        if not jnp.isscalar(value):
            got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise InputError(f"log_density must return one number for one study, not {got}.")
        return jnp.asarray(value, float)

    def nodes(theta: Array, *row: Array) -> tuple[Array, ...]:
        return tuple(jnp.asarray(part, float) for part in given.rule(log_density, theta, *row))  # type: ignore[misc]

    def draw(key: Array, theta: Array, *row: Array) -> Array:
        y = jnp.asarray(given.draw(key, theta, *row), float)  # type: ignore[misc]
        if y.shape != outcome.shape:
            raise InputError(
                f"draw must return one outcome, of shape {outcome.shape}, not {y.shape}."
            )
        return y

    traces: dict[str, Callable[[], Frozen]] = {
        "log_density": lambda: differentiable(
            log_density, theta, outcome.update(dtype=theta.dtype), *row
        ),
        "rule": lambda: frozen(nodes, theta, *row, lift_numbers=True),
        "draw": lambda: frozen(
            draw, jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")), theta, *row
        ),
    }
    try:
        with settings():
            return traces[name]()
    except InputError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"The model's {name} could not be traced ({str(error).splitlines()[0]}). It gets theta "
            f"as a vector of {theta.shape[0]}, and one study's entry of each of the {len(row)} "
            "covariates. Write it with jax.numpy, and jnp.where in place of if."
        ) from error


def _at_start(model: OwnModel, penalty: Penalty) -> tuple[Array, Array, Array]:
    start, psi = model.split(model.start)
    slope = jax.jacfwd(lambda theta: model.objective(penalty, theta, psi))(start)
    return model.log_densities(start), model.penalize(penalty, start, psi), slope


def _where_it_stopped(model: OwnModel, penalty: Penalty) -> tuple[Any, ...]:
    maxima = general.search(model, penalty, general.restriction_for(model, None))
    theta = jnp.where(maxima.found, maxima.peaks[0], maxima.stopped_at)
    local = expanded(lambda theta: model.objective(penalty, *model.split(theta)), theta)
    return theta, local, maxima.found, maxima.found & maxima.is_limit[0]
