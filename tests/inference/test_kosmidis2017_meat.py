"""The twelve figures that Kosmidis, Guolo and Varin print. The meat rows are model-recalled."""

import pytest

import jaxmeta as jm


def meat(method="mpl"):
    return jm.fit_table(jm.example("meat"), "log_rr", "variance", "processed", method)


@pytest.mark.parametrize(
    ("method", "tau2", "beta"),
    [("dl", 0.0057, [0.11, 0.10]), ("ml", 0.0085, [0.10, 0.11]), ("mpl", 0.0118, [0.09, 0.11])],
)
def test_estimates(method, tau2, beta):
    fit = meat(method)
    assert round(fit.tau2, 4) == tau2
    assert fit.beta.round(2).tolist() == beta


@pytest.mark.parametrize(
    ("method", "statistic", "pvalue"),
    [("dl", None, 0.027), ("mpl", None, 0.066), ("mpl", "skovgaard", 0.073)],
)
def test_one_sided_pvalues(method, statistic, pvalue):
    assert round(meat(method).test("processed", 0, statistic, "greater").pvalue, 3) == pvalue


def test_comparison_holds_the_whole_case_study():
    table = meat("pm").compare(alternative="greater", methods=["dl", "plr", "skovgaard"])
    assert table.loc["processed"].pvalue.round(3).tolist() == [0.027, 0.066, 0.073]
    assert table.loc["processed"].tau2.round(4).tolist() == [0.0057, 0.0118, 0.0085]
    assert table.estimate.round(2).tolist() == [0.11, 0.09, 0.10, 0.10, 0.11, 0.11]
