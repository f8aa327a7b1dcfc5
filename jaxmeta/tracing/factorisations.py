"""A user's function without batched LAPACK calls, which can deadlock XLA's CPU thread pool.

What lies behind `slogdet`, `det`, `solve`, `inv` and `cholesky` becomes plain array operations.
On a CPU every other routine is called on one matrix at a time, however many `vmap`s surround it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array, Float

from jaxmeta.numerics.linalg import eliminate
from jaxmeta.tracing.jaxprs import Equation, bind, body_of, name_of, replay

# Past this size, LAPACK on one matrix at a time is the faster.
MAX_PLAIN_SIZE = 32


def _lu(matrix: Float[Array, "m n"], **_: Any) -> list[Array]:
    order = jnp.arange(len(matrix), dtype=jnp.int32)[:, None]
    factors, order, exchanges = eliminate(matrix, order, exchange=True)
    return [factors, exchanges, order[:, 0]]


def _cholesky(matrix: Float[Array, "n n"], **_: Any) -> list[Array]:
    done = eliminate(jnp.tril(matrix) + jnp.tril(matrix, -1).T)
    return [jnp.triu(done.factors).T / jnp.sqrt(done.pivots)]


def _triangular_solve(
    matrix: Float[Array, "n n"],
    right: Float[Array, "..."],
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    conjugate_a: bool,
    **_: Any,
) -> list[Array]:
    matrix = matrix.conj() if conjugate_a else matrix
    if transpose_a == left_side:
        matrix, lower = matrix.T, not lower
    matrix = jnp.tril(matrix) if lower else jnp.triu(matrix)
    matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), 1.0, matrix) if unit_diagonal else matrix
    columns = (right if left_side else right.T).reshape(len(matrix), -1)
    done = eliminate(matrix, columns, upwards=not lower)
    solution = done.right / done.pivots[:, None]
    return [(solution if left_side else solution.T).reshape(right.shape)]


_PLAIN: dict[str, Callable[..., list[Array]]] = {
    "cholesky": _cholesky,
    "lu": _lu,
    "triangular_solve": _triangular_solve,
}
_LAPACK = {*_PLAIN, "eig", "eigh", "svd", "qr", "geqrf", "geqp3", "householder_product", "ormqr"}
_LAPACK |= {"hessenberg", "schur", "tridiagonal", "tridiagonal_solve"}


def calls_lapack(program: Any) -> bool:
    return any(map(_is_exposed, getattr(program, "jaxpr", program).eqns))


def _is_exposed(eqn: Equation) -> bool:
    if eqn.primitive.name == "custom_vmap_call":  # it has its own rule for batches
        return False
    return eqn.primitive.name in _LAPACK or any(map(calls_lapack, jaxprs_in_params(eqn.params)))


def without_lapack(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, safe under `vmap`, as are its derivatives of any order."""

    def call(*args: Any) -> Any:
        program, outputs = jax.make_jaxpr(function, return_shape=True)(*args)
        results = replay(program, jax.tree.leaves(args), _apply)
        return jax.tree.unflatten(jax.tree.structure(outputs), results)

    return call


def _apply(eqn: Equation, args: list[Array]) -> Sequence[Array]:
    name, body = eqn.primitive.name, body_of(eqn)
    if not _is_exposed(eqn):
        return bind(eqn, *args)
    if name in _LAPACK:
        small = max(args[0].shape[-2:]) <= MAX_PLAIN_SIZE and not jnp.iscomplexobj(args[0])
        plain = name == "triangular_solve" or (name in _PLAIN and small)
        each: Any = (
            partial(_PLAIN[name], **eqn.params) if plain else _in_turn_on_cpu(partial(bind, eqn))
        )
        for _ in range(max(arg.ndim for arg in args) - 2):
            each = jax.vmap(each)
        return each(*args) if plain else _with_rule_of(eqn, each, args)
    # The rule for slogdet factorises again, which differentiating the elimination spares.
    if name == "custom_jvp_call" and name_of(eqn) != "_slogdet_lu":
        return _with_rule_of(eqn, lambda *args: replay(body, args, _apply), args)
    if body is not None and name != "custom_vjp_call":
        return replay(body, args, _apply)
    return bind(eqn, *args, **{key: _rewritten(param) for key, param in eqn.params.items()})


def _in_turn_on_cpu(routine: Callable[..., Any]) -> Callable[..., Any]:
    """An accelerator's libraries take the whole batch in one call."""
    single = custom_vmap(routine)

    @single.def_vmap
    def rule(size: int, batched: Sequence[bool], *args: Array) -> tuple[Any, Any]:
        pairs = zip(args, batched, strict=True)
        rows = [a if has_rows else jnp.broadcast_to(a, (size, *a.shape)) for a, has_rows in pairs]
        results = jax.lax.platform_dependent(
            rows,
            cpu=partial(jax.lax.map, lambda row: single(*row)),
            default=jax.vmap(lambda row: routine(*row)),
        )
        return results, jax.tree.map(lambda _: True, results)

    return single


def _with_rule_of(eqn: Equation, function: Callable[..., Any], args: list[Array]) -> list[Array]:
    """`function(*args)`, differentiated as the equation is, with that rule made safe in turn."""
    moving = [i for i, arg in enumerate(args) if jnp.issubdtype(jnp.result_type(arg), jnp.inexact)]

    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
        def of_moving(*values: Array) -> list[Array]:
            given = dict(enumerate(primals)) | dict(zip(moving, values, strict=True))
            return bind(eqn, *given.values())

        pairs = ([arrays[i] for i in moving] for arrays in (primals, tangents))
        return without_lapack(partial(jax.jvp, of_moving))(*pairs)

    custom = jax.custom_jvp(lambda *args: list(function(*args)))
    custom.defjvp(rule)
    return custom(*args)


def _rewritten(param: Any) -> Any:
    """A parameter of a loop, a branch or a linear solve, with the programs in it made safe."""
    if isinstance(param, tuple):
        return getattr(param, "_make", tuple)(map(_rewritten, param))
    if not hasattr(param, "in_avals"):
        return param
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in param.in_avals]
    return jax.make_jaxpr(lambda *args: replay(param, args, _apply))(*shapes)
