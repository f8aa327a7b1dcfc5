"""How τ² enters a user's penalty, read from its program.

Most penalties are a prior, which is a function of τ² alone, plus logarithms of products and sums of
the total variances v + τ², as MPL is. The logarithms have no scale of their own, and the prior is
the same for every data set, so it need be examined only once. Whatever is not recognised here
counts as entangled, which costs time and no accuracy.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import lru_cache
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.models.penalties.own import OwnPenalty
from jaxmeta.models.penalties.signature import Penalty
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.tracing.factorisations import without_lapack
from jaxmeta.tracing.jaxprs import Equation, bind, body_of, name_of, replay
from jaxmeta.tracing.programs import Program


class _Role(Enum):
    CONSTANT = auto()
    FORBIDDEN = auto()  # the constant −∞
    V = auto()
    DATA = auto()  # free of τ²
    TAU2 = auto()
    PRIOR = auto()  # free of the data
    TOTAL = auto()  # products and sums of v + τ² and the data
    LOGS = auto()  # linear in the logarithms of such
    SUM = auto()  # a prior plus such logarithms
    ENTANGLED = auto()


_FIXED = {_Role.CONSTANT, _Role.FORBIDDEN}
_OF_DATA = _FIXED | {_Role.V, _Role.DATA}
_OF_TAU2 = _FIXED | {_Role.TAU2, _Role.PRIOR}
_SCALE_FREE = _OF_DATA | {_Role.LOGS}
_SEPARABLE = _SCALE_FREE | _OF_TAU2 | {_Role.SUM}

_COPIES = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze", "transpose"}
_LOGARITHMS = {"log", "slogdet", "_gram_logdet"}
_PRODUCTS = {"mul", "div", "dot_general", "integer_pow", "square", "sqrt", "rsqrt", "slice"}
_PRODUCTS |= {"reduce_sum", "reduce_prod", "_diag", "diagonal", "trace"}
_PRODUCTS |= {"det", "_det", "inv", "solve", "cholesky", "eigvalsh"}


def has_own_scale(penalty: Penalty) -> TypeGuard[OwnPenalty]:
    """Whether it may have features, or a tail, that the variances say nothing about."""
    return isinstance(penalty, OwnPenalty) and _role_of(penalty) not in _SCALE_FREE


def prior_in(penalty: OwnPenalty) -> Callable[[Scalar], Scalar] | None:
    """The terms in τ² alone, if the rest has no scale of its own."""
    if _role_of(penalty) not in _SEPARABLE:
        return None
    program, arrays = penalty.function.program, penalty.function.arrays

    def prior(tau2: Scalar) -> Scalar:
        data = [jnp.zeros(each.shape, each.dtype) for each in penalty.function.input_shapes[1:]]
        inputs = list(zip(_input_roles(program, len(arrays)), [*arrays, tau2, *data], strict=True))
        return _follow(program, inputs, True)[0][1]

    return without_lapack(prior)


def _role_of(penalty: OwnPenalty) -> _Role:
    return _output_role(penalty.function.program, len(penalty.function.arrays))


@lru_cache(64)
def _output_role(program: Program, constants: int) -> _Role:
    inputs = [(role, None) for role in _input_roles(program, constants)]
    return _follow(program, inputs, False)[0][0]


def _input_roles(program: Program, constants: int) -> list[_Role]:
    roles = [*[_Role.CONSTANT] * constants, _Role.TAU2, _Role.V, _Role.DATA, _Role.DATA]
    return roles[: len(program.jaxpr.invars)]


def _follow(program: Any, inputs: Sequence[tuple[_Role, Any]], evaluates: bool) -> list[Any]:
    """Each output's role and, if it `evaluates`, its value with the data's terms taken as zero."""

    def constant(value: Any) -> tuple[_Role, Any]:
        forbidden = isinstance(value, float | np.ndarray | np.floating) and np.all(value == -np.inf)
        return _Role.FORBIDDEN if forbidden else _Role.CONSTANT, value

    def apply(eqn: Equation, args: list[tuple[_Role, Any]]) -> Sequence[tuple[_Role, Any]]:
        role = _role_after(eqn, [role for role, _ in args])
        if role is None:
            return _follow(body_of(eqn), args, evaluates)
        if not evaluates:
            return [(role, None)] * len(eqn.outvars)
        if role in _OF_TAU2 | {_Role.SUM}:
            return [(role, out) for out in bind(eqn, *(value for _, value in args))]
        return [(role, jnp.zeros(out.aval.shape, out.aval.dtype)) for out in eqn.outvars]

    return replay(program, inputs, apply, constant)


def _role_after(eqn: Equation, roles: list[_Role]) -> _Role | None:
    """The role of an equation's outputs; None for a call whose body must be followed."""
    name, body, kinds = eqn.primitive.name, body_of(eqn), set(roles)
    copies = name in _COPIES and len(roles) == 1
    if copies and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating):
        return roles[0]
    for family, role in (_FIXED, _Role.CONSTANT), (_OF_DATA, _Role.DATA), (_OF_TAU2, _Role.PRIOR):
        if kinds <= family:
            return role
    if name == "add" and kinds == {_Role.V, _Role.TAU2}:
        return _Role.TOTAL
    if kinds <= _OF_DATA | {_Role.TOTAL}:
        called = name_of(eqn)
        if called in _LOGARITHMS:
            return _Role.LOGS
        powered = name == "pow" and roles[1] in _FIXED
        if called in _PRODUCTS or powered or (name in ("add", "sub") and len(kinds) == 1):
            return _Role.TOTAL
        return _Role.ENTANGLED if body is None else None
    if name == "jit":
        return None
    if kinds <= _SCALE_FREE and _is_linear(name, roles, _OF_DATA):
        return _Role.LOGS
    bounds = name == "select_n" and roles[0] in _OF_TAU2 and _Role.FORBIDDEN in roles[1:]
    if kinds <= _SEPARABLE and (bounds or _is_linear(name, roles, _FIXED)):
        return _Role.SUM
    return _Role.ENTANGLED


def _is_linear(name: str, roles: list[_Role], coefficients: set[_Role]) -> bool:
    places = {"mul": (0, 1), "div": (1,), "select_n": (0,)}.get(name, ())
    return name in ("add", "sub", "neg", "reduce_sum") or any(
        roles[place] in coefficients for place in places
    )


def switches(function: Callable[[Scalar], Scalar], at: Scalar) -> Float[Array, " n"]:
    """A margin for each comparison that the function makes, which is zero where it flips."""
    margins = [jnp.ones(1, at.dtype)]

    def apply(eqn: Equation, args: list[Array]) -> Sequence[Array]:
        name = eqn.primitive.name
        if name == "jit":
            return replay(body_of(eqn), args, apply)
        compares = name in ("lt", "le", "gt", "ge", "max", "min", "abs", "sign")
        if compares and jnp.issubdtype(jnp.result_type(args[0]), jnp.floating):
            margins.append(jnp.ravel(jnp.asarray(args[0] - sum(args[1:]), at.dtype)))
        return bind(eqn, *args)

    replay(jax.make_jaxpr(function)(at), [at], apply)
    return jnp.concatenate(margins)
