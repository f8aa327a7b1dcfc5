"""Structures over time, random slopes and subgroups' own variances, against metafor's rma.mv."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.analysis.dependence import planning
from jaxmeta.analysis.fit import analysis_of
from jaxmeta.analysis.specification import keywords
from jaxmeta.runtime.host import run_on_host
from tests import dense

data = dense.longitudinal()
VISITS, MONTHS = np.arange(4), np.array([1, 3, 6.5, 12])
X = np.column_stack([np.ones(len(data)), data.month])
# The term and its structure; then the slope, its standard error and the components.
METAFOR = {
    ("visit | study", "AR"): (0.02541848, 0.02173564, [0.40908, 0.73432]),
    ("visit | study", "HAR"): (
        0.01798864,
        0.02805845,
        [0.00024, 0.12564, 0.33023, 1.11838, 0.88836],
    ),
    ("visit | study", "HCS"): (
        0.01671019,
        0.02786357,
        [0.00002, 0.1147, 0.32249, 1.15444, 0.86667],
    ),
    ("month | study", "CAR"): (0.02752254, 0.0227768, [0.4487, 0.92688]),
    ("month | study", "GEN"): (0.015826, 0.03131698, [0.05197, 0.01037, -0.55731]),
    ("(0 + month | study)", None): (0.02069405, 0.02746607, [0.00787]),
}


def fitted(random, structure=None, table=data, **options):
    return jm.fit_table(table, moderators="month", random=random, structure=structure, **options)


@pytest.mark.parametrize("model", METAFOR, ids=str)
def test_a_structure_has_metafors_estimates(model):
    fit, (slope, se, components) = fitted(*model), METAFOR[model]
    assert_allclose([fit.beta["month"], fit.se["month"]], [slope, se], rtol=1e-4)
    assert_allclose(fit.components, components, atol=5e-5)


@pytest.mark.parametrize(
    "labels",
    [
        ["Week 2", "Week 6", "Week 10", "Week 12"],
        ["week-2", "week-6", "week-10", "week-12"],
        ["day -7", "day -1", "day 0", "day 14"],
        ["0.5 y", "2 y", "10 y", "20 y"],
        pd.Categorical(["T3", "T2", "T10", "T1"], ["T3", "T2", "T10", "T1"]),
    ],
    ids=lambda labels: labels[0],
)
def test_lags_follow_the_number_in_a_label_or_a_declared_order(labels):
    visits = pd.Series(labels)[pd.factorize(data.visit, sort=True)[0]].array
    fit = fitted("visit | study", "AR", data.assign(visit=visits))
    assert_allclose(fit.components, METAFOR["visit | study", "AR"][2], atol=5e-5)


def test_a_correlation_in_continuous_time_has_metafors_limits_in_any_unit():
    for unit in (1, 30):
        fit = fitted("month | study", "CAR", data.assign(month=data.month * unit))
        limits = fit.heterogeneity().components[["lower", "upper"]].to_numpy()
        assert_allclose(limits ** [[1], [unit]], [[0.238, 1.04559], [0.81472, 0.97506]], atol=1e-4)


def spec_of(table=data, **asked):
    return keywords.from_table(table, keywords.Keywords(**asked))[1]


SPREADS = np.array([0.1, 0.0, 0.3, 0.2])
BY_VISIT = np.ix_(data.visit, data.visit)


@pytest.mark.parametrize("small_block", [1, 1000], ids=["updates", "blocks"])
@pytest.mark.parametrize(
    ("random", "structure", "psi", "matrix"),
    [
        ("visit | study", "AR", [0.2, -0.6], dense.over_time(0.2, -0.6, VISITS)[BY_VISIT]),
        ("visit | study", "HAR", [*SPREADS, 1], dense.over_time(SPREADS, 1, VISITS)[BY_VISIT]),
        (
            "visit | study",
            "HCS",
            [*SPREADS, -0.3],
            (np.sqrt(np.outer(SPREADS, SPREADS)) * (1.3 * np.eye(4) - 0.3))[BY_VISIT],
        ),
        ("month | study", "CAR", [0.2, 0.9**2], dense.over_time(0.2, 0.9, MONTHS)[BY_VISIT]),
        ("(month | study)", None, [0.2, 0.01, -0.03], X @ [[0.2, -0.03], [-0.03, 0.01]] @ X.T),
        ("(1 + month || study)", None, [0.2, 0.01], X @ np.diag([0.2, 0.01]) @ X.T),
    ],
)
def test_a_structure_is_its_dense_matrix(random, structure, psi, matrix, small_block, monkeypatch):
    monkeypatch.setattr(planning, "SMALL_BLOCK", small_block)
    y, v, psi = data.yi.to_numpy(), data.vi.to_numpy(), np.array(psi, float)
    model = spec_of(random=random, structure=structure).build(y, v, X)
    wanted = matrix * dense.same(data.study)
    assert_allclose(run_on_host(model.heterogeneity, psi), np.diag(wanted).mean())
    # A simulation from the fit scales the covariance, and keeps its correlations.
    doubled = run_on_host(model.rescaled, psi, 2 * np.diag(wanted).mean())
    found = run_on_host(lambda: model.covariance(doubled).times(np.eye(len(y))))
    assert_allclose(found, np.diag(v) + 2 * wanted, atol=1e-12)
    assert_allclose(
        run_on_host(model.cochran_q), np.linalg.lstsq(X / v[:, None] ** 0.5, y / v**0.5)[1]
    )


def test_no_correlation_leads_uphill_from_a_variance_of_zero():
    """The slope of the REML objective at 0 is half of rᵀPGPr − tr(PG)."""
    rng, v = np.random.default_rng(0), data.vi.to_numpy()
    P = np.diag(1 / v) - X / v[:, None] @ np.linalg.solve(X.T @ (X / v[:, None]), X.T / v)
    G = [
        dense.over_time(1, rho, VISITS)[BY_VISIT] * dense.same(data.study)
        for rho in np.linspace(-1, 1, 41)
    ]
    corners = 0
    for y in np.sqrt(v) * rng.normal(size=(60, len(v))):
        slope = max(y @ P @ each @ P @ y - np.sum(P * each) for each in G)
        is_corner = fitted("visit | study", "AR", data.assign(yi=y)).tau2 == 0
        assert not is_corner or slope < 0
        corners += is_corner
    assert corners > 5


def test_a_corner_is_left_for_no_correlation_in_continuous_time():
    """These effects have a positive slope only at ρ = 0."""
    v = data.vi.to_numpy()
    y = np.sqrt(v + 0.003) * np.random.default_rng(5).normal(size=(113, len(v)))[-1]
    fit = fitted("month | study", "CAR", data.assign(yi=y))
    value, psi = dense.Model(y, X, np.diag(v), [np.eye(len(v))]).maximum()
    assert_allclose([fit.objective, *fit.components], [value, *psi, 0], atol=1e-6)


def test_the_variance_of_a_prediction_follows_a_random_slope():
    fit = fitted("(month | study)")
    assert "has a random slope" in analysis_of(fit).studies.notes[-1].text
    first, second, correlation = fit.components
    found, z = fit.predict({"month": [0, 20]}, statistic="wald"), np.array([0, 20])
    variances = first + 2 * z * correlation * np.sqrt(first * second) + z**2 * second
    reach = 1.959964 * np.sqrt(variances + found.se**2)
    assert_allclose(found.prediction_upper - found.estimate, reach, rtol=1e-6)


def test_a_bubble_plot_has_no_prediction_band_between_times_with_their_own_variances():
    for structure, has_band in ("HAR", False), ("GEN", True):
        ax = Figure().subplots()
        jm.plots.bubble(fitted("month | study", structure), ax=ax, statistic="wald")
        assert any("prediction" in text.get_text() for text in ax.findobj(Text)) == has_band


def test_numbers_are_levels_unless_the_spelling_is_lme4s():
    for random in ("visit | study", "~ visit | study", "(factor(visit) | study)"):
        assert len(spec_of(random=random).names) == 10
    assert len(spec_of(data.astype({"visit": "category"}), random="(visit | study)").names) == 10
    assert spec_of(random="(month + visit || study)").names == [
        f"{name} | study" for name in ("Intercept", "month", "visit")
    ]


def test_what_a_structure_that_is_not_linear_lacks_is_said():
    fit = fitted("month | study", "AR")
    notes = " ".join(fit.summary(statistic="wald").notes)
    assert "not known to remove" in notes and "order '1', '3', '6.5' and '12'" in notes
    with pytest.raises(jm.InputError, match=r"no first-order bias.*AR"):
        fit.first_order_bias()


@pytest.mark.parametrize(
    ("random", "structure", "says"),
    [
        ("word | study", "CAR", "needs a number in every row of 'word'"),
        ("word | study", "GEN", "needs a number"),
        ("(year | study)", None, "Centre it"),
        ("word + month | study", None, "one factor before its bar"),
        ("(late | study)", None, "cannot identify"),
        ("late | study", "AR", "cannot identify the correlation"),
        ("late | study", "CAR", "cannot identify the correlation"),
        (["half | study:half2", "row"], "HAR", "cannot identify"),
    ],
)
def test_a_structure_that_cannot_be_fitted_is_named(random, structure, says):
    table = data.assign(word=data.visit.map("v{}".format), year=2000 + data.month, row=data.index)
    table = table.assign(late=data.study // 6, half=data.visit % 2, half2=data.visit // 2)
    with pytest.raises(jm.InputError, match=says):
        fitted(random, structure, table)


def test_each_subgroup_of_a_multilevel_model_can_have_its_own_variances():
    table = dense.table().assign(kind=lambda t: t.study // 5, late=lambda t: t.row // 15)
    fit = jm.fit_table(table, cluster="study")
    found = fit.subgroups("kind", "separate", "wald")
    wanted = [[-0.1540431, 0.4222287, 0.9501814], [-0.0617694, 0.3363196, 0.5365349]]
    assert_allclose(found.table[["estimate", "se", "tau2"]], wanted, rtol=1e-4)
    assert found.test.pvalue == pytest.approx(0.8642715, rel=1e-4)
    spanned = analysis_of(fit).spec.by_subgroup("late", pd.Categorical(table.late))
    assert [term.structure for term in spanned.terms] == ["UN", "DIAG"]
    with pytest.raises(jm.InputError, match="Use the common one"):
        spanned.by_subgroup("kind", pd.Categorical(table.kind))
