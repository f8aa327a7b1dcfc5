"""A fitted model as a pure function of its data."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxmeta.analysis.applicable import check_estimator
from jaxmeta.analysis.record import OneFit
from jaxmeta.core.solving import solve_model
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import with_penalty
from jaxmeta.models.penalties.own import as_penalty
from jaxmeta.models.penalties.signature import PenaltyFunction
from jaxmeta.solvers.solution import Solution


def solve(fit: OneFit, data: Sequence[Any], function: PenaltyFunction | None) -> Solution:
    model, k = fit.model, len(fit.labels)
    if not fit.estimator.has_likelihood:
        raise InputError(f"solve is for likelihood fits, not method={fit.estimator.name!r}.")
    if not jax.config.values["jax_enable_x64"]:
        raise InputError("solve computes in float64. Call it inside `with jax.enable_x64(True):`.")
    own, layout = jax.tree.flatten([getattr(model, name) for name in model.columns])
    given = [jnp.asarray(new, old.dtype) for new, old in zip(data, own, strict=False)]
    shapes = [array.shape for array in own]
    if len(data) > len(own) or [array.shape for array in given] != shapes[: len(given)]:
        raise InputError(
            f"solve takes arrays with the fit's shapes, {', '.join(map(str, shapes))}. "
            "For many data sets, vmap it."
        )
    columns = jax.tree.unflatten(layout, [*given, *own[len(given) :]])
    model = model.with_columns(**dict(zip(model.columns, columns, strict=True)))
    if function is None:
        return solve_model(model, fit.runner.bound.at(k).penalty, fit.estimator.solver)
    check_estimator(with_penalty(function), fit.spec)
    return solve_model(model, as_penalty(function, model.signature(), k, float), None)
