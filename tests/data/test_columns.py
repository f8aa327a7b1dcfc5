"""Which column plays which role, cells as papers print them, and that each guess is stated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxmeta.data import load_studies
from jaxmeta.errors import InputError

Z95 = 1.959963984540054
VALUES = {"a": 12, "b": 88, "N": 100, "c": 20, "d": 70, "M": 90}
VALUES |= {"m": 3.5, "s": 1.5, "e": 0.15, "u": 2.5, "t": 2.0, "f": 2 / 90**0.5}
COUNTS = {"events1": 12, "n1": 100, "events2": 20, "n2": 90}
MEANS = {"mean1": 3.5, "sd1": 1.5, "n1": 100, "mean2": 2.5, "sd2": 2.0, "n2": 90}


def load(cells, /, **options):
    return load_studies(pd.DataFrame({k: np.atleast_1d(v) for k, v in cells.items()}), **options)


def said(studies):
    return " ".join(note.text for note in studies.notes)


@pytest.mark.parametrize(
    ("names", "content"),
    [
        ("IG_n,IG_Mean,IG_SD,CG_n,CG_Mean,CG_SD", "NmsMut"),
        ("Ne,Me,Se,Nc,Mc,Sc", "NmsMut"),
        ("n.e,mean.e,sd.e,n.c,mean.c,sd.c", "NmsMut"),
        ("nTreat,meanTreat,sdTreat,nCtrl,meanCtrl,sdCtrl", "NmsMut"),
        ("N drug,N sham,Mean drug,Mean sham,SD drug,SD sham", "NMmust"),
        ("Total score A,SD A,Size A,Total score B,SD B,Size B", "msNutM"),
        ("n A,pain A,SEM A,n B,pain B,SEM B", "NmeMuf"),
        ("N M,Pain M,SD M,N F,Pain F,SD F", "NmsMut"),
        ("Mean error A,SD error A,nA,Mean SE B,SD SE B,nB", "msNutM"),
        ("a,Std. Error,n,b,standard_error,N", "meNufM"),
        ("mi,Pts randomization,x,y", "aNcM"),
        ("Range A,SD range A,nA,Mean median B,SD B,nB", "msNutM"),
        ("50% relief A,Total A,B n (%),Total B", "aNcM"),
        ("p,q,r,x,y,z", "msNutM"),
        ("Events smokers,Total smokers,Events non-smokers,Total non-smokers", "aNcM"),
        ("MI smokers,Total smokers,Cancer,Total non-smokers", "aNcM"),
        ("Deaths A,No patients A,Deaths B,No. of patients B", "aNcM"),
        ("Total A,Events A,Total B,Events B", "NaMc"),
        ("n_drug,stroke_drug,n_sham,stroke_sham", "NaMc"),
        ("Total deaths A,Total A,Total deaths B,Total B", "aNcM"),
        ("Exposed cases,Total cases,Exposed controls,Total controls", "aNcM"),
        ("Events A,Events B,Total A,Total B", "acNM"),
        ("ai,ci,n1i,n2i", "acNM"),
        ("Drug n,Drug N,Sham n,Sham N", "aNcM"),
        ("Events A,Non-events A,Events B,No event B", "abcd"),
        ("n improved A,n not improved A,n_died_B,n_lived_B", "abcd"),
        ("Patients with MI A,Patients without MI A,B yes,B no", "abcd"),
        ("n success A,n failure A,n_pos,n_neg", "abcd"),
    ],
)
def test_listed_columns_go_by_their_names(names, content):
    cells = dict(zip(names.split(","), map(VALUES.get, content), strict=True))
    measure, expected = ("OR", COUNTS) if len(content) == 4 else ("SMD", MEANS)
    studies = load(cells, measure=measure, columns=names)
    assert studies.summaries.iloc[0].to_dict() == pytest.approx(expected)
    assert "were read as" in said(studies) or names.startswith(("n.e", "ai"))


def test_a_list_that_mixes_the_groups_is_refused():
    names = ["Events drug", "Events sham", "Total sham", "Total drug"]
    with pytest.raises(InputError, match="'Total sham' in the place of"):
        load(dict(zip(names, [1, 2, 9, 8], strict=True)), measure="OR", columns=names)


@pytest.mark.parametrize(
    "columns", ["events=a,n=N,events=c", "events=a, n=N, events=c", ["events=a", "n=N", "events=c"]]
)
def test_a_role_cannot_have_two_columns(columns):
    cells = {"a": 12, "c": 20, "N": 100}
    with pytest.raises(InputError, match=r"'events' in columns=.* is repeated"):
        load(cells, measure="PR", columns=columns)
    assert load(cells, measure="PR", columns="events=a,n=N,events=a").y == [0.12]


def test_a_list_whose_order_cannot_be_trusted_is_refused():
    with pytest.raises(InputError, match="'size' in the place of mean"):
        load({"size": 9, "a": 1, "b": 2}, measure="MN", columns="size,a,b")


@pytest.mark.parametrize(
    ("measure", "names", "roles", "wrong"),
    [
        ("MN", ["Median score", "SD", "n"], ["mean", "sd", "n"], "Median score"),
        ("MN", ["Pain", "IQR", "n"], ["mean", "sd", "n"], "IQR"),
        ("MN", ["Mean", "Var", "n"], ["mean", "sd", "n"], "Var"),
        ("PR", ["Died, %", "n"], ["events", "n"], "Died, %"),
    ],
)
def test_a_like_statistic_takes_a_role_only_by_name(measure, names, roles, wrong):
    cells = dict(zip(names, [4, 8, 9], strict=False))
    with pytest.raises(InputError, match=f"'{wrong}' in the place of.*role=column"):
        load(cells, measure=measure, columns=names)
    studies = load(cells, measure=measure, columns=dict(zip(roles, names, strict=True)))
    assert studies.summaries.iloc[0, 0] == 4


@pytest.mark.parametrize("columns", ["A, n/N,B, n/N", "events1=A, n/N, events2=B, n/N"])
def test_a_name_may_hold_a_comma(columns):
    studies = load({"A, n/N": "12/100", "B, n/N": "20/90"}, measure="OR", columns=columns)
    assert studies.summaries.iloc[0].to_dict() == COUNTS


@pytest.mark.parametrize("name", ["CI 90%", "CI (90%)", "ci90", "Lower 90%", "90% LCL", "lower.90"])
def test_a_level_in_the_heading_must_be_the_one_asked_for(name):
    cells = {"yi": 0.8, name: 0.6, "hi": 1.0}
    with pytest.raises(InputError, match="90% intervals"):
        load(cells, lower=name, upper="hi")
    assert_allclose(load(cells, lower=name, upper="hi", ci_level=0.9).v, (0.2 / 1.644853627) ** 2)


def test_two_letter_names_capture_no_other_column():
    for short in ("MI", "mi"):
        cells = {"deaths": 5, "patients": 50, short: 7}
        studies = load(cells, measure="PR", columns="events=deaths")
        assert studies.y == [0.1] and "'patients' as n" in said(studies)
    assert load({"xi": 5, "ni": 50, "MI": 7}, measure="PR").y == [0.1]
    assert load({"XI": 5, "MI": 45}, measure="PR").y == [0.1]
    with pytest.raises(InputError, match="No column was found for events2"):
        load({"events1": 1, "n1": 9, "CI": 2, "n2": 9}, measure="OR")


def test_the_variance_of_o_minus_e_is_not_the_effects():
    cells = {"O-E": -4, "Variance": 16, "effect": -0.25}
    studies = load({**cells, "SE": 0.25})
    assert studies.v == [1 / 16] and "'Variance' was not used" in said(studies)
    with pytest.raises(InputError, match="precision"):
        load(cells)


@pytest.mark.parametrize("name", ["HR", "aOR", "Odds ratio", "adj_rr", "Relative Risk", "hr"])
def test_a_ratio_with_a_standard_error_must_be_declared(name):
    cells = {name: [0.8, 0.9], "se": [0.1, 0.2]}
    with pytest.raises(InputError, match="--ratio"):
        load(cells, effect=name)
    assert_allclose(load(cells, effect=name, ratio=True).y, np.log([0.8, 0.9]))


def test_what_may_or_may_not_be_a_ratio():
    se = {"se": [0.1, 0.2, 0.1]}
    for name in ("logHR", "lnOR", "log_rr", "Log odds ratio", "yi", "loghr"):
        assert "ratio" not in said(load({name: [0.8, 0.9, 1.2], **se}, effect=name))
    assert "ratio" not in said(load({"HR": [0.8, -0.1, 1.2], **se}, effect="HR"))
    for name in ("ARR", "HR change", "Mean or median"):
        assert list(load({name: [3, 4, 5], **se}, effect=name).y) == [3, 4, 5]
    assert "--ratio" in said(load({"ES": [0.8, 0.9, 1.2], **se}, effect="ES"))
    assert "again" in said(load({"ln HR": [0.8, 0.9, 1.2], **se}, effect="ln HR", ratio=True))


@pytest.mark.parametrize(
    ("cell", "numbers"),
    [
        *[
            (cell, (0.8, 0.6, 1.0))
            for cell in (
                *("0.80 (0.60–1.00)", "0.8 [0.6, 1.0]", "0.8(0.6,1.0)", "0,8 (0,6; 1,0)"),
                *("0,8 (0,6, 1,0)", "0·8 (0·6 – 1·0)", "0.8 (95% CI: 0.6 to 1.0)", ".8 (.6 -1.0)"),
                *("0.8, 95% CI 0.6-1.0", "0.8（0.6～1.0）", "0.8 (0.6 1.0)"),
            )
        ],
        *[
            (cell, (-0.3, -0.5, -0.1))
            for cell in (
                *("-0.3 (-0.5 to -0.1)", "−0.3 (−0.5–−0.1)", "-0.3 (-0.5--0.1)"),
                *("–0.3 [–0.5, –0.1]", "-0.3 (-0.5 -0.1)", "-0.3 (-0.5 - -0.1)"),
            )
        ],
        ("-0.2 (-0.5-0.1)", (-0.2, -0.5, 0.1)),
        ("-0.2 (-0.5 – 0.1)", (-0.2, -0.5, 0.1)),
        ("2e-3 (1e-3 to 3e-3)", (0.002, 0.001, 0.003)),
    ],
)
def test_an_estimate_with_its_interval(cell, numbers):
    y, lower, upper = numbers
    studies = load({"MD": [cell, "NR"]}, effect="MD")
    assert_allclose([studies.y, studies.v], [[y], [((upper - lower) / 2 / Z95) ** 2]])
    assert "were split" in said(studies)
    assert [study.reason for study in studies.left_out] == ["missing MD ('NR')"]


@pytest.mark.parametrize(
    ("cells", "options", "v"),
    [
        ({"yi": 0.8, "95% CI": "0.6–1.0"}, {}, (0.2 / Z95) ** 2),
        ({"yi": 0.8, "limits": "[0.6, 1.0]"}, {"lower": "limits"}, (0.2 / Z95) ** 2),
        ({"yi": 0.8, "x": "0.6 to 1.0"}, {"lower": "x", "upper": "x"}, (0.2 / Z95) ** 2),
        ({"yi": "0.8 (0.3)"}, {}, 0.09),
        ({"yi": "0.8 ± 0.3"}, {}, 0.09),
        ({"yi": "0.8 (0.3)"}, {"variance": "yi"}, 0.3),
        ({"yi": "0.8 (0.6-1.0)", "s": 0.5}, {"se": "s"}, 0.25),
        ({"b (SD)": "0.8 (0.3)"}, {"effect": "b (SD)", "se": "b (SD)"}, 0.09),
    ],
)
def test_other_joined_precisions(cells, options, v):
    studies = load(cells, **options)
    assert_allclose([studies.y, studies.v], [[0.8], [v]])
    assert "were split" in said(studies)


@pytest.mark.parametrize(
    ("cells", "columns", "expected"),
    [
        ({"A": "12/100", "B": "20 / 90 (22.2%)"}, "A,B", COUNTS),
        ({"A": "12 of 100", "B": "20/90"}, "events1=A,events2=B", COUNTS),
        ({"A": "12 (12%)", "N A": 100, "B n (%)": "20 (22)", "N B": 90}, "*", COUNTS),
        ({"A dead/alive": "12/88", "B yes/no": "20/70"}, "*", COUNTS),
        ({"Treatment n/N": "12/100", "Control n/N": "20/90"}, None, COUNTS),
        ({"A": "3.5 ± 1.5", "p": 100, "B": "2.5 (2.0)", "q": 90}, "*", MEANS),
        ({"p": 100, "A": "3,5+/-1,5", "q": 90, "B": "2,5 (SD 2,0)"}, "*", MEANS),
        ({"A": "3.5 (1.5), 100", "B": "2.5 ± 2 (n = 90)"}, "*", MEANS),
        ({"A, mean (SE)": "3.5 (0.15)", "p": 100, "B": "2.5 (2), 90"}, "*", MEANS),
        ({"A": "3.5 (.15)", "n1": 100, "B": "2.5 (2), 90"}, "mean1=A,se1=A,mean2=B", MEANS),
    ],
)
def test_a_joined_cell_fills_the_roles_that_it_holds(cells, columns, expected):
    measure = "OR" if expected is COUNTS else "MD"
    studies = load(cells, measure=measure, columns=list(cells) if columns == "*" else columns)
    assert studies.summaries.iloc[0].to_dict() == pytest.approx(expected)
    assert "were split" in said(studies)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ({"yi": "-0.3 (-0.5-0.1)"}, {}, "dash that may be a minus"),
        ({"yi": -0.3, "CI": "-0.5–0.1"}, {}, "dash that may be a minus"),
        ({"yi": ["1 (0-2)", "1 (0-2)", "1 (0.3)"]}, {}, r"Index 2.*'1 \(0.3\)'.*as the other"),
        ({"yi": "0.8 (90% CI 0.6-1.0)"}, {}, "90% intervals.*--ci-level"),
        ({"b (99% CI)": "0.8 (0.6-1.0)"}, {"effect": "b (99% CI)"}, "--ci-level"),
        ({"Mean (SD)": "3 (1.1)"}, {"effect": "Mean (SD)"}, "may not be a standard error"),
        ({"m (IQR)": "3 (1-5)"}, {"effect": "m (IQR)"}, "may not be a confidence interval"),
        ({"yi": ["0.5 (0.25-1.0)", "2 (1-4)"]}, {}, "--ratio"),
        ({"Median (IQR)": "3 (2)", "n": 9}, {"measure": "MN", "columns": "Median (IQR),n"}, "medi"),
        ({"mean": "3 (1-5)", "n": 9}, {"measure": "MN"}, "ranges or intervals"),
        ({"M (var)": "3 (4)", "n": 9}, {"measure": "MN", "columns": "M (var),n"}, "variances"),
        ({"events": "12/10"}, {"measure": "PR"}, "more than the total"),
        ({"events": "12 (100)", "n": 100}, {"measure": "PR"}, "not a number"),
    ],
)
def test_joined_cells_in_doubt(cells, options, message):
    with pytest.raises(InputError, match=message):
        load(cells, **options)
