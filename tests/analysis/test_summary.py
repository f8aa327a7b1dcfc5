"""What a reader sees: the summary as text, HTML and JSON, and the methods side by side."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.analysis import display
from tests import oracle

DRAWS = 1999
y, v, X = oracle.regression(1, 9, 2, tau2=0.3)
HOSTILE = "<script>&\x1b[2J"


def prose(summary):
    return " ".join(str(summary).split())


def meat():
    return jm.fit_table(jm.example("meat"), "log_rr", "variance", "processed")


def test_text_shows_the_fit():
    fit = meat()
    text = prose(fit.summary(0.9, alternative="greater"))
    lower, upper = fit.confint(0.9).loc["processed"]
    assert "Random-effects meta-regression of 16 studies, by maximum penalized likelihood" in text
    assert "90% lower upper p (> 0)" in text
    assert f"{lower:.4f} {upper:.4f} 0.066" in text
    assert "τ² = 0.0118 (90% Q-profile" in text
    assert fit.summary().notes == []


def test_json_holds_the_table_at_full_precision():
    fit = meat()
    found = json.loads(fit.summary().to_json())
    table = pd.DataFrame(found["coefficients"]).set_index("term")
    assert found["tau2"] == fit.tau2
    assert table[["lower", "upper"]].equals(fit.confint())
    assert table.estimate.equals(fit.beta)
    assert table.pvalue["processed"] == fit.test("processed").pvalue


def test_json_has_null_for_an_infinite_limit():
    summary = meat().summary()
    unbounded = replace(summary, heterogeneity=replace(summary.heterogeneity, upper=np.inf))
    assert json.loads(unbounded.to_json())["heterogeneity"]["upper"] is None
    assert "to ∞" in prose(unbounded)


def test_text_from_the_data_stays_text():
    effects = pd.Series(np.append(np.nan, y[1:]), [HOSTILE, *range(8)])
    with pytest.warns(jm.AnalysisWarning):
        summary = jm.fit(effects, v, pd.DataFrame(X, columns=["a", HOSTILE])).summary()
    assert "<script>" not in summary._repr_html_()
    assert summary._repr_html_().count("&lt;script&gt;&amp;") == 2
    assert "\x1b" not in str(summary)
    assert "Left out, 1 study: <script>&" in prose(summary)
    assert summary.to_dict()["left_out"] == [{"study": HOSTILE, "reason": "y[0] missing"}]


@pytest.mark.parametrize(
    ("data", "statistic", "phrase"),
    [
        ((0.2 * y, v, X), None, "estimated as 0.*see the upper limit"),
        ((0 * y, v, X), None, "effects are equal\\. .*Q-profile interval is empty"),
        ((y[:5], v[:5], X[:5]), None, "only 3 more studies.*'calibrated' or 'exact'"),
        ((y, v, X), "bartlett", "rest on the maximum likelihood fit"),
        ((y, v, X), "double-resampling", "1,999 draws, seed 0.*Monte Carlo standard errors"),
        (([2.915, -4.113, 1.313], [38e-5, 5, 1.6], None, "ml"), None, "lower maximum.*has a gap"),
    ],
)
def test_notes_say_what_needs_attention(data, statistic, phrase):
    notes = jm.fit(*data).summary(statistic=statistic, draws=DRAWS).notes
    assert re.search(phrase, " ".join(notes))


def test_an_f_statistic_is_printed_with_both_degrees_of_freedom():
    assert "on 1 and 7 df" in prose(jm.fit(y, v, X).summary(statistic="knapp-hartung"))


def test_a_factor_is_tested_as_a_whole_and_ratios_are_transformed_back():
    counts = ["tpos", "tneg", "cpos", "cneg"]
    fit = jm.fit_table(jm.example("bcg"), measure="RR", columns=counts, moderators="alloc")
    studies, found = fit.studies, fit.summary().to_dict()
    design = np.c_[np.ones(13), pd.get_dummies(jm.example("bcg").alloc, drop_first=True)]
    ratio = oracle.ratio(studies.effect.values, studies.variance.values, design, {1: 0, 2: 0})
    (test,) = found["joint_tests"]
    assert (test["term"], test["name"], test["df"]) == ("alloc", "plr", 2)
    assert_allclose(test["statistic"], ratio, rtol=1e-9)
    natural = pd.DataFrame(found["transformed"]["coefficients"])
    assert_allclose(natural[["lower", "upper"]], np.exp(fit.confint()), rtol=1e-12)


def test_each_row_of_the_comparison_is_that_methods_own_answer():
    table = jm.fit(y, v, X, "boundary-avoiding").compare(0.9, terms="x1", draws=DRAWS).loc["x1"]
    assert len(table) == 12
    assert table.notna().all(axis=None)
    for name, method, statistic in [
        ("boundary-avoiding-plr", "boundary-avoiding", "plr"),
        ("median-plr", "median", "plr"),
        ("wald", "ml", "wald"),
        ("knapp-hartung", "mpl", "knapp-hartung"),
        ("double-resampling", "dl", "double-resampling"),
    ]:
        fit = jm.fit(y, v, X, method)
        expected = fit.summary(0.9, statistic, draws=DRAWS).to_frame().loc["x1"]
        assert table.loc[name, expected.index].tolist() == expected.tolist()
        assert table.tau2[name] == fit.tau2


def test_the_comparison_prints_a_table_for_each_term():
    table = meat().compare(alternative="greater", methods=["dl", "plr"])
    _, processed = display.as_text(display.comparison_blocks(table)).split("\n\n")
    rows = [(line.split()[0], line.split()[-1]) for line in processed.splitlines()[1:]]
    assert rows == [("DerSimonian–Laird", "0.027"), ("Penalized", "0.066")]
