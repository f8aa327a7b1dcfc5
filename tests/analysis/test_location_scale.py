"""Location-scale regression against metafor's `rma(y, v, mods=~x, scale=...)` and brute force."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxmeta as jm

y = np.array([
    0.35, 1.32, 0.55, -0.45, 0.52, 1.02, 0.02, -0.33, 0.61, -1.63, 0.67, 0.85,
    -0.88, 0.56, -0.35, 0.46, -0.68, -0.35, 0.57, 0.85, -0.71, -0.11, 0.78, -0.07,
])  # fmt: skip
v = np.array([
    0.027, 0.039, 0.084, 0.067, 0.028, 0.055, 0.058, 0.033, 0.079, 0.029, 0.051, 0.061,
    0.054, 0.067, 0.079, 0.097, 0.043, 0.072, 0.076, 0.043, 0.02, 0.098, 0.044, 0.045,
])  # fmt: skip
x = np.array([
    -0.18, 0.54, 1.94, -0.27, -0.24, 1.0, -0.89, -0.29, 0.88, 0.58, 0.09, 0.67,
    -2.83, 1.02, -0.96, -1.67, 0.28, 0.7, -0.44, -1.08, 0.03, -0.05, 1.41, 0.75,
])  # fmt: skip
group = np.arange(24) % 2
X, Z = np.column_stack([np.ones(24), x]), np.column_stack([np.ones(24), group, x])
ALPHAS = ["scale: Intercept", "scale: z1", "scale: z2"]
ALPHA = np.array([-1.49236363, 1.07979805, 0.06182357])

# In one group, or in both, the effects lie close to the line.
close = 0.3 + 0.2 * x + 0.05 * y
SECOND_CLOSE, FIRST_CLOSE = np.where(group, close, y), np.where(group, y, close)


def restricted(alpha, kept=slice(None), y=y):
    """The penalized likelihood with β profiled out."""
    effects, design, w = y[kept], X[kept], 1 / (v + np.exp(Z @ alpha))[kept]
    information = design.T * w @ design
    residuals = effects - design @ np.linalg.solve(information, design.T * w @ effects)
    return (np.log(w).sum() - w @ residuals**2 - np.linalg.slogdet(information)[1]) / 2


def highest(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-13}
    found = optimize.minimize(
        lambda at: -function(at), start, method="Nelder-Mead", options=options
    )
    return found.x, -found.fun


@pytest.mark.parametrize(
    ("method", "beta", "se", "alpha", "ratio", "wald"),
    [
        ("reml", [0.1321644, 0.2533783], [0.1292590, 0.1177551], ALPHA, 2.4278646, 2.6310459),
        (
            "ml",
            [0.1322449, 0.2583248],
            [0.1231317, 0.1092987],
            [-1.6483517, 1.1864658, 0.1301221],
            2.9412706,
            3.3284590,
        ),
    ],
)
def test_estimates_and_tests_match_metafor(method, beta, se, alpha, ratio, wald):
    fit = jm.fit(y, v, X, scale=Z, method=method)
    assert_allclose([*fit.beta, *fit.se, *fit.components], [*beta, *se, *alpha], atol=1e-5)
    assert_allclose(fit.test("scale: z1").statistic, ratio, rtol=1e-6)
    assert_allclose(fit.test(ALPHAS[1:], statistic="wald").statistic, wald, rtol=1e-5)


def test_profile_limits_match_metafor_and_brute_force():
    limits = jm.fit(y, v, X, scale=Z).confint(terms=ALPHAS).to_numpy()
    assert_allclose(limits[:2], [[-2.4527400, -0.3953612], [-0.2913816, 2.4294404]], atol=1e-6)
    for limit in limits[2]:
        _, top = highest(lambda others, last=limit: restricted([*others, last]), ALPHA[:2])
        assert_allclose(2 * (restricted(ALPHA) - top), stats.chi2.ppf(0.95, 1), rtol=1e-6)


def test_each_prediction_has_its_own_variance():
    fit = pickle.loads(pickle.dumps(jm.fit(y, v, X, scale=Z)))
    found = fit.predict({"x1": [0, 1], "z1": [0, 1], "z2": [0, 1]}, statistic="wald")
    want = [[-0.8311105, 1.0954393], [-1.2968097, 2.0678951]]
    assert_allclose(found[["prediction_lower", "prediction_upper"]], want, atol=1e-6)
    assert_allclose(fit.tau2, np.exp(Z @ ALPHA).mean(), rtol=1e-6)


def test_leave_one_out_matches_brute_force():
    table = jm.fit(y, v, X, scale=Z).leave_one_out(statistic="wald").loc["1"]
    alpha, _ = highest(lambda alpha: restricted(alpha, slice(1, None)), ALPHA)
    assert_allclose(table.tau2, np.exp(Z[1:] @ alpha).mean(), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit):
    fit = jm.fit(y * unit, v * unit**2, X, scale=Z * [1, unit, 1] + [0, 0, 2000])
    assert_allclose(fit.components.iloc[1:] * [unit, 1], ALPHA[1:], rtol=1e-6)
    assert_allclose(fit.test("scale: z1").statistic, 2.4278646, rtol=1e-6)


def test_a_group_without_heterogeneity_is_a_boundary():
    fit = jm.fit(SECOND_CLOSE, v, X, scale=Z[:, :2])
    assert_allclose(fit.components, [-1.4942125, -np.inf], rtol=1e-6)
    assert_allclose([*fit.beta, *fit.se], [0.2700846, 0.2387782, 0.0611138, 0.0726027], rtol=1e-6)
    assert fit.confint(terms="scale: z1").lower.item() == -np.inf
    assert "on a boundary" in str(fit.summary())
    with pytest.raises(jm.InputError, match="boundary has no standard error"):
        fit.test("scale: z1", statistic="wald")


def test_heterogeneity_can_belong_to_the_study_at_one_end():
    rng = np.random.default_rng(1)
    tau2 = rng.choice([0, 0.02, 0.2], (300, 1)) * np.exp(x / 2)
    effects = (np.sqrt(v + tau2) * rng.normal(size=(300, 24)))[274]

    def with_one_variance(at):
        return restricted([at[0] + 400 * x.min(), 0, -400], y=effects)

    fit = jm.fit(effects, v, X, scale=X)
    assert_array_equal(fit.components, [-np.inf, -np.inf])
    assert_allclose(fit.objective, highest(with_one_variance, [-2.0])[1], atol=1e-8)


def test_without_any_heterogeneity_the_groups_cannot_be_compared():
    fit = jm.fit(close, v, X, scale=Z[:, :2])
    assert_array_equal(fit.components, [-np.inf, np.nan])
    assert fit.tau2 == 0
    assert_allclose(fit.beta, np.linalg.solve(X.T / v @ X, X.T / v @ close), rtol=1e-8)
    assert "no estimate of 'scale: z1'" in str(fit.summary())


@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_batch_has_boundaries_and_failures(is_compiled, request):
    if is_compiled:
        request.getfixturevalue("compiled_batches")
    ys = np.array([SECOND_CLOSE, FIRST_CLOSE, np.where(group, y, np.nan)])
    with pytest.warns(jm.AnalysisWarning, match="Row 2: The columns of scale are collinear"):
        batch = jm.fit_batch(ys, v, X, scale=Z[:, :2])
    want = [[-1.4942125, -np.inf], [-np.inf, np.inf], [np.nan, np.nan]]
    assert_allclose(batch.components, want, rtol=1e-6)
    assert_allclose(batch.test("scale: z1").statistic, [13.1469999, 23.7053757, np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"scale": Z[:, 1:]}, "needs an intercept"),
        ({"scale": Z[1:]}, r"of shape \(24, d\)"),
        ({"scale": Z[:, [0, 1, 1]]}, "collinear"),
        ({"scale": np.eye(24)}, "Too few studies"),
        ({"scale": Z, "method": "dl"}, "For a location-scale model the methods are"),
        ({"scale": Z, "cluster": np.arange(24) // 2}, "only to independent effects"),
    ],
)
def test_bad_input_is_explained(keywords, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(y, v, X, **keywords)
