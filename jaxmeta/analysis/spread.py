"""How much the studies differ, for one fit or a batch."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.messages import warn
from jaxmeta.analysis.record import Analysis, Fitted
from jaxmeta.analysis.results import Heterogeneity, plain
from jaxmeta.analysis.review.moderators import r_squared
from jaxmeta.data.messages import listed
from jaxmeta.errors import InputError
from jaxmeta.inference import kernels
from jaxmeta.inference.heterogeneity import Spread
from jaxmeta.inference.inversion import Limit
from jaxmeta.runtime.waiting import progress


def heterogeneity(fit: Fitted, level: float | None, interval: str = "q-profile") -> Heterogeneity:
    """With no level there are no limits."""
    interval = options.choice("interval", interval, ("q-profile", "profile"))
    has_q_profile = not fit.spec.lists_components and fit.spec.tau2_interval == "Q-profile"
    if level is not None and interval == "q-profile" and has_q_profile:
        return _measures(
            fit, fit.runner.run(kernels.q_profile, np.float64(options.alpha_for(level)))
        )
    spread = fit.runner.run(kernels.cochran)
    if fit.spec.lists_components and not fit.estimator.estimates_tau2:
        return _measures(fit, spread)
    limits = None if level is None else component_limits(fit, level)
    if not fit.spec.lists_components:
        return _measures(fit, spread._replace(limits=None if limits is None else limits[..., 0, :]))
    values = fit.component_values
    columns = {"estimate": values}
    if limits is not None:
        columns |= {"lower": limits[..., 0], "upper": limits[..., 1]}
    columns |= fit.spec.component_columns(values, spread.typical_variance)
    index = pd.Index(fit.spec.names, name="component")
    if values.ndim > 1:
        index = pd.MultiIndex.from_product([pd.RangeIndex(len(values), name="row"), index])
    table = pd.DataFrame({name: array.ravel() for name, array in columns.items()}, index)
    return replace(_measures(fit, spread), components=table)


def component_limits(fit: Fitted, level: float, names: list[str] | None = None) -> np.ndarray:
    """The profile limits of these components or of all, with shape (…, components, 2)."""
    require_likelihood(fit)
    alpha, names = np.float64(options.alpha_for(level)), names or fit.spec.names
    each = [
        fit.runner.run(kernels.component_limits, alpha, np.int32(fit.spec.names.index(name)))
        for name in progress(names, "limits of the components")
    ]
    found: Any = Limit._make(np.stack(field, axis=-2) for field in zip(*each, strict=True))

    def named(marked: np.ndarray) -> str:
        return listed(
            np.compress(marked.reshape(-1, *marked.shape[-2:]).any(axis=(0, 2)), names),
            show=str,
        )

    if found.gap.any():
        warn(f"The confidence set for {named(found.gap)} has a gap; the limits are its outer ends.")
    if (failed := np.isnan(found.at) & np.asarray(fit.solution.converged)[..., None, None]).any():
        warn(f"A limit for {named(failed)} is NaN: a fit along its profile found no maximum.")
    return found.at


def _measures(fit: Fitted, spread: Spread) -> Heterogeneity:
    tau2, fitted = np.asarray(fit.solution.tau2), fit.solution.converged
    with np.errstate(invalid="ignore", divide="ignore"):  # rows that could not be fitted
        h2 = 1 + tau2 / spread.typical_variance
        h2 = h2 if fit.estimator.estimates_tau2 else spread.q / spread.df
        i2 = 100 * (1 - 1 / np.maximum(h2, 1))

    def shown(value: ArrayLike, needs_df: bool = True) -> np.ndarray:
        # A fixed-effect row with as many coefficients as studies has no spread to measure.
        return plain(np.where(fitted & ((spread.df > 0) | (not needs_df)), value, np.nan))

    limits = [None if spread.limits is None else shown(spread.limits[..., j]) for j in (0, 1)]
    measures = *map(shown, (i2, h2, spread.q)), shown(spread.df, False), shown(spread.pvalue)
    return Heterogeneity(shown(tau2, False), *limits, *measures)  # type: ignore[call-arg]


def with_r_squared(fit: Fitted, spread: Heterogeneity) -> Heterogeneity:
    """Apart from the rest, because it takes another fit."""
    return replace(spread, r2=r_squared(fit)) if isinstance(fit, Analysis) else spread


def require_likelihood(fit: Fitted) -> None:
    if not fit.estimator.has_likelihood:
        raise InputError("A profile for tau2 needs a likelihood fit. Use the Q-profile interval.")
