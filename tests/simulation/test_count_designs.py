"""Designs that draw counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxmeta as jm


def test_the_log_odds_designs_give_the_same_tables_as_counts():
    study = {"k": 5, "heterogeneity": 1.0, "replicates": 64, "return_replicates": True}
    _, usual = jm.simulate("log-odds-large", methods="dl", **study)
    _, counted = jm.simulate("log-odds-large-counts", methods="normal dl", **study)
    assert_allclose(counted[["estimate", "se"]], usual[["estimate", "se"]], rtol=1e-12)


def test_rare_events_has_the_risks_that_it_describes():
    data = jm.simulated_data("rare-events", k=2000, heterogeneity=1.0, factors={"baseline": -3})
    logits = np.random.default_rng(0).normal(0, np.hypot(0.3, 0.5), 10**6)
    risks = data.events1.sum() / data.n1.sum(), (data.events - data.events1).sum() / data.n2.sum()
    assert_allclose(risks, [special.expit(logits + m).mean() for m in (-2.5, -3.5)], rtol=0.05)


def test_a_design_of_your_own_may_return_counts():
    def rates(key, k, tau2):
        time = jnp.arange(1.0, k + 1)
        return jm.Counts("IRLN", events=jax.random.poisson(key, 3 * time), time=time)

    study = {"design": rates, "k": 5, "heterogeneity": 0.0}
    _, kept = jm.simulate(
        **study, methods="normal fe", truth=1, replicates=1, return_replicates=True
    )
    fit = jm.fit_table(jm.simulated_data(**study), measure="IRLN", method="fe")
    assert kept.estimate[0] == pytest.approx(fit.beta.iloc[0])
