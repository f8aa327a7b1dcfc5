"""The mean effect in each level of a grouping, and the test that they are the same."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxmeta.analysis import display, testing
from jaxmeta.analysis.dependence.labels import categories_of
from jaxmeta.analysis.display import Block, Shown, Table, probability
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.messages import some
from jaxmeta.analysis.record import Analysis, Fitted
from jaxmeta.analysis.results import TestResult
from jaxmeta.analysis.review.layout import ESTIMATES, estimate_blocks, estimate_rows
from jaxmeta.analysis.review.moderators import test_together
from jaxmeta.analysis.review.refitting import redesigned, require_mean_only
from jaxmeta.analysis.sensitivity import Kept, subset_columns, subset_fits
from jaxmeta.analysis.summary import robust_cautions
from jaxmeta.data import categories, check_model_size
from jaxmeta.data.messages import quoted
from jaxmeta.data.table import Table as Cells
from jaxmeta.errors import InputError
from jaxmeta.models.contrast import contrast_of
from jaxmeta.models.model import MetaRegression

COLUMNS = ["k", *ESTIMATES, "tau2", "i2", "q", "q_pvalue", "note"]
# Below this many studies, a level's own τ² is little more than a guess.
FEWEST_FOR_OWN_TAU2 = 5
GRID_POINTS = 17


@dataclass(frozen=True, repr=False, eq=False)
class Subgroups(Shown):
    """The mean effect in each subgroup.

    Attributes:
        by: The name of the grouping.
        tau2: "common" or "separate".
        table: By level: k, estimate, se, lower, upper, pvalue, tau2, i2, q, q_pvalue and note. The
            levels are text, sorted (numbers by size) unless a categorical declares an order. With
            dependent effects, k counts effects, `studies` counts clusters, and tau2 is the total.
        test: That all levels have the same mean effect.
        notes: What needs attention.
    """

    by: str
    tau2: str
    table: pd.DataFrame
    test: TestResult
    notes: list[str]
    _fit: Analysis
    _level: float
    _groups: pd.Categorical

    @property
    def _variances(self) -> str:
        if not self._fit.basis_of(self.test.name).estimator.estimates_tau2:
            return "τ² assumed to be 0"
        if self._fit.spec.lists_components:
            return f"{self.tau2} variance components"
        return "a common τ²" if self.tau2 == "common" else "a separate τ² for each"

    def _blocks(self) -> list[Block]:
        within = [
            (
                str(row.Index),
                f"{row.i2:.1f}%",
                f"{row.q:.2f}",
                f"{df:.0f}",
                probability(row.q_pvalue),
            )
            for row, df in zip(
                self.table.itertuples(), _within(self._fit, self._groups)[1], strict=True
            )
            if df > 0
        ]
        return [
            f"Subgroups by {self.by}, with {self._variances}.\nTest of a difference between them "
            f"{display.test_clause(self.test, self._fit.estimator)}.",
            *estimate_blocks(self._fit, self.table, self._level),
            Table(["heterogeneity within", "I²", "Q", "df", "p"], within),
            *self.notes,
        ]


def subgroups(fit: Analysis, by: str | ArrayLike, tau2: str, choices: Choices) -> Subgroups:
    from scipy.special import chdtrc

    tau2 = options.choice("tau2", tau2, ("common", "separate"))
    require_mean_only(fit, "A subgroup analysis", "add the grouping to them and test it")
    name, groups, notes = _groups(fit, by)
    choices = choices._replace(alternative="two-sided")
    terms = tuple(f"{name}[{level}]" for level in groups.categories)
    if tau2 == "common":
        table, test = _common(fit, groups, terms, choices)
    elif fit.spec.lists_components:
        table, test = _own_components(fit, name, groups, terms, choices)
    else:
        table, test = _separate(fit, groups, terms, choices)
    k, df = np.bincount(groups.codes), _within(fit, groups)[1]
    table = table.assign(k=k, q_pvalue=chdtrc(df, table.q))[COLUMNS]
    if fit.spec.clusters is not None:
        table.insert(1, "studies", _study_counts(fit, groups))
        each = some(
            [f"{n} in {level}" for n, level in zip(table.studies, groups.categories, strict=True)]
        )
        notes.append(
            f"K counts effects; of {fit.spec.cluster_nouns[1]} there are {each}. τ² is the total "
            "of the components. I² and Q take no account of them."
        )
    table = table.set_axis(pd.Index(groups.categories, name="level"))
    notes += robust_cautions(test, "a difference")
    few = table.index[_study_counts(fit, groups) < FEWEST_FOR_OWN_TAU2].tolist()
    if few and tau2 == "separate" and fit.estimator.estimates_tau2:
        notes.append(
            f"With fewer than {FEWEST_FOR_OWN_TAU2} studies ({some(few)}), a level's own τ² is "
            "poorly known, so the test may be far from its nominal size. A common τ² is safer."
        )
    table = fit.credited(table, choices.statistic)
    return Subgroups(name, tau2, table, test, notes, fit, choices.level, groups)


def _groups(fit: Analysis, by: str | ArrayLike) -> tuple[str, pd.Categorical, list[str]]:
    """The grouping's name, each study's level, and notes on how the levels were read."""
    studies, k = fit.studies, len(fit.studies.y)
    by = pd.Series(by) if isinstance(by, pd.Categorical) else by
    name = by if isinstance(by, str) else str(getattr(by, "name", None) or "group")
    groups = studies.categories(by) if isinstance(by, str) else categories_of(by, "by", studies)
    if groups.isna().any():
        unplaced = [studies.labels[i] for i in np.flatnonzero(groups.isna())]
        raise InputError(
            f"{quoted(name)} is missing for study {some(unplaced)}. Fill it in, if need be with a "
            "level such as 'unclear', or leave those rows out."
        )
    if len(groups.categories) == 1:
        raise InputError(
            f"Every study has {quoted(groups[0])} for {quoted(name)}: nothing to compare."
        )
    if len(groups.categories) == k:
        raise InputError(
            f"Every study has its own value of {quoted(name)}. Merge them into fewer groups, or "
            "use it as a moderator."
        )
    check_model_size(k, len(groups.categories))
    cells = Cells(pd.DataFrame({name: groups}))
    categories.note_similar_levels(cells, name, groups.categories)
    return name, groups, [note.text for note in cells.notes]


def _members(groups: pd.Categorical) -> Kept:
    return lambda level: groups.codes == level


def _study_counts(fit: Analysis, groups: pd.Categorical) -> Int[np.ndarray, " levels"]:
    return pd.Series(fit.clusters.codes).groupby(groups.codes).nunique().to_numpy()


def _cochran_q(model: MetaRegression, _: Any, __: Any, members: Float[np.ndarray, " K"]) -> Any:
    """With its degrees of freedom."""
    kept = np.pad(members, (0, len(model.y) - len(members))) > 0
    working = model.with_columns(y=np.where(kept, model.y, np.nan)).without_nan().working()
    return working.cochran_q(), working.df


def _within(fit: Analysis, groups: pd.Categorical) -> Float[np.ndarray, "2 levels"]:
    members = np.eye(len(groups.categories))[:, groups.codes]
    q, df = np.transpose([fit.runner.run(_cochran_q, each) for each in members])
    return np.stack([np.where(df > 0, q, np.nan), df])


def _common(
    fit: Analysis, groups: pd.Categorical, terms: tuple[str, ...], choices: Choices
) -> tuple[pd.DataFrame, TestResult]:
    """A meta-regression on the levels. I² and Q are from each level's own studies."""
    indicators = np.eye(len(terms))[groups.codes]
    table = estimate_rows(redesigned(fit, indicators, terms), None, choices)
    q, df = _within(fit, groups)
    table = table.assign(q=q, i2=100 * (1 - df / np.maximum(q, df)))
    table.loc[_study_counts(fit, groups) == 1, "note"] = (
        "One study, so the level cannot be told from that study, and says nothing of how "
        "studies differ. Its interval borrows τ² from the others."
    )
    differences = np.column_stack([fit.studies.X, indicators[:, 1:]])
    model = redesigned(fit, differences, ("Intercept", *terms[1:]))
    return table, test_together(model, list(range(1, len(terms))), choices)


def _own_components(
    fit: Analysis, name: str, groups: pd.Categorical, terms: tuple[str, ...], choices: Choices
) -> tuple[pd.DataFrame, TestResult]:
    """One model still, since a study may have effects in several levels."""
    split = replace(fit, spec=fit.spec.by_subgroup(name, groups))
    table, test = _common(split, groups, terms, choices)
    means = redesigned(split, np.eye(len(terms))[groups.codes], terms).basis_of(choices.statistic)
    psi = np.asarray(means.solution.psi)
    tau2 = split.spec.new_variances(psi, {name: groups.categories}, len(terms))
    return table.assign(tau2=tau2), test


def _separate(
    fit: Analysis, groups: pd.Categorical, terms: tuple[str, ...], choices: Choices
) -> tuple[pd.DataFrame, TestResult]:
    """Each level fitted alone. One study has no τ² of its own, and gets 0."""
    from scipy.special import ndtr, ndtri

    columns = subset_columns(fit, _members(groups), len(terms), choices)
    table = pd.DataFrame({name: np.ravel(column) for name, column in columns.items()})
    for level in np.flatnonzero(table.k == 1):
        y, se = (a[groups.codes == level][0] for a in (fit.studies.y, np.sqrt(fit.studies.v)))
        reach = -ndtri(options.alpha_for(choices.level) / 2) * se
        table.loc[level, [*ESTIMATES, "tau2", "note"]] = [
            *(y, se, y - reach, y + reach, 2 * ndtr(-abs(y) / se), 0.0),
            "One study, so the estimate and interval are that study's. Its τ² cannot be "
            "estimated, and is taken as 0.",
        ]
    if table.estimate.isna().any():
        level = table.estimate.isna().argmax()
        raise InputError(f"{terms[level]} could not be fitted alone. {table.note[level]}")

    name, chosen = fit.statistic(choices.statistic)
    name = name if chosen.joint else fit.statistic(None)[0]
    test = testing.chi2_test(name, terms[1:], 0.0, _least_disagreement(fit, groups, table, name))
    # χ² is F with an infinite denominator, for a statistic whose tests usually have one.
    residual_df = np.inf if fit.statistic(name)[1].is_f else None
    return table, replace(test, residual_df=residual_df)


def _least_disagreement(
    fit: Analysis, groups: pd.Categorical, table: pd.DataFrame, name: str
) -> float:
    """The smallest sum, over a mean μ, of the levels' own χ² statistics for μ.

    With Wald's this is Cochran's Q of the levels' estimates, and with a likelihood ratio it is the
    ratio for equal means in the model with a τ² for each level.
    """
    from scipy.special import ndtri

    levels: Fitted = subset_fits(fit.basis_of(name), _members(groups), len(table))
    lone, scaled = table[table.k == 1], fit.statistic(name)[1].is_f

    def total(means: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        found = testing.outcomes(
            levels, contrast_of([0], 1), means[:, None], Choices(statistic=name)
        )
        squares = found.statistic
        if scaled:  # t², put on the χ² scale
            squares = ndtri(np.maximum(found.pvalue / 2, np.finfo(float).tiny)) ** 2
        own = ((means[:, None] - lone.estimate.to_numpy()) / lone.se.to_numpy()) ** 2
        return np.sum(np.asarray(squares)[table.k > 1], axis=0) + own.sum(axis=1)

    # Whatever each τ² is, the best common mean lies among the effects.
    estimates, y = table.estimate.to_numpy(), fit.studies.y
    spans = [np.linspace(a.min(), a.max(), GRID_POINTS) for a in (estimates, y)]
    return _minimum(total, np.unique(np.concatenate([estimates, *spans])))


def _minimum(function: Callable[[np.ndarray], np.ndarray], grid: Float[np.ndarray, " m"]) -> float:
    """Every dip on the grid is refined, since a sum of profiles can have several."""
    from scipy.optimize import minimize_scalar

    values = function(grid)
    walled = np.pad(values, 1, constant_values=np.inf)
    least = values.min()
    for dip in np.flatnonzero((values < walled[:-2]) & (values <= walled[2:])).tolist():
        low, high = grid[max(dip - 1, 0)], grid[min(dip + 1, len(grid) - 1)]
        found = minimize_scalar(
            lambda share, low=low, high=high: function(np.array([low + share * (high - low)]))[0],
            bounds=(0, 1),
            options={"xatol": 1e-8},
        )
        least = min(least, found.fun)
    return float(least)
