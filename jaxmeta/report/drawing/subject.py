"""What a plot is about: which fit, which term, and on which scale."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.messages import some
from jaxmeta.analysis.record import Analysis, OneFit
from jaxmeta.errors import InputError
from jaxmeta.report.drawing.canvas import shortened_among


def main_terms(terms: Sequence[str]) -> list[str]:
    """The slopes, or the intercept if it stands alone."""
    return [term for term in terms if term != "Intercept"] or list(terms)


def one_term(term: str | int | None, terms: Sequence[str], factors: Any) -> str:
    candidates = main_terms(terms)
    if term is not None:
        candidates = [terms[j] for j in options.positions_of(term, terms, factors)]
    if len(candidates) > 1:
        raise InputError(f"This plot shows one coefficient. Set term to one of {some(candidates)}.")
    return candidates[0]


def term_suffix(fit: OneFit, term: str) -> str:
    if fit.is_mean_only and term in fit.terms:
        return ""
    return f": {shortened_among(term, fit.terms, 32)}"


def predicts_spread(fit: Analysis, statistic: str | None) -> bool:
    """Whether the intervals rest on a model in which a new study's true effect can differ."""
    return fit.basis_of(statistic).estimator.estimates_tau2


def check_result(fit: Analysis, result: Any, argument: str, level: float | None = None) -> None:
    """Refuse a result of other studies, or at another level than the rest of the plot."""
    ours, theirs = fit.studies, result._fit.studies
    if not (np.array_equal(ours.y, theirs.y) and np.array_equal(ours.v, theirs.v)):
        raise InputError(f"{argument} comes from other studies. Compute it from this fit.")
    if level not in (None, result._level):
        raise InputError(
            f"{argument} was computed at level={result._level!r}. Give the plot the same level."
        )


def normal_cutoff(level: float) -> float:
    return -NormalDist().inv_cdf(options.alpha_for(level) / 2)
