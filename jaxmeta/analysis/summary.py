"""What a reader needs to know about a fit, gathered in one object."""

import json
import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.analysis import display, testing
from jaxmeta.analysis.display import Block, Shown, Table, number, p_clause, percent, probability
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.options import Choices, Terms
from jaxmeta.analysis.record import Analysis, OneFit
from jaxmeta.analysis.results import Heterogeneity, TestResult
from jaxmeta.analysis.review import moderators
from jaxmeta.analysis.specification.base import Specification
from jaxmeta.analysis.spread import heterogeneity, with_r_squared
from jaxmeta.data import Scale
from jaxmeta.data.messages import counted, listed, quoted
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import Estimator
from jaxmeta.inference.statistics import STATISTICS
from jaxmeta.runtime.host import run_on_host

# At or below this many residual degrees of freedom, χ² cut-offs are noticeably too low.
FEW_DF = 5
# Below this many degrees of freedom a robust test is unreliable (Tipton 2015).
FEW_ROBUST_DF = 4
# With a larger dense block, the components' limits take too long to compute unasked.
MAX_PROFILED_BLOCK = 500


class Exported(Shown):
    """What the summaries of all models have in common."""

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    def to_json(self) -> str:
        """`to_dict` as text.

        Returns:
            Strict JSON, with no NaN or Infinity.

        Examples:
            >>> '"k": 13' in fit.summary().to_json()
            True
        """
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Exported):
    """Prints as text, shows as HTML in a notebook, and exports a DataFrame or JSON.

    Attributes:
        k: The number of effects.
        method: The estimator's name.
        statistic: The statistic's name.
        level: The confidence level.
        alternative: That of the p-values.
        heterogeneity: The result of `Fit.heterogeneity`.
        joint_tests: The test of each factor that has several coefficients.
        moderators_test: The test of every coefficient but the intercept, or None.
        left_out: The label of each study that was dropped, and the reason.
        notes: What needs attention.
    """

    k: int
    method: str
    statistic: str
    level: float
    alternative: str
    heterogeneity: Heterogeneity
    joint_tests: dict[str, TestResult]  # each factor that has several coefficients
    left_out: list[tuple[str, str]]
    notes: list[str]
    _estimator: Estimator
    _coefficients: pd.DataFrame
    _scale: Scale
    _spec: Specification
    _untested: list[str]  # the means for which 0 is no null value
    moderators_test: TestResult | None = None  # every coefficient but the intercept

    @property
    def studies(self) -> int:
        """The number of clusters, where `k` counts effects."""
        return self.k if self._spec.clusters is None else len(self._spec.clusters.categories)

    @property
    def _description(self) -> str | None:
        spec = self._spec
        return spec.description if self._estimator.estimates_tau2 else spec.sampling_description

    def to_frame(self) -> pd.DataFrame:
        """The table of coefficients.

        Returns:
            `estimate`, `se`, `lower`, `upper`, `pvalue` and `gap`, by term.

        Examples:
            >>> regression.summary().to_frame().se.round(4).to_dict()
            {'Intercept': 0.2491, 'ablat': 0.0072}
        """
        return self._coefficients.copy()

    def to_dict(self) -> dict[str, Any]:
        """The whole summary as data.

        Returns:
            Plain Python values. An infinite limit is None.

        Examples:
            >>> round(fit.summary().to_dict()["tau2"], 4)
            0.3132
        """
        natural = None
        if (back := display.transformed(self._coefficients, self._scale)) is not None:
            natural = {"scale": self._scale.natural_name, "coefficients": records(back)}
        tests = [
            {
                "term": term,
                "name": test.name,
                "statistic": test.statistic,
                "df": test.df,
                "pvalue": test.pvalue,
                "rests_on": display.basis_of(test.name, self._estimator).name,
            }
            for term, test in self.joint_tests.items()
        ]
        spread = dict(vars(self.heterogeneity))
        components = spread.pop("components")
        together = self.moderators_test and test_record(self.moderators_test, self._estimator)
        return strict(
            {
                "tau2": self.heterogeneity.tau2,
                "coefficients": records(self._coefficients),
                "k": self.k,
                "method": self.method,
                "statistic": self.statistic,
                "rests_on": display.basis_of(self.statistic, self._estimator).name,
                "level": self.level,
                "alternative": self.alternative,
                "scale": self._scale.name,
                "transformed": natural,
                "heterogeneity": spread,
                **self._model_record(components),
                "joint_tests": tests,
                "moderators_test": together,
                "left_out": [{"study": study, "reason": why} for study, why in self.left_out],
                "notes": self.notes,
            }
        )

    def _model_record(self, components: pd.DataFrame | None) -> dict[str, Any]:
        if not self._spec.lists_components:
            return {}
        parts = [] if components is None else records(components)
        return {"studies": self.studies, "model": self._description, "components": parts}

    def _blocks(self) -> list[Block]:
        return summary_blocks(self)


def summary_blocks(summary: Summary) -> list[Block]:
    spread, level, table = summary.heterogeneity, summary.level, summary.to_frame()
    estimator, scale = summary._estimator, summary._scale
    spec, untested = summary._spec, set(summary._untested)
    table = display.without_pvalues(table, summary._untested)
    model = spec.kind.capitalize() if estimator.estimates_tau2 else "Fixed-effect"
    kind = "meta-analysis" if list(table.index) == ["Intercept"] else "meta-regression"
    by = f", by {estimator.title}" if estimator.name != "fe" else ""
    sided = "" if summary.alternative == "two-sided" else " The p-values are one-sided."
    title = STATISTICS[summary.statistic].title_after(estimator)
    heading = f"{model} {kind} of {spec.counts(summary.k)}{by}."
    if description := summary._description:
        heading += f"\nThe model has {description}."
    blocks: list[Block] = [
        f"{heading}\nIntervals and tests: {title}.{sided}",
        display.estimates(table, scale.name.replace("effect", "term"), level, summary.alternative),
    ]
    if (natural := display.transformed(table, scale)) is not None:
        blocks.append(display.estimates(natural, scale.natural_name, level))
    if joint := {f: t for f, t in summary.joint_tests.items() if untested.isdisjoint(t.terms)}:
        rows = [
            (factor, number(test.statistic), display.degrees(test), probability(test.pvalue))
            for factor, test in joint.items()
        ]
        test = next(iter(joint.values()))
        blocks.append(Table([f"factor as a whole ({test.name})", "statistic", "df", "p"], rows))
        if display.basis_of(summary.statistic, estimator).name != estimator.name:
            basis = display.fit_name(display.basis_of(test.name, estimator))
            blocks.append(f"The tests of whole factors rest on the {basis}.")
    blocks += spread_blocks(spread, level, estimator, spec.tau2_interval)
    if (together := summary.moderators_test) is not None and untested.isdisjoint(together.terms):
        tested = "coefficients" if together.df == len(table) else "moderators"
        explained = "" if spread.r2 is None else f"\nR² = {spread.r2:.1f}% of τ² is explained."
        blocks.append(f"Test of all {tested} {display.test_clause(together, estimator)}{explained}")
    if summary.left_out:
        reasons = "; ".join(f"{study} ({reason})" for study, reason in summary.left_out)
        count = len(summary.left_out)
        blocks.append(f"Left out, {counted(count, *spec.nouns)}: {reasons}.")
    return [*blocks, *summary.notes]


def spread_blocks(
    spread: Heterogeneity, level: float, estimator: Estimator, interval: str
) -> list[Block]:
    if math.isnan(spread.q):  # as many coefficients as effects
        return []
    measures = (
        f"I² = {spread.i2:.1f}%, H² = {spread.h2:.2f}, Q = {spread.q:.2f} on {spread.df:,.0f} df, "
        f"{p_clause(spread.pvalue)}"
    )
    tau2, tau = number(spread.tau2), number(spread.tau2**0.5)
    if spread.components is not None:
        table = display.estimates(spread.components, "component (profile limits)", level, omit=())
        return [table, f"In total τ² = {tau2}, τ = {tau}\n{measures}"]
    if spread.upper is None:
        return [f"τ² is assumed to be 0.\n{measures}"]
    limits = (
        f"{percent(level)} {interval} interval {number(spread.lower)} to {number(spread.upper)}"
    )
    if not estimator.estimates_tau2:
        return [f"τ² is assumed to be 0. The data give it a {limits}.\n{measures}"]
    return [f"τ² = {tau2} ({limits}), τ = {tau}\n{measures}"]


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return strict(frame.reset_index().to_dict("records"))


def test_record(test: TestResult, estimator: Estimator) -> dict[str, Any]:
    """For JSON, with the fit that the test rests on."""
    values = {field.name: getattr(test, field.name) for field in fields(TestResult)}
    return strict(values | {"rests_on": display.basis_of(test.name, estimator).name})


def strict(value: Any) -> Any:
    """With None for each number that JSON cannot hold."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def coefficient_table(fit: OneFit, terms: Terms | None, choices: Choices) -> pd.DataFrame:
    _, chosen = fit.statistic(choices.statistic)
    positions = fit.positions(terms)
    if max(positions) >= len(fit.terms):
        raise InputError("This table is for coefficients. For components, use test and confint.")
    limits = testing.intervals_at(fit, positions, choices)
    tests = testing.against_zero(fit, positions, choices)
    table = pd.DataFrame({"estimate": fit.beta, "se": testing.standard_errors(fit, choices)})
    table = table.iloc[positions]
    tested = pd.DataFrame([testing.columns_of(test, chosen) for test in tests], table.index)
    table = table.assign(lower=limits.lower, upper=limits.upper, pvalue=tested.pvalue)
    if chosen.simulates:
        table = table.assign(lower_error=limits.lower_error, upper_error=limits.upper_error)
    return table.assign(**tested, gap=limits.gap)


def summarise(fit: Analysis, choices: Choices, component_limits: bool = True) -> Summary:
    alternative = options.choice("alternative", choices.alternative, options.ALTERNATIVES)
    name, _ = fit.statistic(choices.statistic)
    table = coefficient_table(fit, None, choices)
    joint_tests = {
        factor: moderators.test_together(fit, list(columns), choices)
        for factor, columns in fit.factors.items()
        if len(columns) > 1
    }
    together = moderators.test_of_moderators(fit, choices)
    joint = {f"the factor {quoted(factor)}": test for factor, test in joint_tests.items()}
    if together is not None and together.df > 1 and together not in joint_tests.values():
        joint["all moderators"] = together
    is_slow = fit.model.largest_block > MAX_PROFILED_BLOCK
    is_skipped = fit.spec.lists_components and (is_slow or not component_limits)
    spread = with_r_squared(fit, heterogeneity(fit, None if is_skipped else choices.level))
    if fit.model.has_free_components:
        spread = replace(spread, components=_with_tests(fit, spread.components, choices))
    notes = [
        *(note.text for note in fit.studies.notes),
        *_tau2_notes(fit, spread),
        *_inference_notes(fit, table, choices),
        *(note for subject, test in joint.items() for note in robust_cautions(test, subject)),
    ]
    return Summary(
        len(fit.studies.y),
        fit.estimator.name,
        name,
        choices.level,
        alternative,
        spread,
        joint_tests,
        [(label, reason) for label, reason in fit.studies.left_out],
        notes,
        fit.estimator,
        table,
        fit.term_scale,
        fit.spec,
        fit.means_without_null,
        together,
    )


def _with_tests(fit: Analysis, components: Any, choices: Choices) -> pd.DataFrame:
    """By the likelihood ratio, as their limits are."""
    positions = list(range(len(fit.terms), len(fit.parameters)))
    tests = testing.against_zero(fit, positions, Choices(choices.level))
    return components.assign(pvalue=[test.pvalue for test in tests])


def _tau2_notes(fit: Analysis, spread: Heterogeneity) -> list[str]:
    notes = fit.spec.notes(fit.components, spread) if fit.estimator.estimates_tau2 else []
    if spread.components is not None and "lower" not in spread.components:
        notes.append("The components' limits are left out to save time: heterogeneity() has them.")
    if spread.upper == 0:
        notes.append(
            "The studies agree more closely than their sampling errors make likely, so the "
            "Q-profile interval is empty and is shown as 0 to 0. Check the variances, and look "
            "for duplicated studies."
        )
    if spread.r2 is None and moderators.has_r_squared(fit):
        notes.append("There is no R², because this penalty does not apply to an intercept alone.")
    names = fit.spec.names if fit.spec.lists_components else ["τ²"]
    for psi in np.unique(np.asarray(fit.solution.peaks), axis=0):
        if (psi != fit.solution.psi).any():
            rival = zip(names, run_on_host(fit.model.reported, psi), strict=True)
            where = ", ".join(f"{name} = {value:.3g}" for name, value in rival)
            notes.append(f"The likelihood also has a lower maximum at {where}.")
    return notes


def robust_cautions(test: TestResult, subject: str) -> list[str]:
    is_weak = STATISTICS[test.name].needs_clusters and test.residual_df < FEW_ROBUST_DF
    notes = [testing.one_cluster_caution(subject)] if test.one_cluster else []
    return [*notes, _too_few_clusters(subject)] if is_weak else notes


def robust_notes(table: pd.DataFrame) -> list[str]:
    """The same for the rows of a table."""
    if "one_cluster" not in table:
        return []
    marked = table.one_cluster, table.df < FEW_ROBUST_DF
    cautions = zip((testing.one_cluster_caution, _too_few_clusters), marked, strict=True)
    return [caution(listed(table.index[rows])) for caution, rows in cautions if rows.any()]


def _too_few_clusters(subject: str) -> str:
    return (
        f"The robust test of {subject} has under {FEW_ROBUST_DF} degrees of freedom: too few "
        "clusters inform it for its p-value to be trusted."
    )


def statistic_notes(fit: OneFit, table: pd.DataFrame, choices: Choices) -> list[str]:
    _, chosen = fit.statistic(choices.statistic)
    notes = [
        f"The confidence set for {term} has a gap; the limits shown are its outer ends."
        for term in table.index[table.gap]
    ]
    if (basis := fit.basis_of(choices.statistic)).estimator.name != fit.estimator.name:
        notes.append(
            f"The coefficients' intervals and p-values rest on the {basis.estimator.title} fit"
            + f" (τ² = {number(basis.tau2)})" * bool(fit.model.d)
            + ", not on these estimates."
        )
    if chosen.simulates:
        notes.append(
            f"The cut-off is simulated ({choices.draws:,} draws, seed {choices.seed}). Monte Carlo "
            f"standard errors are at most {table.pvalue_error.max():.2g} for the p-values and "
            f"{table[['lower_error', 'upper_error']].max(axis=None):.2g} for the limits."
        )
    return notes


def _inference_notes(fit: Analysis, table: pd.DataFrame, choices: Choices) -> list[str]:
    notes, (_, chosen) = statistic_notes(fit, table, choices), fit.statistic(choices.statistic)
    if chosen.needs_clusters:
        notes += robust_notes(table)
    elif fit.study_df <= FEW_DF and not chosen.small_sample:
        size = f"{counted(fit.study_df, 'more study', 'more studies')} than coefficients"
        if fit.spec.clusters is not None:
            size = counted(len(fit.clusters.categories), *fit.spec.cluster_nouns)
        cures = [
            name
            for name, each in STATISTICS.items()
            if each.small_sample and each.form_for(type(fit.model))
        ]
        notes.append(
            f"With only {size}, these intervals can be too narrow. After a likelihood fit, the "
            f"statistic {' or '.join(map(repr, cures))} simulates the cut-off and keeps closer to "
            "its level."
        )
    return notes
