"""The HTML report: what it says, what it escapes, and how it is written."""

import base64
import os
import re
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmeta as jm
from jaxmeta.analysis.fit import analysis_of
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.data.writing import write_atomically
from jaxmeta.report import references, sections
from jaxmeta.report.further import Wanted
from jaxmeta.report.paragraph import ESTIMATORS, TESTS, methods_paragraphs
from jaxmeta.report.results import Results

BCG = jm.example("bcg")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts, self.figures = set(), [], [], {}
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.links += [attributes[name] for name in ("src", "href") if name in attributes]
        if tag == "img":
            svg = base64.b64decode(attributes["src"].partition(",")[2])
            self.figures[attributes["alt"]] = ElementTree.fromstring(svg)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def report(tmp_path, monkeypatch):
    """Writes and reads a page without what is slow and tested elsewhere: profiles, and layout."""
    monkeypatch.setattr("jaxmeta.report.drawing.canvas.new_figure", Figure)
    monkeypatch.setattr(sections, "_profiles", lambda results: [])

    def write(fit, **options):
        path = jm.write_report(fit, tmp_path / "report.html", **{"compare": False, **options})
        return Page(path.read_text("utf-8"))

    return write


@pytest.fixture(scope="module")
def written(pooled, tmp_path_factory):
    """A report made under a style that could not draw here, and the settings before and after."""
    path = tmp_path_factory.mktemp("report") / "report.html"
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "#123456"}):
        before = dict(matplotlib.rcParams.copy().items())
        jm.write_report(pooled, path, title="<script>BCG</script>", compare=["plr", "lr"])
        assert dict(matplotlib.rcParams.copy().items()) == before
    return path


def test_the_page_holds_the_results_and_the_plots(written):
    page = Page(written.read_text("utf-8"))
    # metafor's REML estimate, its risk ratio, and the first study's log risk ratio
    assert {"-0.7145", "0.4894", "-0.8893", "4/123", "5.1%", "Likelihood ratio"} <= set(page.texts)
    limits = re.search(r"true risk ratio: (\S+) to (\S+)\.", " ".join(page.texts)).groups()
    reach = 2.1788 * (0.3132 + 0.1798**2) ** 0.5  # t on 12 df, with metafor's τ² and se
    assert np.log(np.float64(limits)) == pytest.approx([-0.7145 - reach, -0.7145 + reach], abs=1e-3)
    assert list(page.figures) == [
        "Forest plot",
        "Funnel plot",
        "Methods: the mean effect",
        "Profile for the mean effect",
        "Profile for τ²",
    ]
    assert "Aronson 1948" in page.figures["Forest plot"].itertext()


def test_the_page_stands_alone_and_ignores_the_users_style(written):
    html = written.read_text("utf-8")
    page = Page(html)
    assert all(link.startswith(("data:image/", "#")) for link in page.links)
    assert all(f'id="{link[1:]}"' in html for link in page.links if link[0] == "#")
    assert "url(" not in html and not page.tags & {"script", "link", "iframe"}
    assert "<script>BCG</script>" in page.texts
    assert b"#123456" not in ElementTree.tostring(page.figures["Funnel plot"])
    assert os.listdir(written.parent) == ["report.html"]


def test_text_from_the_file_stays_text(awkward, report):
    page = report(awkward, influence=True)
    label = "$x^$ <script>alert(3)</script>"
    assert label in page.texts and label in page.figures["Forest plot"].itertext()
    assert "$b^$<s>" in page.figures["Bubble plot for $z^$ <b>"].itertext()
    assert not page.tags & {"script", "i", "u", "s"}


def test_subsets_are_shown_with_those_that_cannot_be_fitted(report):
    fit = jm.fit_table(BCG, measure="RR", method="fe")
    figures = report(fit, leave_one_out=True, cumulative=-BCG.trial).figures
    y, w = fit.studies.effect.to_numpy(), 1 / fit.studies.variance.to_numpy()
    for name, kept in (("Leave one out", slice(1, None)), ("Cumulative", slice(-2, None))):
        mean, reach = np.average(y[kept], weights=w[kept]), 1.959964 / w[kept].sum() ** 0.5
        text = " ".join(figures[f"{name}: the mean effect"].itertext())
        first = np.float64(re.search(r"([\d.]+) \[([\d.]+), ([\d.]+)\]", text).groups())
        assert first == pytest.approx(np.exp([mean, mean - reach, mean + reach]), abs=0.005)
    assert "not fitted" in figures["Cumulative: the mean effect"].itertext()


def test_a_method_that_was_not_asked_for_cannot_cost_the_page(pooled, report, monkeypatch):
    monkeypatch.setattr(
        "jaxmeta.analysis.specification.independent.COMPARED_METHODS", ("double-resampling",)
    )
    options = {"level": 0.99999}  # more than the default draws can reach
    assert "not compared" in " ".join(report(pooled, compare=None, **options).texts)
    with pytest.raises(jm.InputError, match="draws"):
        report(pooled, compare=True, **options)


def test_predictions_at_rows_with_two_labels(by_latitude, report):
    new = BCG.set_index(["alloc", "trial"])[:1]
    assert "('random', 1)" in report(by_latitude, predict=new).texts


def test_a_whole_review_names_each_analysis_its_fit_and_its_source(pooled, report):
    asked = {"subgroups": "alloc", "influence": True, "asymmetry": True, "trim_and_fill": True}
    page = report(pooled, statistic="bartlett", **asked)
    text, own = " ".join(page.texts), "maximum penalized likelihood fit"
    words = {name: " ".join(svg.itertext()) for name, svg in page.figures.items()}
    assert list(words) == ["Forest plot", "Influence of each study", "Funnel plot"]
    assert f"Weights, mean, their test: {own}" in words["Forest plot"]
    assert "Mean's intervals, groups: maximum likelihood fit" in words["Forest plot"]
    assert all(f"From the {own}" in words[name] for name in list(words)[1:])
    assert {"Filled study", "p < 0.05"} <= set(page.figures["Funnel plot"].itertext())
    assert text.count("These figures rest on the maximum likelihood fit") == 3
    assert text.count("It is weak with fewer than ten studies") == 1
    for phrase in (
        f"This table rests on the {own}",
        "Subgroups by alloc were fitted",
        "Biometrika 104, 489–496",
        *("Biometrics 56", "British Medical Journal 315", "Research Synthesis Methods 1, 112"),
    ):
        assert phrase in text
    assert re.search(r"true risk ratio: \S+ to \S+, from the maximum likelihood fit", text)
    assert "DerSimonian, R." not in text


def test_a_long_forest_is_cut_into_sheets_on_one_scale(report):
    rng = np.random.default_rng(0)
    page = report(jm.fit(rng.normal(size=45) + np.arange(45), np.ones(45), method="fe"))
    first, second = (list(page.figures[f"Forest plot, part {n} of 2"].itertext()) for n in (1, 2))
    assert [first.count("2.2%") + second.count("2.2%"), "Mean effect" in first] == [45, False]
    assert {"0", "40"} <= set(first) & set(second)


def test_each_work_that_a_method_cites_has_its_reference():
    for text in (*ESTIMATORS.values(), *TESTS.values()):
        assert len(references.cited_in(text)) == len(re.findall(r"\d{4}[);]", text))


def paragraph(fit, **options):
    return " ".join(methods_paragraphs(Results(analysis_of(fit), Choices(**options), Wanted())))


@pytest.mark.parametrize(("measure", "counts"), [("PETO", True), ("RD", True), ("PAS", False)])
def test_the_paragraph_speaks_of_zero_cells_where_they_are_corrected(measure, counts):
    table = BCG if counts else BCG.assign(events=BCG.tpos, n=BCG.tpos + BCG.tneg)
    assert ("zero cell" in paragraph(jm.fit_table(table, measure=measure, method="fe"))) == counts


def test_the_paragraph_of_the_default_fit(pooled):
    text = paragraph(pooled)
    for phrase in (
        "13 studies in a random-effects meta-analysis",
        "Kosmidis, Guolo and Varin",
        "the log risk ratio",
        "No study had a zero cell",
        "95% confidence intervals were based on the profile penalized likelihood ratio",
        "Student's t on 12 degrees",
    ):
        assert phrase in text
    assert "left out" not in text


def test_the_paragraph_names_corrections_and_omissions():
    table = BCG.assign(tpos=[0, np.nan, *BCG.tpos[2:]])
    with pytest.warns(jm.AnalysisWarning):
        fit = jm.fit_table(table, measure="OR", method="fe")
    text = paragraph(fit, level=0.9, alternative="less")
    for phrase in (
        "12 studies in a fixed-effect",
        "log odds ratio",
        "0.5 was added to all four cells of the 2×2 table for 'Aronson 1948'",
        "left out for missing values: Ferguson & Simes 1949",
        "90% confidence intervals were based on the Wald",
        "one-sided, against the alternative that the coefficient is less than 0",
    ):
        assert phrase in text
    assert not any(phrase in text for phrase in ("No study had", "Prediction", "penal"))


def test_the_paragraph_follows_the_estimator_and_the_statistic(pooled, by_latitude):
    assert "meta-regression on ablat," in paragraph(by_latitude)
    assert "DerSimonian and Laird" in paragraph(by_latitude)
    assert "computed from the maximum likelihood fit" in paragraph(pooled, statistic="lr")
    plain = paragraph(jm.fit(pooled.studies.effect, pooled.studies.variance, method="ml"))
    assert "estimated by maximum likelihood." in plain
    assert "penal" not in plain and "zero cell" not in plain


@pytest.mark.parametrize(("name", "message"), [("", "folder or a device"), ("a/b", "not exist")])
def test_an_unusable_path_is_named(pooled, tmp_path, name, message):
    with pytest.raises(jm.InputError, match=message):
        jm.write_report(pooled, tmp_path / name)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "report.html"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(jm.InputError, match="No space left"):
        write_atomically(path, b"new")
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["report.html"]


def test_only_the_users_own_plots_go_through_pyplot(pooled, tmp_path):
    from matplotlib import pyplot

    before = pyplot.get_fignums()
    jm.write_report(pooled, tmp_path / "a.html", compare=False)
    with pytest.raises(jm.InputError, match="absent"):
        jm.write_report(pooled, tmp_path / "a.html", subgroups="absent")
    assert pyplot.get_fignums() == before
    figure = jm.plots.funnel(pooled).figure
    assert pyplot.get_fignums() == [*before, figure.number]
    pyplot.close(figure)


def test_matplotlib_loads_late_and_pyplot_not_at_all():
    program = (
        "import sys, jaxmeta.report; assert not {'matplotlib', 'jax'} & set(sys.modules);"
        "import jaxmeta.cli.fit; assert 'matplotlib' not in sys.modules;"
        "jaxmeta.report.write_report; assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=60)
