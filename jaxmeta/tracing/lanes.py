"""`vmap` with the batch axis kept last.

`jax.vmap` moves the batch axis to the front of every broadcast and contraction, so a sum over ten
studies becomes a loop too short to vectorise. With the batch axis last, each data set is one lane
of a SIMD register or a warp. `lanewise` traces a function of one data set and replays it in that
layout, which serves a user's penalty as well as our own code. An operation without a rule here
goes through `jax.vmap`, so the rules change only the speed and the rounding.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmeta.numerics.arithmetic import log_by_series
from jaxmeta.tracing.devices import on_accelerator
from jaxmeta.tracing.factorisations import calls_lapack, without_lapack
from jaxmeta.tracing.jaxprs import Equation, bind, body_of, replay

# Past this many outputs, a contraction is faster as a matrix product than as products and sums.
MAX_ELEMENTWISE_CONTRACTION = 36
MAX_FUSED_TERMS = 4

_ELEMENTWISE = frozenset(
    {"add", "add_any", "sub", "mul", "div", "pow", "max", "min", "select_n", "clamp"}
    | {"and", "or", "xor", "eq", "ne", "lt", "le", "gt", "ge"}
)
# These leave a trailing axis alone. `vmap` would be slower to trace, and moves it for some.
_SIDE_BY_SIDE = frozenset(
    {"concatenate", "stack", "unstack", "split", "squeeze", "convert_element_type", "stop_gradient"}
    | {"reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
    | {"neg", "abs", "not", "exp", "sqrt", "integer_pow", "is_finite"}
)

_by_series = jax.jit(log_by_series)
_has_long_terms = ContextVar("has_long_terms", default=False)


class Lanes(NamedTuple):
    """An array that has a trailing batch axis, or that all lanes share."""

    array: Any
    batched: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape in one lane."""
        return self.array.shape[:-1] if self.batched else np.shape(self.array)

    def spread(self, shape: Sequence[int], width: int) -> Array:
        """Broadcast to `shape` in each of `width` lanes."""
        if self.batched and self.array.shape == (*shape, width):
            return self.array
        axes = (*range(len(self.shape)), *([len(shape)] if self.batched else []))
        return lax.broadcast_in_dim(self.array, (*shape, width), axes)


@contextmanager
def long_terms(are_long: bool) -> Iterator[None]:
    """Say whether the sums that are traced here have long formulas, as those of a Hessian do."""
    token = _has_long_terms.set(are_long and not on_accelerator())
    try:
        yield
    finally:
        _has_long_terms.reset(token)


def lanewise(function: Callable[..., Any], args: Sequence[Lanes]) -> Any:
    """`function` of each lane of `args`; every output has the batch axis last.

    Custom derivative rules are dropped: differentiate inside `function`, not around this call.
    """
    width = next(arg.array.shape[-1] for arg in args if arg.batched)
    shapes = [jax.ShapeDtypeStruct(arg.shape, jnp.result_type(arg.array)) for arg in args]
    program, outputs = jax.make_jaxpr(function, return_shape=True)(*shapes)
    if calls_lapack(program):
        program = jax.make_jaxpr(without_lapack(function))(*shapes)
    results = [result.spread(result.shape, width) for result in _replay(program, args, width)]
    return jax.tree.unflatten(jax.tree.structure(outputs), results)


def _replay(program: Any, args: Sequence[Lanes], width: int) -> list[Lanes]:
    return replay(program, args, partial(_apply, width=width), partial(Lanes, batched=False))


def _apply(eqn: Equation, args: list[Lanes], width: int) -> list[Lanes]:
    name = eqn.primitive.name
    if (body := body_of(eqn)) is not None:
        return _replay(body, args, width)
    if name == "custom_linear_solve":
        counts = eqn.params["const_lengths"]
        factors = args[counts.matvec + counts.vecmat :][: counts.solve]
        return _replay(eqn.params["jaxprs"].solve, factors + args[sum(counts) :], width)
    if not any(arg.batched for arg in args):
        return [Lanes(result, False) for result in bind(eqn, *(arg.array for arg in args))]
    rule = _RULES.get(name, _through_vmap)
    return [Lanes(result, True) for result in rule(eqn, args, width)]


def _through_vmap(eqn: Equation, args: list[Lanes], width: int) -> list[Array]:
    axes = tuple(-1 if arg.batched else None for arg in args)
    return jax.vmap(lambda *xs: bind(eqn, *xs), axes, -1)(*(arg.array for arg in args))


def _elementwise(eqn: Equation, args: list[Lanes], width: int) -> list[Array]:
    shape = eqn.outvars[0].aval.shape
    return bind(eqn, *(arg.spread(shape, width) for arg in args))


def _logarithm(eqn: Equation, args: list[Lanes], width: int) -> list[Array]:
    """A CPU takes float64 logarithms one at a time, and so the whole loop that holds one."""
    x = args[0].array
    if x.dtype != np.float64 or on_accelerator():
        return bind(eqn, x)
    return [_by_series(x, x - 1) if eqn.primitive.name == "log" else _by_series(1 + x, x)]


def _broadcast(eqn: Equation, args: list[Lanes], width: int) -> list[Array]:
    shape, axes = eqn.params["shape"], eqn.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(args[0].array, (*shape, width), (*axes, len(shape)))]


def _transpose(eqn: Equation, args: list[Lanes], width: int) -> list[Array]:
    order = eqn.params["permutation"]
    return [lax.transpose(args[0].array, (*order, len(order)))]


def _reshape(eqn: Equation, args: list[Lanes], width: int) -> list[Array]:
    if eqn.params["dimensions"] is not None:
        return _through_vmap(eqn, args, width)
    return [lax.reshape(args[0].array, (*eqn.params["new_sizes"], width))]


def _slice(eqn: Equation, args: list[Lanes], width: int) -> list[Array]:
    starts, ends, steps = (eqn.params[n] for n in ("start_indices", "limit_indices", "strides"))
    return [lax.slice(args[0].array, (*starts, 0), (*ends, width), steps and (*steps, 1))]


def _contract(eqn: Equation, args: list[Lanes], width: int) -> list[Array]:
    output = eqn.outvars[0].aval
    if math.prod(output.shape) > MAX_ELEMENTWISE_CONTRACTION:
        return _through_vmap(eqn, args, width)
    summed, paired = eqn.params["dimension_numbers"]
    # Both factors are spread over (summed axes, paired axes, left's own, right's own, lanes).
    shape = (*(args[0].shape[axis] for axis in summed[0]), *output.shape)
    common = len(summed[0]) + len(paired[0])
    factors, start = [], common
    for arg, its_summed, its_paired in zip(args, summed, paired, strict=True):
        own = [axis for axis in range(len(arg.shape)) if axis not in (*its_summed, *its_paired)]
        ordered = lax.transpose(
            arg.spread(arg.shape, width), (*its_summed, *its_paired, *own, len(arg.shape))
        )
        axes = (*range(common), *range(start, start + len(own)), len(shape))
        factors.append(lax.broadcast_in_dim(ordered.astype(output.dtype), (*shape, width), axes))
        start += len(own)
    return [(factors[0] * factors[1]).sum(range(len(summed[0])), dtype=output.dtype)]


def _map(eqn: Equation, args: list[Lanes], width: int) -> list[Array]:
    """A `lax.map`; a scan that carries a state goes through `vmap`."""
    body = eqn.params["jaxpr"]

    def unsliced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    fixed = unsliced(eqn.invars, body.jaxpr.invars)
    if unsliced(eqn.outvars, body.jaxpr.outvars) or fixed == len(args):
        return _through_vmap(eqn, args, width)

    def step(items: list[Array]) -> list[Array]:
        sliced = [arg._replace(array=item) for arg, item in zip(args[fixed:], items, strict=True)]
        return [out.spread(out.shape, width) for out in _replay(body, args[:fixed] + sliced, width)]

    return lax.map(step, [arg.array for arg in args[fixed:]])


def _while(eqn: Equation, args: list[Lanes], width: int) -> list[Array]:
    """Run until every lane has finished; a finished lane keeps its state."""
    split = eqn.params["cond_nconsts"]
    end = split + eqn.params["body_nconsts"]

    def running(state: list[Array]) -> Array:
        inputs = args[:split] + [Lanes(array, True) for array in state]
        (going,) = _replay(eqn.params["cond_jaxpr"], inputs, width)
        return going.spread(going.shape, width)  # not a scalar in a loop that was vmapped

    def step(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        active, state = carry
        inputs = args[split:end] + [Lanes(array, True) for array in state]
        updates = _replay(eqn.params["body_jaxpr"], inputs, width)
        state = [
            jnp.where(
                Lanes(active, True).spread(new.shape, width), new.spread(new.shape, width), old
            )
            for new, old in zip(updates, state, strict=True)
        ]
        return running(state), state

    start = [arg.spread(arg.shape, width) for arg in args[end:]]
    return lax.while_loop(lambda carry: carry[0].any(), step, (running(start), start))[1]


def _side_by_side(eqn: Equation, args: list[Lanes], width: int) -> list[Array]:
    return bind(eqn, *(arg.spread(arg.shape, width) for arg in args))


def _sum(eqn: Equation, args: list[Lanes], width: int) -> list[Array]:
    """XLA fuses a sum with its terms, and vectorises neither if they are long. A window is safe."""
    terms, axes = args[0].array, eqn.params["axes"]
    window = [size if axis in axes else 1 for axis, size in enumerate(terms.shape)]
    if not _has_long_terms.get() or math.prod(window) <= MAX_FUSED_TERMS:
        return bind(eqn, terms)
    # Without the strides, XLA would turn it back into a sum.
    return [lax.reduce_window(terms, terms.dtype.type(0), lax.add, window, window).squeeze(axes)]


def _reduce(eqn: Equation, args: list[Lanes], width: int) -> list[Array]:
    operands, starts = args[: len(args) // 2], args[len(args) // 2 :]
    if any(start.batched for start in starts):
        return _through_vmap(eqn, args, width)
    return bind(eqn, *(a.spread(a.shape, width) for a in operands), *(s.array for s in starts))


_RULES = {
    **dict.fromkeys(_ELEMENTWISE, _elementwise),
    **dict.fromkeys(_SIDE_BY_SIDE, _side_by_side),
    "reduce": _reduce,
    "broadcast_in_dim": _broadcast,
    "dot_general": _contract,
    "log": _logarithm,
    "log1p": _logarithm,
    "reduce_sum": _sum,
    "reshape": _reshape,
    "scan": _map,
    "slice": _slice,
    "transpose": _transpose,
    "while": _while,
}
