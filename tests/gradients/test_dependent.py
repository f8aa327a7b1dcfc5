import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.gradients.closed_forms import Dense
from tests import dense

data = dense.table(5)
X = np.column_stack([np.ones(len(data)), data.x])
MODEL = {"random": "outcome | study", "structure": "CS", "rho": 0.4, "groups": data}


def test_autodiff_meets_the_closed_forms_and_finds_a_wrong_derivation():
    closed = Dense(
        data.yi.to_numpy(),
        X,
        dense.shared_errors(data, 0.4, "study"),
        np.array(dense.by_level(data.outcome, data.study, "CS")),
    )

    def doubled(theta, y, v, X):
        found = closed.at(theta)
        return 2 * found["adjusted score"] - found["score"]

    check = jm.check_gradients(data.yi, data.vi, X, adjusted_score=doubled, **MODEL)
    table = check.to_frame()
    assert table.ok[table.against != "hand-derived"].all()
    assert table.component[~table.ok].tolist() == ["outcome | study", "cov(outcome) | study"]
    assert "is 2 times what it should be" in repr(check)


def test_a_point_outside_the_model_is_refused():
    with pytest.raises(jm.InputError, match=r"-0.5 < cor\(outcome\) . study < 1"):
        jm.check_gradients(data.yi, data.vi, X, theta=[0, 0, 0.1, 0.2], **MODEL)


def test_the_trace_formulas_are_firths_expectations_by_quadrature():
    G = np.array([dense.same([0, 0, 1, 1]), np.eye(4)])
    model = Dense(np.zeros(4), X[:4], np.diag(data.vi[:4]), G)
    theta = np.array([0.3, -0.2, 0.15, 0.05])
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    root, F, PQ = np.linalg.cholesky(model.covariance(theta)), 0, 0
    for picks in map(list, itertools.product(range(4), repeat=4)):
        found = model._replace(y=X[:4] @ theta[:2] + root @ nodes[picks]).at(theta)
        weight, s = np.prod(weights[picks] / weights.sum()), found["score"]
        F += weight * np.outer(s, s)
        PQ += weight * s[:, None, None] * (np.outer(s, s) - found["observed information"])
    adjustment = np.trace(np.linalg.solve(F, PQ), axis1=1, axis2=2) / 2
    assert_allclose(found["expected information"], F, atol=1e-10)
    assert_allclose(found["first-order bias"], -np.linalg.solve(F, adjustment), atol=1e-10)
