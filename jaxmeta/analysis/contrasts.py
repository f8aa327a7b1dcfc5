"""Linear contrasts of the coefficients, one at a time and together, for any model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxmeta.analysis import display, testing
from jaxmeta.analysis.display import Block, Shown
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.arrays import as_numbers
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.record import OneFit
from jaxmeta.analysis.results import TestResult
from jaxmeta.analysis.summary import robust_cautions, robust_notes
from jaxmeta.data.messages import counted, listed
from jaxmeta.data.names import find_name
from jaxmeta.data.table import number_repeats
from jaxmeta.errors import InputError
from jaxmeta.models.contrast import contrast_along

Weights: TypeAlias = Mapping[str, float] | Sequence[Mapping[str, float]] | pd.DataFrame | ArrayLike

ADJUSTMENTS = {
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
    "fdr": "Benjamini and Hochberg's method",
    "none": None,
}


@dataclass(frozen=True, repr=False, eq=False)
class Contrasts(Shown):
    """Linear contrasts of a fit's coefficients.

    Attributes:
        table: By contrast: estimate, se, lower, upper, pvalue, gap and, unless `adjust` is "none",
            adjusted_pvalue.
        test: Of all of them together, less any that follow from the others. None if the statistic
            cannot make it, and a note says why.
        adjust: The adjustment for several tests.
        notes: What needs attention.
    """

    table: pd.DataFrame
    test: TestResult | None
    adjust: str
    notes: list[str]
    _fit: OneFit
    _choices: Choices

    def _blocks(self) -> list[Block]:
        fit, (level, statistic, alternative, *_) = self._fit, self._choices
        title = fit.statistic(statistic)[1].title_after(fit.estimator)
        blocks: list[Block] = [
            f"Contrasts. Intervals and tests: {title}.",
            *display.on_both_scales(self.table, fit.term_scale, level, alternative=alternative),
        ]
        if self.test is not None and len(self.table) > 1:
            blocks.append(f"Test of them all {display.test_clause(self.test, fit.estimator)}.")
        return [*blocks, *self.notes, *display.basis_blocks(self.table)]


def contrasts(
    fit: OneFit, weights: Weights, null: ArrayLike, adjust: str, choices: Choices
) -> Contrasts:
    adjust, rows = options.choice("adjust", adjust, ADJUSTMENTS), _rows_of(fit, weights)
    nulls, count = testing.nulls_for(null, len(rows)), len(rows)
    share = options.alpha_for(choices.level) / (count if adjust == "bonferroni" else 1)
    table = contrast_table(fit, rows, nulls, choices._replace(level=1 - share))
    notes = [f"The confidence set for {name} has a gap." for name in table.index[table.gap]]
    notes += robust_notes(table)
    if nulls.any():
        notes.append(f"The null values are {listed(nulls, 20, '{:g}'.format)}.")
    if method := ADJUSTMENTS[adjust]:
        table["adjusted_pvalue"] = adjusted(table.pvalue.to_numpy(), adjust)
        intervals = " and intervals" if adjust == "bonferroni" else ", but not the intervals,"
        notes.append(
            f"The p-values{intervals} are adjusted for {counted(count, 'contrast')} by {method}."
        )
    try:
        test = _together(fit, rows, nulls, choices)
        notes += robust_cautions(test, "them all") if count > 1 else []
    except InputError as error:
        test, notes = None, [*notes, f"There is no test of them all. {error}"]
    return Contrasts(table, test, adjust, notes, fit, choices)


def contrast_table(
    fit: OneFit, rows: pd.DataFrame, null: ArrayLike, choices: Choices
) -> pd.DataFrame:
    """Each row of weights alone. All figures are from the fit that the statistic rests on."""
    from scipy.special import ndtri, stdtrit

    name, chosen = fit.statistic(choices.statistic)
    solution, tail = fit.basis_of(name).solution, options.alpha_for(choices.level) / 2
    errors = _errors(fit)

    def one(label: str, row: Float[np.ndarray, " p"], null: float) -> dict[str, Any]:
        contrast, estimate = contrast_along(row, errors), row @ solution.beta
        test = testing.test_of(fit, contrast, (label,), np.array([null]), choices)
        if chosen.is_quadratic:
            # One more point of the parabola gives its standard error, and so the limits.
            step = np.abs(row) @ errors
            found = testing.outcomes(fit, contrast, np.array([[estimate + step]]), choices)
            se, gap = step / np.sqrt(found.statistic[0]), False
            quantile = stdtrit(test.residual_df, tail) if chosen.is_f else ndtri(tail)
            lower, upper = estimate + quantile * se, estimate - quantile * se
        else:
            limit, _ = testing.limits(fit, contrast, testing.SIDES, choices)
            se, gap = np.sqrt(row @ solution.cov @ row), bool(limit.gap.any())
            lower, upper = limit.at[:, 0]
        figures = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        return figures | testing.columns_of(test, chosen) | {"gap": gap}

    each = map(one, rows.index, rows.to_numpy(), np.broadcast_to(null, len(rows)))
    return fit.credited(pd.DataFrame(each, rows.index.copy()), name)


def adjusted(pvalues: Float[np.ndarray, " n"], adjust: str) -> Float[np.ndarray, " n"]:
    """Holm and Bonferroni bound the chance of any false rejection, and "fdr" their mean share."""
    n, order = len(pvalues), np.argsort(pvalues)
    rising, ranks = pvalues[order], np.arange(1, n + 1)
    found = {
        "holm": np.maximum.accumulate(rising * ranks[::-1]),
        "bonferroni": n * rising,
        "fdr": np.minimum.accumulate((n * rising / ranks)[::-1])[::-1],
    }
    return np.minimum(found[adjust], 1)[np.argsort(order)]


def _together(
    fit: OneFit, rows: pd.DataFrame, nulls: Float[np.ndarray, " n"], choices: Choices
) -> TestResult:
    """A contrast that follows from the others, as most pairs of levels do, adds nothing."""
    from scipy.linalg import qr

    errors, weights = _errors(fit), rows.to_numpy()
    scaled = np.column_stack([weights * errors, nulls])
    scaled /= np.abs(scaled[:, :-1]).max(axis=1, keepdims=True)
    if (rank := np.linalg.matrix_rank(scaled[:, :-1])) < np.linalg.matrix_rank(scaled):
        raise InputError("The null values contradict each other.")
    kept = np.sort(qr(scaled[:, :-1].T, mode="r", pivoting=True)[1][:rank])
    contrast, names = contrast_along(weights[kept], errors), tuple(rows.index[kept])
    return testing.test_of(fit, contrast, names, nulls[kept], testing.jointly(fit, rank, choices))


def _errors(fit: OneFit) -> Float[np.ndarray, " p"]:
    return fit.se.fillna(1.0).to_numpy()


def _rows_of(fit: OneFit, given: Any) -> pd.DataFrame:
    """A named row for each contrast, and a column for each coefficient."""
    names = None
    if isinstance(given, pd.DataFrame):
        names = None if isinstance(given.index, pd.RangeIndex) else list(map(str, given.index))
        given = given.fillna(0).to_dict("records")
    if isinstance(given, pd.Series):
        given = given.to_dict()
    is_several = np.iterable(given) and not isinstance(given, Mapping | str)
    is_several = is_several and len(given := list(given)) > 0 and np.iterable(given[0])
    rows = [_row_of(fit, each) for each in (given if is_several else [given])]
    names = number_repeats(names or [_written(row, fit.terms) for row in rows])
    return pd.DataFrame(rows, pd.Index(names, name="contrast"), fit.terms)


def _row_of(fit: OneFit, given: Any) -> Float[np.ndarray, " p"]:
    terms = fit.terms
    if isinstance(given, Mapping):
        named = {find_name(str(name), list(terms), "term"): given[name] for name in given}
        if len(named) < len(given):
            raise InputError(f"A contrast names a term twice: {listed(given)}.")
        given = [named.get(term, 0.0) for term in terms]
    row = as_numbers("A contrast", given).astype(float)
    if row.shape != (len(terms),) or not np.isfinite(row).all() or not row.any():
        raise InputError(
            f"A contrast has a finite weight for each of {listed(terms)}, not all 0. Give them in "
            "that order, or by name."
        )
    lower, upper = (ends[: len(terms)] for ends in fit.bounds)
    if len(bounded := np.compress((row != 0) & ((lower > -np.inf) | (upper < np.inf)), terms)):
        raise InputError(f"A contrast cannot have {listed(bounded)}, which has bounds. Use test.")
    return row


def _written(row: Float[np.ndarray, " p"], terms: Sequence[str]) -> str:
    """Such as "a - 0.5 b"."""
    parts = [
        ("- " if weight < 0 else "+ ") + (term if abs(weight) == 1 else f"{abs(weight):g} {term}")
        for weight, term in zip(row, terms, strict=True)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ")
