import jax
import jax.numpy as jnp

from jaxmeta.core import penalties
from jaxmeta.models.penalties.breakpoints import no_breakpoints
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.solvers.one_variance import prior_search
from jaxmeta.solvers.one_variance.profile import Profile


def test_an_objective_that_rises_to_an_asymptote_is_given_up_in_few_steps(x64):
    """With two studies, MPL and log τ cancel the likelihood's fall."""

    def level(tau2, v, X, **_):
        return penalties.mpl(tau2, v, X) + penalties.boundary_avoiding(tau2, v, X)

    @jax.jit
    def search(y, v):
        profile = Profile(RandomEffects(y, v, jnp.ones((2, 1))), level)
        start, bound = v.min() / 1e6, profile.upper_bound()
        return prior_search._bracket_maxima(
            profile, no_breakpoints(v.dtype), start, bound, jnp.asarray(False)
        )

    found = search(jnp.array([0.1, 0.2]), jnp.array([0.05, 0.1]))
    assert found.failed
    assert found.steps < 100
