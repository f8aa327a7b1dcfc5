"""Run a kernel on one data set in NumPy, around one compiled solver for all small ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmeta.models.model import Model
from jaxmeta.models.penalties.built_in import BuiltIn
from jaxmeta.numerics.backend import on_host
from jaxmeta.numerics.least_squares import Padded
from jaxmeta.runtime.blas import threads_for
from jaxmeta.runtime.compiling import run
from jaxmeta.runtime.policy import MAX_LIGHT_ENTRIES, SHARED_COLUMNS, SHARED_STUDIES
from jaxmeta.solvers.components import maximum as components
from jaxmeta.solvers.components.profile import Profile as ComponentsProfile
from jaxmeta.solvers.one_variance.maximum import global_maximum
from jaxmeta.solvers.one_variance.profile import Profile
from jaxmeta.solvers.solution import Solution


def run_on_host(kernel: Callable[..., Any], *args: Any) -> Any:
    size = max((arg.largest_block for arg in args if isinstance(arg, Model)), default=1)
    with on_host(_launch), threads_for(size):
        return jax.tree.map(np.asarray, kernel(*args))


def padded(model: Model, k: int) -> Any:
    """With absent studies in the place of missing ones, and more of them up to k."""
    longer = model.map_columns(lambda column: _widened(column, k))
    with on_host(_launch):
        return longer.with_columns(y=_widened(model.y, k, fill=np.nan)).without_nan()


def _launch(function: Callable[..., Any], args: tuple[Any, ...], busy: bool) -> Any:
    if function is global_maximum:
        return _shared_maximum(*args)
    if function in (components.scan, components.climb):
        with on_host(_launch):
            args = (_shared_profile(args[0]), *args[1:])
    return run(function, *args, light=not busy and _is_light(args))


def _is_light(args: Any) -> bool:
    return max(leaf.size for leaf in jax.tree.leaves(args)) <= MAX_LIGHT_ENTRIES


def _shared_maximum(profile: Profile) -> Solution:
    """By one program for the full and the restricted fits, and for every built-in penalty."""
    (k, p), model = np.shape(profile.X), profile.model
    width, X, penalty = p, profile.X, profile.penalty
    if isinstance(penalty, BuiltIn):
        k = max(k, SHARED_STUDIES)
        # With many studies, spare columns would cost more than compiling for this p does.
        width = max(p, SHARED_COLUMNS) if k * SHARED_COLUMNS <= MAX_LIGHT_ENTRIES else p
        X, penalty = _spare(X, k, width), penalty.shared(with_all=True)
    y, v = _widened(model.y, k), _widened(model.v, k, fill=np.inf)
    shared = Profile(replace(model, y=y, v=v, X=_spare(model.X, k, width)), penalty, X)
    found = run(global_maximum, shared, light=_is_light(shared))
    return found._replace(beta=found.beta[: model.p], cov=found.cov[: model.p, : model.p])


def _shared_profile(profile: ComponentsProfile) -> ComponentsProfile:
    """In one of few shapes, which are the same for the full fit and for every restricted one."""
    k = max(len(profile.v), SHARED_STUDIES) if profile.X is None else len(profile.v)
    step = SHARED_COLUMNS // 2 if k <= MAX_LIGHT_ENTRIES else 1
    width = -(-int(profile.p) // step) * step
    columns = _widened(profile.columns[:, :-1], k, width + 1)
    columns[:, -1] = _widened(profile.columns[:, -1], k)
    v = _widened(profile.v, k, fill=np.inf)
    return profile._replace(columns=columns, v=v, structure=profile.structure.padded(k))


def _spare(X: Any, k: int, width: int) -> Any:
    return Padded._make((_widened(X, k, width), np.int32(X.shape[1])))


def _widened(array: Any, *shape: int, fill: float = 0.0) -> Any:
    wide = np.full((*shape, *array.shape[len(shape) :]), fill, array.dtype)
    wide[tuple(map(slice, array.shape))] = array
    return wide
