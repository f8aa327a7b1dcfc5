"""The spellings of a model, and the messages for one that cannot be fitted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jaxmeta as jm
from jaxmeta.analysis.dependence.asking import Asked, dependence_of
from jaxmeta.analysis.dependence.formula import Grouping, parse_random
from jaxmeta.data import load_studies
from tests import dense

data = dense.table().rename(columns={"outcome": "arm"})
V = dense.shared_errors(data, 0.5, "study")
NESTED, CROSSED = [Grouping(("a",)), Grouping(("a", "b"))], [Grouping(("a",)), Grouping(("b",))]


@pytest.mark.parametrize(
    ("spellings", "terms"),
    [
        (
            [
                "a/b",
                "~ 1 | a/b",
                "(1|a/b)",
                "(1 | a) + (1 | a:b)",
                ["~1|a", "~1|interaction(a, b)"],
            ],
            NESTED,
        ),
        ([["a", "b"], "a + b", "list(~ 1 | a, ~ 1 | factor(b))", "~ (1|a) + (1|b)"], CROSSED),
        (["b | a", "~ factor(b) | a", "(factor(b) | a)"], [Grouping(("a",), ("b",))]),
        (["(b | a)", "(1 + b | a)"], [Grouping(("a",), ("b",), numbers_are_slopes=True)]),
        (["(0 + b || a)", "(b - 1 || a)"], [Grouping(("a",), ("b",), True, False, True)]),
        (["`a/b` / Study (id)"], [Grouping(("a/b",)), Grouping(("a/b", "Study (id)"))]),
    ],
)
def test_the_spellings_agree(spellings, terms):
    for spelling in spellings:
        assert parse_random(spelling) == terms


def changed(matrix, value, *places):
    matrix = np.array(matrix)
    for place in places:
        matrix[place] = value
    return matrix


def species(matrix):
    return {"random": ["study", "species"], "correlation": {"species": pd.DataFrame(matrix)}}


@pytest.mark.parametrize(
    ("keywords", "says"),
    [
        ({"cluster": "stdy"}, "no column 'stdy'. Did you mean 'study'"),
        ({"cluster": "holed"}, "names no group"),
        ({"cluster": "constant"}, "one cluster"),
        ({"cluster": "row"}, "cannot identify.*only one effect"),
        ({"cluster": data.study}, "must be a column's name"),
        ({"random": "study/region"}, "cannot identify 'study/region' apart from 'study'"),
        ({"cluster": "study", "moderators": "C(study)"}, "cannot identify the variance 'study'"),
        ({"random": "region | study"}, "cannot identify the correlation"),
        ({"random": "row | study"}, "structure UN takes 2 to 8"),
        ({"random": "(x * arm | study)"}, "cannot read"),
        ({"random": "arm | study", "structure": "MA"}, "Choose from 'UN', 'CS', 'DIAG', "),
        ({"cluster": "study", "structure": "UN"}, "inner levels"),
        ({"rho": 0.5}, "needs cluster"),
        ({"cluster": "study", "rho": 1}, "below 1"),
        ({"cluster": "study", "rho": -0.3}, "not positive definite.*above -0.25"),
        ({"cluster": "study", "rho": 0.5, "covariance": V}, "Use one"),
        ({"covariance": V[1:, 1:]}, "is 29 × 29, but the data have 30 rows"),
        ({"covariance": V[1:]}, "square matrix"),
        ({"covariance": [[[1, 2], [3]]]}, "array of real numbers"),
        ({"covariance": V[::-1, ::-1]}, "in another order"),
        ({"covariance": changed(V, 0.01, (0, 1))}, "not symmetric"),
        ({"covariance": changed(V, np.nan, (0, 1))}, "has nan for studies"),
        ({"covariance": changed(V, 1, (0, 1), (1, 0))}, "not positive definite in its block"),
        ({"covariance": dense.shared_errors(data, 1, "study")}, "not positive definite"),
        (species(np.eye(5)), "no row and column for '5'"),
        (species(0 * np.eye(6)), "positive on its diagonal"),
        (species(1.5 * np.eye(6) - 0.5), "not positive semi-definite"),
        ({"random": "species", "correlation": {"species": np.eye(6)}}, "must be a DataFrame"),
        ({"random": "study", "correlation": {"species": np.eye(6)}}, "no grouping 'species'"),
        ({"cluster": "study", "method": "dl"}, "one variance.*'mpl'.*statistic='robust'"),
        ({"cluster": "study", "method": "median"}, "one variance"),
        ({"cluster": "study", "solver": "alternating"}, "Leave solver out"),
    ],
)
def test_a_bad_model_is_named(keywords, says):
    with pytest.raises(jm.InputError, match=says):
        jm.fit_table(data.assign(constant="a", holed=data.study.mask(data.row == 4)), **keywords)


@pytest.mark.parametrize(
    ("keywords", "says"),
    [
        ({"cluster": data.study[1:]}, "one label for each of the 30 effects"),
        ({"cluster": [None, *data.study[1:]]}, "missing for effect 1"),
        ({"cluster": data.study[::-1]}, "different orders"),
        ({"cluster": [[1, 1], [2]]}, "one label for each of the 30 effects"),
        (
            {"cluster": data.region.to_numpy(), "random": "study", "groups": data},
            "different labels",
        ),
        ({"cluster": "study"}, "these are arrays"),
        ({"groups": data}, "Say how they are used"),
        ({"random": [data.study]}, "give the labels in groups="),
    ],
)
def test_bad_labels_are_named(keywords, says):
    with pytest.raises(jm.InputError, match=says):
        jm.fit(data.yi, data.vi, **keywords)


def model_of(table, **keywords):
    asked = Asked(**keywords)
    return dependence_of(asked, load_studies(table, groups=asked.columns))[1]


def test_the_blocks_of_v_may_be_sparse_or_stacked():
    se = np.sqrt(data.vi.to_numpy()).reshape(-1, 2, 1)
    pair = np.array([[1, 0.5], [0.5, 1]])
    stack = se * pair * se.mT
    for blocks in (stack, stack.tolist(), list(map(sparse.csr_array, stack))):
        found = model_of(data, covariance=blocks).sampling.toarray()
        assert_allclose(found, np.kron(np.eye(15), pair))


def test_a_v_that_joins_every_effect_does_not_make_one_study():
    model = model_of(data, covariance=dense.shared_errors(data.assign(all=0), 0.3, "all"))
    assert model.counts(30) == "30 effects from 30 studies"
    assert not model.has_independent_clusters


def test_no_two_components_share_a_name():
    table = data.assign(a=data.row % 2, b=data.row // 2 % 2)
    assert len(set(model_of(table, random=["a | study", "b | study"]).names)) == 6


def test_labels_may_be_a_multiindex_or_be_given_twice():
    wanted = jm.fit_table(data, cluster="study").components.to_numpy()
    for keywords in (
        {"cluster": pd.MultiIndex.from_frame(data[["region", "study"]])},
        {"cluster": data.study + 1, "random": "study/row", "groups": data},
    ):
        assert_allclose(jm.fit(data.yi, data.vi, **keywords).components, wanted, rtol=1e-6)


def test_a_crossed_model_past_the_limit_is_refused():
    groups = {"a": np.arange(10_004) // 2, "b": np.arange(1, 10_005) // 2}
    with pytest.raises(jm.InputError, match=r"10,004 effects.*limits are 5,000"):
        jm.fit(np.zeros(10_004), np.ones(10_004), random=["a", "b"], groups=groups)


def test_what_needs_one_variance_names_what_to_use():
    fit = jm.fit_table(data, cluster="region")
    for statistic in ("knapp-hartung", "bartlett", "skovgaard", "double-resampling", "exact"):
        with pytest.raises(jm.InputError, match=r"one variance.*'robust' and 'calibrated'"):
            fit.test(0, statistic=statistic)
    with pytest.raises(jm.InputError, match="Profile one of 'region' and 'within region'"):
        fit.profile("tau2")
    with pytest.raises(jm.InputError, match="one variance"):
        fit.compare(methods=["dl"])
    assert any("only 3 clusters of 'region'" in note for note in fit.summary().notes)
