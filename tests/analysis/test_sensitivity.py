"""Leave-one-out and cumulative analyses are the fits of their subsets."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import jaxmeta as jm
from tests import oracle

y, v, X = oracle.regression(0, 13, 2, tau2=0.2)
COLUMNS = ["estimate", "se", "lower", "upper", "pvalue"]


def single(kept):
    return jm.fit(y[kept], v[kept], X[kept]).summary(0.9).to_frame()[COLUMNS]


def test_leave_one_out():
    table = jm.fit(y, v, X).leave_one_out(0.9)
    for i in range(13):
        assert_allclose(table.loc[str(i + 1), COLUMNS], single(np.arange(13) != i), rtol=1e-7)


def test_cumulative_explains_the_steps_with_too_few_studies():
    order = np.argsort(v)
    table = jm.fit(y, v, X).cumulative(v, 0.9)
    assert table.index.unique("study").tolist() == [str(i + 1) for i in order]
    assert table.note.str.startswith("Too few studies").tolist() == [True] * 4 + [False] * 22
    assert table[COLUMNS][:4].isna().all(axis=None)
    for k in (3, 7, 13):
        assert_allclose(table.loc[table.k == k, COLUMNS], single(order[:k]), rtol=1e-7)


def test_cumulative_follows_ordered_categories_and_keeps_ties_in_place():
    risk = pd.Categorical(["high"] * 10 + ["low"] * 3, ["low", "high"], ordered=True)
    studies = jm.fit(y, v, X).cumulative(risk).index.unique("study")
    assert studies[:5].tolist() == ["11", "12", "13", "1", "2"]


def test_leaving_out_a_level_of_its_own_is_explained():
    table = jm.fit(y, v, np.c_[np.ones(13), np.arange(13) == 4]).leave_one_out()
    failed = table[table.estimate.isna()]
    assert failed.index.unique("study").tolist() == ["5"]
    assert failed.note.str.contains("x1 of X is zero").all()
