"""Every kind of covariance, and the solver's expansions, against dense matrices."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from jaxmeta.analysis.dependence import planning
from jaxmeta.analysis.dependence.asking import Asked, dependence_of
from jaxmeta.data import load_studies
from jaxmeta.inference.robust import sandwich
from jaxmeta.models.covariance.identification import seems_identified
from jaxmeta.models.covariance.kinds import solve
from jaxmeta.numerics import triangular
from jaxmeta.runtime.host import run_on_host
from jaxmeta.solvers.components import expansion, three_level
from tests import dense

data = dense.table()
K, same = len(data), dense.same
ONE, D = np.eye(K), np.diag(data.vi)
RHO, PAIRED = (
    dense.shared_errors(data, 0.6, "study"),
    dense.shared_errors(data, 0.4, "study", "species"),
)
TREE = 0.7 ** np.abs(np.subtract.outer(range(6), range(6)))
UN = [0.3, 0.2, 0.1, 0.1, -0.05, 0.02]
BY_SPECIES = dense.by_level(data.outcome, data.species, "UN")
# The levels that are left when the nested terms have been taken out.
CROSSED = {"crossed": 6, "phylogeny": 6, "three ways": 9, "crossed outcomes": 18}
# The keywords, V, each G, the components, and whether any dense block is needed.
MODELS = {
    "three levels": ({"cluster": "study"}, D, [same(data.study), ONE], [0.2, 0.1], False),
    "rho": ({"cluster": "study", "rho": 0.6}, RHO, [same(data.study), ONE], [0.2, 0], False),
    "deep": (
        {"random": "region/study/row"},
        D,
        [same(data.region), same(data.study), ONE],
        [0.3, 0, 0.1],
        False,
    ),
    "inner rho": (
        {"random": "region/study", "cluster": "study", "rho": 0.6},
        RHO,
        [same(data.region), same(data.study)],
        [0.3, 0.1],
        False,
    ),
    "known V": (
        {"cluster": "study", "covariance": PAIRED},
        PAIRED,
        [same(data.study), ONE],
        [0.2, 0.1],
        True,
    ),
    "crossed": (
        {"random": ["study", "species"], "rho": 0.6},
        RHO,
        [same(data.study), same(data.species)],
        [0.2, 0.1],
        True,
    ),
    "phylogeny": (
        {"random": ["species", "species"], "correlation": {"species": pd.DataFrame(TREE)}},
        D,
        [TREE[np.ix_(data.species, data.species)], same(data.species)],
        [0.2, 0.1],
        True,
    ),
    "three ways": (
        {"random": ["study", "species", "outcome", "row"], "covariance": PAIRED},
        PAIRED,
        [same(data.study), same(data.species), same(data.outcome), ONE],
        [0.2, 0, 0.3, 0.1],
        True,
    ),
    "crossed outcomes": (
        {"random": ["outcome | species", "study"]},
        D,
        [*BY_SPECIES[:3], same(data.study), *BY_SPECIES[3:]],
        [*UN[:3], 0.1, *UN[3:]],
        True,
    ),
    **{
        name: (
            {"random": "outcome | study", "structure": name.split()[0], "rho": 0.6},
            RHO,
            dense.by_level(data.outcome, data.study, name.split()[0]),
            psi,
            False,
        )
        for name, psi in {
            "UN": UN,
            "UN of rank 1": [0.04, 0.09, 0, -0.06, 0, 0],
            "CS": [0.2, -0.1],
            "DIAG": [0.2, 0, 0.1],
        }.items()
    },
}


def structure_of(name):
    asked = Asked(**MODELS[name][0])
    return dependence_of(asked, load_studies(data, groups=asked.columns))[1].structure


def plan_with(monkeypatch, way):
    monkeypatch.setattr(planning, "SMALL_BLOCK", 1000 if way == "blocks" else 1)
    monkeypatch.setattr(planning, "SMALL_BUCKET", 0)
    if way == "levels":
        monkeypatch.setattr(planning, "LARGE_BLOCK", 0)
        monkeypatch.setattr(planning, "LEVELS_SAVING", 0.1)


@pytest.mark.parametrize("way", ["updates", "blocks", "levels"])
@pytest.mark.parametrize("name", MODELS)
def test_a_kind_is_its_dense_matrix_without_the_absent_rows(name, way, monkeypatch):
    plan_with(monkeypatch, way)
    monkeypatch.setattr(triangular, "MAX_ELIMINATED", 7)
    monkeypatch.setattr(triangular, "MAX_STACKED", 7)
    _, V, G, psi, needs_blocks = MODELS[name]
    structure = structure_of(name)
    if way == "updates":
        assert (structure.layout is not None) == needs_blocks
    if way == "levels" and name in CROSSED:
        assert structure.levels.size == CROSSED[name]
    kept = np.append((data.study != 2) & (data.row % 7 > 0), [False] * 3)
    v, identity = np.where(kept, np.append(data.vi, [1] * 3), np.inf), np.eye(K + 3)
    sigma = (V + np.tensordot(psi, G, 1))[np.ix_(kept[:K], kept[:K])]

    def matrices():
        covariance, shifted = (structure.at(v, np.array(psi), shift) for shift in (0.0, 0.3j))
        root = np.array([covariance.draw(normals) for normals in identity])
        products = solve(covariance, identity), covariance.times(identity), root.T @ root
        return covariance.logdet(), *products, solve(shifted, identity + 0j)

    logdet, *found = run_on_host(matrices)
    assert_allclose(logdet, np.linalg.slogdet(sigma)[1], rtol=1e-12)
    wanted = linalg.inv(sigma), sigma, sigma, linalg.inv(sigma + 0.3j * np.eye(len(sigma)))
    for ours, theirs in zip(found, wanted, strict=True):
        assert_allclose(ours[np.ix_(kept, kept)], theirs, atol=1e-11)
    assert not found[0][~kept].any()


@pytest.mark.parametrize("way", ["blocks", "levels"])
@pytest.mark.parametrize("name", ["known V", *CROSSED, "UN", "CS"])
def test_an_expansion_has_the_dense_derivatives(name, way, monkeypatch):
    plan_with(monkeypatch, way)
    _, V, G, psi, _ = MODELS[name]
    structure, G, psi = structure_of(name), np.array(G), np.array(psi, float)
    if structure.outer and not structure.levels:
        structure = plan_with(monkeypatch, "blocks") or structure_of(name)
    y, X = data.yi.to_numpy(), np.column_stack([np.ones(K), data.x])
    # With ψ for coordinates, a spare column, and the second coefficient held at 0.
    rates = [
        np.array([run_on_host(term.pattern.matrix, unit) for unit in np.eye(len(places))])
        for term, places in structure.places()
    ]
    columns = np.column_stack([X, 0 * y, y])
    point = psi, psi, rates
    found = run_on_host(expansion.expand, structure, data.vi.to_numpy(), point, columns, 1, 2)

    W = linalg.inv(V + np.tensordot(psi, G, 1))
    held, P = (W - W @ Z @ linalg.solve(Z.T @ W @ Z, Z.T @ W) for Z in (X[:, :1], X))
    oracle, e = dense.Model(y, X, V, list(G)), held @ y
    values = [oracle.value(psi, mpl, null=0) for mpl in (False, True)]
    assert_allclose(np.cumsum(found.value), values)
    slopes = [np.einsum("aqr,cqr->ca", *pair) for pair in zip(found.slopes, rates, strict=True)]
    slopes = run_on_host(structure.joined, slopes).cumsum(axis=1).T
    assert_allclose(slopes, [(G @ e @ e - np.trace(M @ G, 0, 1, 2)) / 2 for M in (W, P)], 1e-9)
    average = G @ e @ held @ (G @ e).T
    bends = [np.einsum("iab,jba->ij", M @ G, M @ G) / 2 - average for M in (W, P)]
    wanted = [-average / 2] * 2 if structure.levels else bends
    assert_allclose(found.bends.cumsum(axis=0), wanted, 1e-7, 1e-9)


def test_the_three_level_sums_have_the_dense_derivatives():
    _, V, G, psi, _ = MODELS["three levels"]
    studies, U = structure_of("three levels").terms[0].groups, data[["x", "yi"]].to_numpy()
    found = run_on_host(three_level.expand, studies, data.vi.to_numpy(), np.array(psi), U)
    G = np.array(G)
    W = linalg.inv(V + np.tensordot(psi, G, 1))
    WG, images = W @ G, G @ W @ U
    second = np.einsum("ika,kl,jlb->abij", images, W, images, optimize=True)
    assert_allclose(found.value.logdet, -np.linalg.slogdet(W)[1])
    assert_allclose(found.value.gram, U.T @ W @ U)
    assert_allclose(found.slopes.logdet, np.trace(WG, axis1=1, axis2=2))
    assert_allclose(found.slopes.gram, -np.moveaxis(U.T @ W @ images, 0, -1))
    assert_allclose(found.bends.logdet, -np.einsum("iab,jba->ij", WG, WG))
    assert_allclose(found.bends.gram, second + second.swapaxes(2, 3))


@pytest.mark.parametrize("name", MODELS)
def test_lost_components_are_those_that_the_dense_matrices_lose(name):
    structure, G = structure_of(name), np.array(MODELS[name][2])
    cases = [
        (data.row >= 0, data.x),
        (~data.study.duplicated(), data.x),
        (data.region == 0, data.x),
        (data.study.isin([3, 7]), data.study == 3),
        (data.outcome != "c", data.x),
        ((data.outcome != "c") | (data.study == 3), data.outcome == "c"),
        (data.outcome != np.where(data.study % 2, "b", "c"), data.x),
        (~data.species.duplicated(), data.x),
    ]
    for kept, x in cases:
        present = kept.to_numpy(float)
        basis = np.linalg.qr(present[:, None] * np.column_stack([np.ones(K), x]))[0]
        residual = np.diag(present) - basis @ basis.T
        rank = np.linalg.matrix_rank((residual @ G @ residual).reshape(len(G), -1), 1e-9)
        assert run_on_host(seems_identified, structure, present, basis) == (rank == len(G))


@pytest.mark.parametrize(("rho", "decades"), [(0.999, 0), (-0.249, 0), (0.5, 8)])
def test_the_robust_variance_holds_over_a_wide_spectrum(rho, decades):
    table = data.assign(vi=data.vi * 10 ** (decades * (data.study / 8 - 0.5)))
    y, v, X = table.yi.to_numpy(), table.vi.to_numpy(), np.column_stack([np.ones(K), data.x])
    model = dependence_of(Asked("study", rho), load_studies(table, groups=["study"]))[1]
    psi, row = np.array([0.01, 0.0]), np.array([0.0, 1.0])
    cov, df = run_on_host(sandwich, model.build(y, v, X), row[None], psi)
    oracle = dense.Model(y, X, dense.shared_errors(table, rho, "study"), [same(data.study), ONE])
    assert_allclose([cov[0, 0] ** 0.5, df], oracle.robust(psi, data.study, row), rtol=1e-6)


@pytest.mark.parametrize(
    "keywords",
    [
        {"cluster": "study", "rho": 0.5},
        {"random": "region/study", "cluster": "study", "rho": 0.5},
        {"random": "arm | study"},
        {"random": "study/pair", "covariance": True},
        {"random": ["study", "arm", "pair"]},
    ],
)
def test_one_huge_cluster_takes_linear_memory(keywords):
    rows = np.arange(6000)
    table = pd.DataFrame(
        {
            "study": np.maximum(rows // 4, 1400),
            "region": rows >= 5800,
            "arm": rows % 2,
            "pair": rows // 2,
            "yi": 0.0,
            "vi": 1.0,
        }
    )
    if "covariance" in keywords:
        keywords = keywords | {"covariance": sparse.kron(sparse.eye(3000), [[1, 0.5], [0.5, 1]])}
    asked = Asked(**keywords)
    structure = dependence_of(asked, load_studies(table, groups=asked.columns))[1].structure
    psi = 0.1 * (np.arange(structure.count) < structure.variances)
    covariance = run_on_host(structure.at, np.ones(len(rows)), psi)
    assert max(leaf.size for leaf in jax.tree.leaves(covariance)) < 3 * len(rows)
