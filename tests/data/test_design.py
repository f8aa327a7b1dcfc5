"""Moderators: formulas, categories and rows for new values."""

import pickle
import subprocess
import sys
from datetime import time, timedelta

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmeta.data import example, load_studies
from jaxmeta.errors import InputError

BCG = example("bcg")


def bcg(moderators):
    return load_studies(BCG, measure="RR", moderators=moderators)


def load(moderators, columns, **options):
    table = pd.DataFrame(columns).assign(yi=0.0, vi=1.0)
    return load_studies(table, moderators=moderators, **options)


@pytest.mark.parametrize(
    "formula",
    [
        "1",
        "ablat",
        "year + ablat + year",
        "ablat + 1",
        "~ ablat + C(alloc)",
        "ablat * alloc",
        "0 + alloc",
        "ablat - 1",
        "alloc + ablat + C(year)",
        "0 + ablat + C(year) + alloc",
        "alloc + year - 1",
        "ablat + C(ablat)",
        "log(ablat) + I(year ** 2) + np.sqrt(tpos)",
        "C(ablat)",
        "C(alloc, Treatment('random'))",
        "C(alloc, contr.sum)",
        "center(year) + poly(ablat, 2)",
        "bs(ablat, df=4)",
        "0 + cr(ablat, df=3)",
        "cr(ablat, df=3, constraints='center')",
        "I(alloc == 'random') + I(ablat - ablat.mean())",
        "(ablat + year) ** 2",
    ],
)
def test_the_design_is_formulaics_on_a_clean_table(formula):
    expected = formulaic.model_matrix(formula, BCG, context={})
    studies = pickle.loads(pickle.dumps(bcg(formula)))
    assert studies.terms == tuple(expected.columns)
    assert_array_equal(studies.X, expected.to_numpy(float))
    assert_allclose(studies.encode(BCG.iloc[[4, 0]]), studies.X[[4, 0]], atol=1e-12)


def test_numeric_moderators_need_no_slow_import():
    script = """
import importlib.util, io, sys
# The package without its __init__, so that only this layer's imports count.
sys.modules["jaxmeta"] = importlib.util.module_from_spec(importlib.util.find_spec("jaxmeta"))
from jaxmeta.data import load_studies
formula = "a + b c"
studies = load_studies(io.BytesIO(b"yi,vi,a,b c,g\\n1,1,2,3,x\\n1,1,3,4,y"), moderators=formula)
studies.encode({"a": 2, "b c": 2})
slow = {"formulaic", "scipy", "openpyxl", "jax", "jaxtyping", "charset_normalizer"}
slow |= {"pyreadstat", "xlrd", "polars", "thrift", "cramjam"}
print(*slow & set(sys.modules))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert (run.stdout.strip(), run.stderr) == ("", "")


def test_a_factor_goes_by_its_columns_name():
    assert bcg("ablat * C(alloc)").factors == {
        "ablat": (1,),
        "alloc": (2, 3),
        "ablat:alloc": (4, 5),
    }
    assert bcg(["year", "ablat"]).factors == {"year": (1,), "ablat": (2,)}


def test_spellings_from_r():
    studies = bcg("factor(alloc) + I(ablat^2)")
    assert_array_equal(studies.X[:, 3], BCG.ablat**2)
    assert studies.factors["alloc"] == (1, 2)


X = np.array([1.0, 2, 4, 9])


@pytest.mark.parametrize(
    ("term", "at"),
    [
        ("I(x-mean(x))", lambda x: x - 4),
        ("I(x - mean(x, na.rm = TRUE))", lambda x: x - 4),
        ("I(x - np.mean(x))", lambda x: x - 4),
        ("I((x - median(x)) / sd(x))", lambda x: (x - 3) / np.sqrt(38 / 3)),
        ("I((x - min(x)) / (max(x) - min(x)))", lambda x: (x - 1) / 8),
        ("I(log(x) - mean(log(x)))", lambda x: np.log(x) - np.log(72) / 4),
        ("I((x - mean(x))^2)", lambda x: (x - 4) ** 2),
        ("I(x > median(x))", lambda x: x > 3),
    ],
)
def test_a_summary_is_that_of_the_fitted_studies_in_predictions_too(term, at):
    studies = pickle.loads(pickle.dumps(load(term, {"x": [*X, None]})))
    assert_allclose(studies.X[:, 1], at(X))
    assert_allclose(studies.encode({"x": [20, 30]})[:, 1], at(np.array([20, 30])))
    assert "_" not in studies.terms[1]


@pytest.mark.parametrize(
    ("term", "column", "others"),
    [
        ("relevel(g, ref='b')", "g", ["a", "c"]),
        ('relevel(factor(g), ref = "c")', "g", ["a", "b"]),
        ("relevel(as.factor(n), '2')", "n", [1, 3]),
        ("relevel(n, 3)", "n", [1, 2]),
        ("factor(g, levels = c('c', 'b', 'a'))", "g", ["b", "a"]),
        ("factor(n, c(2, 3, 1))", "n", [3, 1]),
    ],
)
def test_the_reference_level_is_chosen_as_in_r(term, column, others):
    columns = {"g": ["a", "b", "c", "a"], "n": [3, 1, 2, 2]}
    studies = pickle.loads(pickle.dumps(load(term, columns)))
    assert_array_equal(studies.X[:, 1:], np.equal.outer(columns[column], others))
    assert_array_equal(studies.encode({column: others[1]}), [[1, 0, 1]])
    assert studies.factors == {column: (1, 2)}


@pytest.mark.parametrize("spline", ["cr(ablat, df=4)", "cc(ablat, df=4)"])
@pytest.mark.parametrize(("beside", "p"), [("1", 4), ("0", 4), ("0 + alloc", 6)])
def test_a_cubic_spline_gives_up_the_constant_to_another_term(spline, beside, p):
    studies = bcg(f"{beside} + {spline}")
    basis = formulaic.model_matrix(f"0 + {spline}", BCG).to_numpy()
    assert studies.X.shape[1] == np.linalg.matrix_rank(studies.X) == p
    assert np.linalg.matrix_rank(np.hstack([studies.X, basis])) == p
    assert_allclose(studies.encode(BCG.iloc[[4, 0]]), studies.X[[4, 0]], atol=1e-12)


AWKWARD = {"Mean Age": [50, 60], "Dose (mg)": [1, 4], "follow-up": [2, 3], "class": [5, 7]}
AWKWARD |= {"% male": [8, 9], "log": [2, 5], "Größe": [3, 1], "x1": [9, 9], "x": [6, 2]}


@pytest.mark.parametrize(
    ("moderators", "columns"),
    [
        ("mean age", [[50, 60]]),
        ("mean_age", [[50, 60]]),
        ("Dose (mg)", [[1, 4]]),
        (["follow-up", "% male", "class"], [[2, 3], [8, 9], [5, 7]]),
        ("x1, follow-up", [[9, 9], [2, 3]]),
        ("Mean Age + sqrt(dose (mg))", [[50, 60], [1, 2]]),
        ("`Dose (mg)`:Q('follow-up')", [[2, 12]]),
        ("log + log(größe)", [[2, 5], np.log([3, 1])]),
    ],
)
def test_any_column_name_works(moderators, columns):
    assert_array_equal(load(moderators, AWKWARD).X, np.column_stack([[1, 1], *columns]))


def test_removing_the_intercept_is_not_a_column_name():
    assert_array_equal(load("x - 1", AWKWARD).X, [[6], [2]])


def test_text_from_the_file_is_not_evaluated():
    header = "I(1 / 0) ` {x}"
    studies = load([header, "g"], {header: [1, 2, 3], "g": ["`a", "b) + I(1 / 0", "{1 / 0}"]})
    assert studies.terms == ("Intercept", header, "g[T.b) + I(1 / 0]", "g[T.{1 / 0}]")
    assert_array_equal(studies.X, [[1, 1, 0, 0], [1, 2, 1, 0], [1, 3, 0, 1]])


@pytest.mark.parametrize(
    ("formula", "term", "X"),
    [
        ("g", "g[T.__b]", [[1, 0, 0], [1, 1, 0], [1, 0, 1]]),
        ("0 + C(g)", "C(g)[__b]", np.eye(3)),
        ("I(g == '__b')", "I(g == '__b')", [[1, 0], [1, 1], [1, 0]]),
        ("relevel(g, '__b')", "relevel(g, '__b')[T.A]", [[1, 1, 0], [1, 0, 0], [1, 0, 1]]),
    ],
)
def test_a_level_may_start_with_two_underscores(formula, term, X):
    columns = {"g": ["A", "__b", "c"]}
    studies = load(formula, columns)
    assert term in studies.terms
    assert_array_equal(studies.X, X)
    assert_array_equal(studies.encode(columns), X)


def test_a_summary_of_several_values_is_as_in_r_and_one_along_an_axis_is_each_studys_own():
    studies = load("I(a - min(a, 0)) + np.max([a, b], axis=0)", {"a": [1, 5, 3], "b": [4, 2, 6]})
    assert_array_equal(studies.X, [[1, 1, 4], [1, 5, 5], [1, 3, 6]])
    assert_array_equal(studies.encode({"a": [7, 8, 9], "b": 8}), [[1, 7, 8], [1, 8, 8], [1, 9, 9]])


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_missing_category_is_no_level(dtype):
    studies = load("g", {"g": pd.Series(["a", "NR", None, "none", " "], dtype=dtype)})
    assert studies.terms == ("Intercept", "g[T.none]")
    assert [study.label for study in studies.left_out] == ["2", "3", "5"]


def test_a_level_held_only_by_a_study_left_out_is_no_level():
    studies = load("x + g", {"x": [1, 2, None], "g": ["b", "c", "a"]})
    assert studies.terms == ("Intercept", "x", "g[T.c]")


def test_kinds_of_moderator():
    columns = {
        "ordered": pd.Categorical(["low", "high"], ["unused", "low", "high"]),
        "sign": ["+", "-"],
        "truth": ["TRUE", "false"],
        "flag": [False, True],
    }
    studies = load(list(columns), columns)
    assert studies.terms == ("Intercept", "ordered[T.high]", "sign[T.-]", "truth", "flag")
    assert_array_equal(studies.X, [[1, 0, 0, 1, 0], [1, 1, 1, 0, 1]])


def test_levels_that_nearly_match_are_pointed_out():
    studies = load("g", {"g": ["Random", "random", "open ", "open", "e\u0301", "é"]})
    assert studies.terms == ("Intercept", "g[T.open]", "g[T.random]", "g[T.é]")
    case, spaces = (note.text for note in studies.notes)
    assert "'Random' and 'random'" in case and "spellings of 'open' that" in spaces


@pytest.mark.parametrize(
    "cells",
    [["1", "2", "3?"], ["5", "ten", "many"], ["45%", "50%", "61%"], ["1 mg", "2 mg", "3 mg"]],
)
def test_numbers_become_categories_only_on_request(cells):
    with pytest.raises(InputError, match=r"column 'x': .* is not a number.*C\(x\)"):
        load("x", {"x": cells})
    assert load("C(x)", {"x": cells}).X.shape == (3, 3)


@pytest.mark.parametrize(
    ("moderators", "message"),
    [
        ("ablatt", "no column 'ablatt'. Did you mean 'ablat'"),
        ("log(ablat - 13)", r"Index 4 \(Frimodt-Moller et al 1973\).*log\(ablat - 13\) is -inf"),
        ("sqrt(ablat - 14)", "is nan"),
        ("C(sqrt(ablat - 14))", "is nan"),
        ("log(alloc)", "needs numbers"),
        ("lgo(ablat)", "'lgo'.*functions log"),
        ("yi ~ ablat", "right side"),
        ("ablat +", "cannot be used as 'ablat \\+'"),
        ("mean(ablat)", "is one number"),
        ("I(ablat - mean(alloc))", "needs numbers"),
        ("I(ablat - log(ablat).mean())", "neither a column nor"),
        ("relevel(alloc, ref='none')", "'none' is not one of the levels 'alternate'"),
        ("ablat | alloc", "cannot hold"),
        ("0", "no coefficient"),
        ("C(year > 0)", "only one level"),
        ("C(alloc, Treatment('none'))", "cannot be used"),
        ("C(alloc, levels=['random', 'alternate'])", "not among the levels"),
        ("poly(ablat, 100000)", "limit"),
        (" * ".join(f"I(ablat + {i})" for i in range(30)), "limit"),
    ],
)
def test_unusable_moderators_are_explained(moderators, message):
    with pytest.raises(InputError, match=message):
        bcg(moderators)


@pytest.mark.parametrize(
    ("moderators", "message"),
    [
        ("C(id)", "'C\\(id\\)' has 5,000 levels"),
        ("C(a):C(b)", "15,000 coef"),
        ("C(a) + C(b)", "249 coef"),
    ],
)
def test_a_huge_factor_is_refused_before_it_is_expanded(moderators, message, monkeypatch):
    monkeypatch.delattr(formulaic, "model_matrix")
    row = np.arange(5000)
    with pytest.raises(InputError, match=message):
        load(moderators, {"id": row, "a": row % 150, "b": row % 100})


def test_rows_for_new_values():
    encode = bcg("ablat + alloc").encode
    assert_array_equal(
        encode({"Ablat": [10, 20], "alloc": "Random"}), [[1, 10, 1, 0], [1, 20, 1, 0]]
    )
    assert_array_equal(bcg(None).encode({}), [[1]])
    assert_array_equal(
        load("C(x)", {"x": [1, 2.5, 3]}).encode({"x": ["2.50", 3.0]}), [[1, 1, 0], [1, 0, 1]]
    )


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"ablat": 1}, "lack 'alloc'"),
        ({"ablat": 1, "alloc": "cluster"}, "'cluster' is not one of the levels 'alternate'"),
        ({"ablat": "far", "alloc": "random"}, "not a number"),
        ({"ablat": np.nan, "alloc": "random"}, "missing"),
        ({"ablat": 0, "alloc": "random"}, "-inf"),
        ({"ablat": [1, 2, 3], "alloc": ["random"] * 2}, "differ in length"),
    ],
)
def test_unusable_new_values_are_explained(new, message):
    with pytest.raises(InputError, match=message):
        bcg("log(ablat) + alloc").encode(new)


def test_a_sign_or_a_point_is_part_of_a_name():
    columns = {"ER-": [1, 2], "ER+": [3, 5], "dose 1.5": [7, 9]}
    assert_array_equal(load("er- + ER+ + dose_1_5", columns).X, [[1, 1, 3, 7], [1, 2, 5, 9]])
    for name in ("ER", "dose 15"):
        with pytest.raises(InputError, match="no column"):
            load(name, columns)


def test_codes_are_not_merged_as_numbers():
    columns = {"g": ["1.1", "1.10", "1.2", "1.1"]}
    studies = load("C(g)", columns)
    assert studies.terms == ("Intercept", "C(g)[T.1.10]", "C(g)[T.1.2]")
    assert_array_equal(studies.encode({"g": "1.10"}), [[1, 1, 0]])
    assert list(studies.column("g")) == list(load(None, columns).categories("g")) == columns["g"]
    assert load("g", {"g": ["1.1.1", "1.1.2", "1.2.1"]}).X.shape == (3, 3)
    assert load("C(g)", {"g": ["1", "1.0", "0.5", "0.50"]}).X.shape == (4, 2)


@pytest.mark.parametrize(
    ("formula", "last"),
    [
        ("x + x^2", [4, 9]),
        ("x + (x) ** 3", [8, 27]),
        ("x + log(x)^2", np.log([2, 3]) ** 2),
        ("x + I((x + 1)^2 + x^2)", [13, 25]),
    ],
)
def test_a_power_is_a_power(formula, last):
    studies = load(formula, {"x": [2, 3]})
    assert_allclose(studies.X, np.column_stack([[1, 1], [2, 3], last]))
    assert len(studies.notes) == ("I(" not in formula)


@pytest.mark.parametrize(
    "cells",
    [
        ["1:30", "12:05", "0:45"],
        ["6 weeks", "3 months", "1 year"],
        ["01/02/2004", "13/01/2005", "05/05/2001"],
        [time(1, 30), time(2), time(3)],
        pd.to_timedelta([1, 2, 30], "h"),
        [timedelta(days=2), timedelta(hours=3), "1:00:00"],
    ],
)
def test_times_become_categories_only_on_request(cells):
    with pytest.raises(InputError, match=r"is not a number.*C\(x\)"):
        load("x", {"x": cells})
    assert load("C(x)", {"x": cells}).X.shape == (3, 3)


@pytest.mark.parametrize(
    "in_order",
    [
        ["25/12/1999", "3/1/2004", "1/2/2004"],
        ["12/25/99", "1/3/04", "2/1/04 9:05 AM", "2/1/04 1:00 PM"],
        ["9.9.2001", "01.02.2003", "03.04.2004"],
        ["Sept 2001", "3 March 2004", "April 1st, 2004", "2004-12-01", "2005"],
        ["Dec-98", "Apr-04", "Aug-04"],
        ["2004/9/30", "2004/10/1"],
        ["11/2003", "02/2004"],
        ["10 days", "2 weeks", "1 month"],
    ],
)
def test_dates_held_as_text_sort_by_time(in_order):
    column = load(None, {"when": in_order[::-1]}).column("when")
    assert list(column.sort_values(kind="stable")) == in_order


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2004", "02/01/2004"], "depends on which is the day"),
        (["13/01/2004", "01/13/2004"], "cannot be read as the others"),
        (["3 März 2004", "1 Mai 2004"], "cannot be read"),
        (["2004-01-01", "2003-01-01", "in press"], "'in press' cannot"),
    ],
)
def test_dates_in_doubt_are_not_sorted(cells, message):
    with pytest.raises(InputError, match=message):
        load(None, {"when": cells}).column("when")


def test_a_factor_of_dates_in_doubt_says_so():
    (note,) = load("C(when)", {"when": ["01/02/2004", "02/01/2004"]}).notes
    assert "sort as text" in note.text


@pytest.mark.parametrize("formula", ["setting * dose", "0 + C(setting):dose"])
def test_an_empty_cell_of_an_interaction_is_named(formula):
    columns = {"setting": ["home", "ward", "ward"], "dose": ["low", "low", "high"]}
    with pytest.raises(InputError, match="No study has setting = 'home' and dose = 'high'"):
        load(formula, columns)


def test_a_number_is_subtracted_only_inside_a_call():
    bcg = example("bcg")
    for formula in ("year - 1950", "ablat * (year-10)", "year - 0.5"):
        with pytest.raises(InputError, match=r"subtract nothing.*I\(year - 2000\)"):
            load_studies(bcg, measure="RR", moderators=formula)
    studies = load_studies(bcg, measure="RR", moderators="I((((year - 1950) / 2) - 3) * 2) - 1")
    assert studies.X[:, 0].tolist() == (bcg.year - 1956).tolist()


def test_the_scale_has_its_own_design_on_the_same_studies():
    columns = {
        "dose": [1, None, 3, 4, 5, 6],
        "Group size": [10, 20, 30, None, 50, 90],
        "design": ["b", "only here", "a", "a", "c", "a"],
    }
    studies = load("dose", columns, designs={"scale": ["center(group_size)", "design"]})
    assert studies.left_out == (("2", "missing dose"), ("4", "missing Group size"))
    assert_array_equal(studies.X, [[1, 1], [1, 3], [1, 5], [1, 6]])
    Z, terms, factors, encode, values = pickle.loads(pickle.dumps(studies.designs["scale"]))
    assert_array_equal(Z, [[1, -35, 1, 0], [1, -15, 0, 0], [1, 5, 0, 1], [1, 45, 0, 0]])
    assert terms == ("Intercept", "center(group_size)", "design[T.b]", "design[T.c]")
    assert factors == {"center(group_size)": (1,), "design": (2, 3)}
    assert values.to_dict("list") == {"group_size": [10, 30, 50, 90], "design": list("baca")}
    assert_array_equal(encode(values), Z)
    assert_array_equal(encode({"Group size": 46, "design": "c", "dose": 2}), [[1, 1, 0, 1]])
    assert not load("dose", columns).designs
    assert load("dose", columns, designs={"scale": "1"}).designs["scale"].values.shape == (5, 0)


@pytest.mark.parametrize("scale", ["y ~ x", "x - 2000", "wiggle(x)", "x | x", "0", "poly(x, x=)"])
def test_a_fault_in_the_scale_names_that_option(scale):
    with pytest.raises(InputError, match=r"scale= \(--scale\)") as error:
        load("x", {"x": [1, 2, 3]}, designs={"scale": scale})
    assert "moderators" not in str(error.value)
