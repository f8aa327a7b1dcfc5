"""The flags for dependent effects, and the page that describes their model."""

import base64
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.analysis.fit import analysis_of
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.cli.matrix_files import read_matrix
from jaxmeta.report import sections
from jaxmeta.report.further import Wanted
from jaxmeta.report.results import Results

rng = np.random.default_rng(4)
STUDY = np.repeat(list("ABCDEF"), [1, 2, 3, 2, 3, 2])
TABLE = pd.DataFrame({"study": STUDY, "yi": rng.normal(size=13), "vi": rng.uniform(0.01, 0.1, 13)})
TABLE["yi"] += 3 * (STUDY < "D")


def test_a_three_level_analysis_and_its_page(jaxmeta, monkeypatch):
    monkeypatch.setattr(sections, "MOST_COMPARED_UNASKED", 0)
    monkeypatch.setattr("jaxmeta.report.drawing.profile.COSTLY_POINTS", 3)
    TABLE.iloc[::-1].sort_values("vi").to_csv("t.csv", index=False)
    status, out, err = jaxmeta("fit t.csv --cluster study --json --report t.html")
    assert (status, err) == (0, "")
    found, page = json.loads(out), Path("t.html").read_text()
    assert (found["k"], found["studies"]) == (13, 6)
    assert found["tau2"] == pytest.approx(jm.fit_table(TABLE, cluster="study").tau2)
    for phrase in (
        "13 effects from 6 studies in a three-level meta-analysis",
        "random effects for each study and for each effect",
        "t on 5 degrees",
        "Profile for the variance: within study",
    ):
        assert phrase in page
    assert "Q-profile" not in page
    forest = base64.b64decode(re.search(r'"Forest plot".*?base64,(.*?)"', page)[1]).decode()
    rows = "".join(re.findall(r">([A-F]|Effect (?=\d))\d?<", forest)).replace("Effect ", "-")
    assert sorted(re.findall(r"\w-+", rows)) == ["A-", "B--", "C---", "D--", "E---", "F--"]


def test_the_comparison_names_its_fits_and_leaves_blank_what_a_method_lacks():
    fit = analysis_of(jm.fit_table(TABLE, cluster="study"))
    results = Results(fit, Choices(), Wanted(compare=["wald", "robust"]))
    assert [row["rests_on"] for row in results.finding("compare").data] == ["mpl", "mpl"]
    header, (wald, robust) = results.blocks(["compare"])[0]
    assert wald[header.index("df")] == "" and 4 < float(robust[header.index("df")]) <= 5


def test_the_flags_reach_the_fit_as_its_keywords(jaxmeta, monkeypatch):
    given = {}

    def record(source, **keywords):
        given.update(keywords)
        raise jm.InputError("enough")

    monkeypatch.setattr("jaxmeta.cli.fit.fit_table", record)
    Path("V.txt").write_text("1 0.5\n0.5 2\n")
    Path("R.csv").write_text(",ant,bee\nant,1,0.3\nbee,0.3,1\n")
    flags = "--rho 0.6 --random a|b c --structure CS --covariance V.txt --correlation c=R.csv"
    assert "enough" in jaxmeta(f"fit bcg.csv {flags}").err
    assert (given["rho"], given["random"], given["structure"]) == (0.6, ["a|b", "c"], "CS")
    assert given["covariance"].tolist() == [[1, 0.5], [0.5, 2]]
    assert given["correlation"]["c"].loc["bee", "ant"] == 0.3
    assert "input file" in jaxmeta(f"fit bcg.csv {flags} --csv R.csv").err
    assert "GROUPING=FILE" in jaxmeta("fit bcg.csv --correlation R.csv").err


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1.0e+00 2.5e-01 \n2.5e-01 1.0e+00 \n", [0, 1]),
        ('"","a","b"\n"a",1,0.25\n"b",0.25,1\n', ["a", "b"]),
        ('"a" "b"\n"a" 1 0.25\n"b" 0.25 1\n', ["a", "b"]),
        ("0,1\n1,0.25\n0.25,1\n", ["0", "1"]),
        ("a\t1\t0.25\nb\t0.25\t1\n", ["a", "b"]),
        ("species;a;b\r\na;1;0,25\r\nb;0,25;1\r\n\r\n", ["a", "b"]),
    ],
)
def test_a_matrix_is_read_as_other_programs_write_it(tmp_path, text, names):
    (tmp_path / "m").write_bytes(text.encode())
    matrix = read_matrix(str(tmp_path / "m"), False)
    assert matrix.to_numpy().tolist() == [[1, 0.25], [0.25, 1]]
    assert list(matrix.index) == list(matrix.columns) == names


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n0.2,1\n0.1,0.3,1\n", "not a square"),
        ("1,0.2\n0.2,1\n", "levels' names"),
        (",a,b\na,1,x\nb,0.2,1\n", "Row 2, column '3'"),
        ("", "m.csv"),
    ],
)
def test_a_bad_matrix_is_named(tmp_path, text, message):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(jm.InputError, match=message):
        read_matrix(str(tmp_path / "m.csv"), True)
