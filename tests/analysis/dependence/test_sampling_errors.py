"""Building V, the grouping that errors and robust tests use, and the fit with V alone."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.analysis.specification import keywords
from jaxmeta.cli import main
from tests import dense

data = dense.table().rename(columns={"outcome": "kind"})
V = dense.shared_errors(data, 0.5, "study")
ARMS = pd.DataFrame(
    {
        "study": [1, 1, 1, 1, 2, 2, 2],
        "arm": list("ABABABA"),
        "versus": list("PPPPPPB"),
        "outcome": list("xxyyxxy"),
        "month": [1, 1, 1, 3, 0, 2, 2],
        "n1": [10, 20, 10, 20, 15, 30, 15],
        "n2": [40, 40, 40, 40, 12, 12, 30],
        "yi": np.arange(7.0),
        "vi": 1.0,
    }
)
SIZES = {"treatment_size": "n1", "control_size": "n2"}


def read(table, **asked):
    return keywords.from_table(table, keywords.Keywords(**asked))


def test_v_is_built_as_metafors_vcalc_builds_it():
    errors = {"outcome": "outcome", "rho": 0.6, "time": "month", "phi": 0.9, **SIZES}
    errors |= {"cluster": "study", "treatment": "arm", "control": "versus"}
    found = read(ARMS, covariance=errors)[1].sampling.toarray()
    first = [0.2581989, 0.6, 0.1254847, 0.1549193, 0.486, 0.2091411]
    assert_allclose(found[:4, :4][np.triu_indices(4, 1)], first, atol=1e-7)
    assert_allclose(
        found[4:, 4:][np.triu_indices(3, 1)], [0.510252, 0.2645449, -0.185164], atol=1e-6
    )
    assert not found[:4, 4:].any()


def test_mean_differences_with_one_control_share_the_variance_of_its_mean():
    v = (1 / ARMS.n1 + 1 / ARMS.n2)[:4].to_numpy()
    found = read(ARMS[:6], cluster="study", covariance=SIZES)[1].sampling.toarray()[:4, :4]
    assert_allclose(found * np.sqrt(np.outer(v, v)), np.diag(1 / ARMS.n1[:4]) + 1 / 40)


@pytest.mark.parametrize(
    ("errors", "says"),
    [
        ({"rh": 0.5}, "has no 'rh'"),
        ({"cluster": None, "rho": 0.5}, "needs 'cluster'"),
        ({"time": "month"}, "'time' needs 'phi'"),
        ({"time": "arm", "phi": 0.5}, "needs a number in every row of 'arm'"),
        ({"time": "month", "phi": 0.5}, "tells the effects .* apart"),
        ({"rho": "high"}, "from -1 to below 1"),
        ({"rho": -0.5}, "not positive definite"),
        ({"treatment": "arm", "control": "arm"}, "both its treatment and its control"),
        ({"treatment_size": "month", "control_size": "n2"}, "must be positive"),
    ],
)
def test_errors_that_cannot_be_built_are_named(errors, says):
    with pytest.raises(jm.InputError, match=says):
        read(ARMS, covariance={"cluster": "study"} | errors)


def test_the_command_builds_v_and_fits_a_common_effect(tmp_path, capsys):
    dense.longitudinal().to_csv(path := tmp_path / "t.csv", index=False)
    flags = "--moderators month --method fe --errors cluster=study time=month phi=0.8 --json"
    assert main(["fit", str(path), *flags.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    slope = found["coefficients"][1]
    numbers = slope["estimate"], slope["se"], found["heterogeneity"]["q"]
    assert_allclose(numbers, [0.03493287, 0.009144143, 263.8318], rtol=1e-6)  # from rma.mv
    assert found["model"].startswith("sampling errors with an autocorrelation of 0.8")


@pytest.mark.filterwarnings("ignore:Left out")
def test_v_needs_no_column_of_variances():
    table, kept = data.drop(columns="vi").assign(yi=data.yi.mask(data.row == 3)), data.row != 3
    weights = np.linalg.inv(V[np.ix_(kept, kept)]).sum(axis=0)
    for fit in (
        jm.fit_table(table, covariance=V, method="fe"),
        jm.fit(table.yi, None, covariance=V, method="fe"),
    ):
        assert fit.beta.iloc[0] == pytest.approx(weights @ data.yi[kept] / weights.sum())
    with pytest.raises(jm.InputError, match="29 rows, but the data have 30"):
        jm.fit_table(table, covariance=V[1:, 1:])


def test_a_phylogenetic_covariance_is_scaled_to_a_correlation():
    tree = pd.DataFrame(dense.over_time(np.arange(1, 7), 0.7, np.arange(6)))
    studies, spec = read(data, random="species", correlation={"species": tree})
    assert_allclose(spec.terms[0].relation, dense.over_time(1, 0.7, np.arange(6)))
    assert "scaled to a correlation" in studies.notes[-1].text


def test_studies_are_not_taken_for_the_groups_that_contain_them():
    random = ["study", "row", "region"]
    assert read(data, random=random)[1].counts(30) == "30 effects from 3 region groups"
    with pytest.raises(jm.InputError, match=r"'study' and 'region'.*--cluster"):
        read(data, random=random, rho=0.5)
    spec = read(data, random="region", rho={"study": 0.5})[1]
    assert (spec.names, spec.counts(30)) == (["region"], "30 effects from 9 studies")
    assert_allclose(spec.sampling.toarray() * np.sqrt(np.outer(data.vi, data.vi)), V)


def test_a_robust_test_can_name_its_own_clusters():
    fit, model = jm.fit_table(data, cluster="study"), dense.three_level(data)
    se, df = model.robust(fit.components.to_numpy(), data.region, np.ones(1))
    found = fit.summary(cluster="region").to_frame().iloc[0]
    assert_allclose([found.se, found.df], [se, df], rtol=1e-6)
    with pytest.raises(jm.InputError, match="different values of 'species'"):
        fit.test(0, cluster="species")


def test_the_commands_robust_clusters_hold_in_further_analyses(tmp_path, capsys):
    data.to_csv(path := tmp_path / "t.csv", index=False)
    flags = "--robust study --subgroups kind --json"
    assert main(["fit", str(path), *flags.split()]) == 0
    found = json.loads(capsys.readouterr().out)["subgroups"]["test"]["pvalue"]
    X = pd.get_dummies(data.kind, dtype=float).assign(a=1.0)
    assert found == pytest.approx(
        jm.fit(data.yi, data.vi, X).test(["b", "c"], cluster=data.study).pvalue
    )


def test_labels_in_arrays_that_differ_only_by_case_get_a_note():
    labels = data.study.map("Trial {}".format).mask(data.row == 0, f"trial {data.study[0]}")
    for fit in (
        jm.fit(data.yi, data.vi, cluster=labels).summary(statistic="wald"),
        jm.fit(data.yi, data.vi).summary(cluster=labels),
    ):
        assert any("differ only by case" in note for note in fit.notes)
