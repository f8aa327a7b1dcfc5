"""Every row that is not empty is a fitted study or is accounted for."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmeta.data import Topic, example, load_studies
from jaxmeta.errors import InputError

COUNTS = np.array([[59, 267, 26, 96], [36, 220, 21, 83], [40, 192, 27, 118], [36, 139, 80, 258]])
HEADER = ["study", "ai", "n1i", "ci", "n2i"]


def load(rows, **options):
    text = rows if isinstance(rows, str) else "\n".join(",".join(map(str, row)) for row in rows)
    return load_studies(io.BytesIO(text.encode()), **options)


def said(studies, topic=None):
    return " ".join(note.text for note in studies.notes if topic in (None, note.topic))


def log_odds_ratios(counts):
    a, n1, c, n2 = np.transpose(counts)
    return np.log(a * (n2 - c) / (c * (n1 - a)))


def trials(counts=COUNTS, names="ABCD"):
    return [[name, *row] for name, row in zip(names, counts, strict=False)]


@pytest.mark.parametrize("seed", range(60))
def test_each_row_is_fitted_or_accounted_for(seed):
    """A sheet is built from random parts, and the part that each row plays is known."""
    rng = np.random.default_rng(seed)
    rows, fitted, named, numbered, unchosen = [], {}, [], [], 0

    def sometimes():
        return rng.random() < 0.5

    def add(row, account):
        rows.append(row)
        account.append(len(rows) if account is numbered else row[0])

    if sometimes():
        add(["Extraction sheet"], numbered)
        rows.append([])
    order = list(range(6))
    for block in range(rng.integers(1, 4)):
        if block:
            rows.append([])
            order = [0, *rng.permutation(range(1, 6))] if sometimes() else order
        add([[*HEADER, "site"][i] for i in order], numbered if block else [])
        n = rng.integers(50, 400, (rng.integers(3, 6), 2))
        counts = np.column_stack([n[:, 0] // 4, n[:, 0], n[:, 1] // 3, n[:, 1]])
        own = [([f"Trial {block}{i}", *row, "UK"], fitted) for i, row in enumerate(counts)]
        if sometimes():
            name = rng.choice(["Subtotal (95% CI)", "Overall", f"Part {block}"])
            own.append(([name, *counts.sum(axis=0), "UK"], named))
        if sometimes():
            own.append(([f"Gap {block}", "NR", 40, 3, 41, "UK"], named))
        for row, account in own:
            if account is fitted:
                fitted[row[0]] = row[1:5]
            add([row[i] for i in order], named if account is named else [])
            if sometimes() and sometimes():
                rows.append([["Abroad", "?!", 9, 1, 9, "US"][i] for i in order])
                unchosen += 1
    if sometimes():
        rows.append([])
        add(["NR: not reported"], numbered)

    studies = load(rows, measure="OR", where={"site": "UK"})
    assert studies.labels == tuple(fitted)
    assert_allclose(studies.y, log_odds_ratios(list(fitted.values())))
    account = said(studies, Topic.ROWS) + repr(studies.left_out)
    assert all(account.count(repr(str(name))) == named.count(name) for name in named)
    places = re.findall(r"\d+", " ".join(re.findall(r"in rows? [\d, and]+", account)))
    assert sorted(map(int, places)) == numbered
    assert (f"and {unchosen} other" in account) == (unchosen > 0)
    assert studies.rows_read == len(fitted) + len(named) + unchosen


@pytest.mark.parametrize(
    "label",
    [
        *("Total (95% CI)", "TOTAL", "Subtotal", "Adults subtotal", "Overall:", "Total events"),
        *("Overall (I-squared = 20.1%; p = 0.2)", "Pooled estimate", "RE Model", "D+L Overall"),
        *("Random effects model", "All studies", "Test for overall effect: Z = 2", "Combined"),
        *("Weighted mean", "Average", "Pooled analysis", "Meta-analysis"),
    ],
)
def test_a_pooled_row_is_known_by_name_whatever_its_cells_hold(label):
    studies = load(f"Study or Subgroup,yi,vi\nA,1,1\n{label},1.5*,x\nB,2,1")
    assert (studies.labels, list(studies.positions), studies.rows_read) == (("A", "B"), [0, 2], 3)
    assert repr(label) in said(studies, Topic.ROWS)


@pytest.mark.parametrize("label", ["TOTAL 2015", "Overall (2001)", "Totaro", "Allen", "Summers"])
def test_a_study_with_such_a_name_stays(label):
    assert load(f"study,yi,vi\nA,1,1\n{label},2,1").labels == ("A", label)


def test_the_counts_decide_for_a_trial_called_total():
    assert "TOTAL" in load([HEADER, *trials(names=["A", "TOTAL", "C", "D"])], measure="OR").labels
    rows = [HEADER, *trials()[:2], ["TOTAL", *COUNTS[:2].sum(axis=0)], *trials()[2:]]
    assert load(rows, measure="OR").labels == tuple("ABCD")


def test_a_total_in_the_first_column_needs_no_label():
    assert list(load("paper,yi,vi\nA,1,1\nB,2,1\nOverall,3,1").y) == [1, 2]
    assert list(load("age,yi,vi\nold,1,1\nold,2,1\nOverall,3,1").y) == [1, 2, 3]
    assert list(load("no,paper,yi,vi\n1,A,1,1\n2,B,2,1\n,Overall,3,1").y) == [1, 2]
    assert list(load("sex,yi,vi\nAll,1,1\nAll,2,1\nMen,3,1").y) == [1, 2, 3]


@pytest.mark.parametrize(("row", "label"), [("Overall,2001-5", "Overall 2001-5"), ("SD,", "SD")])
def test_a_name_that_may_be_a_totals_is_pointed_out(row, label):
    studies = load(f"study,year,yi,vi\nA,2001,1,1\nB,2005,2,1\n{row},3,1")
    assert len(studies.y) == 3 and f"'{label}' may sum up" in said(studies, Topic.ROWS)


@pytest.mark.parametrize("above", [True, False])
def test_sums_give_themselves_away(above):
    parts = [[["Young", *COUNTS[:2].sum(axis=0)], *trials()[:2]]]
    parts += [[["Old", *COUNTS[2:].sum(axis=0)], *trials()[2:]]]
    rows = [["", *COUNTS.sum(axis=0)], *parts[0], *parts[1]]
    studies = load([HEADER, *(rows if above else rows[::-1])], measure="OR")
    assert sorted(studies.labels) == list("ABCD")


def test_a_sum_that_may_be_chance_is_kept():
    rows = [["A", 1, 20, 2, 20], ["B", 2, 20, 1, 20], ["C", 3, 40, 3, 40]]
    assert len(load([HEADER, *rows], measure="OR").y) == 3
    rows = [*trials(), ["Lee 2001", *COUNTS.sum(axis=0)]]
    studies = load([HEADER, *rows], measure="OR")
    assert len(studies.y) == 5 and "'Lee 2001' may sum up" in said(studies)


def test_pooled_means_and_pooled_effects_give_themselves_away():
    means = "study,m1,sd1,n1,m2,sd2,n2\nA,30,7,18,29,8,38\nB,34,6,59,40,7,58\nC,32,4,52,41,4,31\n"
    assert len(load(means + "Everyone,32.6,5,129,37,7,127", measure="MD").y) == 3
    assert len(load(means + "D,39,5,129,30,7,127", measure="MD").y) == 4
    effects = "study,yi,vi\nA,0.1,0.3\nB,0.5,0.3\nC,0.9,0.3\n"
    assert len(load(effects + ",0.5,0.1").y) == 3
    assert "'Result' may sum up" in said(load(effects + "Result,0.5,0.1"))


CHOICES = "study,outcome,code,yi,vi\nA,Pain,1.1,1,1\nB,Pain,1.10,2,1\nA,Sleep,2.0,3,1\nB,Sleep,,4,1"


@pytest.mark.parametrize(
    ("where", "y"),
    [
        ({"Outcome": " pain"}, [1, 2]),
        ("outcome=Sleep", [3, 4]),
        (["outcome=Pain", "outcome=Sleep"], [1, 2, 3, 4]),
        ({"outcome": ("Pain", "Sleep"), "study": "B"}, [2, 4]),
        ("code=1.10", [2]),
        ({"code": 2}, [3]),
        ("code=", [4]),
    ],
)
def test_where(where, y):
    studies = load(CHOICES, where=where)
    assert list(studies.y) == list(studies.positions + 1) == y


@pytest.mark.parametrize(
    ("where", "message"),
    [
        (None, r"2 analyses: 'Pain' \(2 rows\) and 'Sleep'.*--where \"outcome=Pain\""),
        ({"outcome": "Pian"}, "Did you mean 'Pain'.*values are 'Pain' and 'Sleep'"),
        ({"outcome": "Pain", "code": 2}, "meets the other conditions"),
        ({"outcom": "Pain"}, "no column 'outcom'"),
        ({"outcome": []}, "no value"),
        ("Pain", "a column and its value"),
    ],
)
def test_where_explains(where, message):
    with pytest.raises(InputError, match=message):
        load(CHOICES, where=where)


def test_where_on_a_dataframe():
    bcg = example("bcg")
    studies = load_studies(bcg, measure="RR", where={"alloc": "random", "ablat": [44.0, 13]})
    chosen = (bcg.alloc == "random") & bcg.ablat.isin([44, 13])
    assert_array_equal(studies.positions, np.flatnonzero(chosen))
    assert bcg.equals(example("bcg"))


@pytest.mark.parametrize("options", [{"moderators": "outcome"}, {"groups": ["study"]}])
def test_several_outcomes_may_be_modelled(options):
    assert len(load(CHOICES, **options).y) == 4


@pytest.mark.parametrize(
    ("text", "label"),
    [
        ("outcome,study,yi,vi\nPain,A,1,1\n,B,2,1\nSleep,A,3,1\n,B,4,1", None),
        ("study,outcome,yi,vi\nA,Pain,1,1\n,Sleep,3,1\nB,Pain,2,1\n,Sleep,4,1", None),
        (CHOICES.replace("study", "paper"), "paper"),
        (CHOICES.replace("study", "Author (year)"), None),
    ],
)
def test_several_outcomes_show_however_the_rows_are_named(text, label):
    with pytest.raises(InputError, match='--where "outcome=Pain"'):
        load(text, label=label)
    studies = load(text, label=label, where="outcome=Pain")
    assert (studies.labels, list(studies.y)) == (("A", "B"), [1, 2])


def test_a_row_without_a_name_continues_only_the_row_that_was_above_it():
    text = "study,week,yi,vi\nA,6,1,1\nB,1,2,1\n,6,3,1"
    assert "'B' (2), counting a row without a name" in said(load(text), Topic.DEPENDENCE)
    assert not said(load(text, where="week=6"), Topic.DEPENDENCE)


def test_the_first_of_two_columns_named_study_gives_the_labels():
    assert load("Study,yi,vi,Study\nA,1,1,x").labels == ("A",)


def test_blocks_of_the_same_studies_are_several_analyses():
    text = "Pain\nstudy,yi,vi\nA,1,1\nB,2,1\n\nSleep\nstudy,yi,vi,note\nA,3,1,x\nB,4,1,y"
    with pytest.raises(InputError, match='--where "Block=Pain"'):
        load(text)
    assert list(load(text, where="Block=Sleep").y) == [3, 4]


@pytest.mark.parametrize(
    ("columns", "label"),
    [
        ({"study": ["A", "a", "B"]}, None),
        ({"study": [7, 7, 8], "author": ["X", "Y", "Z"]}, None),
        ({"author": ["A", "A", "A"], "year": [2001, 2001, 2002], "row": [1, 2, 3]}, "row"),
        ({"paper": ["A", "A", "B"], "id": [1, 2, 3]}, "paper"),
    ],
)
def test_several_rows_from_one_study_are_pointed_out(columns, label):
    studies = load_studies(pd.DataFrame(columns).assign(yi=0, vi=1), label=label)
    assert re.search("3 rows come from 2 studies.*--cluster", said(studies, Topic.DEPENDENCE))


CITED = ["Trial A 2001", "Trial A 2001", "Trial B et al.", "Trial C (2003)"]


@pytest.mark.parametrize("cells", [CITED, [7, 7, 8, 9], ["a", None, "b", "c"]])
@pytest.mark.parametrize(
    "name",
    [
        *("article", "paper", "Paper_ID", "Reference", "Source", "Publication", "Ref. no."),
        *("Study Identifier", "Covidence #", "DOI", "pub_id", "Lead author", "Author(s)"),
    ],
)
def test_the_studies_column_may_have_many_names(name, cells):
    studies = load_studies(pd.DataFrame({"id": range(4), "yi": 0, "vi": 1, name: cells}))
    assert "4 rows come from 3 studies" in said(studies, Topic.DEPENDENCE)
    assert repr(name) in said(studies, Topic.DEPENDENCE)


def test_citations_show_the_studies_under_any_name():
    studies = load_studies(pd.DataFrame({"yi": 0, "vi": 1, "Quelle": CITED}))
    assert "4 rows come from 3 studies" in said(studies, Topic.DEPENDENCE)


@pytest.mark.parametrize(
    "columns",
    [
        {"Source": ["journal", "thesis"] * 3},
        {"Reference": ["placebo"] * 6},
        {"Publication year": [2001, 2001, 2002, 2003, 2004, 2005]},
        {"Study design": list("aabcde")},
        {"searched": ["March 2004"] * 6},
        {"study": list("ABCDEF"), "criteria": ["WHO 2010"] * 6},
        {"study": list("ABCDEF"), "doi": ["10.1/a", None, "10.1/b", None, None, None]},
        {"trial": list("ABCDEF"), "Lead author": "A"},
        {"study": [f"A 2001{letter}" for letter in "abcdef"], "author": "A", "year": 2001},
    ],
)
def test_other_columns_may_repeat(columns):
    assert not load_studies(pd.DataFrame(columns).assign(yi=0, vi=1)).notes


NAMED_ONCE = "lab,study,week,yi,vi\nX,A,1,1,1\n,,6,2,1\nY,B,1,3,1\n,,6,4,1\n, ,6,5,1\nX,C,6,6,1"


@pytest.mark.parametrize("read", [str, lambda text: pd.read_csv(io.StringIO(text))])
def test_a_group_that_is_named_once_holds_for_the_rows_below(read):
    table = read(NAMED_ONCE)
    studies = (load if read is str else load_studies)(table, groups=["Study", "lab"])
    assert list(studies.groups["Study"]) == list("AABBBC")
    assert list(studies.groups["lab"]) == list("XXYYYX")
    assert "In 'lab', each empty cell was read as the one above it: 3 cells" in said(studies)
    assert read is str or table.equals(read(NAMED_ONCE))


def test_a_group_that_comes_again_is_filled_with_its_study():
    columns = {"study": [*"AB", None, *"CDE"], "species": [*"xy", None, *"xyx"]}
    studies = load_studies(pd.DataFrame(columns).assign(yi=0, vi=1), groups=["species"])
    assert list(studies.groups["species"]) == list("xyyxyx")


def test_an_unnamed_first_row_does_not_stop_the_filling():
    studies = load("study,yi,vi\n,-,-\nA,1,1\n,2,1\nB,3,1", groups=["study"])
    assert list(studies.groups["study"]) == list("AAB")


def test_a_name_outlives_the_row_that_had_it():
    assert list(load(NAMED_ONCE, groups=["study"], where="week=6").groups["study"]) == list("ABBC")
    studies = load(NAMED_ONCE, where="week=6")
    assert "several for 'B' (2)" in said(studies, Topic.DEPENDENCE)
    assert list(studies.categories("study")) == list("ABBC")  # for a robust test afterwards


@pytest.mark.parametrize("cells", [["a", "a", None, "b", "b"], [*"abab", None], [None, "a"]])
def test_a_gap_among_repeated_names_is_not_filled(cells):
    with pytest.raises(InputError, match="names no group"):
        load_studies(pd.DataFrame({"yi": 0, "vi": 1, "site": cells}), groups=["site"])


@pytest.mark.parametrize(("column", "groups"), [("site", ["site"]), ("paper", [])])
def test_groups_that_nearly_match_are_pointed_out(column, groups):
    cells = ["Trial A", "trial a", "B 2", "B2", "C"]
    studies = load_studies(pd.DataFrame({"yi": 0, "vi": 1, column: cells}), groups=groups)
    assert "('B 2' and 'B2') and ('Trial A' and 'trial a') differ only by" in said(studies)


@pytest.mark.parametrize("options", [{"groups": ["site"]}, {"moderators": "site"}])
def test_a_formulas_error_is_no_level(options):
    with pytest.raises(InputError, match=r"Row 4.*'#REF!' is a formula's error"):
        load("site,yi,vi\na,1,1\nb,1,1\n#REF!,1,1", **options)


REVMAN_5 = """\
Comparison Number,Outcome Number,Subgroup Number,Name,Data Type,Effect Measure,Events 1,Mean 1,\
SD 1,Total 1,Events 2,Mean 2,SD 2,Total 2,O-E,Variance,Effect Estimate,SE,CI Start,CI End
1,0,0,Drug against placebo,,,,,,,,,,,,,,,,
1,1,0,Relapse,DIC,OR,135,,,679,74,,,297,,,0.77,,0.56,1.07
1,1,1,Adults,,,95,,,487,47,,,179,,,0.68,,0.45,1.01
1,1,1,A,,,59,0,0,267,26,0,0,96,0,0,0.76,0.27,0.45,1.30
1,1,1,B,,,36,0,0,220,21,0,0,83,0,0,0.58,0.31,0.31,1.06
1,1,1,Unreported,,,0,0,0,0,0,0,0,0,0,0,0,0,0,0
1,1,2,Children,,,40,,,192,27,,,118,,,0.89,,0.51,1.54
1,1,2,C,,,40,0,0,192,27,0,0,118,0,0,0.89,0.28,0.51,1.54
1,2,0,Pain,CON,MD,,,,77,,,,96,,,-3,,-5,-1
1,2,0,A,,,0,31,7,18,0,29,8,38,0,0,2,2.1,-2.1,6.1
1,2,0,B,,,0,34,6,59,0,40,7,58,0,0,-6,1.2,-8.4,-3.6
"""


@pytest.mark.parametrize(
    "where", ["Outcome=Relapse", "Name=Relapse", "Outcome Number=1", "Data Type=DIC"]
)
def test_revman_5(where):
    studies = load(REVMAN_5, measure="OR", where=where, moderators="Subgroup")
    assert (studies.labels, studies.terms[1]) == (tuple("ABC"), "Subgroup[T.Children]")
    assert_allclose(studies.y, log_odds_ratios(COUNTS[:3]))
    assert [study.label for study in studies.left_out] == ["Unreported"]


def test_revman_5s_other_data():
    assert list(load(REVMAN_5, measure="MD", where="Outcome=Pain").y) == [2, -6]
    assert_allclose(load(REVMAN_5, where="Outcome=Pain").v, [2.1**2, 1.2**2])
    ratios = load(REVMAN_5, where="Outcome=Relapse", ratio=True)
    assert_allclose(ratios.y, np.log([0.76, 0.58, 0.89]))
    for options, message in [
        ({"measure": "OR"}, r"2 analyses: 1\.1 'Relapse' \(4 rows\) and 1\.2 'Pain'"),
        ({"measure": "OR", "groups": ["Name"]}, "2 analyses"),
        ({"measure": "OR", "where": "Outcome=Pain"}, "another type of data"),
        ({"where": "Outcome=Relapse"}, "--ratio"),
    ]:
        with pytest.raises(InputError, match=message):
            load(REVMAN_5, **options)


def test_a_revman_export_whose_names_were_retitled():
    studies = load(REVMAN_5.replace("Name", "Study"), measure="MD", where="Outcome=Pain")
    assert studies.labels == ("A", "B")


def test_a_revman_export_whose_headings_were_deleted():
    lines = REVMAN_5.splitlines()
    for kept in ([0, 4, 5, 8], [0, 1, 2, 4, 5, 7, 8]):
        assert load("\n".join(lines[i] for i in kept), measure="OR").labels == tuple("ABC")


REVMAN_WEB = """\
Analysis group,Analysis number,Analysis name,Subgroup,Applicability,Study,GIV Mean,GIV SE,\
Experimental cases,Experimental N,Control cases,Control N,O-E,Variance,Mean,CI start,CI end
1,1,Relapse,Low,SUBGROUP_ONLY,A,,,29,130,13,48,,,0.8,0.4,1.6
1,1,Relapse,High,SUBGROUP_ONLY,A,,,30,137,13,48,,,0.8,0.4,1.6
1,1,Relapse,,OVERALL_ONLY,A,,,59,267,26,96,,,0.8,0.4,1.6
1,1,Relapse,Low,SUBGROUP_AND_OVERALL,B,,,36,220,21,83,,,0.6,0.3,1.2
2,1,Relapse,,SUBGROUP_AND_OVERALL,C,,,40,192,27,118,,,0.9,0.5,1.6
2,2,Death,,SUBGROUP_AND_OVERALL,A,-0.22,0.1,0,0,0,0,0,0,0.8,0.66,0.97
"""


def test_revman_web():
    first = {"measure": "OR", "where": {"Analysis group": 1}}
    assert_allclose(load(REVMAN_WEB, **first).y, log_odds_ratios(COUNTS[:2]))
    assert list(load(REVMAN_WEB, **first, moderators="Subgroup").positions) == [0, 1, 3]
    generic = load(REVMAN_WEB, where="Analysis name=Death")
    assert_allclose([generic.y, generic.v], [[-0.22], [0.01]])
    assert_allclose(load(REVMAN_WEB, where="Analysis name=Death", ratio=True).y, np.log(0.8))
    with pytest.raises(InputError, match='--where "Analysis group=1" --where "Analysis number=1"'):
        load(REVMAN_WEB, measure="OR", where="Analysis name=Relapse")


def test_rows_of_a_study_that_is_named_once_have_its_label():
    text = "author,year,yi,vi\nA,2001,1,1\n,,2,1\nB,2002,3,1\nC,2003,4,1\n,,5,1"
    assert load(text).labels == ("A 2001 #1", "A 2001 #2", "B 2002", "C 2003 #1", "C 2003 #2")
    assert load(text, label="author").labels == ("A #1", "A #2", "B", "C #1", "C #2")
    assert load("study,yi,vi\nA,1,1\nA,1,1\n,2,1\nB,3,1\nB,3,1").labels[2] == "Row 4"
