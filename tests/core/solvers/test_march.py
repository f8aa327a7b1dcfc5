import jax
import jax.numpy as jnp
from jaxmeta.core.solvers import march

from jaxmeta.core import penalties
from jaxmeta.models.penalties.breakpoints import plain
from jaxmeta.solvers.one_variance.profile import Profile


def test_an_objective_that_rises_to_an_asymptote_is_given_up_in_few_steps(x64):
    """With two studies, MPL and log τ cancel the likelihood's fall."""

    def level(tau2, v, X):
        return penalties.mpl(tau2, v, X) + penalties.boundary_avoiding(tau2, v, X)

    @jax.jit
    def search(y, v):
        profile = Profile(y, v, jnp.ones((2, 1)), level)
        start, bound = v.min() / 1e6, profile.upper_bound()
        return march._march(profile, plain(v.dtype), start, bound, jnp.asarray(False))

    found = search(jnp.array([0.1, 0.2]), jnp.array([0.05, 0.1]))
    assert found.failed
    assert found.steps < 100
