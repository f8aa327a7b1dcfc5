"""Likelihoods for counts, against metafor and against sums over a fine grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxmeta as jm
from jaxmeta.analysis.fit import analysis_of
from jaxmeta.cli import main
from jaxmeta.models import families
from jaxmeta.report.drawing.forest import study_intervals
from jaxmeta.runtime.host import run_on_host

# Infections with treated and standard catheters (Niel-Weise et al. 2008), as metadat gives them.
CATHETERS = pd.DataFrame(
    {
        "x1i": [7, 8, 3, 6, 1, 1, 17, 3, 2],
        "t1i": [1344, 1600, 12012, 1536, 370, 729, 6760, 1107, 320],
        "x2i": [11, 8, 14, 10, 1, 8, 15, 7, 3],
        "t2i": [1988, 1461, 10962, 1503, 483, 913, 6840, 1015, 440],
    }
)
# Invented. The last trial has no events.
TRIALS = pd.DataFrame(
    {
        "events1": [0, 1, 2, 0, 9, 1, 4, 0],
        "n1": [116, 44, 208, 130, 151, 98, 74, 30],
        "events2": [3, 3, 9, 7, 4, 14, 2, 0],
        "n2": [117, 35, 195, 136, 157, 139, 79, 30],
        "kind": list("aabbabab"),
    }
)
GRID = np.arange(-70, 70, 0.01)


def of_counts(table, measure="OR", **options):
    return jm.fit_table(table, measure=measure, likelihood="counts", **options)


class Brute:
    """The definitions, for a mean alone. Each study lists its counts and their weights at η = 0."""

    def __init__(self, studies):
        self.studies = studies
        self.masses = np.exp(
            [[self.log_mass(study, eta) for eta in np.split(GRID, 14)] for study in studies]
        )
        self.masses = self.masses.reshape(len(studies), -1)
        firth = self.best(lambda mean: self.loglik(mean, 0) + self.logdet(mean, 0) / 2, -15, 15)
        self.common = firth.x

    @classmethod
    def of_proportions(cls, events, n):
        supports = [np.arange(size + 1) for size in n]
        return cls(
            [
                (y, j, stats.binom.logpmf(j, j[-1], 0.5))
                for y, j in zip(events, supports, strict=True)
            ]
        )

    @classmethod
    def of_tables(cls, table):
        studies = []
        for a, n1, c, n2 in table.iloc[:, :4].to_numpy():
            j = np.arange(a + c + 1)
            studies.append((a, j, stats.hypergeom.logpmf(j, n1 + n2, n1, a + c)))
        return cls(studies)

    @staticmethod
    def log_mass(study, eta):
        y, j, logs = study
        return logs[y] + y * eta - special.logsumexp(logs + np.multiply.outer(eta, j), axis=-1)

    @staticmethod
    def best(function, low, high):
        return optimize.minimize_scalar(
            lambda x: -function(x), bounds=(low, high), options={"xatol": 1e-8}
        )

    def loglik(self, mean, tau2):
        if tau2 < 1e-3:  # too narrow for the grid
            nodes = mean + tau2**0.5 * np.array([-1, 1])
            return sum(np.log(np.exp(self.log_mass(each, nodes)).mean()) for each in self.studies)
        return np.log(self.masses @ stats.norm.pdf(GRID, mean, tau2**0.5) * 0.01).sum()

    def logdet(self, mean, tau2):
        masses = [(j, special.softmax(logs + mean * j)) for _, j, logs in self.studies]
        variances = np.array([p @ (j - p @ j) ** 2 for j, p in masses])
        return np.log(np.sum(variances / (1 + tau2 * variances)))

    def objective(self, mean, tau2):
        return (
            self.loglik(mean, tau2) + self.logdet(mean, tau2) / 2 - self.logdet(self.common, tau2)
        )

    def profile(self, mean):
        return -self.best(lambda tau2: self.objective(mean, tau2), 0, 90).fun

    def check(self, fit):
        mean = fit.beta.iloc[0]
        assert fit.objective == pytest.approx(self.objective(mean, fit.tau2), abs=1e-5)
        assert fit.objective == pytest.approx(self.profile(mean), abs=1e-5)
        assert self.profile(mean - 0.01) < fit.objective > self.profile(mean + 0.01)
        ratios = [2 * (fit.objective - self.profile(end)) for end in fit.confint().iloc[0]]
        assert_allclose(ratios, stats.chi2.ppf(0.95, 1), atol=1e-3)


@pytest.fixture(scope="module")
def trials():
    return of_counts(TRIALS)


@pytest.mark.parametrize(
    ("measure", "columns", "expected"),
    [
        ("IRR", None, (-0.476239, 0.237700, 0.122561)),
        ("IRLN", ["x2i", "t2i"], (-5.507063, 0.231016, 0.316531)),
    ],
)
def test_nielweise2008_as_rma_glmm_fits_it(measure, columns, expected):
    fit = of_counts(CATHETERS, measure, columns=columns, method="ml")
    assert_allclose([fit.beta.iloc[0], fit.se.iloc[0], fit.tau2], expected, atol=1e-4)


def test_a_null_value_so_far_away_that_tau2_must_pass_30():
    def loglik(mean, tau2):
        masses = stats.poisson.pmf(events[:, None], time[:, None] * np.exp(GRID))
        return np.log(masses @ stats.norm.pdf(GRID, mean, tau2**0.5)).sum()

    events, time = CATHETERS.x2i.to_numpy(), CATHETERS.t2i.to_numpy()
    fit = of_counts(CATHETERS, "IRLN", columns=["x2i", "t2i"], method="ml")
    null = Brute.best(lambda tau2: loglik(0, tau2), 1, 90)
    assert null.x > 30
    assert fit.test(0).statistic == pytest.approx(2 * (loglik(*fit.beta, fit.tau2) + null.fun))


def test_odds_ratios_with_empty_arms(trials):
    Brute.of_tables(TRIALS).check(trials)


def test_a_trial_without_events_changes_nothing_and_is_named(trials):
    assert_allclose(trials.predict(), of_counts(TRIALS[:-1]).predict(), rtol=1e-7)
    assert trials.studies.weight.iloc[-1] == 0
    assert any("only events, in" in note and "8" in note for note in trials.summary().notes)


@pytest.mark.parametrize(
    ("events", "tau2"), [([0, 0, 1, 45, 2, 0, 20], (8, 20)), ([2, 2, 1, 2, 2, 1, 2], (0, 0))]
)
def test_proportions_at_large_and_zero_heterogeneity(events, tau2):
    n = [80, 90, 40, 70, 100, 50, 90]
    fit, brute = jm.fit(jm.Counts("PLO", events=events, n=n)), Brute.of_proportions(events, n)
    assert tau2[0] <= fit.tau2 <= tau2[1]
    brute.check(fit)
    assert fit.test(0, 0).statistic == pytest.approx(2 * (fit.objective - brute.profile(0)), 1e-5)


def test_no_events_at_all_gives_firths_estimate_and_holds_tau2():
    counts = jm.Counts("PLO", events=0, n=[40, 60, 100])
    fit = jm.fit(counts)
    assert fit.beta.iloc[0] == pytest.approx(np.log(0.5 / 200.5))
    summary = fit.summary()
    assert (fit.tau2, summary.heterogeneity.upper) == (0, np.inf)
    assert np.isfinite(fit.confint()).all(axis=None)
    assert any("held at 0" in note for note in summary.notes)
    assert jm.plots.profile(fit).get_legend().get_texts()[0].get_text().startswith("ℓ*")
    with pytest.raises(jm.InputError, match="estimate is infinite"):
        jm.fit(counts, method="ml")
    with pytest.raises(jm.InputError, match="No study is left"):
        of_counts(TRIALS.assign(events1=0, events2=0))


def test_a_maximum_where_the_quadrature_is_least_accurate_is_found():
    n, first = np.resize([30, 120, 60, 200, 45], 10), [0, 4, 2, 8, 4, 0, 0, 1, 7, 0]
    table = pd.DataFrame({"events1": first, "n1": n, "events2": [0, 0, 0, 3, 0, 0, 3, 0, 2, 2]})
    fit = of_counts(table := table.assign(n2=n))
    assert fit.tau2 > 25
    assert fit.objective == pytest.approx(Brute.of_tables(table).profile(*fit.beta), abs=1e-4)


def test_huge_trials_agree_with_the_normal_model():
    huge = {"events1": [4000, 9000, 2500, 30000], "events2": [5000, 3000, 7000, 29000]}
    table = pd.DataFrame(huge).assign(n1=50_000, n2=50_000)
    fit, normal = of_counts(table), jm.fit_table(table, measure="OR")
    assert_allclose([*fit.beta, fit.tau2], [*normal.beta, normal.tau2], atol=2e-3)


@pytest.mark.parametrize("eta", [-30.0, -3.0, 0.0, 0.4, 30.0])
def test_the_hypergeometric_sums_neither_overflow_nor_cancel(eta):
    j = np.arange(3001.0)
    logs = special.log_softmax(stats.hypergeom.logpmf(j, 10**5, 40_000, 3000) + eta * j)
    masses, centred = np.exp(logs), j - j[logs.argmax()]
    centred = centred - masses @ centred
    family = families.Hypergeometric(*np.array([[3000.0], [40_000], [60_000]]))
    found = run_on_host(families.expansion, family, np.array([1000.0]), np.array([eta]))
    expected = logs[1000], 1000 - masses @ j, -masses @ centred**2, -masses @ centred**3
    assert_allclose(np.ravel(found)[:4], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "reference"),
    [
        (families.Binomial(np.array([900.0])), stats.binom(900, special.expit(0.7))),
        (families.Poisson(np.array([2.0])), stats.poisson(2 * np.exp(0.7))),
        (
            families.Hypergeometric(*np.array([[12.0], [9], [8]])),
            stats.nchypergeom_fisher(17, 9, 12, np.exp(0.7)),
        ),
    ],
)
def test_draws_are_the_distributions_quantiles(family, reference):
    shares = np.linspace(0.001, 0.999, 41)
    drawn = run_on_host(families.quantile, family, np.full(41, 0.7), shares)
    assert_allclose(drawn, reference.ppf(shares))


def test_each_study_has_its_exact_interval(trials):
    limits = study_intervals(analysis_of(trials), 0.95)[["lower", "upper"]].to_numpy()
    lower, upper = (stats.nchypergeom_fisher(308, 151, 13, odds) for odds in np.exp(limits[4]))
    assert_allclose([lower.sf(8), upper.cdf(9)], 0.025, rtol=1e-5)
    assert limits[0, 0] == limits[-1, 0] == -limits[-1, 1] == -np.inf
    rates = study_intervals(analysis_of(of_counts(CATHETERS, "IRR")), 0.9).iloc[0]
    shares = stats.binomtest(7, 18).proportion_ci(0.9)
    assert_allclose([rates.lower, rates.upper], special.logit(shares) - np.log(1344 / 1988))


def test_q_is_close_to_pearsons_statistic():
    events, n = np.array([30, 12, 55, 8]), np.array([300, 200, 350, 160])
    fit = jm.fit(jm.Counts("PLO", events=events, n=n))
    pearson = stats.chi2_contingency([events, n - events]).statistic
    assert fit.heterogeneity().q == pytest.approx(pearson, rel=0.01)


def test_separate_subgroups_and_influence_are_refits(trials):
    alone = of_counts(TRIALS[TRIALS.kind == "a"])
    level = trials.subgroups("kind", "separate").table.loc["a"]
    assert_allclose([level.estimate, level.tau2], [*alone.beta, alone.tau2], rtol=1e-6)
    influence = trials.influence()
    assert influence.tau2.iloc[0] == pytest.approx(of_counts(TRIALS[1:]).tau2)
    assert influence.hat.sum() == pytest.approx(1)


def test_a_batch_leaves_out_what_is_missing(trials):
    events = np.stack([TRIALS.events1, TRIALS.events1.where(TRIALS.index > 0)])
    batch = jm.fit_batch(jm.Counts("OR", ai=events, n1=TRIALS.n1, ci=TRIALS.events2, n2=TRIALS.n2))
    assert_allclose(batch.tau2, [trials.tau2, of_counts(TRIALS[1:]).tau2], rtol=1e-7)
    assert batch[1].tau2 == pytest.approx(batch.tau2[1])


@pytest.mark.parametrize(
    ("value", "problem"), [(-1, "negative"), (1.5, "not a whole number"), (999, "more than")]
)
def test_an_impossible_count_is_named(value, problem):
    events = np.array([[1.0, 2, 3], [1, 2, value]])
    with pytest.raises(jm.InputError, match=f"Row 1, study 3, .*{problem}"):
        jm.fit_batch(jm.Counts("PLO", events=events, n=50))
    table = pd.DataFrame({"study": ["Ash", "Birch", "Cedar"], "events": events[1], "n": 50})
    with pytest.raises(jm.InputError, match=f"Cedar.*{problem}"):
        of_counts(table, "PLO")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "RR"}, "one of OR, IRR, PLO, IRLN"),
        ({"cluster": "kind"}, "independent studies"),
        ({"method": "dl"}, "'mpl', 'reml' and 'ml'"),
    ],
)
def test_what_does_not_apply_is_refused(options, message):
    with pytest.raises(jm.InputError, match=message):
        of_counts(TRIALS, **options)


def test_a_normal_fit_of_rare_events_points_here():
    def points(table):
        return "likelihood='counts'" in " ".join(jm.fit_table(table, measure="RR").summary().notes)

    assert points(TRIALS)
    assert not points(jm.example("bcg"))


def test_the_command_writes_a_report(tmp_path, capsys):
    TRIALS.to_csv(source := tmp_path / "trials.csv", index=False)
    flags = ["--measure", "OR", "--likelihood", "counts", "--report", tmp_path / "page.html"]
    assert main(["fit", *map(str, [source, *flags])]) == 0
    assert "profile interval" in capsys.readouterr().out
    page = (tmp_path / "page.html").read_text()
    for words in ("exact interval", "Mantel–Haenszel", "Peto", "has not been published"):
        assert words in page
    assert "Q-profile" not in page
    assert "0.5 was added" not in page
