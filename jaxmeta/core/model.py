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
    """The result of `Model.solve`.

    Attributes:
        theta: The root. Unless `converged`, it is only where the search stopped.
        converged: Whether a root was found.
        steps: The number of steps taken.
    """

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

    The methods work under `jit`, `vmap` and `grad`. Each compiles once for a shape, so build a
    model once and pass what changes as a covariate. Of the methods, only `solve` checks the rule.

    Args:
        log_density: `f(theta, y, *covariates)`, the log-density of **one** study's outcome, for a
            vector of parameters θ. That is all that `fit_model` needs.
        rule: For bias reduction, `f(log_density, theta, *covariates)` gives outcomes, and weights
            that sum to 1, for expectations: see `gauss_hermite` and `finite_support`.
        draw: For simulation, `f(key, theta, *covariates)` draws one outcome.

    Examples:
        >>> normal = jm.core.Model(lambda theta, y: -((y - theta[0]) ** 2) / 2)
        >>> print(normal.loglik([0.0], [1.0, 3.0]))
        -5.0
    """

    log_density: LogDensity
    rule: Rule | None = None
    draw: Callable[..., Array] | None = None

    @_compiled
    def loglik(self, theta: ArrayLike, y: ArrayLike, *covariates: ArrayLike) -> Float[Array, ""]:
        """ℓ(θ) = Σᵢ log f(yᵢ; θ).

        Args:
            theta: The vector of parameters.
            y: The outcomes, with a row for each study.
            *covariates: The log-density's further arguments, with a row for each study. A method
                that takes no y needs at least one.

        Returns:
            A scalar.

        Examples:
            >>> round(float(model.loglik([0.0], successes, ones)), 4)  # 4 log ½
            -2.7726
        """
        theta, *data = _prepared(theta, y, *covariates)
        return jax.vmap(partial(self._scalar_log_density, theta))(*data).sum()

    @_compiled
    def score(self, theta: ArrayLike, y: ArrayLike, *covariates: ArrayLike) -> Float[Array, " d"]:
        """s(θ) = ∇ℓ(θ). The arguments are as for `loglik`.

        Returns:
            A vector like θ.

        Examples:
            >>> print(model.score([0.0], successes, ones).round(4))
            [1.]
        """
        return jax.grad(self.loglik)(*_prepared(theta, y, *covariates))

    @_compiled
    def observed_information(
        self, theta: ArrayLike, y: ArrayLike, *covariates: ArrayLike
    ) -> Float[Array, "d d"]:
        """I(θ) = −∇²ℓ(θ). The arguments are as for `loglik`.

        Returns:
            A square matrix over θ.

        Examples:
            >>> print(model.observed_information([0.0], successes, ones).round(4))
            [[1.]]
        """
        return -jax.hessian(self.loglik)(*_prepared(theta, y, *covariates))

    @_compiled
    def fisher_information(self, theta: ArrayLike, *covariates: ArrayLike) -> Float[Array, "d d"]:
        """F(θ) = E(ssᵀ), which equals E(I). The arguments are as for `loglik`.

        Returns:
            A square matrix over θ.

        Examples:
            >>> print(model.fisher_information([np.log(3)], ones).round(4))
            [[0.75]]
        """
        return self._derivatives(theta, *covariates).information()

    @_compiled
    def p_and_q(
        self, theta: ArrayLike, *covariates: ArrayLike
    ) -> tuple[Float[Array, "d d d"], Float[Array, "d d d"]]:
        """Pₜ = E(ssᵀsₜ) and Qₜ = −E(I sₜ), each stacked with t first.

        The arguments are as for `loglik`.

        Returns:
            P and Q, each with three axes over θ.

        Examples:
            >>> print(model.p_and_q([np.log(3)], ones)[0].round(4))
            [[[-0.375]]]
        """
        return self._derivatives(theta, *covariates).p_and_q()

    @_compiled
    def first_order_bias(self, theta: ArrayLike, *covariates: ArrayLike) -> Float[Array, " d"]:
        """The bias of maximum likelihood, b(θ) = −F⁻¹A, where Aₜ = ½ tr{F⁻¹(Pₜ + Qₜ)}.

        The arguments are as for `loglik`.

        Returns:
            A vector like θ.

        Examples:
            >>> print(model.first_order_bias([np.log(3)], ones).round(4))
            [0.3333]
        """
        return self._derivatives(theta, *covariates).bias()

    @_compiled
    def adjusted_score(
        self, theta: ArrayLike, y: ArrayLike, *covariates: ArrayLike
    ) -> Float[Array, " d"]:
        """s*(θ) = s − Fb, whose root has no first-order bias (Firth, 1993).

        The arguments are as for `loglik`.

        Returns:
            A vector like θ.

        Examples:
            >>> print(model.adjusted_score([np.log(3)], successes, ones).round(4))
            [-0.25]
        """
        theta, y, *columns = _prepared(theta, y, *covariates)
        return self.score(theta, y, *columns) + self._derivatives(theta, *columns).adjustment()

    @_compiled
    def rule_error(self, theta: ArrayLike, *covariates: ArrayLike) -> Float[Array, ""]:
        """How far the rule is from giving E(s) = 0 and E(ssᵀ) = E(I), free of units.

        It is at rounding level when the rule is exact. A large value means too few nodes, the wrong
        mean or variance, a support cut short, or a log-density that lacks a term. The arguments are
        as for `loglik`.

        Returns:
            A scalar.

        Examples:
            >>> print(model.rule_error([np.log(3)], ones) < 1e-5)
            True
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
        """Solve s − Fb = 0, or s = 0 for maximum likelihood.

        The search is local, by damped Newton steps, and θ is unconstrained: a variance can be
        negative. `converged` is False if the estimate is infinite, the model is not identified, the
        log-density is NaN or the steps run out. It is also False, with a warning outside `jit` and
        `vmap`, if the adjustment rests on a rule whose `rule_error` at the root is above 0.001. The
        other arguments are as for `loglik`.

        Args:
            start: The first value of θ.
            adjusted: False solves s = 0.
            max_steps: The most steps to take.

        Returns:
            The root, whose derivatives come from the implicit function theorem.

        Examples:
            >>> solution = model.solve([0.0], ones, ones)  # finite, though there is no failure
            >>> round(float(jnp.exp(solution.theta[0])), 2), bool(solution.converged)
            (9.0, True)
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
