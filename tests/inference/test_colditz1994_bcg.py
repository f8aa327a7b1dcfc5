"""The BCG trials as log risk ratios. Expected values are the output of R's metafor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

COUNTS = ["tpos", "tneg", "cpos", "cneg"]


def bcg(moderators="ablat", method="mpl"):
    trials = jm.example("bcg")
    return jm.fit_table(trials, measure="RR", columns=COUNTS, moderators=moderators, method=method)


def agrees(actual, expected):
    assert_allclose(np.asarray(actual, float), expected, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize(
    ("method", "tau2", "slope", "se", "i2", "h2"),
    [
        ("reml", 0.07634796396, -0.02910172501, 0.007195327221, 68.39122484, 3.163678424),
        ("ml", 0.03435144248, -0.02950933539, 0.005487736308, 49.32885019, 1.973509588),
        ("dl", 0.06330050243, -0.02922873876, 0.00673301084, 64.20795958, 2.793917274),
        ("pm", 0.1421319415, -0.02856452589, 0.009070188871, 80.11128388, 5.027976638),
        ("fe", 0.0, -0.02923693426, 0.002652429434, 64.20795958, 2.793917274),
    ],
)
def test_estimators(method, tau2, slope, se, i2, h2):
    fit = bcg(method=method)
    spread = fit.heterogeneity()
    agrees([fit.tau2, fit.beta["ablat"], fit.se["ablat"]], [tau2, slope, se])
    agrees([spread.i2, spread.h2], [i2, h2])
    agrees([spread.q, spread.df, spread.pvalue], [30.73309001, 11, 0.001214290987])


@pytest.mark.parametrize(
    ("statistic", "pvalue", "limits"),
    [
        ("wald", 5.242793974e-05, [-0.04320430722, -0.0149991428]),
        ("knapp-hartung", 0.004565051542, [-0.04715292303, -0.011050527]),
    ],
)
def test_latitude(statistic, pvalue, limits):
    agrees(bcg().test("ablat", statistic=statistic).pvalue, pvalue)
    agrees(bcg().confint(statistic=statistic).loc["ablat"], limits)


@pytest.mark.parametrize(
    ("interval", "limits"),
    [("q-profile", [0.01668006832, 0.7848352546]), ("profile", [0.005806634733, 0.4432159651])],
)
def test_limits_for_tau2(interval, limits):
    spread = bcg().heterogeneity(interval=interval)
    agrees([spread.lower, spread.upper], limits)


@pytest.mark.parametrize(
    ("statistic", "at_50_degrees"),
    [
        ("wald", [0.1716439446, -1.5400339901, -0.8672020911, -1.8411627454, -0.5660733357]),
        ("knapp-hartung", [0.1956441441, -1.6342278983, -0.7730081828, -1.948789172, -0.45844691]),
    ],
)
def test_predictions(statistic, at_50_degrees):
    found = bcg().predict({"ablat": [50, 10, 50]}, statistic=statistic)
    agrees(found.estimate, [-1.2036180406, -0.0395490401, -1.2036180406])
    agrees(found.iloc[[0, 2], 1:], [at_50_degrees] * 2)


@pytest.mark.parametrize(
    ("statistic", "expected"),
    [
        ("wald", [1.767511402, 0.4132280328]),
        ("knapp-hartung", [0.9662208448, 0.4133837457]),
        ("lr", [1.973877468, 0.3727159291]),
    ],
)
def test_allocation_as_a_whole(statistic, expected):
    test = bcg("alloc").test("alloc", statistic=statistic)
    assert test.df == 2
    agrees([test.statistic, test.pvalue], expected)


def test_mean_and_its_prediction_interval():
    expected = [-0.7145323422, 0.1797815161, -1.0668976388, -0.3621670455, -1.86669222, 0.43762753]
    agrees(bcg(None).predict(statistic="wald"), [expected])


def test_leave_one_out():
    table = bcg(None).leave_one_out(statistic="wald")
    row = table.loc[("TPT Madras 1980", "Intercept")]
    agrees(row[["k", "estimate", "se", "pvalue"]], [12, -0.7947676045, 0.179877686, 9.9444e-6])
    agrees(row[["lower", "upper"]], [-1.1473213907, -0.4422138184])
    agrees(row[["tau2", "i2", "q"]], [0.2731829294, 87.0313627396, 67.9858114991])
    agrees(table.estimate.iloc[[0, -1]], [-0.7070837847, -0.7775361849])


def test_cumulative_by_year():
    table = bcg(None).cumulative("year", statistic="wald").droplevel("term")
    assert table.k.tolist() == list(range(1, 14))
    steps = table.iloc[[1, 4, 12]]
    assert list(steps.index) == ["Ferguson & Simes 1949", "Rosenthal et al 1961", "TPT Madras 1980"]
    agrees(steps.estimate, [-1.3250034422, -1.1014257852, -0.7145323422])
    agrees(steps.upper, [-0.6409980176, -0.7100884489, -0.3621670455])
    agrees(steps.tau2, [0.0, 0.0857551705, 0.3132432581])
