"""Replaying a traced program, one equation at a time."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jax.extend.core import Literal
from jaxtyping import Array

Equation = Any  # of a jaxpr; JAX's own annotation hides the shapes of its variables
Value = TypeVar("Value")

_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def replay(
    program: Any,
    args: Sequence[Value],
    apply: Callable[[Equation, list[Value]], Sequence[Value]],
    constant: Callable[[Any], Value] = lambda array: array,
    consts: Sequence[Any] | None = None,
) -> list[Value]:
    """The outputs of a jaxpr, open or closed, when `apply` carries out each equation.

    `consts` replace the program's own, which in newer versions of JAX even an open one has.
    """
    jaxpr = getattr(program, "jaxpr", program)
    consts = getattr(program, "consts", ()) if consts is None else consts
    known = dict(zip(jaxpr.invars, args, strict=True))
    known |= dict(zip(jaxpr.constvars, map(constant, consts), strict=True))

    def read(atom: Any) -> Value:
        return constant(atom.val) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def bind(eqn: Equation, *arrays: Any, **changes: Any) -> list[Array]:
    """Carry out the equation as JAX does, with any changes to its parameters."""
    results = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params | changes))
    return results if eqn.primitive.multiple_results else [results]


def body_of(eqn: Equation) -> Any:
    """The program that the equation calls with its own arguments, if it is such a call."""
    return eqn.params.get(_CALLS.get(eqn.primitive.name))


def name_of(eqn: Equation) -> str:
    """The name of the function that the equation calls, or else of its primitive."""
    body = body_of(eqn)
    return eqn.primitive.name if body is None else getattr(body, "jaxpr", body).debug_info.func_name
