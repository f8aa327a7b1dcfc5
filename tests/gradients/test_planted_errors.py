"""An error in the code that fits is found, and named."""

import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.analysis.dependence import planning
from jaxmeta.models.normal import Normal
from jaxmeta.runtime import compiling
from jaxmeta.solvers.components import expansion, three_level
from jaxmeta.solvers.components import profile as components
from jaxmeta.solvers.one_variance import alternating, first_pass, profile
from tests.contract.cases import TABLE

CLUSTERED = {"cluster": TABLE.study}
BIVARIATE = {"random": "outcome | study", "structure": "CS", "rho": 0.4, "groups": TABLE}


@pytest.fixture
def plant(monkeypatch):
    """Change what a function returns, with no kernel left that was compiled without the change."""

    def planted(owner, name, change):
        right = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, **kw: change(right(*args, **kw)))

    monkeypatch.setattr(compiling, "recalled", lambda key, build: build())
    monkeypatch.setattr(compiling, "_specialised", compiling.lru_cache(compiling._Specialised))
    return planted


def named(**model):
    frame = jm.check_gradients(TABLE.y, TABLE.v, **model).to_frame()
    return set(frame[~frame.ok][["quantity", "against"]].itertuples(index=False, name=None))


def test_in_the_slope_of_the_search_over_one_variance(plant):
    plant(profile.Profile, "slope_terms", lambda terms: (0.9 * terms[0], terms[1]))
    quantities = "profile slope", "slope at the fit", "maximum"
    assert named() == {(quantity, "profile solver") for quantity in quantities}


def test_in_the_first_pass_of_a_batch(plant):
    plant(first_pass, "with_penalty_slope", lambda terms: (0.999 * terms[0], terms[1]))
    assert named() >= {
        ("profile slope", "first pass of a batch"),
        ("slope at the fit", "profile solver in a batch"),
    }


def test_in_the_alternating_solver(plant):
    plant(alternating, "_line_search", lambda found: (1.001 * found[0], found[1]))
    assert ("slope at the fit", "alternating solver") in named(solver="alternating")


def test_in_the_scan_of_a_three_level_model(plant):
    plant(three_level, "along_between", lambda at: lambda between: at(1.1 * between))
    assert named(**CLUSTERED) == {("objective", "scan of the profile solver")}


def test_in_the_climb_over_several_components(plant):
    plant(components, "_differentiate", lambda local: local._replace(slope=local.slope + 0.01))
    assert ("profile slope", "profile solver") in named(**BIVARIATE)


def test_in_the_traces_in_the_space_of_the_levels(plant, monkeypatch):
    monkeypatch.setattr(planning, "LARGE_BLOCK", 0)
    plant(expansion, "_inner_slopes", lambda slopes: 1.01 * slopes)
    assert ("profile slope", "profile solver") in named(random=["study", "outcome"], groups=TABLE)


def test_in_the_declared_bias(plant):
    plant(Normal, "information_and_bias", lambda found: (found[0], 2 * found[1]))
    assert {quantity for quantity, _ in named()} == {"first-order bias", "adjusted score"}


@pytest.mark.parametrize("model", [{}, CLUSTERED, {"scale": np.ones((16, 1))}])
def test_the_declared_likelihood_is_the_one_that_runs(plant, model):
    before = jm.fit(TABLE.y, TABLE.v, **model).objective
    compiling._specialised.cache_clear()
    plant(Normal, "loglik", lambda value: value + 1)
    assert jm.fit(TABLE.y, TABLE.v, **model).objective == pytest.approx(before + 1)
