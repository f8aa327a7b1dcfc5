"""A user's function as an argument of compiled code: its operations static, its numbers dynamic.

`jit` tells functions apart by identity. A function that reads a variable would then keep running
with the value it was compiled with, and each new closure would compile again. Tracing the function
at every call, and comparing what it does, avoids both.
"""

import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal, subjaxprs
from jax.tree_util import register_dataclass
from jaxtyping import Array

from jaxmeta.errors import InputError
from jaxmeta.numerics.backend import compiled
from jaxmeta.tracing.callbacks import callback_token
from jaxmeta.tracing.factorisations import calls_lapack, without_lapack
from jaxmeta.tracing.jaxprs import Equation, bind, replay

# Derivative rules of JAX's and ours, which cannot change, and are slow to trace.
_FIXED_RULES = {"_slogdet_jvp", "_slogdet_small_jvp", "_det_jvp", "_logaddexp_jvp"}
_FIXED_RULES |= {"_jacobi", "_reciprocal_jvp"}

# JAX keeps the trace of what is under `jit`, `cond` or a loop, whatever its variables have become.
# Its caches are keyed by this context, so each new value makes it read them again.
_generation, _generations = jax.make_user_context(0), count(1)


@dataclass(frozen=True)
class Program:
    """A traced function, equal to any other that does the same."""

    fingerprint: tuple[Any, ...]
    outputs: Any  # their pytree structure
    jaxpr: Any = field(compare=False)
    consts: Any = field(compare=False)
    token: str | None = None  # for one that calls back into Python
    retrace: Callable[[], "Frozen"] | None = field(compare=False, default=None)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr((self.fingerprint, self.outputs)).encode()).hexdigest()

    def __repr__(self) -> str:
        return f"Program({self.digest}, {self.token})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A jaxpr cannot be pickled, so it is traced again."""
        return _retraced, (self.retrace, self.digest)

    def __deepcopy__(self, _: Any) -> "Program":
        return self


def _retraced(retrace: Callable[[], "Frozen"], digest: str) -> Program:
    if (program := picklable(retrace).program).digest != digest:
        raise InputError("A function of the model has changed since the fit. Fit again.")
    return program


def picklable(trace: Callable[[], "Frozen"]) -> "Frozen":
    """What `trace` returns, which then pickles if `trace` does."""
    function = trace().snapshot()
    return replace(function, program=replace(function.program, retrace=trace))


@register_dataclass
@dataclass(frozen=True, eq=False)
class Frozen:
    """A function with the values that it read when it was traced. It is safe under `vmap`."""

    program: Program = field(metadata={"static": True})
    arrays: list[Array | np.ndarray]

    def __call__(self, *args: Array) -> Any:
        return _run(self, *args)

    @property
    def input_shapes(self) -> list[Any]:
        return [variable.aval for variable in self.program.jaxpr.invars[len(self.arrays) :]]

    def reads(self, place: int) -> bool:
        """Whether this argument is used at all."""
        jaxpr = self.program.jaxpr
        used = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
        return any(atom is jaxpr.invars[len(self.arrays) + place] for atom in used)

    def snapshot(self) -> "Frozen":
        """With copies of its arrays, which the user could otherwise change."""
        refuse_tracers(self.arrays)
        return replace(self, arrays=[a if _is_key(a) else np.array(a) for a in self.arrays])

    def digest(self) -> str:
        """Of all that it computes, and the same in any process."""
        values = b"".join(map(as_bytes, self.arrays))
        return hashlib.sha256(self.program.digest.encode() + values).hexdigest()

    def outline(self) -> tuple[Any, ...]:
        """Its operations and numbers, without its shapes."""
        return _outline(self.program.jaxpr), *map(as_bytes, self.arrays)


@compiled
def _run(function: Frozen, *args: Array) -> Any:
    program = function.program
    evaluate = partial(jax.core.eval_jaxpr, program.jaxpr, program.consts)
    safe = without_lapack(evaluate) if calls_lapack(program.jaxpr) else evaluate
    return jax.tree.unflatten(program.outputs, safe(*function.arrays, *args))


def refuse_tracers(values: Any) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        raise InputError(
            "This function checks its input and returns NumPy arrays, so it cannot run under jit, "
            "grad or vmap. Use the pure layer: jaxmeta.core.solve, or fit.solve for any model."
        )


def frozen(function: Callable[..., Any], *examples: Any, lift_numbers: bool = False) -> Frozen:
    """`function` of arrays like the examples. With `lift_numbers`, its floats are dynamic too."""
    with _generation(next(_generations)), jax.disable_jit(False):
        closed, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(
            *examples
        )
    atoms = (atom for eqn in closed.jaxpr.eqns for atom in eqn.invars)
    dtype = examples[0].dtype
    numbers = [atom for atom in atoms if lift_numbers and _is_finite_number(atom, dtype)]
    arrays = [
        *closed.consts,
        *([np.array([atom.val for atom in numbers], dtype)] if numbers else []),
    ]

    def opened(arrays: list[Array], *args: Array) -> list[Array]:
        places = count()

        def apply(eqn: Equation, values: list[Any]) -> Sequence[Array]:
            lifted = [bool(numbers) and _is_finite_number(atom, dtype) for atom in eqn.invars]
            pairs = zip(lifted, values, strict=True)
            return bind(
                eqn, *(arrays[-1][next(places)] if lift else value for lift, value in pairs)
            )

        return replay(closed.jaxpr, args, apply, consts=arrays[: len(closed.consts)])

    traced = jax.make_jaxpr(opened)(arrays, *examples)
    fingerprint, structure = _fingerprint(traced), jax.tree.structure(outputs)
    token = callback_token(fingerprint)
    return Frozen(Program(fingerprint, structure, traced.jaxpr, traced.consts, token), arrays)


def _is_finite_number(atom: Any, dtype: Any) -> bool:
    aval = atom.aval
    is_number = isinstance(atom, Literal) and not aval.shape and aval.dtype == dtype
    return is_number and bool(np.isfinite(atom.val))


def differentiable(function: Callable[..., Array], *examples: Any) -> Frozen:
    """A scalar function, frozen with its own derivative rules, which its text only names."""
    traced = frozen(function, *examples, lift_numbers=True)
    if "custom_vjp" in traced.program.fingerprint[0]:
        traced = frozen(partial(_with_forward_mode(_flat(traced)), *traced.arrays), *examples)
    fingerprint = traced.program.fingerprint
    if set(re.findall(r"\bjvp=(\S+?)\]?\s", fingerprint[0])) <= _FIXED_RULES:
        return traced

    def slope(function: Callable[..., Array], moved: list[int], *args: Array) -> Array:
        def of_moved(*values: Array) -> Array:
            return function(*_replaced(args, moved, values))

        values = [args[i] for i in moved]
        return jax.jvp(of_moved, values, values)[1]

    inputs = [*traced.arrays, *examples]
    floats = [i for i, x in enumerate(inputs) if jnp.issubdtype(x.dtype, jnp.floating)]
    for moved in ([len(traced.arrays)], floats):
        derivative = _flat(traced)
        # A derivative that cannot be taken is in no kernel either.
        with suppress(Exception), _generation(next(_generations)):
            for _ in range(2):
                derivative = partial(slope, derivative, moved)
                fingerprint += _fingerprint(jax.make_jaxpr(derivative)(*inputs))
    program = replace(traced.program, fingerprint=fingerprint, token=callback_token(fingerprint))
    return replace(traced, program=program)


def _flat(function: Frozen) -> Callable[..., Array]:
    """As a function of its arrays and then its arguments."""
    size = len(function.arrays)
    return lambda *inputs: replace(function, arrays=list(inputs[:size]))(*inputs[size:])


def _replaced(args: Sequence[Array], places: list[int], values: Sequence[Array]) -> list[Array]:
    return [values[places.index(i)] if i in places else arg for i, arg in enumerate(args)]


def _with_forward_mode(function: Callable[..., Array]) -> Callable[..., Array]:
    """The solvers differentiate forwards, which `custom_vjp` forbids. A gradient serves as well."""

    def by_gradient(args: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
        moved = tuple(i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero))
        value, slopes = jax.value_and_grad(function, moved)(*args)
        terms = [jnp.sum(slope * changes[i]) for i, slope in zip(moved, slopes, strict=True)]
        return value, sum(terms, jnp.zeros_like(value))

    forwards = jax.custom_jvp(lambda *args: function(*args))
    forwards.defjvp(by_gradient, symbolic_zeros=True)
    return forwards


def _fingerprint(traced: Any) -> tuple[Any, ...]:
    arrays = (as_bytes(c) for c in traced.consts if not isinstance(c, jax.core.Tracer))
    return (re.sub(r" at 0x[0-9a-fA-F]+", "", str(traced)), *_constants(traced.jaxpr), *arrays)


def _constants(jaxpr: Any) -> Iterator[bytes]:
    """The constants inside a program, which its text abbreviates or leaves out."""
    for eqn in jaxpr.eqns:
        yield from (as_bytes(atom.val) for atom in eqn.invars if isinstance(atom, Literal))
        for param in eqn.params.values():
            yield from map(as_bytes, getattr(param, "consts", ()))
    for inner_jaxpr in subjaxprs(jaxpr):
        yield from _constants(inner_jaxpr)


def _outline(jaxpr: Any) -> tuple[Any, ...]:
    steps = [
        (
            eqn.primitive.name,
            *(as_bytes(atom.val) for atom in eqn.invars if isinstance(atom, Literal)),
            *(value for value in eqn.params.values() if isinstance(value, int | float)),
        )
        for eqn in jaxpr.eqns
    ]
    return (*steps, *map(_outline, subjaxprs(jaxpr)))


def _is_key(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key)


def as_bytes(value: Any) -> bytes:
    return np.asarray(jax.random.key_data(value) if _is_key(value) else value).tobytes()
