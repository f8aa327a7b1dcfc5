"""A closer look at a likelihood fit: the bias that its penalty leaves, and its solver's path."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmeta.analysis.messages import warn
from jaxmeta.analysis.record import Analysis, OneFit
from jaxmeta.errors import InputError
from jaxmeta.inference import kernels
from jaxmeta.inference.estimators import Likelihood
from jaxmeta.runtime.compiling import run
from jaxmeta.runtime.host import run_on_host
from jaxmeta.solvers.choice import ALTERNATING
from jaxmeta.solvers.one_variance.alternating import alternate


def vetted(fit: Analysis) -> Analysis:
    """The fit, with a warning if a solver of the user's choice stopped below the default one."""
    estimator, model = fit.estimator, type(fit.model)
    if not isinstance(estimator, Likelihood):
        return fit
    default = replace(estimator, solver=None)
    if default.solver_for(model) != estimator.solver_for(model):
        best = fit.runner.refit(default).solution
        if best.value > fit.solution.value + 1e-8 * (1 + abs(fit.solution.value)):
            warn(
                f"This solver stopped at a local maximum, tau2 = {fit.tau2:.4g}; the global one is "
                f"at {best.tau2:.4g}. For tests and intervals, use the default solver."
            )
    return fit


def first_order_bias(fit: OneFit) -> pd.Series:
    """Of the coefficients and of ψ itself."""
    if not fit.estimator.has_likelihood:
        raise InputError(
            f"The first-order bias is for likelihood fits, not method={fit.estimator.name!r}."
        )
    if not fit.model.has_expectations:
        raise InputError(
            "There is no first-order bias for a selection model, or for the structures AR, HAR, "
            "CAR and HCS, which are not linear in their parameters. Use simulate(fit) to measure "
            "the bias."
        )
    if np.isinf(fit.components).any():
        raise InputError(
            "The fit is on a boundary, where a component has no finite estimate or bias."
        )
    estimator = fit.runner.bound.at(len(fit.labels))
    bias = run(kernels.first_order_bias, fit.model, estimator, fit.solution, light=True)
    if not np.isfinite(bias).all():
        raise InputError(f"The penalty has no finite slope at the fit, tau2 = {fit.tau2:.4g}.")
    return pd.Series(bias + 0.0, [*fit.terms, *fit.spec.linear_names], name="bias")


def trace(fit: Analysis) -> pd.DataFrame:
    if fit.estimator.solver != ALTERNATING.name:
        raise InputError(
            "Only the alternating solver keeps a trace: fit with solver='alternating'."
        )
    _, found, steps = run_on_host(alternate, fit.runner.padded, fit.runner.traced.penalty)
    index = pd.RangeIndex(1, steps + 1, name="step")
    return pd.DataFrame(np.column_stack(found)[:steps], index, [*fit.terms, "tau2", "objective"])
