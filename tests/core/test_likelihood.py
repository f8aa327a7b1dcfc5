"""The autodiff side against the paper's formulas, and those against dense linear algebra."""

import jax
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import stats

from jaxmeta.core import Model, closed_form, gauss_hermite, likelihood, penalties
from jaxmeta.errors import InputError

pytestmark = pytest.mark.usefixtures("x64")

OF_DATA = ["loglik", "penalized_loglik", "score", "adjusted_score", "observed_information"]
OF_DESIGN = ["fisher_information", "first_order_bias"]
# The library's own log-likelihood, one study at a time.
NORMAL = Model(
    lambda theta, y, v, x: likelihood.loglik(theta, y[None], v[None], x[None]),
    gauss_hermite(lambda theta, v, x: (x @ theta[:-1], v + theta[-1])),
)


def draw(count, k, p):
    rng = np.random.default_rng(p)
    v = 10 ** rng.uniform(-2, 1, (count, k))
    X = rng.normal(size=(count, k, p))
    X[..., 0] = 1
    tau2 = rng.exponential(size=count) * (np.arange(count) % 4 > 0)
    return np.column_stack([rng.normal(size=(count, p)), tau2]), rng.normal(size=(count, k)), v, X


def quantities(side, p_and_q, theta, y, v, X):
    found = {name: getattr(side, name)(theta, y, v, X) for name in OF_DATA}
    found |= {name: getattr(side, name)(theta, v, X) for name in OF_DESIGN}
    found["P"], found["Q"] = p_and_q(theta, v, X)
    return found


@pytest.mark.parametrize(("k", "p"), [(2, 1), (12, 5)])
def test_autodiff_agrees_with_the_closed_forms(k, p):
    @jax.jit
    @jax.vmap
    def both_sides(*case):
        got = quantities(likelihood, NORMAL.p_and_q, *case)
        want = quantities(closed_form, closed_form.p_and_q, *case)
        # The paper's theorem: the gradient of ℓ* is s − Fb.
        got["gradient"] = likelihood.adjusted_score(*case, penalty=penalties.mpl)
        want["gradient"] = got["score"] - got["fisher_information"] @ got["first_order_bias"]
        return got, want

    got, want = jax.tree.map(lambda a: np.reshape(a, (200, -1)), both_sides(*draw(200, k, p)))
    for name in want:
        error = np.abs(got[name] - want[name]).max(axis=1) / np.abs(want[name]).max(axis=1)
        assert error.max() < 1e-10, name


@pytest.fixture
def case():
    return [array[1] for array in draw(2, 6, 2)]


def test_closed_forms_agree_with_dense_matrices(case):
    theta, y, v, X = case
    got = jax.jit(lambda: quantities(closed_form, closed_form.p_and_q, *case))()
    W = np.diag(1 / (v + theta[-1]))
    H = X @ np.linalg.solve(X.T @ W @ X, X.T @ W)
    density = stats.multivariate_normal(X @ theta[:-1], np.linalg.inv(W)).logpdf(y)
    assert_allclose(got["loglik"], density + len(y) / 2 * np.log(2 * np.pi), rtol=1e-12)
    assert_allclose(got["first_order_bias"], [0, 0, -np.trace(W @ H) / np.trace(W @ W)], rtol=1e-12)
    appendix = np.zeros((3, 3, 3))
    appendix[-1, :-1, :-1] = X.T @ W @ W @ X
    assert_allclose(got["P"] + got["Q"], appendix, rtol=1e-12)


def test_the_bias_that_a_penalty_leaves(case):
    theta, _, v, X = case

    def ridge(weight, tau2, v, X, beta):
        return -weight / 2 * beta @ beta

    chosen = [penalties.mpl, penalties.median, Partial(ridge, 3.0)]
    mean, median, shrunk = jax.jit(
        lambda: [likelihood.first_order_bias(theta, v, X, penalty) for penalty in chosen]
    )()
    w = 1 / (v + theta[-1])
    assert_allclose(mean, 0, atol=1e-12)
    assert_allclose(median, [0, 0, 2 / 3 * np.sum(w**3) / np.sum(w**2) ** 2], atol=1e-12)
    assert_allclose(shrunk[:-1], -3 * np.linalg.solve(X.T * w @ X, theta[:-1]), rtol=1e-10)


@pytest.mark.parametrize("side", [likelihood, closed_form])
def test_single_precision_stays_single(side, case):
    single = [array.astype(np.float32) for array in case]
    p_and_q = NORMAL.p_and_q if side is likelihood else side.p_and_q
    found = jax.eval_shape(lambda *case: quantities(side, p_and_q, *case), *single)
    assert {result.dtype for result in found.values()} == {np.dtype("float32")}


def test_integers_are_accepted():
    assert likelihood.score([0, 0], [1, 3], [1, 1], [[1], [1]]).tolist() == [4, 4]


def test_a_theta_without_tau2_is_refused(case):
    theta, y, v, X = case
    with pytest.raises(InputError, match="then tau2"):
        likelihood.loglik(theta[:-1], y, v, X)
