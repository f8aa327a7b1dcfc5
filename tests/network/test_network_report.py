"""A network's plots, page and command."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxmeta as jm
from jaxmeta.cli import main

SMOKING = jm.example("smoking")


def test_the_example_goes_from_its_file_to_a_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    SMOKING.to_csv("smoking.csv", index=False)
    line = "network smoking.csv --measure OR --better higher --league --inconsistency --json"
    assert main(f"{line} --report s.html --csv l.csv --plot network.svg".split()) == 0
    printed, page = json.loads(capsys.readouterr().out), (tmp_path / "s.html").read_text()
    assert printed["ranking"][0]["treatment"] == "grp_counseling"
    assert printed["inconsistency"][1]["statistic"] == pytest.approx(15.220337)
    pd.testing.assert_frame_equal(pd.read_csv("l.csv"), pd.DataFrame(printed["league"]))
    assert page.count("<img") == 3 and "15.22 on 7 df" in page and "Ranking treatments in" in page
    assert "self_help" in (tmp_path / "network.svg").read_text()
    assert main([*line.split(), "--report", "smoking.csv"]) == 2


@pytest.mark.filterwarnings("ignore:There are too few")
@pytest.mark.parametrize("studies", [range(25), [1, 2], [2]], ids=["all", "no loop", "one"])
def test_names_stay_text_and_nothing_is_ranked_unasked(studies, tmp_path):
    arms = SMOKING[SMOKING.study.isin(studies)].replace("no_contact", "<script>$x^$")
    page = jm.write_network_report(jm.fit_network(arms, "OR"), tmp_path / "a.html").read_text()
    assert "&lt;script&gt;$x^$" in page and "<script" not in page
    assert "P-score" not in page and not re.search(r"\bnan\b", re.sub('src="[^"]*"', "", page))


def test_the_plots_show_the_results():
    net = jm.fit_network(SMOKING, "OR", "no_contact")
    graph, forest, league = Figure().subplots(3)
    (edges,) = jm.plots.network(net, graph).findobj(lambda artist: artist.get_gid() == "edges")
    widths = np.array(edges.get_linewidths())
    assert np.corrcoef(widths, [2, 15, 4, 3, 2, 2])[0, 1] == pytest.approx(1)
    (dots,) = jm.plots.treatments(net, forest).findobj(lambda a: a.get_gid() == "estimates")
    assert dots.get_xdata() == pytest.approx(np.sort(net.fit.beta))
    cells = {text.get_position(): text.get_text() for text in jm.plots.league(net, league).texts}
    assert cells[0, 1] == "2.38\n[1.14, 5.26]"  # group counselling's row, the reference's column
    with pytest.raises(jm.InputError, match="result of fit_network"):
        jm.plots.league(net.fit)


@pytest.mark.parametrize("plot", ["network", "treatments", "league"])
def test_long_names_that_differ_only_in_the_middle_stay_apart(plot):
    names = {
        name: f"Cognitive behavioural therapy with {j}0 booster sessions and a printed workbook"
        for j, name in enumerate(SMOKING.treatment.unique())
    }
    ax = getattr(jm.plots, plot)(jm.fit_network(SMOKING.replace(names), "OR"), Figure().subplots())
    labels = ax.texts[:4] if plot == "network" else ax.get_yticklabels()
    shown = [label.get_text() for label in labels]
    assert len(set(shown)) == len(shown) >= 3
    assert all(re.fullmatch(r"Cognitive.{,20} \d0…", name) for name in shown)
