"""A robust test rests on one cluster if its contrast cannot be estimated without that cluster."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.analysis import display

STUDY = np.repeat(np.arange(12), 3)
KIND = np.select([STUDY == 2, STUDY < 7], ["rare", "a"], "b")
TABLE = pd.DataFrame(
    {"yi": np.random.default_rng(0).normal(size=36), "vi": 0.1, "study": STUDY, "kind": KIND}
)


def test_only_what_needs_the_lone_study_is_marked():
    fit = jm.fit_table(TABLE, moderators="kind", cluster="study")
    with pytest.warns(jm.AnalysisWarning, match=r"kind\[T.rare\]' rests on one cluster"):
        summary, pairs = fit.summary(statistic="robust"), fit.pairwise("kind", statistic="robust")
    assert summary.to_frame().one_cluster.tolist() == [False, False, True]
    assert summary.to_frame().df.min() > 4  # so the degrees of freedom do not show it
    assert sum("rests on one cluster" in note for note in summary.notes) == 2
    assert pairs.table.one_cluster.to_dict() == {"b - a": False, "rare - a": True, "rare - b": True}
    with pytest.warns(jm.AnalysisWarning, match="one cluster"):
        fit.confint(statistic="robust", terms=2)
        compared = fit.compare(methods=["wald", "robust"])
    assert "'kind[T.rare]' rests on one cluster" in display.comparison_blocks(compared)[-1]
    with warnings.catch_warnings(action="error"):
        assert fit.test(1, statistic="robust").one_cluster is False


@pytest.mark.parametrize("under_vmap", [False, True])
def test_a_batch_marks_each_row_in_which_missing_studies_leave_one(under_vmap, request):
    if under_vmap:
        request.getfixturevalue("compiled_batches")
    y = np.stack([TABLE.yi, TABLE.yi.where(STUDY != 0)])
    batch = jm.fit_batch(y, TABLE.vi, np.column_stack([np.ones(36), STUDY < 2]), "dl")
    with pytest.warns(jm.AnalysisWarning, match="in 1 rows, first row 1, rests on one cluster"):
        assert batch.test(1, cluster=STUDY).one_cluster.tolist() == [False, True]
