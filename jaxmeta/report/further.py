"""The table of further analyses. The command's text, its JSON and the page all draw on it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmeta.analysis import display, sensitivity, testing
from jaxmeta.analysis.comparison import compare, estimator_of
from jaxmeta.analysis.contrasts import ADJUSTMENTS, Contrasts, Weights, contrasts
from jaxmeta.analysis.criteria import anova, criteria, criteria_table, is_restricted
from jaxmeta.analysis.display import Block
from jaxmeta.analysis.fit import record_of
from jaxmeta.analysis.inputs.options import DEFAULT_DRAWS, Choices, Terms
from jaxmeta.analysis.prediction import predict
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.results import TestResult
from jaxmeta.analysis.review.asymmetry import Sizes, asymmetry
from jaxmeta.analysis.review.influence import flagging_rule, influence, influence_blocks
from jaxmeta.analysis.review.layout import other_fit
from jaxmeta.analysis.review.pairwise import pairwise
from jaxmeta.analysis.review.permutation import permutation_test
from jaxmeta.analysis.review.rank_test import rank_test
from jaxmeta.analysis.review.selection import (
    CURVE_WEIGHTS,
    STEPS,
    curve_blocks,
    selection,
    selection_curve,
)
from jaxmeta.analysis.review.shrinkage import blup, ranef
from jaxmeta.analysis.review.subgroups import subgroups
from jaxmeta.analysis.review.trim_and_fill import trim_and_fill
from jaxmeta.analysis.specification.selection import Steps
from jaxmeta.analysis.summary import records, robust_cautions, strict, test_record
from jaxmeta.inference.statistics import STATISTICS

PREDICTED = "{} were estimated by best linear unbiased prediction, with normal intervals."


class Wanted(NamedTuple):
    """What was asked for, under the names of the command's flags and `write_report`'s keywords."""

    test: Terms | None = None
    null: ArrayLike | None = None
    predict: bool | Mapping[str, Any] | pd.DataFrame | None = None
    contrasts: Weights | None = None
    pairwise: str | None = None
    adjust: str | None = None
    permutation_test: bool = False
    criteria: bool = False
    anova: Any = None  # another fit
    ranef: bool = False
    blup: bool = False
    subgroups: str | ArrayLike | None = None
    subgroup_tau2: str | None = None
    influence: bool = False
    asymmetry: bool = False
    sizes: Sizes = None
    rank_test: bool = False
    trim_and_fill: bool = False
    side: str | None = None
    selection: bool | ArrayLike | None = None  # the steps
    selection_curve: bool | ArrayLike | None = None
    selection_alternative: str | None = None
    compare: bool | Sequence[str] | None = None
    leave_one_out: bool = False
    cumulative: bool | str | ArrayLike | None = None
    component_limits: bool = True
    compared_terms: Terms | None = None  # set by the page, when it compares the methods unasked

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Wanted":
        """From those of a command's or a function's arguments that are fields."""
        given = {name: arguments[name] for name in cls._fields if name in arguments}
        given |= {name: bool(given[name]) for name in given if cls._field_defaults[name] is False}
        return cls(**given)


class Finding(NamedTuple):
    result: Any  # as the library returns it
    data: Any  # for JSON
    blocks: list[Block]
    method: str = ""  # for the methods paragraph


class Further(NamedTuple):
    run: Callable[[Analysis, Wanted, Choices], Finding]
    key: str  # in the JSON
    section: str  # of the page
    plot: str | None = None
    option: str | None = None  # the field of `Wanted` that only adjusts this one


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    return records(table.assign(rests_on=table.attrs["method"]))


def by_test(test: TestResult, fit: Analysis) -> str:
    """The test in words, as in "the Wald test on the maximum likelihood fit"."""
    title = STATISTICS[test.name].title_after(fit.estimator, test.df)
    other = other_fit(fit, test.name)
    return f"the {title} test" + (f" on the {other}" if other else "")


def _source_clause(table: pd.DataFrame) -> str:
    return f", with estimates from the {table.columns.name}" if table.columns.name else ""


def _test(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    assert wanted.test is not None
    test = testing.test(fit, wanted.test, 0.0 if wanted.null is None else wanted.null, choices)
    nulls = ", ".join(f"{t} = {null:g}" for t, null in zip(test.terms, test.null, strict=True))
    text = f"Test of {nulls} {display.test_clause(test, fit.estimator)}"
    return Finding(test, test_record(test, fit.estimator), [text, *robust_cautions(test, nulls)])


def _predict(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    new = None if wanted.predict is True else wanted.predict
    table = predict(fit, new, choices)
    if len(table) == 1 and not isinstance(new, pd.DataFrame):
        pairs = new.items() if isinstance(new, Mapping) else ()
        table.index = [", ".join(f"{name}={value}" for name, value in pairs) or "mean"]
    table.index = table.index.to_flat_index().rename("at")
    blocks = display.on_both_scales(table, fit.studies.scale, choices.level, "predicted ")
    return Finding(table, _rows(table), [*blocks, *display.basis_blocks(table)])


def _contrasts(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    assert wanted.contrasts is not None
    found = contrasts(fit, wanted.contrasts, 0.0, wanted.adjust or "none", choices)
    return _of_contrasts(found, "Linear contrasts of the coefficients")


def _pairwise(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    choices = choices._replace(alternative="two-sided")
    found = pairwise(fit, str(wanted.pairwise), wanted.adjust or "holm", choices)
    return _of_contrasts(found, f"All pairs of the levels of {wanted.pairwise}")


def _of_contrasts(found: Contrasts, subject: str) -> Finding:
    data = {
        "rows": _rows(found.table),
        "test": found.test and test_record(found.test, found._fit.estimator),
        "adjust": found.adjust,
        "notes": found.notes,
    }
    how = ADJUSTMENTS[found.adjust]
    adjusted = f"p-values adjusted by {how}" if how else "no adjustment"
    method = f"{subject} were tested as the coefficients were, with {adjusted} for their number."
    return Finding(found, data, found._blocks(), method)


def _permutation_test(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    table = permutation_test(fit, choices)
    count, is_exact = table.attrs["draws"], table.attrs["exact"]
    how = f"all {count:,}" if is_exact else f"{count:,} random"
    how += " changes of the effects' signs" if fit.is_mean_only else " orders of the moderators"
    how += "" if is_exact else f" (seed {choices.seed})"
    method = f"A permutation test referred the Wald statistic to refits under {how}."
    data = {"terms": _rows(table), "exact": is_exact, "draws": count}
    return Finding(table, data, [method, display.estimates(table, "term", choices.level)], method)


def _criteria(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    found = criteria(fit, is_restricted(fit))
    table = criteria_table(found.to_frame("this fit").T, found.name)
    return Finding(found, strict(found.to_dict() | {"likelihood": found.name}), [table])


def _anova(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    found = anova(fit, record_of(wanted.anova))
    data = {name: value for name, value in vars(found).items() if name not in ("table", "_other")}
    method = f"The model was compared, by the {found.likelihood}, with one that had {found._other}."
    return Finding(found, strict(data | {"fits": records(found.table)}), found._blocks(), method)


def _ranef(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    table = ranef(fit, choices.level)
    blocks: list[Block] = [
        display.estimates(rows.droplevel("term"), f"random effect: {term}", choices.level)
        for term, rows in table.groupby("term", sort=False)
    ]
    return Finding(table, records(table), blocks, PREDICTED.format("Random effects"))


def _blup(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    table = blup(fit, choices.level)
    blocks = display.on_both_scales(table, fit.studies.scale, choices.level, "true ")
    return Finding(table, records(table), blocks, PREDICTED.format("True effects"))


def _subgroups(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    assert wanted.subgroups is not None
    found = subgroups(fit, wanted.subgroups, wanted.subgroup_tau2 or "common", choices)
    data = {
        "by": found.by,
        "tau2": found.tau2,
        "levels": _rows(found.table),
        "test": test_record(found.test, fit.estimator),
        "notes": found.notes,
    }
    model = f"in a meta-regression on its levels, with {found._variances}"
    test = by_test(found.test, fit)
    if found.tau2 == "separate":
        model = f"separately, with {found._variances}"
        if STATISTICS[found.test.name].takes_tau2_as_known:
            test = "Cochran's Q of their estimates"
    method = (
        f"Subgroups by {found.by} were fitted {model}{_source_clause(found.table)}, "
        f"and compared by {test}."
    )
    return Finding(found, data, found._blocks(), method)


def _influence(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    table = influence(fit)
    data = {"studies": _rows(table), "cutoffs": table.attrs["cutoffs"]}
    method = (
        f"Influence was examined by repeating the {display.fit_name(fit.estimator)} without each "
        f"study (Viechtbauer and Cheung, 2010). {flagging_rule(table)}"
    )
    return Finding(table, data, influence_blocks(fit, table), method)


def _asymmetry(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    found = asymmetry(fit, choices, wanted.sizes)
    data = test_record(found, fit.estimator) | {
        "slope": strict(found.slope),
        "estimates": _rows(found.table),
        "notes": found.notes,
    }
    method = (
        f"As a sensitivity analysis for small-study effects, {found._predictor} was added to the "
        f"model as a moderator (after Egger et al., 1997) and assessed by {by_test(found, fit)}. "
        "That model and one with its square gave the PET and PEESE estimates (after Stanley and "
        "Doucouliagos, 2014)."
    )
    return Finding(found, data, found._blocks(), method)


def _rank_test(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    found = rank_test(fit)
    method = "Funnel asymmetry was assessed by rank correlation (Begg and Mazumdar, 1994)."
    return Finding(found, strict(vars(found)), found._blocks(), method)


def _trim_and_fill(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    found = trim_and_fill(fit, choices, wanted.side, lambda record: record)
    data = {
        "added": found.added,
        "side": found.side,
        "rests_on": fit.estimator.name,
        "studies": records(found.studies),
        "estimates": _rows(found.table),
        "notes": found.notes,
    }
    method = (
        f"Trim and fill (Duval and Tweedie, 2000), with the estimator L₀ and the "
        f"{display.fit_name(fit.estimator)}, was run as a sensitivity analysis for studies missing "
        f"on the {found.side} of the funnel{_source_clause(found.table)}."
    )
    return Finding(found, data, found._blocks(), method)


def _steps(given: Any, wanted: Wanted) -> Steps:
    is_default = given is True or given is None or not np.size(given)
    return Steps.checked(STEPS if is_default else given, wanted.selection_alternative or "greater")


def _selection(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    found = selection(fit, _steps(wanted.selection, wanted), choices, lambda record: record)
    assert found.test is not None
    data = {
        "intervals": records(pd.concat([found.counts, found.weights], axis=1)),
        "test": test_record(found.test, found.fit.estimator),
        "estimates": _rows(found.table),
        "notes": found.notes,
    }
    method = (
        f"A step model (Vevea and Hedges, 1995) was fitted by {found.fit.estimator.title}, with "
        f"{found.fit.spec.description}."
    )
    return Finding(found, data, found._blocks(), method)


def _selection_curve(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    curve = selection_curve(fit, _steps(wanted.selection_curve, wanted), CURVE_WEIGHTS, choices)
    method = (
        "As a sensitivity analysis, step models (Vevea and Hedges, 1995) were fitted with fixed "
        f"values of {curve.attrs['subject']}."
    )
    data = {"estimates": _rows(curve), "notes": curve.attrs["notes"]}
    return Finding(curve, data, curve_blocks(fit, curve), method)


def _compare(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    methods = None if isinstance(wanted.compare, bool) else wanted.compare
    table = compare(fit, methods, wanted.compared_terms, choices)
    bases = [estimator_of(name, fit).name for name in table.index.get_level_values("method")]
    notes = [
        "Each method rests on its own fit, whose τ² is shown. The tables are on the scale of the "
        f"{fit.studies.scale.name}."
    ]
    if "pvalue_error" in table:
        notes.append(f"Methods that simulate use {choices.draws:,} draws, seed {choices.seed}.")
    shown = display.without_pvalues(table, fit.means_without_null)
    blocks = [*display.comparison_blocks(shown), " ".join(notes)]
    return Finding(table, records(table.assign(rests_on=bases)), blocks)


def _subsets(
    fit: Analysis, table: pd.DataFrame, choices: Choices, heading: str, what: str, method: str
) -> Finding:
    what += " The p-values are two-sided."
    if fit.statistic(choices.statistic)[1].simulates:
        what += f" Each fit uses {DEFAULT_DRAWS:,} draws and seed 0."
    shown = display.without_pvalues(table, fit.means_without_null)
    blocks = [what, *display.subset_blocks(shown, heading, choices.level)]
    return Finding(table, _rows(table), blocks, f"{method}{_source_clause(table)}.")


def _leave_one_out(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    table = sensitivity.leave_one_out(fit, Choices(choices.level, choices.statistic))
    group = fit.spec.cluster_nouns[0]
    what = f"Each row is the fit without the {group} that it names."
    method = f"The analysis was repeated without each {group} in turn"
    return _subsets(fit, table, choices, "without", what, method)


def _cumulative(fit: Analysis, wanted: Wanted, choices: Choices) -> Finding:
    order = None if wanted.cumulative is True else wanted.cumulative
    table = sensitivity.cumulative(fit, order, Choices(choices.level, choices.statistic))
    key = order if isinstance(order, str) else "the values given"
    sequence = "the table's order" if order is None else f"increasing order of {key}"
    what = f"Studies join in {sequence}. Each row is the fit up to the one it names."
    method = f"A cumulative analysis added the studies in {sequence}"
    return _subsets(fit, table, choices, "up to", what, method)


# By the field of `Wanted` that asks for each.
FURTHER = {
    "test": Further(_test, "test", "Results", option="null"),
    "predict": Further(_predict, "predictions", "Results"),
    "permutation_test": Further(_permutation_test, "permutation_test", "Results"),
    "contrasts": Further(_contrasts, "contrasts", "Contrasts", option="adjust"),
    "pairwise": Further(_pairwise, "pairwise", "Contrasts", option="adjust"),
    "criteria": Further(_criteria, "criteria", "Model fit"),
    "anova": Further(_anova, "anova", "Model fit"),
    "ranef": Further(_ranef, "ranef", "Random effects"),
    "blup": Further(_blup, "blup", "Random effects"),
    "subgroups": Further(_subgroups, "subgroups", "Subgroups", option="subgroup_tau2"),
    "influence": Further(_influence, "influence", "Influence", "influence"),
    "asymmetry": Further(_asymmetry, "asymmetry", "Small-study effects", "funnel", "sizes"),
    "rank_test": Further(_rank_test, "rank_test", "Small-study effects", "funnel"),
    "trim_and_fill": Further(
        _trim_and_fill, "trim_and_fill", "Small-study effects", "funnel", "side"
    ),
    "selection": Further(_selection, "selection", "Selection", option="selection_alternative"),
    "selection_curve": Further(
        _selection_curve, "selection_curve", "Selection", "selection", "selection_alternative"
    ),
    "compare": Further(_compare, "comparison", "Methods compared", "methods"),
    "leave_one_out": Further(_leave_one_out, "leave_one_out", "Leave one out", "leave-one-out"),
    "cumulative": Further(_cumulative, "cumulative", "Cumulative", "cumulative"),
}
