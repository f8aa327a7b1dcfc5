"""Whether the studies of a network agree on each comparison, by whichever path it is made."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmeta.analysis import testing
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.results import TestResult
from jaxmeta.analysis.review.refitting import redesigned
from jaxmeta.analysis.sensitivity import cause_alone
from jaxmeta.data.limits import MAX_COEFFICIENTS
from jaxmeta.errors import InputError
from jaxmeta.network.model import Layout
from jaxmeta.network.pairs import pair_table
from jaxmeta.runtime.waiting import progress

SOURCES = ("direct", "indirect", "difference")
FIGURES = ["estimate", "se", "lower", "upper", "pvalue"]


def between_designs(fit: Analysis, layout: Layout, choices: Choices) -> TestResult:
    """Against the model in which each design, a set of treatments, has its own effects."""
    from scipy.linalg import qr

    studies, (k, p) = fit.studies, fit.studies.X.shape
    columns = _design_columns(fit, layout)
    # Those that add to the model's own are found before weighting, which would blur the rank.
    basis = np.linalg.qr(studies.X)[0]
    R, order = qr(columns - basis @ (basis.T @ columns), mode="r", pivoting=True)
    df = int((np.abs(np.diag(R)) > 1e-8).sum())
    if not df:
        raise InputError(
            "There is no test of inconsistency: no comparison is made by two designs or two paths."
        )
    X = np.column_stack([studies.X, columns[:, order[:df]]])
    added = tuple(f"inconsistency {j + 1}" for j in range(df))
    if str(choices.statistic).lower() == "q":
        return _fall_in_q(fit, X, added)
    if k == p + df or p + df > MAX_COEFFICIENTS:
        raise InputError(
            f"With its own effects for each design the model has {p + df} coefficients, "
            + ("which leave nothing to estimate τ²" if k == p + df else "which is past the limit")
            + ". Use statistic='q', which takes τ² as 0."
        )
    larger = redesigned(fit, X, fit.terms + added)
    return replace(testing.test(larger, range(p, p + df), 0.0, choices), terms=added)


def cautions(fit: Analysis, test: TestResult) -> list[str]:
    """With equal variances the ratio is r·log(1 + qF/r), which for q > r is far below χ² on q."""
    left = fit.study_df - test.df
    if test.name != "plr" or not fit.estimator.penalized or test.df <= left:
        return []
    return [
        f"This test of inconsistency has {test.df} degrees of freedom and leaves {left} for τ², so "
        "the penalized ratio seldom rejects, even if the network is inconsistent. The statistic "
        "'knapp-hartung' refers it to F."
    ]


def _design_columns(fit: Analysis, layout: Layout) -> Float[np.ndarray, "K n"]:
    designs, of_study = np.unique(layout.has, axis=0, return_inverse=True)
    design, treatment = np.nonzero(designs & (designs.cumsum(axis=1) > 1))
    return layout.weights[:, treatment] * (of_study.ravel()[fit.clusters.codes, None] == design)


def _fall_in_q(fit: Analysis, X: Float[np.ndarray, "K n"], added: tuple[str, ...]) -> TestResult:
    whitened = np.column_stack([X, fit.studies.y]) / np.sqrt(fit.studies.v)[:, None]
    gains = np.asarray(np.linalg.qr(whitened, mode="r"))[len(fit.terms) : X.shape[1], -1]
    return testing.chi2_test("q", added, 0.0, gains @ gains)


def direct_and_indirect(
    fit: Analysis, layout: Layout, choices: Choices, shown: bool | None
) -> pd.DataFrame:
    """One fit for each comparison, in which its own studies differ from the rest by ω.

    Half of ω goes to each of its two arms, so that in a larger study neither is favoured.
    """
    names, p, tables = layout.treatments, len(fit.terms), {}
    compared = np.argwhere(np.tril(layout.counts(), -1))
    for a, b in progress(compared, "direct and indirect evidence", shown):
        is_direct = layout.has[:, a] & layout.has[:, b]
        parts = layout.parts(~is_direct)
        if parts[a] != parts[b]:
            continue
        omega = is_direct[fit.clusters.codes] * (layout.weights[:, a] - layout.weights[:, b]) / 2
        indirect, difference = layout.differences(a, b, p + 1), np.eye(p + 1)[p]
        rows = np.array([indirect + difference, indirect, difference])
        try:
            larger = redesigned(fit, np.column_stack([fit.studies.X, omega]), (*fit.terms, "ω"))
            table = pair_table(larger, rows, choices)
            note = np.where(table.gap, "The confidence set has a gap.", "")
        except InputError as error:
            table = pd.DataFrame(np.nan, range(len(rows)), FIGURES)
            note = np.array(cause_alone(str(error)))
        table = table[FIGURES].assign(k=is_direct.sum(), note=note)
        tables[names[a], names[b]] = table.set_axis(SOURCES)
    levels = ["treatment", "versus", "evidence"]
    if not tables:
        index = pd.MultiIndex.from_tuples([], names=levels)
        return pd.DataFrame(index=index, columns=[*FIGURES, "k", "note"])
    return fit.credited(pd.concat(tables, names=levels), choices.statistic)
