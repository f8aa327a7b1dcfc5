"""A user's model of independent studies, from one study's log-density."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmeta.errors import AnalysisWarning, InputError
from jaxmeta.models.expectations import MAX_RULE_ERROR, Derivatives, derivatives
from jaxmeta.numerics.arrays import as_floats
from jaxmeta.numerics.implicit import implicit_root
from jaxmeta.numerics.quadrature import LogDensity, Rule
from jaxmeta.solvers.adjusted_score import Terms, find_adjusted_root
from jaxmeta.tracing.factorisations import without_lapack

NEEDS_RULE = (
    "This needs expectations over a study's outcome. Give the model a rule, as in "
    "Model(log_density, gauss_hermite(...)) or finite_support(...)."
)
BETTER_RULE = (
    "Use more nodes or a wider support, and keep every term of the log-density that involves the "
    "outcome."
)

# Run eagerly, nested derivatives would compile hundreds of small operations one by one.
_compiled = partial(jax.jit, static_argnums=0)


class ModelSolution(NamedTuple):
    """The result of `Model.solve`. Unless `converged`, `theta` is only where the search stopped."""

    theta: Float[Array, " d"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def _prepared(theta: ArrayLike, *data: ArrayLike) -> list[Array]:
    """θ as floats, then the data, whose integers stay integers because they may be indices."""
    theta, *_ = as_floats(theta, *data)
    columns = [jnp.asarray(column) for column in data]
    if theta.ndim != 1:
        raise InputError(f"theta must be a vector, but its shape is {theta.shape}.")
    if not columns:
        raise InputError(
            "A model needs at least one covariate, which gives the number of studies. "
            "If it has none, pass an array of ones and ignore it."
        )
    if any(column.ndim == 0 or len(column) != len(columns[0]) for column in columns):
        shapes = ", ".join(str(column.shape) for column in columns)
        raise InputError(f"Every array of data needs one row per study, but got shapes {shapes}.")
    return [theta, *columns]


@dataclass(frozen=True)
class Model:
    """A model of independent studies, with its likelihood quantities by autodiff.

    `log_density(theta, y, *covariates)` is the log-density of **one** study's outcome, for a vector
    of parameters θ; that is all that `fit_model` needs. For bias reduction, `rule` takes
    expectations over that outcome: see `gauss_hermite` and `finite_support`. For simulation,
    `draw(key, theta, *covariates)` draws one. The methods take the log-density's arguments with
    one row per study, and work under `jit`, `vmap` and `grad`.

    Firth's logistic regression, which is finite although these data are separated:

    >>> import jax.numpy as jnp
    >>> from jaxmeta.core import finite_support
    >>> def log_density(theta, y, x):
    ...     return y * (x @ theta) - jnp.logaddexp(0, x @ theta)
    >>> model = Model(log_density, finite_support([0, 1]))
    >>> solution = model.solve(jnp.zeros(1), jnp.ones(4), jnp.ones((4, 1)))
    >>> round(float(jnp.exp(solution.theta[0])), 2), bool(solution.converged)
    (9.0, True)
    """

    log_density: LogDensity
    rule: Rule | None = None
    draw: Callable[..., Array] | None = None

    @_compiled
    def loglik(self, theta: ArrayLike, y: ArrayLike, *covariates: ArrayLike) -> Float[Array, ""]:
        """ℓ(θ) = Σᵢ log f(yᵢ; θ)."""
        theta, *data = _prepared(theta, y, *covariates)
        return jax.vmap(partial(self._scalar_log_density, theta))(*data).sum()

    @_compiled
    def score(self, theta: ArrayLike, y: ArrayLike, *covariates: ArrayLike) -> Float[Array, " d"]:
        """s(θ) = ∇ℓ(θ)."""
        return jax.grad(self.loglik)(*_prepared(theta, y, *covariates))

    @_compiled
    def observed_information(
        self, theta: ArrayLike, y: ArrayLike, *covariates: ArrayLike
    ) -> Float[Array, "d d"]:
        """I(θ) = −∇²ℓ(θ)."""
        return -jax.hessian(self.loglik)(*_prepared(theta, y, *covariates))

    @_compiled
    def fisher_information(self, theta: ArrayLike, *covariates: ArrayLike) -> Float[Array, "d d"]:
        """F(θ) = E(ssᵀ), which equals E(I)."""
        return self._derivatives(theta, *covariates).information()

    @_compiled
    def p_and_q(
        self, theta: ArrayLike, *covariates: ArrayLike
    ) -> tuple[Float[Array, "d d d"], Float[Array, "d d d"]]:
        """Pₜ = E(ssᵀsₜ) and Qₜ = −E(I sₜ), each stacked with t first."""
        return self._derivatives(theta, *covariates).p_and_q()

    @_compiled
    def first_order_bias(self, theta: ArrayLike, *covariates: ArrayLike) -> Float[Array, " d"]:
        """The bias of maximum likelihood, b(θ) = −F⁻¹A, where Aₜ = ½ tr{F⁻¹(Pₜ + Qₜ)}."""
        return self._derivatives(theta, *covariates).bias()

    @_compiled
    def adjusted_score(
        self, theta: ArrayLike, y: ArrayLike, *covariates: ArrayLike
    ) -> Float[Array, " d"]:
        """s*(θ) = s − Fb, whose root has no first-order bias (Firth, 1993)."""
        theta, y, *columns = _prepared(theta, y, *covariates)
        return self.score(theta, y, *columns) + self._derivatives(theta, *columns).adjustment()

    @_compiled
    def rule_error(self, theta: ArrayLike, *covariates: ArrayLike) -> Float[Array, ""]:
        """How far the rule is from giving E(s) = 0 and E(ssᵀ) = E(I), free of units.

        It is at rounding level when the rule is exact. A large value means too few nodes, the wrong
        mean or variance, a support cut short, or a log-density that lacks a term.
        """
        return self._derivatives(theta, *covariates).rule_error()

    def solve(
        self,
        start: ArrayLike,
        y: ArrayLike,
        *covariates: ArrayLike,
        adjusted: bool = True,
        max_steps: int = 100,
    ) -> ModelSolution:
        """Solve s − Fb = 0 from `start`, or s = 0 (maximum likelihood) if not `adjusted`.

        The search is local and θ is unconstrained. `converged` is False if the estimate is
        infinite, the model is not identified, the log-density is NaN or the steps run out. It is
        also False, with a warning outside `jit` and `vmap`, if the adjustment rests on a rule whose
        `rule_error` at the root is above 0.001. Derivatives of the root come from the implicit
        function theorem.
        """
        solution, error = self._solve(adjusted, max_steps, start, y, *covariates)
        if not isinstance(error, jax.core.Tracer) and float(error) > MAX_RULE_ERROR:
            warnings.warn(
                f"The rule is inadequate at this root (rule_error = {float(error):.2g}), so the "
                f"adjustment is wrong and converged is False. {BETTER_RULE}",
                AnalysisWarning,
                stacklevel=2,
            )
        return solution

    @partial(jax.jit, static_argnums=(0, 1))
    def _solve(
        self, adjusted: bool, max_steps: int, start: ArrayLike, y: ArrayLike, *covariates: ArrayLike
    ) -> tuple[ModelSolution, Float[Array, ""]]:
        start, y, *columns = _prepared(start, y, *covariates)

        def terms_at(theta: Array) -> Terms:
            found = self._derivatives(theta, *columns)
            loglik, score = jax.value_and_grad(self.loglik)(theta, y, *columns)
            adjustment = found.adjustment() if adjusted else jnp.zeros_like(theta)
            return Terms(loglik, score, adjustment, found.information())

        equations = self.adjusted_score if adjusted else self.score
        theta, (converged, steps) = implicit_root(
            lambda theta: equations(theta, y, *columns),
            lambda guess: find_adjusted_root(terms_at, guess, max_steps),
            start,
        )
        error = jnp.zeros((), theta.dtype)
        if adjusted:
            at_root = jax.lax.stop_gradient((theta, *columns))
            error = jnp.where(converged, self.rule_error(*at_root), 0)
        return ModelSolution(theta, converged & (error <= MAX_RULE_ERROR), steps), error

    def _scalar_log_density(self, theta: Array, y: Array, *covariates: Array) -> Float[Array, ""]:
        value = without_lapack(self.log_density)(theta, y, *covariates)
        if jnp.shape(value) != ():
            raise InputError(
                f"log_density must return one number for one study, not shape {jnp.shape(value)}."
            )
        return value

    @_compiled
    def _derivatives(self, theta: ArrayLike, *covariates: ArrayLike) -> Derivatives:
        if self.rule is None:
            raise InputError(NEEDS_RULE)
        return derivatives(self._scalar_log_density, self.rule, *_prepared(theta, *covariates))
