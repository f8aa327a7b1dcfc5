"""Simulating from any fit, from a clustered design of the user's, and with the user's method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from numpy.testing import assert_allclose

import jaxmeta as jm
from tests.contract.cases import CASES, TABLE


def fixed_effect(y, v, X):
    estimate, se = jnp.sum(y / v) / jnp.sum(1 / v), jnp.sum(1 / v) ** -0.5
    return estimate, se, 2 * ndtr(-jnp.abs(estimate / se))


def in_threes(k):
    return np.repeat(np.arange(k), 3)


def clustered(key, k, between):
    for_studies, for_effects = jax.random.split(key)
    shared = jnp.sqrt(between) * jax.random.normal(for_studies, (k,))[in_threes(k)]
    return shared + 0.3 * jax.random.normal(for_effects, (3 * k,)), jnp.full(3 * k, 0.05)


def test_a_method_of_your_own_gives_what_the_same_built_in_one_does():
    methods = {"fe": "fe", "own": fixed_effect, "renamed": lambda a, b, c: fixed_effect(a, b, c)}
    table = jm.simulate("smd", 5, 0.1, methods, 256, null=-1.8, width=True).set_index("method")
    shown = ["coverage", "power", "bias", "mean_se", "width_mean"]
    assert_allclose(table.loc[["own", "renamed"], shown], [table.loc["fe", shown]] * 2, rtol=1e-6)
    assert table.filter(like="tau2").loc["own"].isna().all()


def test_a_clustered_design_of_your_own_is_fitted_as_its_data_would_be():
    def by_study(y, v, X, cluster, null):
        means = jax.ops.segment_sum(y, cluster, 6) / 3
        se = means.std(ddof=1) / 6**0.5
        return means.mean(), se, 2 * ndtr(-jnp.abs(means.mean() - null) / se)

    study = {"truth": 0, "cluster": in_threes, "rho": 0.3, "return_replicates": True}
    _, kept = jm.simulate(clustered, 6, 0.2, ["plr", by_study], 2, **study)
    data = jm.simulated_data(clustered, 6, 0.2, replicate=1, cluster=in_threes)
    fit, found = jm.fit(data.y, data.v, cluster=data.cluster, rho=0.3), kept[kept.replicate == 1]
    expected = fit.test(0).pvalue, fit.components.iloc[0]
    assert_allclose(found[["pvalue", "tau2"]].iloc[0], expected, rtol=1e-6)
    assert found.se.iloc[1] == pytest.approx(data.groupby("cluster").y.mean().sem())


def test_a_fit_of_your_own_model_is_simulated_at_the_parameters_that_factors_name():
    fit, factors = CASES["own"].fit(TABLE), {"mean": 2.0, "tau2": 0.0}
    ys = [jm.simulated_data(fit, replicate=j, factors=factors).y for j in range(100)]
    errors = (np.stack(ys) - 2 - fit.parameters.x1 * TABLE.x.values) / TABLE.v.values**0.5
    assert np.median(np.abs(errors)) == pytest.approx(0.7267, abs=0.06)  # the quartile of t₅
    table = jm.simulate(fit, replicates=64, factors=factors)
    assert table.truth.tolist() == [2.0, 2.0] and table.method.tolist() == ["plr", "wald"]
    assert not {"heterogeneity", "tau2_bias"} & set(table)


def test_a_scale_coefficient_can_be_the_tested_term():
    case = CASES["location-scale"]
    fit, term = case.fit(TABLE), "scale: z1"
    _, kept = jm.simulate(fit, methods="plr", replicates=1, term=term, return_replicates=True)
    again = case.fit(TABLE.assign(y=jm.simulated_data(fit).y))
    assert kept.pvalue[0] == pytest.approx(again.test(term, fit.components[term]).pvalue, 1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": lambda y, v, X: y.mean()}, "three numbers"),
        ({"methods": lambda y, v, X, cluster: fixed_effect(y, v, X)}, "this design has none"),
        ({"methods": fixed_effect, "tau2_coverage": True}, "does not give"),
        ({"cluster": in_threes}, "design of your own"),
        ({"design": clustered, "truth": 0}, "give cluster="),
        ({"design": clustered, "truth": 0, "cluster": in_threes(5)}, "function of k"),
        ({"design": clustered, "truth": 0, "cluster": lambda k: np.arange(3 * k)}, "one of 5"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(jm.InputError, match=message):
        jm.simulate(**{"design": "smd", "k": 5, "heterogeneity": 0.1} | arguments)


def test_a_model_without_a_draw_says_what_it_lacks():
    model = jm.core.Model(lambda theta, y: -((y - theta[0]) ** 2) / 2)
    with pytest.raises(jm.InputError, match="needs a way to draw data"):
        jm.simulate(jm.fit_model(model, TABLE.y, start={"mean": 0.0}))
