"""Step models of selective publication, against metafor 3.8 and a likelihood written apart."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmeta as jm
from jaxmeta.cli import main


def bcg(**options):
    return jm.fit_table(jm.example("bcg"), measure="RR", **options)


@pytest.mark.parametrize(
    ("moderators", "arguments", "expected"),
    [  # β, its standard errors, τ², the later weights, and the likelihood ratio
        (None, ([0.025, 1], "less"), [-0.620564, 0.261323, 0.291239, 0.635536, 0.242499]),
        (None, (0.05, "two-sided"), [-0.688036, 0.213860, 0.277447, 0.864929, 0.031725]),
        (
            None,
            ([0.001, 0.05, 0.3], "less"),
            [-0.855992, 0.289326, 0.250763, 1.662845, 1.535828, 2.636096, 0.437701],
        ),
        (None, ([0.025, 0.5], "less", [2, 1, 0.2]), [-0.263568, 0.336420, 0.470487, 0.5, 0.1]),
        (
            "year",
            (0.025, "less"),
            [-53.298165, 0.026756, 30.328174, 0.015417, 0.218351, 0.737176, 0.112645],
        ),
    ],
)
def test_maximum_likelihood_is_selmodel(moderators, arguments, expected):
    found = bcg(method="ml", moderators=moderators).selection(*arguments)
    ratio = [found.test.statistic] if found.test else []
    assert found.weights.iloc[0] == 1
    numbers = [*found.fit.beta, *found.fit.se, found.fit.tau2, *found.weights[1:], *ratio]
    assert_allclose(numbers, expected, rtol=2e-4)


def penalized_maximum(y, v, mean=None, weight=None):
    """With one step, at a one-sided p of 0.025 for negative results."""
    cut = stats.norm.ppf(0.025) * np.sqrt(v)

    def loss(x):
        mu, tau2 = x[0] if mean is None else mean, np.exp(x[1])
        delta, law = weight or np.exp(x[2]), stats.norm(mu, np.sqrt(v + tau2))
        density = law.pdf(y) * np.where(y <= cut, 1, delta) / (law.cdf(cut) + delta * law.sf(cut))
        return np.log(np.sum(1 / (v + tau2))) / 2 - np.log(density).sum()

    return -optimize.minimize(loss, [0.0, -1.0, 0.0], tol=1e-10).fun


def test_the_penalized_limits_and_test_are_where_the_declared_objective_puts_them():
    fit = bcg()
    y, v, found = fit.studies.effect, fit.studies.variance, fit.selection(0.025, "less")
    top = penalized_maximum(y, v)
    ratios = [2 * (top - penalized_maximum(y, v, end)) for end in found.fit.confint().iloc[0]]
    weights = found.fit.heterogeneity().components.iloc[1][["lower", "upper"]]
    ratios += [2 * (top - penalized_maximum(y, v, weight=end)) for end in weights]
    assert_allclose(ratios, stats.chi2.ppf(0.95, 1), rtol=1e-6)
    ratio = 2 * (top - penalized_maximum(y, v, weight=1))
    assert_allclose(
        [found.test.statistic, found.test.pvalue], [ratio, stats.chi2.sf(ratio, 1)], 1e-6
    )


def test_the_curve_starts_at_the_fit_and_passes_through_the_estimated_weight():
    fit = bcg()
    found = fit.selection(0.025, "less")
    curve = fit.selection_curve(0.025, "less", [1, found.weights.iloc[1]])
    assert_allclose(curve.estimate, [fit.beta.iloc[0], found.fit.beta.iloc[0]], rtol=1e-6)
    assert_allclose(curve[["lower", "upper"]].iloc[0], fit.confint().iloc[0], rtol=1e-6)
    (line,) = (
        each for each in jm.plots.selection(fit, curve).lines if each.get_gid() == "estimate"
    )
    assert_allclose(line.get_ydata(), curve.estimate[::-1])


def test_another_estimator_gives_way_to_the_default_and_says_so():
    found = bcg(method="dl").selection(0.025, "less")
    assert found.fit.objective == bcg().selection(0.025, "less").fit.objective
    assert "by maximum penalized likelihood" in str(found)


def test_a_p_value_on_a_step_is_significant_there():
    fit = jm.fit([0.0, 0.1, -0.3, 0.9, -0.2], [0.04] * 5)
    assert fit.selection(0.5, weights=[1, 0.5]).counts.tolist() == [3, 2]
    assert fit.selection(0.5, "less", [1, 0.5]).counts.tolist() == [3, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.025, 0.03, 0.5], "less"), r"No study has 0.025 < p ≤ 0.03 .* Drop the step 0.03,"),
        (([0.025, 0.999], "less"), r"No study has p > 0.999 .* Drop the step 0.999,"),
        ((0.025,), r"No study has p ≤ 0.025 with alternative 'greater'.* fix the weights"),
        (([0.5, 0.025],), "increasing p-values"),
        (([],), "increasing p-values"),
        (([np.nan],), "increasing p-values"),
        ((0.025, "up"), "alternative"),
        ((0.025, "less", [1, 0]), "2 positive numbers"),
        ((0.025, "less", [0.5]), "2 positive numbers"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(jm.InputError, match=message):
        bcg().selection(*arguments)


def test_dependent_effects_are_refused():
    fit = jm.fit([0.1, 0.5, 0.9, 0.2, 0.7, 0.3], [0.04] * 6, cluster=[1, 1, 2, 2, 3, 3])
    with pytest.raises(jm.InputError, match="only to independent effects"):
        fit.selection()


def test_a_note_says_when_the_other_direction_is_likely_meant():
    assert "alternative 'less'" in " ".join(bcg().selection(weights=[1, 0.5]).notes)
    assert "alternative" not in " ".join(bcg().selection(0.025, "less").notes)


def test_the_design_draws_what_rejection_sampling_keeps():
    data = jm.simulated_data("selection", 4000, 0.05)
    rng, v = np.random.default_rng(0), np.repeat(data.v.to_numpy()[:, None], 60, axis=1)
    y = rng.normal(0.3, np.sqrt(v + 0.05))
    is_kept = (y / np.sqrt(v) > stats.norm.isf(0.025)) | (rng.uniform(size=v.shape) < 0.3)
    kept = y[np.arange(len(y)), is_kept.argmax(axis=1)]
    z = [each / np.sqrt(data.v) for each in (data.y, kept, y[:, 0])]
    assert stats.ks_2samp(z[0], z[1]).pvalue > 0.01 > 1e-9 > stats.ks_2samp(z[0], z[2]).pvalue


def test_a_simulation_sets_the_model_beside_methods_that_ignore_it():
    def mean(y, v, X):
        return y.mean(), v.mean(), 0.5

    methods = {"adjusted": "plr", "naive": "normal plr", "mean": mean}
    _, kept = jm.simulate("selection", 30, 0.05, methods, 2, return_replicates=True)
    data = jm.simulated_data("selection", 30, 0.05, replicate=1)
    fit = jm.fit(data.y, data.v)
    expected = fit.selection().fit.beta.iloc[0], fit.beta.iloc[0], data.y.mean()
    assert_allclose(kept.query("replicate == 1").estimate, expected, rtol=1e-6)


def test_the_command_and_the_report(tmp_path, capsys):
    jm.example("bcg").to_csv(file := tmp_path / "bcg.csv", index=False)
    flags = "--measure RR --method ml --selection --selection-curve --selection-alternative less"
    page = tmp_path / "page.html"
    assert main(["fit", str(file), *flags.split(), "--json", "--report", str(page)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["selection"]["intervals"][1]["weight"] == pytest.approx(0.635536, rel=1e-4)
    assert len(found["selection_curve"]["estimates"]) == 8
    text = page.read_text()
    assert "Sensitivity to selection" in text and "Psychometrika 60" in text
