"""Effects from test statistics and from medians. Expected values are from metafor 4.8-0."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxmeta.data import Topic, load_studies, printed_summaries
from jaxmeta.errors import InputError

MEANS = {"m1i": [5.0, 3.1], "sd1i": [2.0, 1.5], "n1i": [20, 14]}
MEANS |= {"m2i": [4.2, 4.4], "sd2i": [2.5, 1.0], "n2i": [25, 9]}
TEST = stats.ttest_ind_from_stats(*map(np.array, MEANS.values()))
SIZES = {"n1": MEANS["n1i"], "n2": MEANS["n2i"]}


def load(cells, measure="SMD", **options):
    return load_studies(pd.DataFrame(cells), measure=measure, **options)


def said(studies, topic=Topic.CONVERSION):
    return " ".join(note.text for note in studies.notes if note.topic is topic)


def test_a_mixture_of_statistics_agrees_with_escalc():
    mixed = pd.DataFrame([{"di": 0.42}, {"ti": -2.31}, {"pi": 0.018}, {"pi": -0.4}])
    groups = load(mixed.assign(n1i=[20, 14, 33, 8], n2i=[25, 14, 30, 9]))
    y = [0.412624361859, -0.8476264519649, 0.6057366130536, -0.3994557016331]
    v = [0.09189176515555, 0.155686975037, 0.06654840208393, 0.2408041951572]
    assert_allclose([groups.y, groups.v], [y, v], rtol=1e-10)
    assert "t statistic and the sample size for '2'" in said(groups)
    pairs = load(mixed[:3].assign(ni=[20, 14, 33]), "SMCC")
    y = [0.4031623482282, -0.5809376100393, 0.4238383211551]
    v = [0.05406349697572, 0.08348173238422, 0.03302483215878]
    assert_allclose([pairs.y, pairs.v], [y, v], rtol=1e-10)


@pytest.mark.parametrize(
    ("cells", "columns"),
    [
        ({"t value": TEST.statistic}, None),
        ({"t": TEST.statistic}, "t,n1,n2"),
        ({"t": np.abs(TEST.statistic), "Sign": ["+", "-"]}, None),
        ({"F": TEST.statistic**2, "sign": [1, -1]}, None),
        ({"F": TEST.statistic**2 * [1, -1]}, None),
        ({"Sig.": TEST.pvalue, "way": ["positive", "negative"]}, "p=Sig.,sign=way"),
        ({"p-value": TEST.pvalue, "mean1": MEANS["m1i"], "mean2": MEANS["m2i"]}, None),
    ],
)
def test_a_statistic_gives_the_effect_that_the_means_would(cells, columns):
    got, want = load(SIZES | cells, columns=columns), load(MEANS)
    assert_allclose([got.y, got.v], [want.y, want.v], rtol=1e-10)
    assert list(got.sizes) == [45, 23]


def test_a_statistic_is_read_only_for_a_study_that_needs_it():
    table = {**MEANS, "sd2i": [2.5, None], "p": ["<0.3", TEST.pvalue[1]]}
    unasked = load(table)
    assert unasked.left_out == (("2", "missing sd2i"),)
    assert "'p' went unused" in said(unasked, Topic.READING)
    asked = load(table, columns="p=p")
    assert_allclose(asked.y, load(MEANS).y)
    assert printed_summaries(asked.summaries)["Group 2: mean (SD), n"][1] == "4.4 (NR), 9"


def test_a_sign_that_the_means_contradict_gives_way_with_a_note():
    studies = load({**MEANS, "sd1i": None, "ti": np.abs(TEST.statistic)})
    assert_allclose(studies.y, load(MEANS).y)
    assert "gave way to that of the means, or the one stated, for '2'" in said(studies)


def test_a_study_with_no_statistic_or_no_size_is_left_out():
    studies = load({"t": [1, None, 2], "n1": [9, 9, None], "n2": 9})
    assert studies.left_out == (("2", "missing t"), ("3", "missing n1"))


# The range, the quartiles and both, and what conv.fivenum makes of them.
FIVE = [[2, None, 1], [None, 8, 6], [10, 11, 9], [None, 17, 14], [25, None, 30]]
N = [15, 42, 120]
MEAN = np.array([11.20461285267, 12.06392857143, 10.02011386171])
SD = np.array([6.611535441582, 6.908273135892, 5.849152439121])
ONE_GROUP = dict(zip(["min", "q1", "median", "q3", "max"], FIVE, strict=True), n=N)


def test_medians_agree_with_conv_fivenum_and_are_noted():
    studies = load(ONE_GROUP, "MN", from_medians=True)
    assert_allclose([studies.y, studies.v], [MEAN, SD**2 / N], rtol=1e-10)
    assert "estimated from a median, quartiles or a range for '1', '2' and '3'" in said(studies)


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        ("min.c,q1.c,median.c,q3.c,max.c", None),
        ("min2,Q1_2,Median 2,Q3_2,max2", None),
        ("Control min,Control Q1,Control median,Control Q3,Control max", None),
        ("a,b,c,e,g", "min2=a,lower_quartile2=b,median2=c,q3_2=e,max2=g"),
    ],
)
def test_the_names_of_a_groups_quantiles(names, columns):
    table = dict(zip(names.split(","), FIVE, strict=True), mean1=20, sd1=1, n1=9, n2=N)
    studies = load(table, "MD", columns=columns, from_medians=True)
    assert_allclose(studies.y, 20 - MEAN, rtol=1e-10)


@pytest.mark.parametrize(
    ("cells", "row"),
    [
        ({"Median (IQR)": "11 (8–17)"}, 1),
        ({"Median [range]": "10 [2, 25]"}, 0),
        ({"median": 11, "IQR": "8 to 17"}, 1),
        ({"Median (IQR)": "9 (6-14)", "Range": "1-30"}, 2),
    ],
)
def test_quantiles_in_joined_cells(cells, row):
    studies = load(cells | {"n": [N[row]]}, "MN", from_medians=True)
    assert_allclose(studies.summaries.iloc[0], [MEAN[row], SD[row], N[row]], rtol=1e-10)


def test_medians_fill_only_gaps_and_only_when_asked():
    table = ONE_GROUP | {"mean": [7, 8, None], "sd": [3, None, None]}
    unasked = load(table, "MN")
    assert unasked.labels == ("1",) and "--from-medians" in said(unasked, Topic.READING)
    asked = load(table, "MN", from_medians=True)
    assert_allclose(asked.summaries[["mean", "sd"]].T, [[7, 8, MEAN[2]], [3, *SD[1:]]], rtol=1e-10)
    assert "for '2' and '3'," in said(asked)


def test_quantiles_come_before_a_statistic():
    second = dict(zip(["min2", "q1_2", "median2", "q3_2", "max2"], FIVE, strict=True))
    table = {"m1i": 9, "sd1i": 6, "n1i": 30, "n2i": N, "ti": 99}
    got, want = load(table | second, from_medians=True), load(table | {"m2i": MEAN, "sd2i": SD})
    assert_allclose(got.y, want.y, rtol=1e-9)


MEDIANS = {"measure": "MN", "from_medians": True}


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (SIZES | {"F": [4, 2]}, {}, "'F': '4' does not say which mean is higher"),
        (SIZES | {"p": [0.1, 0.2], "sign": [1, None]}, {}, "'0.2' does not say which"),
        (SIZES | {"p": [0.1, 0.2], "sign": ["yes", "no"]}, {}, "'yes' is not a sign"),
        (SIZES | {"pi": [0.1, 0]}, {}, "'0' is not a p-value"),
        (SIZES | {"pi": [0.1, 2]}, {}, "'2' is not a p-value"),
        (SIZES | {"pi": [0.1, "<0.05"]}, {}, "Index 1.*'<0.05' is not a number"),
        ({"t": [2], "n1": [9]}, {}, "No column was found for n2"),
        (SIZES | {"t": [1, 2]}, {"measure": "MD"}, "No column was found for mean1"),
        (ONE_GROUP, {"measure": "MN"}, "--from-medians"),
        (ONE_GROUP, {"measure": "MN", "columns": "median=median"}, "--from-medians"),
        (ONE_GROUP, {"measure": "PR", "from_medians": True}, "estimates means"),
        (ONE_GROUP, {"measure": None, "from_medians": True}, "needs measure"),
        (ONE_GROUP | {"n": 4}, MEDIANS, "'n': '4' is too few"),
        (ONE_GROUP | {"median": 15}, MEDIANS, "'median': '15' is above the value in 'q3'"),
        ({"median": [3], "n": 9}, MEDIANS, "No column was found for mean.*lower_quartile"),
        ({"median": [3], "IQR": 2, "n": 9}, MEDIANS, "must hold both ends"),
        ({"median": ["3 (1-5)"], "n": 9}, MEDIANS, "either IQR or range"),
        ({"median": [3], "q1": 3, "q3": 3, "n": 9}, MEDIANS, "estimated': '0' is zero"),
    ],
)
def test_what_cannot_be_converted_is_explained(cells, options, message):
    with pytest.raises(InputError, match=message):
        load(cells, **options)
