"""How a penalty is called: by a model, and by a user."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol

from jaxmeta.models.covariance.patterns import Pattern
from jaxmeta.numerics.arrays import Scalar

# What a user writes, such as f(tau2, v, X).
PenaltyFunction = Callable[..., Scalar]
Shape = tuple[int, ...]


class Penalty(Protocol):
    """A pytree that a model calls with a parameter, its data, and keywords that may be ignored."""

    @property
    def is_own(self) -> bool: ...

    @property
    def uses_beta(self) -> bool: ...

    def __call__(self, parameter: Any, *data: Any, **keywords: Any) -> Scalar: ...


class Signature(NamedTuple):
    """The arguments that a model gives to a user's function."""

    usage: str  # for a message, after "Write it as"
    parameter: Shape
    rows: tuple[tuple[Shape, Any], ...]  # the shape and type of one study's entry of each array
    keywords: tuple[tuple[str, Shape], ...] = ()  # each goes to a function that names it
    # Whether a function that cannot be traced for fewer studies gets them all, with v = ∞.
    may_see_absent: bool = False
    patterns: tuple[Pattern, ...] = ()  # if the parameter has random terms' variances and more


_call: ContextVar[tuple[Any, Signature] | None] = ContextVar("call", default=None)
current_call = _call.get


@contextmanager
def penalizing(parameter: Any, signature: Signature) -> Iterator[None]:
    """Tell a prior what the parameter holds, even from deep in a user's function."""
    token = _call.set((parameter, signature))
    try:
        yield
    finally:
        _call.reset(token)


def keyword_of(function: PenaltyFunction, name: str) -> inspect.Parameter | None:
    """The function's parameter of this name, unless `partial` has bound it."""
    # Unwrapped by hand, because JAX hides the signature of a partial inside a Partial.
    while (inner := getattr(function, "func", getattr(function, "fun", None))) is not None:
        if name in getattr(function, "keywords", {}):
            return None
        function = inner
    return inspect.signature(function).parameters.get(name)
