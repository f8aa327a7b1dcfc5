"""The figures are those of metafor's aggregate, ranef and blup."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxmeta as jm

EFFECTS = jm.example("recidivism")


def test_each_studys_effects_combined():
    fit = jm.fit_table(EFFECTS, cluster="study", rho=0.6, aggregate=True)
    some = fit.studies.loc[["1", "2", "17"]]
    assert_allclose(some.effect, [0.16287697189, 0.40603641678, -0.05520316858])
    assert_allclose(some.variance, [0.01969667276, 0.00557233129, 0.00721528612])
    assert_allclose([fit.beta.iloc[0], fit.tau2], [0.2844705342, 0.0838850283], 1e-6)
    assert "combined into one for each study" in " ".join(fit.summary().notes)
    with pytest.raises(jm.InputError, match="no column 'deltype'"):  # it varies within studies
        fit.subgroups("deltype")
    with pytest.raises(jm.InputError, match="cluster="):
        jm.fit(EFFECTS.yi, EFFECTS.vi, aggregate=True)


def test_a_moderator_that_varies_within_studies_is_averaged_as_the_effects_are():
    table = EFFECTS.assign(x=np.random.default_rng(0).normal(size=100))
    table["yi"] = 1 + 2 * table.x
    fit = jm.fit_table(table, moderators="x", cluster="study", rho=0.3, aggregate=True, method="fe")
    assert_allclose(fit.beta, [1, 2])


def test_predictions_for_independent_effects(bcg):
    fit = bcg(moderators="ablat")
    blup, ranef = fit.blup().iloc[[0, 12]], fit.ranef().iloc[[0, 12]]
    assert_allclose(blup.iloc[:, :2], [[-1.00247207, 0.27344995], [-0.35153245, 0.19895194]], 1e-6)
    assert_allclose(ranef.iloc[:, :2], [[0.02653562, 0.25011291], [0.35735626, 0.19991627]], 1e-6)
    assert_allclose(blup.lower, [-1.5384241301, -0.7414710961], 1e-6)


def test_predictions_at_three_levels():
    fit = jm.fit_table(EFFECTS, moderators="deltype", cluster="study")
    found = fit.ranef()
    between, within = found.loc["study"].loc[["1", "17"]], found.loc["within study"].iloc[[0, 99]]
    assert_allclose(between.iloc[:, :2], [[-0.159490, 0.175885], [-0.366677, 0.165070]], 1e-4)
    assert_allclose(within.iloc[:, :2], [[0.317986, 0.212517], [-0.151663, 0.146371]], 1e-4)


def test_predictions_for_related_groups_by_the_mixed_model_equations():
    names, codes = list("fedcba"), np.random.default_rng(0).integers(0, 6, 100)
    R = (np.eye(6) + np.kron(np.eye(2), np.ones((3, 3)))) / 2
    table = EFFECTS.assign(species=np.take(names, codes), yi=EFFECTS.yi + 0.2 * codes)
    related = {"species": pd.DataFrame(R, names, names)}
    fit = jm.fit_table(table, random=["study", "species"], correlation=related)
    Z = np.column_stack([np.ones(100), np.eye(17)[table.study - 1], np.eye(6)[codes]])
    between, species = fit.components
    prior = block_diag(0, np.eye(17) / between, np.linalg.inv(species * R))
    cov = np.linalg.inv(Z.T / table.vi.to_numpy() @ Z + prior)
    wanted = np.column_stack([cov @ Z.T @ (table.yi / table.vi), np.diag(cov) ** 0.5])
    assert_allclose(fit.ranef().loc["species"].loc[names, ["estimate", "se"]], wanted[-6:])
    assert_allclose(fit.blup().se ** 2, np.sum(Z @ cov * Z, axis=1))
    assert fit.test(0, statistic="t-contain").residual_df == 5


def test_predictions_for_correlated_outcomes():
    table = jm.example("periodontal")
    V = block_diag(*(np.where(np.eye(2), t.vi, t.covariance) for _, t in table.groupby("trial")))
    fit = jm.fit_table(table, moderators="0 + outcome", random="outcome | trial", covariance=V)
    first = fit.ranef().xs("1", level="group").loc[["PD | trial", "AL | trial"]]
    assert_allclose(first.iloc[:, :2], [[0.0641482, 0.0752172], [0.0143223, 0.1062513]], 1e-4)
    assert_allclose(fit.blup().estimate[:2], fit.studies.fitted[:2] + first.estimate.to_numpy())
    assert_allclose(fit.criteria()[["loglik", "bic"]], [3.691767694303, 3.013672319793], 1e-7)
    assert fit.test(0, statistic="t-contain").residual_df == 8
