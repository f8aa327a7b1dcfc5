import inspect
import json
import re
from pathlib import Path

import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.cli import fit_flags
from jaxmeta.cli.parser import build_parser
from jaxmeta.report import gallery, write_report
from jaxmeta.report.further import FURTHER, Wanted
from jaxmeta.report.results import Results

MEAT = "fit meat.csv --effect log_rr --variance variance --moderators processed"


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_the_case_study_as_the_demo_prints_it(jaxmeta):
    status, out, err = jaxmeta(f"{MEAT} --alternative greater --compare")
    assert (status, err) == (0, "")
    for method, tau2, intercept, slope, pvalue in [
        ("DerSimonian–Laird", "0.0057", 0.11, 0.10, "0.027"),
        ("Skovgaard's r*", "0.0085", 0.10, 0.11, "0.073"),
        ("Penalized likelihood ratio", "0.0118", 0.09, 0.11, "0.066"),
    ]:
        first, second = (row.split() for row in re.findall(f"^{re.escape(method)} (.*)", out, re.M))
        assert (second[0], second[-1]) == (tau2, pvalue)
        assert [round(float(row[1]), 2) for row in (first, second)] == [intercept, slope]


def test_json_is_all_that_is_printed_even_with_a_warning(jaxmeta):
    with open("meat.csv", "a") as file:
        file.write("17,NR,0.1,1\n")
    status, out, err = jaxmeta(f"{MEAT} --json --test processed --null -1e-1 --predict processed=1")
    result = strict_json(out)
    assert status == 0
    assert err.startswith("jaxmeta: warning: Left out") and err.count("\n") == 1
    assert round(result["tau2"], 4) == 0.0118
    assert {"term", "estimate", "se", "lower", "upper", "pvalue"} <= set(result["coefficients"][1])
    assert result["left_out"][0]["study"] == "17"
    assert result["test"]["null"] == [-0.1]
    total = sum(row["estimate"] for row in result["coefficients"])
    assert result["predictions"][0]["estimate"] == pytest.approx(total)


def test_a_warning_is_shown_once(jaxmeta):
    Path("same.csv").write_text("yi,vi\n1,0.1\n1,0.2\n1,0.4\n")
    _, _, err = jaxmeta("fit same.csv --statistic knapp-hartung --predict --plot forest.svg")
    assert err.count("fits the effects exactly") == 1


def test_a_weak_robust_test_is_called_so(jaxmeta):
    _, out, _ = jaxmeta(
        "fit bcg.csv --measure RR --moderators alloc --statistic robust --test alloc"
    )
    subjects = re.findall("robust test of (.*?) has under 4", " ".join(out.split()))
    assert subjects[1:] == [
        "the factor 'alloc'",
        "alloc[T.random] = 0, alloc[T.systematic] = 0",
    ]


def test_bcg_from_counts_to_a_report(jaxmeta):
    status, out, _ = jaxmeta(
        "fit bcg.csv --measure RR --moderators ablat --report bcg.html --csv b.csv"
    )
    assert status == 0
    # metafor: rma(measure = "RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, mods = ~ablat)
    for text in (out, Path("bcg.html").read_text()):
        assert all(figure in text for figure in ("0.0763", "0.2515", "-0.0291", "0.0072"))
    assert pd.read_csv("b.csv").estimate.round(4).tolist() == [0.2515, -0.0291]


def test_further_analyses_as_text(jaxmeta):
    options = "--method dl --leave-one-out --cumulative year --predict --test Intercept"
    status, out, _ = jaxmeta(f"fit bcg.csv --measure RR {options}")
    assert status == 0
    for heading in ("Intercept, without", "Intercept, up to", "predicted risk ratio", "Test of"):
        assert heading in out
    # metafor's cumul ends at the whole fit.
    assert re.search(r"^TPT Madras.* 13 +0\.3088 +-0\.7141", out, re.M)


REVIEW = "fit bcg.csv --measure RR --subgroups alloc --influence --asymmetry --trim-and-fill"


def test_a_review_as_json(jaxmeta):
    found = strict_json(jaxmeta(f"{REVIEW} --subgroup-tau2 separate --statistic wald --json").out)
    figures = [
        found["subgroups"]["test"]["statistic"],
        found["subgroups"]["levels"][1]["tau2"],
        found["influence"]["studies"][3]["cooks_distance"],
        found["asymmetry"]["pvalue"],
        found["asymmetry"]["estimates"][1]["estimate"],
        found["trim_and_fill"]["estimates"][1]["estimate"],
    ]
    metafor = [1.861445, 0.392528, 0.229482, 0.421784, -0.655359, -0.657083]
    assert figures == pytest.approx(metafor, abs=1e-6)
    by_size = strict_json(jaxmeta("fit bcg.csv --measure RR --asymmetry --sizes --json").out)
    assert by_size["asymmetry"]["slope"] == pytest.approx(-19.340539)


@pytest.mark.parametrize(
    ("statistic", "basis", "title"),
    [
        *((name, "ml", "maximum likelihood") for name in ("lr", "bartlett", "skovgaard")),
        ("double-resampling", "dl", "DerSimonian–Laird"),
    ],
)
def test_each_result_says_which_fit_it_rests_on(jaxmeta, monkeypatch, statistic, basis, title):
    pd.read_csv("bcg.csv").iloc[[0, 1, 4, 5, 10]].to_csv("bcg.csv", index=False)
    more = "--predict --test Intercept --leave-one-out --cumulative year"
    # One run gives both outputs.
    texts, to_dict = [], Results.to_dict
    monkeypatch.setattr(Results, "to_dict", lambda d: texts.append(d.to_text()) or to_dict(d))
    found = strict_json(jaxmeta(f"{REVIEW} {more} --statistic {statistic} --json").out)
    alone = strict_json(jaxmeta(f"fit bcg.csv --measure RR --method {basis} --json").out)
    tables = [found[key] for key in ("predictions", "leave_one_out", "cumulative")]
    tables += [found["subgroups"]["levels"], found["asymmetry"]["estimates"]]
    tables += [found["trim_and_fill"]["estimates"], [found, found["test"], found["asymmetry"]]]
    assert {row["rests_on"] for table in tables for row in table} == {basis}
    assert found["influence"]["studies"][0]["rests_on"] == found["method"] == "mpl"
    assert found["subgroups"]["test"]["rests_on"] == ("ml" if statistic == "lr" else "mpl")
    for row in (found["cumulative"][-1], found["trim_and_fill"]["estimates"][0]):
        assert row["tau2"] == pytest.approx(alone["tau2"]) != found["tau2"]
    text = " ".join(texts[0].split())
    assert text.count(f"These figures rest on the {title} fit") == 6
    assert text.count(f"from the {title} fit): statistic") == 2 + (statistic == "lr")


def test_plots_are_saved_in_the_format_that_the_name_gives(jaxmeta):
    plots = "--plot funnel.svg --plot bubble:ablat=b.PDF --plot profile:tau2=t.png"
    assert jaxmeta(f"fit bcg.csv --measure RR --moderators ablat {plots}").status == 0
    assert ">Residual log risk ratio<" in Path("funnel.svg").read_text()
    assert [Path(name).read_bytes()[:4] for name in ("b.PDF", "t.png")] == [b"%PDF", b"\x89PNG"]


def test_an_error_in_one_output_leaves_the_others_unwritten(jaxmeta):
    status, _, err = jaxmeta("fit bcg.csv --measure RR --csv b.csv --plot bubble.svg")
    assert (status, "no moderator" in err, Path("b.csv").exists()) == (2, True, False)


def test_flags_keywords_and_tables_offer_the_same():
    asked = {*FURTHER, *(further.option for further in FURTHER.values())} - {None}
    asked.add("component_limits")  # of the summary itself
    assert asked == set(Wanted._fields) - {"compared_terms"}
    assert asked <= set(vars(build_parser().parse_args(["fit", "-"])))
    assert asked <= set(inspect.signature(write_report).parameters)
    assert fit_flags.PLOTS.split(", ") == list(gallery.PLOTS)


def test_a_penalty_from_a_file(jaxmeta):
    Path("mine.py").write_text("def none(tau2, v, X):\n    return 0.0\n")
    result = strict_json(jaxmeta(f"{MEAT} --penalty mine.py:none --statistic lr --json").out)
    assert round(result["tau2"], 4) == 0.0085


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv", "absent.csv"),
        ("fit meat.csv --effect logr --variance variance", "log_rr"),
        (f"{MEAT} --method dl --statistic plr", "has none"),
        (f"{MEAT} --level 95", "level"),
        (f"{MEAT} --level high", "--level"),
        (f"{MEAT} --null 1", "--test"),
        (f"{MEAT} --sizes", "--asymmetry"),
        (f"{MEAT} --adjust holm", "--pairwise"),
        (f"{MEAT} --contrasts 1 processed=1", "TERM=WEIGHT"),
        (f"{MEAT} --contrasts 1 one", "real numbers"),
        (f"{MEAT} --anova ablat", "FLAG=VALUE"),
        (f"{MEAT} --plot forest.jpg", ".svg, .pdf or .png"),
        (f"{MEAT} --plot figure.svg", "NAME=FILE"),
        (f"{MEAT} --plot forest:year=f.svg", "whole fit"),
        (f"{MEAT} --plot cumulative.svg", "--cumulative"),
        (f"{MEAT} --plot forest.svg --report forest.svg", "two outputs"),
        (f"{MEAT} --predict 1", "NAME=VALUE"),
        (f"{MEAT} --predict processed=0 processed=1", "'processed' is given twice"),
        (f"{MEAT} --errors cluster=study rho=", "not 'rho='"),
        ("network absent.csv --at year", "NAME=VALUE"),
        ("network absent.csv --plot league.jpg", ".svg, .pdf or .png"),
        (f"{MEAT} --csv meat.csv", "input file"),
        (f"{MEAT} --penalty mine.py:f --report mine.py", "input file"),
        (f"{MEAT} --correlation species=~/bcg.csv --csv bcg.csv", "input file"),
        ("check bcg.csv --measure RR --csv bcg.csv", "input file"),
        ("simulate --from-fit bcg.csv --measure RR --parquet bcg.csv", "input file"),
        ("simulate smd --methods plr,mine.py:f+wald --csv mine.py", "input file"),
        ("simulate smd --csv t.png --plot t.png", "two outputs"),
        ("simulate smd --plot t.jpg", ".svg, .pdf or .png"),
        (f"{MEAT} --report no/such/folder.html", "folder"),
        (f"{MEAT} --penalty meat.csv:f", "failed"),
        (f"{MEAT} --eff log_rr", "unrecognized"),
        ("simulate smd --k 5", "heterogeneity"),
        ("simulate smd --k 5 --heterogeneity 0 --effect y", "--from-fit"),
        ("example soup", "meat"),
        ("", "COMMAND"),
    ],
)
def test_an_error_is_a_line_or_two(jaxmeta, monkeypatch, tmp_path, line, message):
    monkeypatch.setenv("HOME", str(tmp_path))
    status, out, err = jaxmeta(line)
    assert (status, out) == (2, "")
    assert err.startswith("jaxmeta: error: ") and message in err and err.count("\n") <= 2


def test_contrasts_criteria_and_predictions_in_json_and_on_the_page(jaxmeta, monkeypatch):
    monkeypatch.setattr("jaxmeta.analysis.specification.independent.COMPARED_METHODS", ("dl",))
    status, out, err = jaxmeta(
        "fit bcg.csv --measure RR --moderators alloc ablat --statistic t --pairwise alloc "
        "--contrasts 1 0 0 30 --contrasts alloc[T.random]=1 alloc[T.systematic]=-1 ablat=10 "
        "--criteria --anova method=fe --ranef --blup --permutation-test --draws 19 --json "
        "--report page.html --plot orchard.svg"
    )
    found, page = strict_json(out), Path("page.html").read_text()
    assert (status, err) == (0, "")
    figures = [row["estimate"] for row in found["contrasts"]["rows"]]
    figures.append(found["pairwise"]["rows"][0]["adjusted_pvalue"])
    assert figures == pytest.approx([-0.525078333, -0.598710061, 0.963154468])  # metafor's
    assert found["anova"]["fits"][0]["aic"] == found["criteria"]["aic"]
    assert len(found["ranef"]) == len(found["blup"]) == 13
    for text in ("systematic - random", "Holm", "AICc", "true risk ratio", "19 random orders"):
        assert text in page
    assert ">systematic<" in Path("orchard.svg").read_text()


def test_the_other_fit_has_the_changes_that_anova_names(jaxmeta):
    line = "fit bcg.csv --measure RR --moderators ablat year --anova moderators= --json"
    assert strict_json(jaxmeta(f"{line} --method ml").out)["anova"]["statistic"] == pytest.approx(
        10.03792224
    )
    assert "depends on the moderators" in jaxmeta(line).err


def test_a_robust_test_after_a_plain_fit_keeps_its_clusters_throughout(jaxmeta):
    table = jm.example("recidivism")
    table.to_csv("r.csv", index=False)
    _, out, err = jaxmeta("fit r.csv --robust study --asymmetry --predict --json")
    found, X = strict_json(out), table.assign(one=1.0, se=table.vi**0.5)[["one", "se"]]
    egger = jm.fit(table.yi, table.vi, X).test("se", cluster=table.study)
    assert (err, found["statistic"]) == ("", "robust") and found["coefficients"][0]["df"] < 17
    assert found["asymmetry"]["pvalue"] == pytest.approx(egger.pvalue)
    new = found["predictions"][0]
    reach = (new["prediction_upper"] - new["estimate"]) / (found["tau2"] + new["se"] ** 2) ** 0.5
    assert reach == pytest.approx(2.1199053)  # Student's quantile for 17 studies, not 100
    assert "independent effects" in jaxmeta("fit r.csv --robust study --trim-and-fill").err
    combined = jaxmeta("fit r.csv --cluster study --rho 0.6 --aggregate --rank-test --json")
    assert strict_json(combined.out)["tau2"] == pytest.approx(0.0838850283)


def test_a_proportion_has_no_p_value_against_0_but_its_slope_has(jaxmeta):
    table = pd.read_csv("bcg.csv").eval("n = tpos + tneg")
    table.to_csv("p.csv", index=False)
    line = "fit p.csv --measure PLO --columns tpos n --method dl"
    text = jaxmeta(f"{line} --leave-one-out --subgroups alloc").out
    assert text.count("upper\n") == 5 and not re.search(r"upper +p\n", text)
    assert strict_json(jaxmeta(f"{line} --json").out)["coefficients"][0]["pvalue"] < 0.001
    text = jaxmeta(f"{line} --moderators ablat").out
    assert re.search(r"^Intercept .* n/a\nablat .* 0\.\d{3}\n", text, re.M)
    assert "Test of all" not in jaxmeta(f"{line} --moderators 0+alloc").out
