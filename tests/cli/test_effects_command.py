"""The computed effects as a table, in the library and the command."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

SHEET = """\
Study,Outcome,Code,yi,Events 1,Total 1,Events 2,Total 2
=A 2001,Pain,1.1,9,3,10,5,10
B 2002,Pain,1.10,9,0,12,2,12
=A 2001,Death,2.1,9,1,10,2,10
B 2002,Death,2.2,9,NR,12,1,12
"""
LOG_ODDS_RATIOS = np.log([3 / 7, 0.5 / 12.5 * 10.5 / 2.5, 4 / 9])


def test_the_table_keeps_its_columns_and_may_hold_several_outcomes():
    with pytest.warns(jm.AnalysisWarning, match=r"B 2002.*missing Events 1"):
        table = jm.effect_sizes(io.StringIO(SHEET), "OR")
    assert list(table.columns[[0, 1, -2, -1]]) == ["Study", "Outcome", "yi", "vi"]
    assert_allclose(table.yi, LOG_ODDS_RATIOS)
    assert_allclose(table.vi.iloc[0], 1 / 3 + 1 / 7 + 2 / 5)
    assert table.attrs["scale"] == "log odds ratio" and len(table.attrs["left_out"]) == 1
    assert any("0.5 was added" in note for note in table.attrs["notes"])


def test_reported_effects_of_one_study_and_their_variance_is_checked():
    assert_allclose(jm.effect_sizes(pd.DataFrame({"g": [1], "se": 3}), effect="g").vi, 9)
    with pytest.raises(jm.InputError, match="study '2' has -1"):
        jm.effect_sizes(pd.DataFrame({"yi": [1, 2], "vi": [1, -1]}))


def test_an_estimate_from_a_median_is_a_warning():
    medians = pd.DataFrame({"median": [5], "q1": 3, "q3": 7, "n": 20})
    with pytest.warns(jm.AnalysisWarning, match="estimated from a median"):
        assert jm.effect_sizes(medians, "MN", from_medians=True).yi.iloc[0] == 5


def test_the_command_prints_csv_with_text_as_text_and_its_notes_apart(jaxmeta):
    Path("sheet.csv").write_text(SHEET)
    status, out, err = jaxmeta("effects sheet.csv --measure OR")
    table = pd.read_csv(io.StringIO(out), dtype={"Code": str})
    assert status == 0
    assert_allclose(table.yi, LOG_ODDS_RATIOS)
    assert list(table.Study[:2]) == ["'=A 2001", "B 2002"]
    assert list(table.Code) == ["1.1", "1.10", "2.1"]
    assert "note: Because of a zero cell" in err and "warning: Left out" in err


def test_the_written_table_fits_as_its_source_does(jaxmeta):
    assert jaxmeta("effects bcg.csv --measure RR --csv effects.csv") == (0, "", "")
    again, first = jm.fit_table("effects.csv"), jm.fit_table("bcg.csv", measure="RR")
    pd.testing.assert_frame_equal(again.studies, first.studies)
    assert "is an input file" in jaxmeta("effects bcg.csv --measure RR --csv bcg.csv").err
