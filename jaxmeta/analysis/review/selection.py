"""Selection models: the fit under selective publication, and how it moves with the weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from jaxmeta.analysis import display, testing
from jaxmeta.analysis.display import Block, Shown, Table, number
from jaxmeta.analysis.inputs.arrays import as_numbers
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.results import TestResult
from jaxmeta.analysis.review.layout import estimate_blocks, estimate_rows
from jaxmeta.analysis.review.refitting import require_independent
from jaxmeta.analysis.specification.selection import RESULTS, Steps
from jaxmeta.data.messages import option
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import MPL, Likelihood
from jaxmeta.models.selection import StepSelection
from jaxmeta.runtime.host import run_on_host
from jaxmeta.runtime.waiting import progress

Face = TypeVar("Face")

STEPS = (0.025,)
CURVE_WEIGHTS = (1.0, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02)
FEWEST_FOR_WEIGHTS = 20


@dataclass(frozen=True, repr=False, eq=False)
class Selection(Shown, Generic[Face]):
    """A fit in which a study's chance of being published depends on its p-value.

    Attributes:
        fit: The adjusted fit, whose `components` are τ² and the estimated weights.
        weights: Each interval's chance of being published, relative to the first one's.
        counts: The number of studies in each interval.
        test: The likelihood ratio test that all weights are 1. None if they were fixed.
        table: The estimates, "observed" and "adjusted", indexed by that and the term.
        notes: How far to trust the result.
    """

    fit: Face
    weights: pd.Series
    counts: pd.Series
    test: TestResult | None
    table: pd.DataFrame
    notes: list[str]
    _fit: Analysis
    _level: float

    def _blocks(self) -> list[Block]:
        fit = self._fit
        rows = zip(
            self.weights.index, map(str, self.counts), map(number, self.weights), strict=True
        )
        names = [
            f"{which}: {term}".removesuffix(": Intercept" * fit.is_mean_only)
            for which, term in self.table.index
        ]
        blocks: list[Block] = [
            f"A step model, by {fit.estimator.title}, with {fit.spec.description}.",
            Table(["p-value", "K", "weight"], list(rows)),
        ]
        if self.test is not None:
            blocks.append(f"Test of no selection {display.test_clause(self.test, fit.estimator)}")
        return [*blocks, *estimate_blocks(fit, self.table, self._level, names), *self.notes]


def selection(
    fit: Analysis, spec: Steps, choices: Choices, face: Callable[[Analysis], Face]
) -> Selection[Face]:
    """`face` makes the result's `fit` from the record."""
    plain = _without_selection(fit)
    adjusted = Analysis.of(plain.studies, plain.estimator, spec)
    model, index = adjusted.model, pd.Index(spec.intervals, name="interval")
    weights = pd.Series(run_on_host(model.weights, adjusted.solution.psi), index, name="weight")
    counts = pd.Series(run_on_host(model.counts).astype(int), index, name="studies")
    rows = {"observed": plain, "adjusted": adjusted}
    table = pd.concat({name: estimate_rows(each, None, choices) for name, each in rows.items()})
    table = adjusted.credited(table.rename_axis(["fit", "term"]), choices.statistic)
    test = _test(plain, adjusted) if spec.fixed is None else None
    notes = _cautions(plain, spec)
    if spec.fixed is None and len(fit.labels) < FEWEST_FOR_WEIGHTS:
        notes.append(
            f"With only {fit.counts} the weights are barely estimated. The sensitivity curve, "
            f"{option('selection_curve')}, shows what fixed weights would do."
        )
    return Selection(face(adjusted), weights, counts, test, table, notes, adjusted, choices.level)


def selection_curve(fit: Analysis, spec: Steps, weights: Any, choices: Choices) -> pd.DataFrame:
    """Each weight is the last interval's, and those before it fall by equal factors."""
    weights = np.atleast_1d(as_numbers("weights", weights)).astype(float)
    if weights.ndim > 1 or not len(weights) or not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError(f"The weights must be positive numbers, not {weights.tolist()}.")
    plain, powers = _without_selection(fit), np.linspace(0, 1, len(spec.steps) + 1)[1:]
    rows = {}
    for weight in progress(weights.tolist(), "fixed weights"):
        fixed = replace(spec, fixed=tuple(weight**powers))
        rows[weight] = estimate_rows(
            Analysis.of(fit.studies, plain.estimator, fixed), None, choices
        )
    table = plain.credited(pd.concat(rows, names=["weight"]), choices.statistic)
    table.attrs.update(
        level=choices.level, subject=_curve_subject(spec), notes=_cautions(plain, spec)
    )
    return table


def curve_blocks(fit: Analysis, curve: pd.DataFrame) -> list[Block]:
    blocks: list[Block] = [
        f"Each row is a step model, by {_without_selection(fit).estimator.title}, with a fixed "
        f"weight: {curve.attrs['subject']}."
    ]
    for term, rows in curve.groupby("term", sort=False):
        suffix = "" if fit.is_mean_only else f": {term}"
        names = [f"weight {weight:g}{suffix}" for weight, _ in rows.index]
        blocks += estimate_blocks(fit, rows, curve.attrs["level"], names)
    return [*blocks, *curve.attrs["notes"]]


def _curve_subject(spec: Steps) -> str:
    return (
        f"the chance that a study with {spec.intervals[-1]} is published, relative to a "
        f"significant {RESULTS[spec.alternative].replace(' and ', ' or ')} one"
    )


def _without_selection(fit: Analysis) -> Analysis:
    """By the fit's own likelihood and penalty, or else by the default."""
    require_independent(fit, "A selection model")
    fit.runner.bound.check_unchanged()
    estimator = fit.estimator
    if not (isinstance(estimator, Likelihood) and issubclass(StepSelection, estimator.needs)):
        estimator = MPL
    return Analysis.of(fit.studies, replace(estimator, solver=None), fit.spec)


def _test(plain: Analysis, adjusted: Analysis) -> TestResult:
    ratio = max(2 * float(adjusted.solution.value - plain.solution.value), 0.0)
    return testing.chi2_test("plr", tuple(adjusted.spec.names[1:]), 1.0, ratio)


def _cautions(plain: Analysis, spec: Steps) -> list[str]:
    notes = [
        "The adjustment holds only if publication depends on these p-values alone, and the true "
        "effects are normal."
    ]
    mean = np.mean(plain.studies.X @ plain.solution.beta)
    if not plain.studies.scale.has_null:
        notes.append(
            f"The p-values test a {plain.studies.scale.name} of 0, which may mean nothing."
        )
    elif spec.alternative == ("greater" if mean < 0 else "less"):
        other = "less" if mean < 0 else "greater"
        notes.append(
            f"The model favours {RESULTS[spec.alternative]} results, but the mean effect is "
            f"{RESULTS[other]}. If those are the ones that get published, make the selection's "
            f"alternative {other!r}."
        )
    return notes
