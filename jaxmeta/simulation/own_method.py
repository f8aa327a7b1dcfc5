"""A user's estimator and test, in the form of the built-in ones."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmeta.errors import InputError
from jaxmeta.inference import statistics
from jaxmeta.inference.question import Hypothesis, Outcome, Question, Test
from jaxmeta.inference.statistics import Statistic
from jaxmeta.inference.without_likelihood import WithoutLikelihood
from jaxmeta.models.model import STATIC, Model
from jaxmeta.models.normal import Normal
from jaxmeta.models.penalties.signature import keyword_of
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.runtime.compiling import settings
from jaxmeta.solvers.solution import PEAKS, Solution
from jaxmeta.tracing.programs import frozen

OWN_TEST = "own"
USAGE = (
    "Write it as f(y, v, X) with jax.numpy, and return three numbers: the estimate, its standard "
    "error and the p-value against 0. It may also take null, cluster and key."
)


@register_dataclass
@dataclass(frozen=True)
class OwnMethod(WithoutLikelihood):
    name: str = field(metadata=STATIC)
    function: Any  # the user's, until it has been traced

    needs: ClassVar[type[Model]] = Normal

    def __call__(self, model: Normal, key: PRNGKeyArray) -> Solution:
        """Only the tested coefficient is read, so its estimate stands in every place."""
        estimate, se, _ = self.results(model, jnp.zeros_like(model.y[0]), key)
        beta, psi = jnp.full(model.p, estimate), jnp.full(model.psi_shape, jnp.nan, se.dtype)
        cov, peaks = se**2 * jnp.eye(model.p, dtype=se.dtype), jnp.stack([psi] * PEAKS)
        unknown, converged = jnp.nan * se, jnp.isfinite(estimate) & (se >= 0)
        return Solution(beta, psi, cov, unknown, converged, peaks, unknown)

    def results(self, model: Normal, null: Scalar, key: PRNGKeyArray) -> Float[Array, " 3"]:
        y, v = (jnp.where(model.present, column, jnp.nan) for column in (model.y, model.v))
        return self.function(y, v, model.X, null, key)

    def traced(self, model: Normal, clusters: Any, term: int, dtype: Any) -> "OwnMethod":
        if clusters is None and _needs(self.function, "cluster"):
            raise InputError(f"The method {self.name!r} takes cluster, and this design has none.")
        try:
            with settings(x64=dtype == np.float64):
                call = _in_full(self.function, clusters, term)
                return replace(self, function=frozen(call, *_examples(model, dtype)).snapshot())
        except InputError:
            raise
        except (TypeError, ValueError, IndexError) as error:
            cause = str(error).splitlines()[0]
            raise InputError(
                f"The method {self.name!r} could not be traced ({cause}). {USAGE}"
            ) from error


def is_own_method(function: Callable[..., Any], model: Model) -> bool:
    """Whether it takes `y` or returns several numbers. A penalty does neither."""
    if keyword_of(function, "y") or not isinstance(model, Normal):
        return bool(keyword_of(function, "y"))
    try:
        with settings():
            returned = jax.eval_shape(lambda *data: function(*data), *_examples(model, float)[:3])
    except Exception:  # a penalty's faults are named when it is traced as one
        return False
    return isinstance(returned, tuple | list)


def _needs(function: Callable[..., Any], name: str) -> bool:
    parameter = keyword_of(function, name)
    return parameter is not None and parameter.default is parameter.empty


def _examples(model: Normal, dtype: Any) -> list[Any]:
    shapes = model.y.shape, model.v.shape, model.X.shape, ()
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    return [*(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes), key]


def _in_full(function: Callable[..., Any], clusters: Any, term: int) -> Callable[..., Array]:
    """With every argument. Unless the function takes `null`, that is subtracted from y."""

    def call(y: Array, v: Array, X: Array, null: Array, key: Array) -> Array:
        offered = {"null": null, "key": key} | ({} if clusters is None else {"cluster": clusters})
        wanted = {name: value for name, value in offered.items() if keyword_of(function, name)}
        returned = function(y if "null" in wanted else y - null * X[:, term], v, X, **wanted)
        if not isinstance(returned, tuple | list) or list(map(jnp.size, returned)) != [1] * 3:
            raise TypeError("it does not return three numbers")
        return jnp.stack([jnp.asarray(number, y.dtype).reshape(()) for number in returned])

    return call


def own_test(question: Question) -> Test:
    method: Any = question.estimator

    def at(hypothesis: Hypothesis) -> Outcome:
        pvalue = method.results(question.model, hypothesis.null[0], question.randomness.key)[2]
        pvalue = jnp.where((pvalue >= 0) & (pvalue <= 1), pvalue, jnp.nan)
        return Outcome(jnp.nan * pvalue, pvalue, hypothesis.shortfall(question.fit)[0])

    # The p-value may be a count, which only bisection inverts safely.
    return Test(at, monotone=True, discrete=True)


STATISTICS = statistics.STATISTICS | {OWN_TEST: Statistic({Normal: own_test}, "the user's test")}
