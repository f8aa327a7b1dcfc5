"""`fit_model` against closed forms and SciPy. Tests share models and shapes, to compile once."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmeta as jm
from jaxmeta.core import Model, finite_support, gauss_hermite

CUTOFF = stats.chi2.ppf(0.95, 1)
SETTINGS = {"start": {"mean": 0.0, "tau2": 0.1}, "bounds": {"tau2": (0, None)}}
ZEROS = {"a": 0, "b": 0}
RATE = {"start": {"rate": 1}, "bounds": {"rate": (0, None)}}


def student(theta, y, v, xp=jnp):
    return -xp.log(v + theta[1]) / 2 - 2.5 * xp.log1p((y - theta[0]) ** 2 / (v + theta[1]) / 4)


def penalty(theta, v, xp=jnp):
    """Its slope is infinite at τ² = 0."""
    return -xp.log(xp.sum(1 / (v + theta[1]))) / 2 - xp.sqrt(theta[1]) / 10


def normal(theta, y):
    return -(jnp.log(theta[1]) + (y - theta[0]) ** 2 / theta[1]) / 2


def moments(theta):
    return theta[0], theta[1]


def bernoulli(theta, y, x):
    return y * (x @ theta) - jnp.logaddexp(0, x @ theta)


STUDENT = Model(student)
NORMAL = Model(
    normal,
    gauss_hermite(moments),
    lambda key, theta: theta[0] + jnp.sqrt(theta[1]) * jax.random.normal(key),
)
LOGIT = Model(bernoulli, finite_support([0, 1]))

rng = np.random.default_rng(0)
V = rng.uniform(0.02, 0.1, 12)
Y = 0.3 + np.sqrt(V + 0.2) * rng.standard_t(4, 12)
WHOLE = np.array([1, 0, 2, -1, 3, 0])  # whole numbers, though their model is continuous
GROUPS = np.column_stack([np.ones(6), [0, 0, 0, 1, 1, 1]])


def objective(theta, y=Y, v=V):
    return student(theta, y, v, np).sum() + penalty(theta, v, np)


def highest(function, low, high):
    options = {"xatol": 1e-12}
    found = optimize.minimize_scalar(lambda x: -function(x), bounds=(low, high), options=options)
    return found.x, -found.fun


def profile_of_mean(mean, y=Y, v=V):
    return highest(lambda tau2: objective((mean, tau2), y, v), 0, 9)[1]


def profile_of_tau2(tau2):
    return highest(lambda mean: objective((mean, tau2)), -1, 2)[1]


def best_mean(y=Y, v=V):
    return highest(lambda mean: profile_of_mean(mean, y, v), -1, 2)


def student_fit(y=Y, v=V):
    return jm.fit_model(STUDENT, y, v, **SETTINGS, penalty=penalty)


def test_tests_and_intervals_match_brute_force():
    fit, (mean, top) = student_fit(), best_mean()
    assert_allclose(fit.parameters, [mean, highest(profile_of_tau2, 0, 9)[0]], rtol=1e-6)
    assert_allclose(fit.objective, top, rtol=1e-12)
    assert_allclose(fit.test("mean").statistic, 2 * (top - profile_of_mean(0)), rtol=1e-9)
    for name, profile in {"mean": profile_of_mean, "tau2": profile_of_tau2}.items():
        limits = fit.confint().loc[name]
        assert_allclose([2 * (top - profile(limit)) for limit in limits], CUTOFF, rtol=1e-6)
        curve = fit.profile(name, [0.2, 0.9])
        assert_allclose(curve.statistic, [2 * (top - profile(x)) for x in curve.value], rtol=1e-8)
    assert_allclose(fit.summary().to_frame()[["lower", "upper"]], fit.confint())


def test_a_region_lies_on_its_contour_or_on_the_bound():
    for y in (Y, Y / 20):
        fit = student_fit(y)
        points = fit.region(["mean", "tau2"], points=8).to_numpy()
        falls = np.array([fit.objective - objective(point, y) for point in points])
        assert_allclose(falls[points[:, 1] > 0], -np.log(0.05), rtol=1e-6)
        assert (falls < -np.log(0.05) + 1e-5).all()


def test_a_parameter_at_its_bound_has_no_standard_error():
    fit = student_fit(Y / 20)
    squares = (Y / 20 - fit.parameters["mean"]) ** 2
    curvature = np.sum(5 * (4 * V - squares) / (4 * V + squares) ** 2)
    assert fit.parameters["tau2"] == 0 == fit.confint().lower["tau2"]
    assert_allclose(fit.se, [curvature**-0.5, np.nan], rtol=1e-9)
    assert "'tau2' is at a bound" in str(fit.summary())
    with pytest.raises(jm.InputError, match="boundary has no standard error"):
        fit.test("tau2", 0.1, statistic="wald")


def test_leave_one_out_penalizes_only_the_studies_that_are_left():
    table = student_fit().leave_one_out().loc["3"]
    y, v = np.delete(Y, 2), np.delete(V, 2)
    mean, top = best_mean(y, v)
    assert_allclose(table.estimate["mean"], mean, rtol=1e-6)
    assert_allclose(top - profile_of_mean(table.upper["mean"], y, v), CUTOFF / 2, rtol=1e-6)


def test_a_fit_pickles():
    fit = student_fit()
    assert_allclose(pickle.loads(pickle.dumps(fit)).confint(), fit.confint())


@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_batch_leaves_out_gaps_and_flags_failures(is_compiled, request):
    if is_compiled:
        request.getfixturevalue("compiled_batches")
    ys = np.array([Y, [np.nan, *Y[1:]], Y * np.nan])
    with pytest.warns(jm.AnalysisWarning, match="Row 2: Every study has a missing value"):
        batch = jm.fit_model_batch(STUDENT, ys, V, **SETTINGS, penalty=penalty)
    mean, top = best_mean(Y[1:], V[1:])
    assert batch.converged.tolist() == [True, True, False]
    assert_allclose(batch.parameters[:, 0], [best_mean()[0], mean, np.nan], rtol=1e-6)
    ratio = 2 * (top - profile_of_mean(0, Y[1:], V[1:]))
    assert_allclose(batch.test("mean").statistic[1], ratio, rtol=1e-9)


@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e4)])
def test_a_normal_sample_has_its_closed_forms_from_any_start(unit, shift):
    y, k = WHOLE * float(unit) + shift, len(WHOLE)
    fit = jm.fit_model(NORMAL, y, **SETTINGS)
    assert_allclose(fit.parameters, [y.mean(), y.var()], rtol=1e-9)
    assert_allclose(fit.se**2, [y.var() / k, 2 * y.var() ** 2 / k], rtol=1e-9)
    squared = k * y.mean() ** 2 / y.var()
    assert_allclose(fit.test("mean", statistic="wald").statistic, squared, rtol=1e-9)
    assert_allclose(fit.test("mean").statistic, k * np.log1p(squared / k), rtol=1e-9)


def test_bias_reduction_gives_the_unbiased_variance():
    fit, k = jm.fit_model(NORMAL, WHOLE, **SETTINGS), len(WHOLE)
    assert_allclose(fit.first_order_bias(), [0, -WHOLE.var() / k], atol=1e-12)
    reduced, variance = fit.bias_reduced(), WHOLE.var(ddof=1)
    assert_allclose(reduced.estimate, [WHOLE.mean(), variance], rtol=1e-9)
    assert_allclose(reduced.se**2, [variance / k, 2 * variance**2 / k], rtol=1e-9)


def test_calibration_gives_students_test():
    found = jm.fit_model(NORMAL, WHOLE, **SETTINGS).test("mean", statistic="calibrated", draws=3999)
    exact = stats.ttest_1samp(WHOLE, 0).pvalue
    assert abs(found.pvalue - exact) < 3 * found.pvalue_error
    assert abs(stats.chi2.sf(found.statistic, 1) - exact) > 6 * found.pvalue_error


def test_a_separated_row_has_firths_estimate():
    with pytest.warns(jm.AnalysisWarning, match="'b' is infinite"):
        batch = jm.fit_model_batch(LOGIT, [[0, 1, 0, 1, 1, 1]], GROUPS, start=ZEROS)
    first, second = np.log([1.5 / 2.5, 3.5 / 0.5])
    assert_allclose(batch.bias_reduced().estimate, [[first, second - first]], rtol=1e-9)


def test_an_infinite_estimate_is_named_where_rounding_stops_the_search():
    def beta_binomial(theta, y, n):
        a, b = theta[0] * theta[1], (1 - theta[0]) * theta[1]
        return jax.scipy.special.betaln(y + a, n - y + b) - jax.scipy.special.betaln(a, b)

    n, model = np.array([20.0, 40, 35, 60, 25, 50, 80, 45]), Model(beta_binomial)
    settings = {"start": {"p": 0.3, "size": 5.0}, "bounds": {"p": (0, 1), "size": (0, None)}}
    with pytest.raises(jm.InputError, match="estimate of 'size' is infinite"):
        jm.fit_model(model, n / 5, n, **settings)
    # SciPy's betabinom has its maximum there, which is as far from this start.
    settings["start"]["size"] = 1e-3
    fit = jm.fit_model(model, [2.0, 14, 3, 20, 9, 4, 30, 6], n, **settings)
    assert_allclose(fit.parameters, [0.230123, 12.6664], rtol=1e-4)


def test_a_finite_estimate_may_be_far_from_its_start_and_close_to_0_for_its_error():
    y = 1e9 * np.array([-1.0, 1, -2, 2]) + 1e5
    fit = jm.fit_model(Model(lambda theta, y: -((y - theta[0]) ** 2) / 2e18), y, start={"m": 0})
    assert fit.parameters["m"] == pytest.approx(1e5)


def test_an_outcome_can_be_an_index():
    model = Model(lambda theta, y: jax.nn.log_softmax(jnp.append(0, theta))[y])
    fit = jm.fit_model(model, [0, 0, 1, 2, 2, 2], start=ZEROS)
    assert_allclose(fit.parameters, np.log([1 / 2, 3 / 2]), rtol=1e-9)


def test_an_outcome_can_be_a_vector():
    model = Model(lambda theta, y, S: -(y - theta) @ jnp.linalg.solve(S, y - theta) / 2)
    y = pd.DataFrame([[1, 2], [0, np.nan], [3, 1], [-1, 4]], list("pqrs"))
    S = np.array([[[1 + i, 0.5], [0.5, 2]] for i in range(4)])
    with pytest.warns(jm.AnalysisWarning, match="missing value: study q"):
        fit = jm.fit_model(model, y, S, start=ZEROS)
    weights = np.linalg.inv(S[[0, 2, 3]])
    cov = np.linalg.inv(weights.sum(axis=0))
    assert_allclose(fit.cov, cov, rtol=1e-9)
    assert_allclose(fit.parameters, cov @ np.einsum("kij,kj->i", weights, y.dropna()), rtol=1e-9)


def test_no_events_put_a_rate_at_its_bound():
    model = Model(lambda theta, y, t: xlogy(y, theta[0]) - theta[0] * t)
    fit = jm.fit_model(model, [0, 0], [1.0, 3.0], **RATE)
    assert_allclose(fit.confint(), [[0, CUTOFF / 2 / 4]], rtol=1e-6)
    model = Model(lambda theta, y, t: y * jnp.log(theta[0]) - theta[0] * t)
    with pytest.raises(jm.InputError, match=r"rate = 0, where the objective .* is not finite"):
        jm.fit_model(model, [0, 0], [1.0, 3.0], **RATE)


def logit_fit(y, X=GROUPS):
    return jm.fit_model(LOGIT, y, X, start=ZEROS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: student_fit(v=np.append(V[1:], -1)), "log-density is NaN .* for study 12"),
        (lambda: logit_fit([0, 1, 0, 1, 1, 1]), "estimate of 'b' is infinite"),
        (lambda: logit_fit([0, 1, 0, 1, 0, 1], np.ones((6, 2))), "cannot identify 'a' and 'b'"),
        (
            lambda: logit_fit([np.nan, 1, 0, 1, 0, 1], np.vstack([GROUPS[:5], [1, np.inf]])),
            "log-density is NaN .* for study 6",
        ),
        (
            lambda: jm.fit_model(NORMAL, Y, start={"m": 0, "s": -1}, bounds={"s": (0, None)}),
            "start of s, -1, is outside its bounds",
        ),
        (lambda: jm.fit_model(NORMAL, Y, start=ZEROS, bounds={"c": (0, 1)}), "bounds names 'c'"),
        (lambda: jm.fit_model(NORMAL, Y, start={"mean": 1}), "past the end of theta"),
        (lambda: jm.fit_model(STUDENT, Y, **SETTINGS), "could not be traced .* 'v'"),
        (lambda: student_fit(v=V[1:]), "covariate 1 needs 12 rows"),
        (lambda: student_fit(np.append(np.inf, Y[1:])), "outcome of study 1 is infinite"),
        (lambda: student_fit().bias_reduced(), "Give the model a rule"),
        (lambda: student_fit().test("mean", statistic="calibrated"), "a way to draw data"),
        (lambda: student_fit().test("tau2", -1), "tau2 cannot be -1"),
    ],
)
def test_an_error_names_its_cause(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()


def three_level_fit():
    y = Y + np.repeat([-0.9, 0.2, 1.1, 0.0], 3)
    return jm.fit(y, V, cluster=np.arange(12) // 3), y


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "fitted",
    [
        lambda: (student_fit(), Y),
        lambda: (jm.fit(Y, V, scale=np.column_stack([np.ones(12), V])), Y),
        three_level_fit,
    ],
    ids=["own", "location-scale", "three-level"],
)
def test_grad_and_vmap_go_through_any_fit(fitted):
    fit, y = fitted()

    def results(y, v):
        found = fit.solve(y, v)
        values = jnp.concatenate([found.beta, found.psi, jnp.diag(found.cov), found.value[None]])
        return values, values

    along_y, along_v = np.sin(np.arange(12)), V * np.cos(np.arange(12))
    steps = np.array([0, 1e-6, -1e-6])[:, None]
    differentiated = jax.jit(jax.vmap(jax.jacrev(results, (0, 1), has_aux=True)))
    (by_y, by_v), values = differentiated(y + steps * along_y, V + steps * along_v)
    assert_allclose(values[0, -1], fit.objective, rtol=1e-12)
    differences = (values[1] - values[2]) / 2e-6
    assert_allclose(by_y[0] @ along_y + by_v[0] @ along_v, differences, rtol=1e-6, atol=1e-8)
