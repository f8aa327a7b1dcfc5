"""One formula, two ways to run it: traced by JAX, or at once by NumPy.

Compiling takes seconds, and one small data set needs microseconds of arithmetic. So code that is
written with the names here is ordinary JAX, except inside `on_host`. There `xp` is NumPy, the loops
are Python's, and only the functions marked `compiled`, such as the solver, go to the compiler.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar, cast

import jax
import numpy as np

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])

# Takes a `compiled` function, its arguments and whether it is busy; returns NumPy arrays.
_launch: ContextVar[Callable[..., Any] | None] = ContextVar("launch", default=None)


@contextmanager
def on_host(launch: Callable[..., Any] | None) -> Iterator[None]:
    """Compute in NumPy, and hand the `compiled` functions to `launch`. None returns to JAX."""
    token = _launch.set(launch)
    try:
        with np.errstate(all="ignore"):  # as in JAX, failure is NaN
            yield
    finally:
        _launch.reset(token)


def is_host() -> bool:
    return _launch.get() is not None


def compiled(function: Function, busy: bool = False) -> Function:
    """Mark a function that needs JAX: for derivatives, random numbers or speed.

    Whatever is static must be part of the arguments' pytree structure. A `busy` function does
    much work even on few studies, so its code is worth optimising.
    """

    @wraps(function)
    def call(*args: Any) -> Any:
        launch = _launch.get()
        if launch is None:
            return function(*args)
        with on_host(None):
            return launch(call, args, busy)

    return cast(Function, call)


def _namespace(on_host: str, in_jax: str) -> Any:
    module = cache(import_module)

    class Namespace:
        # Not `__getattr__`, which would first fail a look-up for every operation.
        def __getattribute__(self, name: str) -> Any:
            return getattr(module(in_jax if _launch.get() is None else on_host), name)

    return Namespace()


if TYPE_CHECKING:
    import jax.numpy as xp
    from jax.scipy import special
else:
    xp = _namespace("numpy", "jax.numpy")
    special = _namespace("scipy.special", "jax.scipy.special")
lapack = _namespace("scipy.linalg.lapack", "jax.lax.linalg")  # only the host may call it


def custom_jvp(function: Function, rule: Callable[..., Any], **options: bool) -> Function:
    """`function`, differentiated by `rule`. On the host nothing is differentiated."""
    custom = jax.custom_jvp(function)
    custom.defjvp(rule, **options)
    return cast(Function, wraps(function)(lambda *args: (function if is_host() else custom)(*args)))


def while_loop(going: Callable[[Tree], Any], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    if not is_host():
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def for_each(function: Callable[[Any], Tree], items: Any) -> Tree:
    """`lax.map`: the function of each item along the first axis, in turn."""
    if not is_host():
        return jax.lax.map(function, items)
    leaves, structure = jax.tree.flatten(items)
    results = [function(jax.tree.unflatten(structure, item)) for item in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.array(parts), *results)


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """`where` over two pytrees, in the dtypes of the second."""
    if is_host():
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: xp.where(condition, a, b).astype(b.dtype), if_true, if_false)
