"""What the plots draw, against values from NumPy and SciPy."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxmeta as jm
from jaxmeta.data.effects.measures import MEASURES
from jaxmeta.report.drawing.canvas import shortened_apart
from jaxmeta.report.drawing.effect_axis import label_axis

BCG = jm.example("bcg")
Y = np.log(BCG.tpos / (BCG.tpos + BCG.tneg) * (BCG.cpos + BCG.cneg) / BCG.cpos).to_numpy()
V = (1 / BCG.tpos - 1 / (BCG.tpos + BCG.tneg) + 1 / BCG.cpos - 1 / (BCG.cpos + BCG.cneg)).to_numpy()
Z = stats.norm.ppf(0.975)


def drawn(ax, gid):
    return ax.findobj(lambda artist: artist.get_gid() == gid)


def ends(ax, gid):
    return np.array([segment[:, 0] for segment in drawn(ax, gid)[0].get_segments()])


def words(ax):
    return [text.get_text() for text in ax.figure.findobj(Text)]


def least_squares(X, tau2):
    cov = np.linalg.inv(X.T @ (X / (V + tau2)[:, None]))
    return cov @ X.T @ (Y / (V + tau2)), cov


def design(*columns):
    return np.column_stack(np.broadcast_arrays(1.0, *columns))


def objective(mean, tau2, penalized):
    w = 1 / (V + tau2)
    mean = w @ Y / w.sum() if mean is None else mean
    return (np.log(w).sum() - w @ (Y - mean) ** 2 - penalized * np.log(w.sum())) / 2


def highest(mean, penalized):
    return -optimize.minimize_scalar(
        lambda tau2: -objective(mean, tau2, penalized), bounds=(0, 20), options={"xatol": 1e-10}
    ).fun


def test_forest_shows_studies_mean_and_prediction(pooled, ax):
    assert jm.plots.forest(pooled, ax, level=0.9) is ax
    reach = stats.norm.ppf(0.95) * np.sqrt(V)
    assert_allclose(ends(ax, "intervals"), np.column_stack([Y - reach, Y + reach]))
    (squares,) = drawn(ax, "studies")
    w = 1 / (V + pooled.tau2)
    assert_allclose(squares.get_offsets(), np.column_stack([Y, range(13)]))
    assert_allclose(squares.get_sizes() / squares.get_sizes().sum(), w / w.sum())

    lower, mean, upper = drawn(ax, "mean")[0].get_xy()[:3, 0]
    assert_allclose(mean, w @ Y / w.sum())
    falls = [2 * (highest(None, True) - highest(limit, True)) for limit in (lower, upper)]
    assert_allclose(falls, stats.chi2.ppf(0.9, 1), rtol=1e-6)
    spread = stats.t.ppf(0.95, 12) * np.sqrt(pooled.tau2 + 1 / w.sum())
    assert_allclose(ends(ax, "prediction"), [[mean - spread, mean + spread]])
    assert {"Aronson 1948", "0.41 [0.16, 1.05]", "5.1%", "Estimate [90% CI]"} <= set(words(ax))


def test_forest_draws_each_subgroup_above_its_diamond(pooled, ax):
    jm.plots.forest(pooled, ax, statistic="wald", subgroups="alloc")
    names = [label.get_text() for label in ax.get_yticklabels()]
    x, rows = drawn(ax, "studies")[0].get_offsets().T
    assert_allclose(x, Y[np.argsort(BCG.alloc.to_numpy(), kind="stable")])
    assert names[int(rows[2]) - 1 : int(rows[2]) + 1] == ["alloc: random", "Aronson 1948"]
    beta, cov = least_squares(pd.get_dummies(BCG.alloc).to_numpy(float), 0.361503664)  # metafor's
    diamonds = [diamond.get_xy()[:3, 0] for diamond in drawn(ax, "group")]
    reach = Z * np.sqrt(np.diag(cov))
    assert_allclose(diamonds, np.c_[beta - reach, beta, beta + reach], rtol=1e-6)
    assert {"4/123", "11/139", "Difference between groups: p = 0.413"} <= set(words(ax))


def test_a_long_forest_names_only_its_groups(ax):
    y, groups = np.random.default_rng(0).normal(size=300), np.arange(300) % 2
    fit = jm.fit(y, np.ones(300), method="fe")
    jm.plots.forest(fit, ax, subgroups=fit.subgroups(groups, "separate"))
    assert_allclose(drawn(ax, "studies")[0].get_offsets()[:150, 0], np.sort(y[::2]))
    assert_allclose(drawn(ax, "group")[1].get_xy()[1, 0], y[1::2].mean())
    assert len(ax.get_yticklabels()) == 6
    assert not any("τ²" in word for word in words(ax))  # a fixed-effect fit estimates none


def test_a_result_of_other_studies_or_at_another_level_is_refused(pooled, ax):
    with pytest.raises(jm.InputError, match="same level"):
        jm.plots.forest(pooled, ax, subgroups=pooled.subgroups("alloc", level=0.9))
    with pytest.raises(jm.InputError, match="other studies"):
        jm.plots.funnel(jm.fit(-Y, V), ax, filled=pooled.trim_and_fill())


@pytest.mark.parametrize("measure", ["PAS", "PR"])
def test_a_forest_of_proportions_has_no_line_of_no_effect(ax, measure):
    table = pd.DataFrame({"events": [1, 5, 9, 20], "n": 40})
    jm.plots.forest(jm.fit_table(table, measure=measure, method="fe"), ax)
    assert "5/40" in words(ax) and not drawn(ax, "null")
    back = (lambda x: np.sin(x) ** 2) if measure == "PAS" else (lambda x: x)
    read = [float(label.get_text().replace("−", "-")) for label in ax.get_xticklabels()]
    assert len(read) >= 3
    assert_allclose(read, back(ax.get_xticks()), atol=1e-9)


def test_influence_has_a_panel_for_each_measure_and_stars_the_flagged(ax):
    fit = jm.fit(Y + 6 * (np.arange(13) == 4), V)
    table = fit.influence()
    jm.plots.influence(fit, ax)
    for column in ("residual", "cooks_distance", "hat", "tau2_change"):
        assert_allclose(drawn(ax, column)[0].get_offsets(), np.c_[table[column], range(13)])
    limits = sorted(line.get_xdata()[0] for line in drawn(ax, "cut-off"))
    bonferroni = stats.norm.isf(0.025 / 13)
    assert_allclose(limits, [-bonferroni, 3 / 13, stats.chi2.median(1), bonferroni])
    assert {word for word in words(ax) if "*" in word} == {"5 *"}


def test_funnel_shades_significance_and_adds_the_filled_studies(pooled, ax):
    jm.plots.funnel(pooled, ax, contours=True, filled=True)
    assert_allclose(drawn(ax, "filled")[0].get_offsets(), [[0.310403024, V[6] ** 0.5]])  # metafor
    slopes = [np.divide(*shade.get_xy()[1]) for shade in drawn(ax, "contour")]
    assert_allclose(2 * stats.norm.sf(slopes), [0.1, 0.05, 0.01])


def test_forest_with_moderators_marks_fitted_values(by_latitude, ax):
    jm.plots.forest(by_latitude, ax)
    X = design(BCG.ablat)
    fitted = X @ least_squares(X, by_latitude.tau2)[0]
    assert_allclose(drawn(ax, "fitted")[0].get_offsets()[:, 0], fitted)
    assert f"{np.exp(fitted[0]):.2f}" in words(ax)
    assert not drawn(ax, "mean")


def test_fixed_effect_forest_predicts_nothing(ax):
    jm.plots.forest(jm.fit(Y, V, method="fe"), ax)
    assert drawn(ax, "mean") and not drawn(ax, "prediction")


def test_a_long_forest_keeps_every_study_and_drops_the_names(ax):
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(2, 300))
    fit = jm.fit(y, np.ones(300), design(x), method="fe")
    jm.plots.forest(fit, ax)
    assert_allclose(drawn(ax, "studies")[0].get_offsets()[:, 0], np.sort(y))
    fitted = np.polyval(np.polyfit(x, y, 1), x)
    assert_allclose(drawn(ax, "fitted")[0].get_offsets()[:, 0], fitted[np.argsort(y)])
    assert not ax.get_yticklabels()


def test_a_new_figure_has_room_for_long_labels():
    from matplotlib import pyplot

    labels = [f"{'A very long name ' * 9}{1990 + i}" for i in range(13)]
    ax = jm.plots.forest(jm.fit(pd.Series(Y, labels), V))
    pyplot.close(ax.figure)
    assert any(word.startswith("A very") and word.endswith("1990") for word in words(ax))
    ax.figure.draw_without_rendering()
    box = ax.get_tightbbox()
    assert box.x0 >= 0 and box.x1 <= ax.figure.bbox.x1
    assert ax.bbox.width > 3 * ax.figure.dpi


def long_names(numbers):
    return [f"Cognitive therapy with {j}0 booster sessions and a printed workbook" for j in numbers]


def are_short_and_distinct(labels, count):
    texts = {label.get_text() for label in labels}
    return len(texts) == count and all("workbook" not in text for text in texts)


@pytest.mark.parametrize("plot", [jm.plots.forest, jm.plots.influence])
def test_studies_that_differ_only_in_the_middle_stay_apart(ax, plot):
    names = [f"A trial at one centre of {name}" for name in long_names(range(13))]
    plot(jm.fit(pd.Series(Y, names), V, method="dl"), ax)
    assert are_short_and_distinct(ax.get_yticklabels()[:13], 13)


@pytest.mark.parametrize("count", [3, 7], ids=["wrapped", "turned"])
def test_levels_that_differ_only_in_the_middle_stay_apart(ax, count):
    table = BCG.assign(arm=[f"Weekly group {name}" for name in long_names(BCG.trial % count)])
    jm.plots.bubble(jm.fit_table(table, measure="RR", moderators="arm", method="dl"), ax=ax)
    assert are_short_and_distinct(ax.get_xticklabels(), count)


def test_a_level_that_is_named_alone_is_told_from_the_others(ax):
    names = long_names(range(3))
    table = BCG.assign(arm=[names[j] for j in BCG.trial % 3])
    fit = jm.fit_table(table, measure="RR", moderators="arm + ablat", method="dl")
    assert "10…" in jm.plots.bubble(fit, "ablat", ax, at={"arm": names[1]}).get_title("left")
    assert "20…" in jm.plots.methods(fit.compare(methods=["dl"]), 2, ax).get_xlabel()


def test_a_simulations_panels_and_methods_stay_apart():
    names = [f"Weekly group {name}" for name in long_names(range(2))]
    cells = pd.MultiIndex.from_product([[5, 10], names, names], names=["k", "arm", "method"])
    table = cells.to_frame(index=False).assign(bias=0.0)
    axes = jm.plots.simulation(table, "bias", "k", ax=Figure().subplots(2))
    assert are_short_and_distinct([ax.title for ax in axes.flat], 2)
    assert are_short_and_distinct(axes.flat[0].get_legend().get_texts(), 2)


def test_names_that_differ_in_the_middle_and_at_the_end_stay_apart():
    names = [f"Weekly group {name} {year}" for name in long_names([1, 2]) for year in (1990, 1991)]
    assert len(set(shortened_apart(names))) == 4


@pytest.mark.parametrize(
    ("measure", "back"), [("RR", np.exp), ("ZCOR", np.tanh), ("PLO", special.expit)]
)
@pytest.mark.parametrize("view", [(-0.05, -0.01), (-1, 2), (-5, 0.3), (-800, 900)])
def test_ticks_read_transformed_back_and_do_not_overlap(ax, measure, back, view):
    ax.figure.set_size_inches(4.5, 2)
    label_axis(ax.xaxis, MEASURES[measure].scale)
    ax.set_xlim(view)
    labels = ax.get_xticklabels()
    assert len(labels) >= (1 if view[0] == -800 else 3)
    read = [float(label.get_text().replace("−", "-")) for label in labels]
    assert_allclose(read, back(ax.get_xticks()), atol=1e-12)
    boxes = [label.get_window_extent() for label in labels]
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_funnel_is_centred_on_the_mean(pooled, ax):
    jm.plots.funnel(pooled, ax)
    assert_allclose(drawn(ax, "studies")[0].get_offsets(), np.column_stack([Y, np.sqrt(V)]))
    mean = np.average(Y, weights=1 / (V + pooled.tau2))
    x, se = drawn(ax, "sampling")[0].get_paths()[0].vertices.T
    assert_allclose(np.abs(x - mean), Z * se, atol=1e-9)
    x, se = drawn(ax, "total")[1].get_data()
    assert_allclose(x, mean + Z * np.sqrt(se**2 + pooled.tau2))
    assert ax.yaxis_inverted() and ax.get_ylabel() == "Standard error (log risk ratio)"


def test_funnel_with_moderators_shows_residuals(by_latitude, ax):
    jm.plots.funnel(by_latitude, ax)
    X = design(BCG.ablat)
    residuals = Y - X @ least_squares(X, by_latitude.tau2)[0]
    assert_allclose(drawn(ax, "studies")[0].get_offsets()[:, 0], residuals)
    assert ax.get_xlabel() == "Residual log risk ratio"


@pytest.mark.parametrize(("at", "year"), [(None, 1969), ({"Year": 1950}, 1950)])
def test_bubble_follows_a_transform_with_the_others_held(ax, at, year):
    fit = jm.fit_table(BCG, measure="RR", moderators="log(ablat) + year", method="dl")
    jm.plots.bubble(fit, "ablat", ax, at=at)
    assert ax.get_title("left") == f"Fitted at year = {year}"
    assert_allclose(drawn(ax, "studies")[0].get_offsets(), np.column_stack([BCG.ablat, Y]))
    beta, cov = least_squares(design(np.log(BCG.ablat), BCG.year), fit.tau2)

    def expected(x):
        rows = design(np.log(x), year)
        return rows @ beta, np.sum(rows @ cov * rows, axis=1)

    x, line = drawn(ax, "fitted")[0].get_data()
    mean, variance = expected(x)
    assert (x[0], x[-1]) == (13, 55)
    assert_allclose(line, mean, atol=1e-6)
    upper = drawn(ax, "prediction")[1].get_ydata()
    assert_allclose(upper, mean + Z * np.sqrt(variance + fit.tau2), atol=1e-6)
    x, edge = drawn(ax, "confidence")[0].get_paths()[0].vertices.T
    mean, variance = expected(x)
    assert_allclose(np.abs(edge - mean), Z * np.sqrt(variance), atol=1e-6)


@pytest.mark.parametrize(
    ("values", "formula"),
    [
        (BCG.alloc, "m"),
        (BCG.trial % 3 * 1.0, "C(m)"),
        (pd.Categorical(BCG.alloc, ["systematic", "unused", "random", "alternate"]), "m"),
    ],
)
def test_bubble_shows_each_level_of_a_category(ax, values, formula):
    fit = jm.fit_table(BCG.assign(m=values), measure="RR", moderators=formula, method="dl")
    jm.plots.bubble(fit, ax=ax)
    names = np.array([str(value).removesuffix(".0") for value in values])
    levels = np.array([label.get_text() for label in ax.get_xticklabels()])
    places = drawn(ax, "studies")[0].get_offsets()[:, 0].round().astype(int)
    assert list(levels[places]) == list(names)
    beta, cov = least_squares((names[:, None] == levels) * 1.0, fit.tau2)
    assert_allclose([line[0, 1] for line in drawn(ax, "fitted")[0].get_segments()], beta)
    assert_allclose(
        [bar.get_y() for bar in drawn(ax, "confidence")], beta - Z * np.diag(cov) ** 0.5
    )


def test_bubble_of_a_fit_from_arrays(ax):
    X = design(BCG.ablat, BCG.year)
    fit = jm.fit(Y, V, X, method="dl")
    x, line = drawn(jm.plots.bubble(fit, "x2", ax), "fitted")[0].get_data()
    assert_allclose(line, design(33, x) @ least_squares(X, fit.tau2)[0])


@pytest.mark.parametrize("term", [None, "tau2"])
def test_profile_draws_both_curves_past_the_cut_off(pooled, ax, term):
    jm.plots.profile(pooled, term, ax, level=0.999)
    cutoff = stats.chi2.ppf(0.999, 1)
    assert_allclose(drawn(ax, "cut-off")[0].get_ydata(), cutoff)
    for gid, penalized in (("penalized", True), ("likelihood", False)):
        x, curve = map(np.asarray, drawn(ax, gid)[0].get_data())
        at = np.append(x[::25], ends(ax, f"{gid} limits")[:, 0])
        heights = [objective(None, a, penalized) if term else highest(a, penalized) for a in at]
        falls = 2 * (highest(None, penalized) - np.array(heights))
        assert_allclose(falls, [*curve[::25], cutoff, cutoff], atol=1e-5)
        assert min(curve[0], curve[-1]) > cutoff


@pytest.mark.parametrize("term", ["Intercept", "study"])
def test_a_profile_that_is_followed_outwards_is_that_of_wide_searches(ax, term, monkeypatch):
    monkeypatch.setattr("jaxmeta.analysis.curves.MAX_SEARCHED_COMPONENTS", 1)
    fit = jm.fit_table(jm.example("recidivism"), cluster="study")
    x, curve = drawn(jm.plots.profile(fit, term, ax), "penalized")[0].get_data()
    assert_allclose(curve, fit.profile(term, x).statistic, atol=1e-6)


def test_methods_cuts_wide_limits_off_with_arrows_and_prints_them(ax):
    names = ["plr", "lr", "wald", "dl", "median-plr", "exact"]
    comparison = pd.DataFrame(
        {
            "estimate": 0.5,
            "lower": [0.1, 0.2, 0.3, 0.25, -1e9, -np.inf],
            "upper": [0.9, 0.8, 0.7, 0.75, 0.95, np.inf],
        },
        pd.MultiIndex.from_product([["Intercept"], names], names=["term", "method"]),
    )
    left, right = jm.plots.methods(comparison, ax=ax).get_xlim()
    assert -1 < left < 0 and 0.95 < right < 2
    assert_allclose(ends(ax, "intervals"), comparison[["lower", "upper"]].clip(left, right))
    arrows = {line.get_marker(): list(line.get_ydata()) for line in drawn(ax, "beyond")}
    assert arrows == {"<": [4, 5], ">": [5]}
    assert {"0.50 [−∞, ∞]", "0.50 [−1e+09, 0.95]", "DerSimonian–Laird"} <= set(words(ax))


def test_methods_of_a_fit_picks_the_slope_at_the_level_asked(by_latitude, ax, monkeypatch):
    monkeypatch.setattr(
        "jaxmeta.analysis.specification.independent.COMPARED_METHODS", ("dl",)
    )  # to compile less
    jm.plots.methods(by_latitude, ax=ax, level=0.8)
    beta, cov = least_squares(design(BCG.ablat), by_latitude.tau2)
    expected = stats.norm.interval(0.8, beta[1], cov[1, 1] ** 0.5)
    assert_allclose(ends(ax, "intervals"), [expected])
    assert ax.get_xlabel() == "Risk ratio (log scale): ablat"


@pytest.mark.parametrize(
    ("plot", "expected"),
    [
        (lambda fit, ax: jm.plots.forest(fit, ax), ["$x^$ <script>alert(3)</script>"]),
        (lambda fit, ax: jm.plots.bubble(fit, "$y^$ <i>", ax), ["Fitted at $z^$ <b> = $a^$<u>"]),
        (lambda fit, ax: jm.plots.bubble(fit, "$z^$ <b>", ax), ["$z^$ <b>", "$b^$<s>"]),
        (
            lambda fit, ax: jm.plots.methods(fit.compare(methods=["dl"]), 1, ax),
            ["Coefficient: $y^$ <i>"],
        ),
    ],
)
def test_text_from_the_file_is_not_mathtext(awkward, ax, plot, expected):
    plot(awkward, ax).figure.draw_without_rendering()  # raises on text parsed as bad mathtext
    assert set(expected) <= set(words(ax))


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (lambda fit, ax: jm.plots.forest(fit.studies, ax), "result of fit"),
        (lambda fit, ax: jm.plots.funnel(fit, ax, contours=True), "without moderators"),
        (lambda fit, ax: jm.plots.funnel(fit, 0.9), "one matplotlib Axes"),
        (lambda fit, ax: jm.plots.funnel(fit, ax, level=95), "between 0 and 1"),
        (lambda fit, ax: jm.plots.bubble(jm.fit(Y, V), ax=ax), "no moderator"),
        (lambda fit, ax: jm.plots.bubble(fit, ax=ax), "Choose one of"),
        (lambda fit, ax: jm.plots.bubble(fit, "tpos", ax), "no moderator 'tpos'"),
        (lambda fit, ax: jm.plots.bubble(fit, "$y^$ <i>", ax, at={"$y^$ <i>": 1}), "on the axis"),
        (lambda fit, ax: jm.plots.bubble(fit, "$y^$ <i>", ax, at={"$z^$ <b>": "c"}), "levels"),
        (lambda fit, ax: jm.plots.profile(fit, ax=ax), "Set term"),
        (lambda fit, ax: jm.plots.methods(fit.studies, ax=ax), "result of its compare"),
        (
            lambda fit, ax: jm.plots.methods(fit.compare(methods=["dl"]), 1, ax, level=0.9),
            "already made",
        ),
    ],
)
def test_bad_input_is_named_before_anything_is_drawn(awkward, ax, plot, message):
    with pytest.raises(jm.InputError, match=message):
        plot(awkward, ax)
    assert not ax.has_data()
