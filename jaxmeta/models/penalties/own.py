"""A user's penalty, as a model calls it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool

from jaxmeta.errors import AnalysisWarning, InputError
from jaxmeta.models.penalties.built_in import as_built_in
from jaxmeta.models.penalties.signature import (
    Penalty,
    PenaltyFunction,
    Signature,
    keyword_of,
    penalizing,
)
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import xp
from jaxmeta.tracing.programs import Frozen, differentiable


@register_dataclass
@dataclass(frozen=True)
class OwnPenalty:
    """A user's function, traced for k studies with the values that it read then."""

    is_own: ClassVar[bool] = True

    function: Frozen
    keywords: tuple[str, ...] = field(metadata={"static": True})
    k: int | None = field(metadata={"static": True})  # None if it never reads the studies

    @property
    def uses_beta(self) -> bool:
        return "beta" in self.keywords

    def __call__(
        self, parameter: Array, *data: Array, present: Any = None, **keywords: Any
    ) -> Scalar:
        """Given more than k rows, the function sees the k that are `present`."""
        if self.k is None:
            shapes = self.function.input_shapes[1 : 1 + len(data)]
            data = tuple(xp.zeros(each.shape, each.dtype) for each in shapes)
        elif data and len(data[0]) != self.k:
            rows = rows_present(data[0] != xp.inf if present is None else present, self.k)
            data = tuple(array[rows] for array in data)
        return self.function(parameter, *data, *(keywords[name] for name in self.keywords))


def rows_present(present: Bool[Array, " K"], count: int) -> Array:
    """The places of the first `count` studies that are present."""
    return xp.argsort(~present, stable=True)[:count]


def as_penalty(function: PenaltyFunction, signature: Signature, k: int, dtype: Any) -> Penalty:
    """A function as the pytree that a model calls. Its leaves are its hyperparameters."""
    if built_in := as_built_in(function):
        return built_in
    keywords = {name: shape for name, shape in signature.keywords if keyword_of(function, name)}
    bound, count = _with_array_arguments(function, dtype), 1 + len(signature.rows)

    def call(*args: Array) -> Scalar:
        with penalizing(args[0], signature):
            value = bound(*args[:count], **dict(zip(keywords, args[count:], strict=True)))
        # With a vector of one component, an expression in it is a vector too.
        if not (jnp.isscalar(value) or (signature.parameter and jnp.shape(value) == (1,))):
            got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise InputError(
                f"The penalty must return a scalar, not {got}. Sum it, or index it: "
                f"write it as {signature.usage}."
            )
        return jnp.asarray(value, dtype).reshape(())

    rows = [((k, *shape), dtype if kind is float else kind) for shape, kind in signature.rows]
    shapes = [(signature.parameter, dtype), *rows, *((each, dtype) for each in keywords.values())]
    with _explaining_beta(function if "beta" in keywords else None):
        traced = differentiable(call, *(jax.ShapeDtypeStruct(*shape) for shape in shapes))
    # With one component, a penalty for independent effects would broadcast, and be wrong.
    if "mpl" in dict(signature.keywords) and "gram_logdet" in traced.program.fingerprint[0]:
        raise InputError(
            "The penalty calls a built-in one for independent effects. "
            f"Write it as {signature.usage}."
        )
    reads_studies = any(map(traced.reads, range(1, count)))
    return OwnPenalty(traced, tuple(keywords), k if reads_studies else None)


def untraced(function: PenaltyFunction, signature: Signature) -> Any:
    """A user's function as a model calls it, to see its steps with numbers in them."""

    def call(*args: Array, **keywords: Any) -> Scalar:
        offered = {name: keywords[name] for name in ("mpl", "beta") if name in keywords}
        with penalizing(args[0], signature):
            return function(*args, **{n: x for n, x in offered.items() if keyword_of(function, n)})

    return call


@contextmanager
def _explaining_beta(function: PenaltyFunction | None) -> Iterator[None]:
    """Priors often have a parameter named `beta`, which is not meant as the coefficients."""
    default = function and getattr(keyword_of(function, "beta"), "default", None)
    if not isinstance(default, Real):
        yield
        return
    cause = (
        f"The penalty's argument beta={default} is taken for the coefficients, because of its "
        f"name. If it is a parameter of the prior, rename it, or bind it with "
        f"functools.partial(penalty, beta={default}). If it is the coefficients, drop the default."
    )
    try:
        yield
    except (TypeError, ValueError) as error:
        raise InputError(cause) from error
    warnings.warn(cause, AnalysisWarning, stacklevel=2)


def _with_array_arguments(function: PenaltyFunction, dtype: Any) -> PenaltyFunction:
    """Turn the floats bound by a `partial` into arrays, so that new values do not compile again."""
    if not isinstance(function, partial):
        return function
    args, keywords = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype) if isinstance(leaf, float) else leaf,
        (function.args, function.keywords),
    )
    return partial(function.func, *args, **keywords)
