"""Raw differences in one column with standardized ones."""

import numpy as np
import pandas as pd
import pytest

from jaxmeta.data import load_studies

N1, N2 = np.array([[20, 35, 12, 60, 44, 18], [22, 30, 12, 120, 40, 19]])
D = np.array([0.3, -0.1, 0.8, 0.25, 0.5, 0.4])
V = 1 / N1 + 1 / N2 + D**2 / (2 * (N1 + N2))


def noted(columns, sd=1.0, effect="yi", **options):
    """Studies E and F are in units of which `sd` make a standard deviation."""
    unit = np.array([1, 1, 1, 1, sd, sd])
    table = pd.DataFrame({"study": list("ABCDEF"), effect: D * unit, "vi": V * unit**2} | columns)
    notes = load_studies(table, effect=effect, **options).notes
    return " ".join(note.text for note in notes if "may mix" in note.text)


@pytest.mark.parametrize(
    ("column", "standardized", "raw"),
    [
        ("Maß", "SMD", "MD"),
        ("type", "Hedges’ g", "WMD"),
        ("Effect Measure", "Std. Mean Difference", "Mean Difference"),
        ("kind", "Standardised mean difference (SMD)", "raw mean diff."),
        ("ES_type", "d", "unstandardized"),
    ],
)
def test_a_column_may_name_both_measures(column, standardized, raw):
    columns = {column: [None, *[standardized] * 3, raw, raw]}
    assert f"{raw!r} for 'E' and 'F', beside {standardized!r}" in noted(columns)
    assert not noted(columns, where={column: standardized})
    assert not noted(columns | {"n1": N1, "n2": N2})  # the variances show that they were converted


@pytest.mark.parametrize(
    "columns",
    [
        {"state": ["MD", "NY"] * 3},
        {"rater": ["MD", "G", "D"] * 2},
        {"interview": ["standardized", "unstandardized"] * 3},
        {"measure": ["SMD", "Cohen's d", "g"] * 2},
    ],
)
def test_other_words_are_no_evidence(columns):
    assert not noted(columns)


@pytest.mark.parametrize("sizes", [{"n1i": N1, "n2i": N2}, {"N": N1 + N2}])
def test_the_sizes_show_which_variances_are_raw(sizes):
    for sd in (8, 0.05):
        assert "standardized difference for 'E' and 'F'," in noted(sizes, sd)
    for sd in (1, 0.4, 2.5):  # as from repeated measures or clusters
        assert not noted(sizes, sd)
    assert not noted(sizes, 8, logged=True)
    assert not noted(sizes | {"vi": V * [4, 9, 30, 50, 1, 400]})  # all raw, with various SDs


def test_without_sizes_only_a_name_says_that_effects_are_standardized():
    assert "for 'F'," in noted({}, 15, "Hedges g")  # E could be a large effect in 3 subjects
    assert not noted({}, 1, "Hedges g")
    assert not noted({}, 15)
