"""The built-in priors over several components, against SciPy's densities and its optimiser."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxmeta as jm
from jaxmeta.core import penalties
from tests.contract.cases import TABLE

BIVARIATE = {"random": "outcome | study", "groups": TABLE}
X = np.tile(np.eye(2), (8, 1))


def every_prior(psi, v, X):
    priors = penalties.half_normal(0.5), penalties.lkj(2), penalties.wishart(3.5, 2.0)
    return sum(prior(psi, v, X) for prior in priors)


def lkj(psi, v, X, mpl):
    return mpl + penalties.lkj(2)(psi, v, X)


def loglik(y, sds, correlation):
    """With the means at their best, and the MPL penalty."""
    psi = np.outer(sds, sds) * np.array([[1, correlation], [correlation, 1]])
    W = np.linalg.inv(np.kron(np.eye(8), psi) + np.diag(TABLE.v))
    r = y - X @ np.linalg.solve(X.T @ W @ X, X.T @ W @ y)
    return (np.linalg.slogdet(W)[1] - r @ W @ r) / 2, -np.linalg.slogdet(X.T @ W @ X)[1] / 2, psi


def log_lkj(correlation):
    return stats.beta.logpdf((correlation + 1) / 2, 2, 2) - np.log(2)


def highest(function, least):
    bounds, starts = [(least, 5), (least, 5), (-0.999, 0.999)], ([0.3, 0.3, 0], [0.05, 0.05, 0.2])
    found = [optimize.minimize(lambda x: -function(x), x, bounds=bounds, tol=1e-13) for x in starts]
    return -min(each.fun for each in found)


def test_the_fit_is_the_mode_under_the_normalised_densities():
    def posterior(x):
        value, _, psi = loglik(TABLE.y.to_numpy(), x[:2], x[2])
        value += stats.halfnorm.logpdf(x[:2], scale=0.5).sum() + log_lkj(x[2])
        return value + stats.wishart.logpdf(psi, 3.5, 2 * np.eye(2))

    fit = jm.fit(TABLE.y, TABLE.v, X, penalty=every_prior, **BIVARIATE)
    assert fit.objective == pytest.approx(highest(posterior, 0.01), abs=1e-7)


def test_lkj_fits_where_a_variance_is_zero_and_a_hand_written_one_says_why_it_does_not():
    ys = np.sqrt(TABLE.v.to_numpy() + 0.01) * np.random.default_rng(0).normal(size=(100, 16))
    batch = jm.fit_batch(ys, TABLE.v, X, penalty=lkj, **BIVARIATE)
    assert batch.converged.all()
    zeros = np.flatnonzero((batch.components[:, :2] == 0).any(axis=1))
    assert len(zeros) > 5
    for row in [*zeros[:4], *range(4)]:
        best = highest(lambda x, y=ys[row]: sum(loglik(y, x[:2], x[2])[:2]) + log_lkj(x[2]), 0)
        assert batch[int(row)].objective > best - 1e-6

    def by_hand(psi, v, X, mpl):
        return mpl + jnp.log1p(-(psi[2] ** 2) / (psi[0] * psi[1]))

    with pytest.raises(jm.InputError, match="0/0 at a variance of 0"):
        jm.fit(ys[zeros[0]], TABLE.v, X, penalty=by_hand, **BIVARIATE)


def test_a_prior_for_variances_refuses_the_coefficients_of_log_tau2():
    with pytest.raises(jm.InputError, match="is for variances"):
        jm.fit(TABLE.y, TABLE.v, scale=np.ones((16, 1)), penalty=penalties.half_normal(1))
