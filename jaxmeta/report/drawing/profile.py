"""The profile curves of the likelihood and the penalized likelihood."""

from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxmeta.analysis.any_fit import SingleFit
from jaxmeta.analysis.curves import component_place, component_range, is_component, ratios_for_plot
from jaxmeta.analysis.display import percent
from jaxmeta.analysis.fit import record_of
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.record import OneFit
from jaxmeta.analysis.spread import component_limits
from jaxmeta.analysis.testing import estimate_and_extent, intervals
from jaxmeta.data.scales import Scale
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import ML, MPL
from jaxmeta.report.drawing.canvas import (
    BLUE,
    FONT_SIZE,
    GREY,
    ORANGE,
    add_legend,
    prepared,
    shortened,
)
from jaxmeta.report.drawing.effect_axis import label_axis, number_format
from jaxmeta.report.drawing.subject import normal_cutoff, one_term, term_suffix
from jaxmeta.runtime.host import run_on_host

POINTS, COSTLY_POINTS = 62, 16  # for each curve; with several components each takes longer
# The curves go on past the outermost limit by this share of its distance from the estimate.
OVERSHOOT = 0.4
# With few studies the upper limit of τ² is so far out that an even axis would hide the minimum.
MOST_EVEN_RANGE = 30.0
PENALTIES = {"mpl": "penalized", "penalty": "user's penalty"}


class _Curve(NamedTuple):
    fit: OneFit
    estimate: float
    lower: float
    upper: float


def profile(
    fit: SingleFit | OneFit,
    term: str | int | None = None,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
) -> Axes:
    """Twice the fall of ℓ and of ℓ* from their maxima along a term or "tau2", with the cut-off.

    The values at which a curve is below the cut-off are its confidence set. ℓ* has the fit's own
    penalty, or that of "mpl" if the fit has none and its model is built in. A penalty that depends
    on β has no profile for τ². The other arguments are as for `forest`.

    Args:
        fit: The result of `fit`, `fit_table` or `fit_model`.
        term: A coefficient, "tau2", or a name in `fit.components`. It may be left out if there is
            at most one coefficient besides the intercept.

    Returns:
        The Axes.

    Examples:
        >>> jm.plots.profile(fit).get_legend().get_texts()[-1].get_text()
        '95% cut-off, 3.84'
    """
    fit = record_of(fit)
    cutoff = normal_cutoff(level) ** 2
    of_component = is_component(fit, term)
    name = (
        str(term)
        if of_component or term in fit.parameters
        else one_term(term, fit.terms, fit.factors)
    )
    scale = fit.term_scale
    if name not in fit.terms:
        scale = Scale(shortened(fit.spec.component_title(name), 60))
    curves = [_curve(each, name, of_component, level) for each in _fits(fit)]
    grid = np.unique(np.concatenate([_grid(curve, name, of_component) for curve in curves]))
    heights = [ratios_for_plot(curve.fit, name, curve.estimate, grid) for curve in curves]

    ax = prepared(ax)
    printed = number_format(scale, [c.lower for c in curves], [c.upper for c in curves])
    if of_component:  # a variance's limits can be orders of magnitude apart
        printed = _three_digits
    entries: dict[str, Artist] = {}
    for curve, height in zip(curves, heights, strict=True):
        title, colour, dashes, gid = _style(curve.fit)
        (line,) = ax.plot(grid, height, dashes, color=colour, linewidth=1.8, gid=gid)
        limits = [limit for limit in (curve.lower, curve.upper) if np.isfinite(limit)]
        ax.vlines(limits, 0, cutoff, colour, "dotted", linewidth=1, gid=f"{gid} limits")
        numbers = f"{printed(curve.estimate)} [{printed(curve.lower)}, {printed(curve.upper)}]"
        entries[f"{title}: {numbers}"] = line
    entries[f"{percent(level)} cut-off, {cutoff:.2f}"] = ax.axhline(
        cutoff, color=GREY, linewidth=1, gid="cut-off"
    )
    if of_component and component_range(fit, name)[1] == np.inf:
        typical = max(curves[-1].estimate, float(np.median(run_on_host(fit.model.effects)[1])))
        if grid[-1] > MOST_EVEN_RANGE * typical:
            _use_asinh_axis(ax, typical, grid[-1])
    ax.set(xlim=(grid[0], grid[-1]), ylim=(0, 2 * cutoff))
    ax.set_ylabel("Twice the fall from the maximum", fontsize=FONT_SIZE + 1)
    label_axis(ax.xaxis, scale, term_suffix(fit, name) if name in fit.terms else "")
    add_legend(ax, entries)
    return ax


def _fits(fit: OneFit) -> list[OneFit]:
    """The penalized fit and the maximum likelihood one, or whichever of them there is."""
    if not fit.estimator.penalized:
        if not isinstance(fit.model, MPL.needs):
            return [fit]
        fit = fit.by(MPL)
    try:
        return [fit, fit.by(ML)]
    except InputError:  # without a penalty, the estimate can be infinite
        return [fit]


def _style(fit: OneFit) -> tuple[str, str, str, str]:
    """The title, colour, dashes and id of this fit's curve."""
    if not fit.estimator.penalized:
        return "ℓ", ORANGE, "--", "likelihood"
    penalty = PENALTIES.get(fit.estimator.name, f"{fit.estimator.name} penalty")
    return f"ℓ*, {penalty}", BLUE, "-", "penalized"


def _three_digits(value: float) -> str:
    return "n/a" if np.isnan(value) else f"{value:.3g}"


def _use_asinh_axis(ax: Axes, typical: float, end: float) -> None:
    """An axis that is even below `typical` and logarithmic above it."""
    first, last = np.floor(np.log10([typical, end]))
    ticks = [0, *10 ** np.arange(first, last + 1, 1 + (last - first) // 7)]
    ax.set_xscale("asinh", linear_width=10**first)
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xticks([], minor=True)


def _curve(fit: OneFit, term: str, of_component: bool, level: float) -> _Curve:
    if of_component:
        name = fit.spec.names[component_place(fit, term)]
        return _Curve(fit, fit.components[name], *component_limits(fit, level, [name])[0])
    limits = intervals(fit, term, Choices(level))
    return _Curve(
        fit, estimate_and_extent(fit, fit.positions(term)[0])[0], limits.lower[0], limits.upper[0]
    )


def _grid(curve: _Curve, term: str, of_component: bool) -> np.ndarray:
    """Through the estimate and past both limits, densest where the curve bends."""
    fit = curve.fit
    points = COSTLY_POINTS if fit.model.d > 1 else POINTS
    if of_component and (bounds := component_range(fit, term))[1] < np.inf:  # a correlation
        return np.append(np.linspace(*bounds, POINTS), np.nan_to_num(curve.estimate))
    if of_component:
        unit, lower, upper = curve.estimate + run_on_host(fit.model.effects)[1].min(), 0.0, np.inf
    else:
        unit, lower, upper, _ = map(float, estimate_and_extent(fit, fit.positions(term)[0])[1])
    reach = (1 + OVERSHOOT) * (np.array([curve.lower, curve.upper]) - curve.estimate) / unit
    start, end = np.arcsinh(np.where(np.isfinite(reach), reach, 100 * np.sign(reach)))
    grid = curve.estimate + unit * np.sinh(np.append(np.linspace(start, end, points), 0))
    return np.clip(np.append(grid, 0) if of_component else grid, lower, upper)
