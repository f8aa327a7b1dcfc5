"""Check what the user passes with a model of their own."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta import core
from jaxmeta.analysis.inputs.arrays import as_numbers, check_alignment
from jaxmeta.analysis.specification.own import OwnParameters
from jaxmeta.data.messages import listed
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import ML, Likelihood, with_penalty
from jaxmeta.models.penalties.built_in import as_built_in

Bounds = Mapping[str, tuple[float | None, float | None]] | None


def specification(model: Any, start: Any, bounds: Any) -> OwnParameters:
    if not isinstance(model, core.Model):
        raise InputError(f"model must be a jaxmeta.core.Model(log_density), not {model!r:.60}.")
    start = start.to_dict() if isinstance(start, pd.Series) else start
    if not (isinstance(start, Mapping) and start and all(isinstance(name, str) for name in start)):
        raise InputError(
            "start must map each parameter's name to its first value, in the order of theta, as in "
            f"start={{'mean': 0.0, 'tau2': 0.1}}, not {start!r:.60}."
        )
    bounds = {} if bounds is None else bounds
    if not isinstance(bounds, Mapping):
        raise InputError("bounds must map names to pairs, as in bounds={'tau2': (0, None)}.")
    if unknown := [name for name in bounds if name not in start]:
        raise InputError(f"bounds names {listed(unknown)}, but start has only {listed(start)}.")
    rows = [_within(name, value, bounds.get(name, (None, None))) for name, value in start.items()]
    return OwnParameters(model, tuple(start), *np.array(rows).T.copy())


def _within(name: str, value: Any, pair: Any) -> tuple[float, float, float]:
    """The start and its bounds."""
    if np.ndim(value) or not np.isfinite(first := as_numbers(f"The start of {name}", value)):
        raise InputError(f"The start of {name} must be one finite number, not {value!r:.60}.")
    is_pair = isinstance(pair, Sequence | np.ndarray) and len(pair) == 2
    if not is_pair or not all(isinstance(end, Real | None) for end in pair):
        raise InputError(
            f"The bounds of {name} must be (lower, upper), with None for no bound, not {pair!r}."
        )
    lower = -np.inf if pair[0] is None else pair[0]
    upper = np.inf if pair[1] is None else pair[1]
    if not lower < upper:
        raise InputError(
            f"The lower bound of {name}, {lower:g}, must be below its upper one, {upper:g}."
        )
    if not lower <= first <= upper:
        raise InputError(
            f"The start of {name}, {float(first):g}, is outside its bounds, {lower:g} to "
            f"{upper:g}. Start between them."
        )
    return float(first), float(lower), float(upper)


def estimator(penalty: Any) -> Likelihood:
    if penalty is None:
        return ML
    if not callable(penalty) or as_built_in(penalty):
        raise InputError(
            "penalty must be a function f(theta, *covariates). To use a built-in one, call it "
            "there, as in lambda theta, v, X: penalties.mpl(theta[-1], v, X)."
        )
    return with_penalty(penalty)


def arrays(y: Any, covariates: Sequence[Any], batched: bool) -> tuple[np.ndarray, list[np.ndarray]]:
    """Whole numbers stay so, because they may be indices. The covariates are copied."""
    named = {f"covariate {j + 1}": column for j, column in enumerate(covariates)}
    check_alignment(**({} if batched else {"y": y}), **named)
    outcomes = as_numbers("y", y)
    if outcomes.ndim <= batched or not outcomes.size:
        shape = "(N, K), a row for each data set" if batched else "(K,), an outcome for each study"
        raise InputError(f"y must have shape {shape}, not {outcomes.shape}.")
    k, columns = outcomes.shape[batched], [as_numbers(*pair) for pair in named.items()]
    for name, column in zip(named, columns, strict=True):
        if column.shape[:1] != (k,):
            raise InputError(
                f"There are {k} studies, so {name} needs {k} rows, but its shape is {column.shape}."
            )
    outcomes = outcomes if batched else outcomes.astype(_widest(outcomes))
    return outcomes, [column.astype(_widest(column)) for column in columns]


def _widest(array: np.ndarray) -> type:
    return {"f": float, "b": bool}.get(array.dtype.kind, int)
