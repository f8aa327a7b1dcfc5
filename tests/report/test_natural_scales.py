"""The way back to the natural scale, in summaries, predictions, plots and the report."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

TABLE = pd.DataFrame({"xi": [3, 0, 40, 12, 9], "ni": [17, 25, 400, 12, 60], "ti": 50})
# From metafor 3.8-1 after a DerSimonian–Laird fit: transf.ipft.hm, and transf.ipft for the studies.
POOLED = [0.2359961179747, 0.04806731892522, 0.4961238590165]
STUDIES = ["0.176 [0.026, 0.400]", "0.000 [0.000, 0.068]", "1.000 [0.861, 1.000]"]


@pytest.fixture(scope="module")
def double_arcsine():
    return jm.fit_table(TABLE, measure="PFT", method="dl")


def test_a_pooled_double_arcsine(double_arcsine):
    (row,) = double_arcsine.summary(statistic="wald").to_dict()["transformed"]["coefficients"]
    assert_allclose([row["estimate"], row["lower"], row["upper"]], POOLED, rtol=1e-9)


def test_each_study_in_a_forest_has_its_own_proportion(double_arcsine, ax):
    jm.plots.forest(double_arcsine, ax=ax)
    texts = [text.get_text() for text in ax.figure.findobj(lambda a: hasattr(a, "get_text"))]
    assert set(STUDIES) <= set(texts)
    (marks,) = ax.findobj(lambda artist: artist.get_gid() == "studies")
    read = [float(ax.xaxis.get_major_formatter()(at)) for at in marks.get_offsets()[:, 0]]
    assert_allclose(read, TABLE.xi / TABLE.ni, atol=1e-9)


@pytest.mark.parametrize("measure", ["PLN", "IRLN"])
def test_ticks_on_a_log_scale(measure, ax):
    jm.plots.forest(jm.fit_table(TABLE, measure=measure, method="dl"), ax=ax)
    read = [float(label.get_text()) for label in ax.get_xticklabels()]
    assert len(read) >= 3
    assert_allclose(read, np.exp(ax.get_xticks()))


def test_the_report_states_the_way_back_and_what_was_estimated(double_arcsine, tmp_path):
    medians = pd.DataFrame({"median": [5, 6, 9], "q1": 3, "q3": 12, "n": [20, 31, 44]})
    estimated = jm.fit_table(medians, measure="MN", from_medians=True, method="dl")
    for fit, sentence in [
        (double_arcsine, "for display. Pooled double arcsines were"),
        (estimated, "summary data. A mean or an SD was estimated"),
    ]:
        jm.write_report(fit, tmp_path / "page.html")
        assert sentence in (page := (tmp_path / "page.html").read_text())
    assert "doi:10.1186/1471-2288-14-135" in page
