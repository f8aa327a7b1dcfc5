"""Networks against dense algebra on contrasts with a first arm, and against themselves."""

import io
from itertools import chain, combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

import jaxmeta as jm

SMOKING = jm.example("smoking")
FIGURES = ["estimate", "se", "lower", "upper", "pvalue", "prediction_lower", "prediction_upper"]
DESIGNS = ["AB", "AB", "ABC", "BC", "CD", "ABCD", "AD", "BD", "AC", "ACD"]


def made_up(designs=DESIGNS):
    """With the columns of every measure, and a zero in the third study."""
    rng = np.random.default_rng(3)
    table = pd.DataFrame(
        [(f"S{i}", arm, i % 4) for i, design in enumerate(designs) for arm in design],
        columns=["study", "treatment", "dose"],
    )
    k = len(table)
    table["n"] = rng.integers(20, 90, k)
    table["events"] = rng.binomial(table.n, rng.uniform(0.1, 0.6, k)) * (table.index != 5)
    return table.assign(
        time=rng.uniform(50, 99, k), mean=rng.normal(9, 1, k), sd=rng.uniform(1, 3, k)
    )


def side_by_side(arms):
    wide = arms.assign(arm=arms.groupby("study").cumcount() + 1).set_index(["study", "arm"])
    wide = wide.unstack()
    return wide.set_axis([f"{name}{arm}" for name, arm in wide], axis=1).reset_index()


def pairwise(arms):
    """Mean differences as netmeta's `pairwise` writes them."""
    rows = [
        (name, a.treatment, b.treatment, a.n, a.mean, a.sd, b.n, b.mean, b.sd)
        for name, own in arms.groupby("study")
        for a, b in combinations(own.itertuples(), 2)
    ]
    names = "studlab treat1 treat2 n1 mean1 sd1 n2 mean2 sd2"
    t = pd.DataFrame(rows, columns=names.split())
    return t.assign(TE=t.mean1 - t.mean2, seTE=np.sqrt(t.sd1**2 / t.n1 + t.sd2**2 / t.n2))


class Dense:
    """y, V, G and X of each arm against its study's first, for log odds or for Hedges' g."""

    def __init__(self, arms, measure):
        parts, self.names = [], sorted(set(arms.treatment))
        for _, own in arms.groupby("study"):
            m, n = len(own), own.n.to_numpy()
            C = np.column_stack([-np.ones(m - 1), np.eye(m - 1)])
            if measure == "OR":
                cells = np.array([own.events, n - own.events])
                cells = cells + 0.5 * (cells == 0).any()
                y, V = C @ np.log(cells[0] / cells[1]), C * (1 / cells).sum(axis=0) @ C.T
            else:
                df = n.sum() - m
                J = special.gamma(df / 2) / special.gamma((df - 1) / 2) / np.sqrt(df / 2)
                y = J * C @ own["mean"] / np.sqrt((n - 1) @ own.sd**2 / df)
                V = C / n @ C.T + np.outer(y, y) / (2 * n.sum())
            X = C @ np.equal.outer(own.treatment.to_numpy(object), self.names)
            parts.append((y, V, C @ C.T / 2, X, [own] * (m - 1)))
        y, V, G, X, studies = zip(*parts, strict=True)
        self.y, self.V, self.G = np.concatenate(y), linalg.block_diag(*V), linalg.block_diag(*G)
        self.arms, self.studies = np.concatenate(X), list(chain(*studies))
        self.X = self.arms[:, 1:]

    def maximum(self, X, whole=None, offset=0.0):
        """Its value, τ² and β. `whole` has the columns of the penalty."""
        whole, y = X if whole is None else whole, self.y - offset

        def at(tau2):
            W = np.linalg.inv(self.V + tau2 * self.G)
            beta = np.linalg.solve(X.T @ W @ X, X.T @ W @ y)
            logdets = np.linalg.slogdet(W)[1] - np.linalg.slogdet(whole.T @ W @ whole)[1]
            return (logdets - (y - X @ beta) @ W @ (y - X @ beta)) / 2, tau2, beta

        def loss(t):
            return -at(np.expm1(t))[0]

        return at(np.expm1(optimize.fminbound(loss, 0, 6, xtol=1e-10)))

    def ratio(self, whole, kept, offset=0.0):
        return 2 * (self.maximum(whole)[0] - self.maximum(kept, whole, offset)[0])


@pytest.fixture(scope="module")
def smoking():
    return jm.fit_network(SMOKING, "OR", "no_contact")


def figures(net):
    return net.league().sort_index()[FIGURES]


@pytest.mark.parametrize("measure", ["OR", "SMD"])
def test_estimates_tests_and_limits(measure):
    net, dense = jm.fit_network(made_up(), measure, "A"), Dense(made_up(), measure)
    _, tau2, beta = dense.maximum(dense.X)
    assert_allclose([net.fit.tau2, *net.fit.beta], [tau2, *beta], atol=1e-6)
    row = net.league().loc["D", "B"]
    merged = np.column_stack([dense.X[:, 0] + dense.X[:, 2], dense.X[:, 1]])
    ratios = [dense.ratio(dense.X, merged, x * dense.X[:, 2]) for x in (0, row.lower, row.upper)]
    assert_allclose(stats.chi2.sf(ratios, 1), [row.pvalue, 0.05, 0.05], rtol=1e-6)


def test_hasselblad1998_smoking(smoking):
    """τ², the P-score and Q are from brute force on the dense model."""
    assert smoking.fit.tau2 == pytest.approx(0.45023009, abs=1e-6)
    higher, lower = (smoking.ranking(better).p_score for better in ("higher", "lower"))
    assert higher.index[0] == "grp_counseling" and higher.iloc[0] == pytest.approx(0.8474079)
    assert_allclose(higher + lower, 1)
    q = smoking.inconsistency("q")
    assert (q.statistic, q.df) == (pytest.approx(15.220337), 7)
    assert smoking.counts.loc["no_contact", "ind_counseling"] == 15


def test_inconsistency_and_the_split_of_evidence():
    net, dense = jm.fit_network(made_up(), "OR", "A"), Dense(made_up(), "OR")
    designs = np.array(["".join(own.treatment) for own in dense.studies])
    by_design = linalg.orth(np.hstack([dense.arms * (designs == d)[:, None] for d in set(designs)]))
    with pytest.warns(jm.AnalysisWarning, match="10 degrees of freedom and leaves 1 for τ²"):
        test = net.inconsistency()
    assert test.df == by_design.shape[1] - 3
    assert test.statistic == pytest.approx(dense.ratio(by_design, dense.X), abs=1e-6)

    has_both = np.array(["B" in design and "C" in design for design in designs])
    split = np.column_stack([dense.X, has_both * (dense.arms[:, 2] - dense.arms[:, 1]) / 2])
    b, c, _, omega = dense.maximum(split)[2]
    rows = net.direct_and_indirect().sort_index().loc["C", "B"]
    expected = [c - b + omega, c - b, omega]
    assert_allclose(rows.estimate[["direct", "indirect", "difference"]], expected, atol=1e-6)
    assert rows.pvalue["difference"] == pytest.approx(stats.chi2.sf(dense.ratio(split, dense.X), 1))


def test_moderators():
    arms, dense = made_up(), Dense(made_up(), "OR")
    net = jm.fit_network(arms, "OR", "A", moderators="dose", at={"dose": 2})
    dose = np.array([own.dose.iloc[0] for own in dense.studies])[:, None]
    _, tau2, beta = dense.maximum(np.hstack([dense.X, (dose - 2) * dense.X]))
    assert_allclose([net.fit.tau2, *net.fit.beta], [tau2, *beta], atol=1e-6)
    other = jm.fit_network(arms, "OR", "C", moderators="dose", at={"dose": 2})
    assert_allclose(figures(other), figures(net), atol=1e-7)
    assert "B:dose" in repr(net.summary()) and "dose = 2." in repr(net.summary())


@pytest.mark.parametrize(("designs", "level"), [(DESIGNS, 0.95), (["AB", "AC", "BC"], 0.9999)])
@pytest.mark.parametrize("statistic", ["plr", "lr", "wald", "knapp-hartung"])
def test_the_league_is_what_the_fit_gives_pair_by_pair(designs, level, statistic):
    net = jm.fit_network(made_up(designs), "MD", "A")
    weights = np.eye(len(net.fit.terms))[0] - np.eye(len(net.fit.terms))[1]
    expected = net.fit.predict([weights], level, statistic).iloc[0]
    expected["pvalue"] = net.fit.contrasts(weights, statistic=statistic).table.pvalue.iloc[0]
    assert_allclose(
        net.league(level, statistic).loc["B", "C"][FIGURES].astype(float),
        expected[FIGURES],
        rtol=1e-7,
    )


@pytest.mark.parametrize("measure", ["OR", "RR", "RD", "IRR", "MD", "SMD", "ROM"])
def test_no_result_changes_with_the_reference_the_order_or_the_shape(measure):
    arms = made_up()
    shuffled = arms.sample(frac=1, random_state=1, ignore_index=True)
    net = jm.fit_network(arms, measure, "A")
    for table, reference in ((shuffled, "D"), (side_by_side(shuffled), "B")):
        other = jm.fit_network(table, measure, reference)
        assert_allclose(figures(other), figures(net), atol=1e-7)
        assert_allclose(other.ranking("lower").sort_index(), net.ranking("lower").sort_index())
        assert other.inconsistency("q").statistic == pytest.approx(net.inconsistency("q").statistic)


@pytest.mark.filterwarnings("ignore:This test of inconsistency")
def test_contrasts_and_given_effects_agree_with_arms():
    arms = made_up()
    net, contrasts = jm.fit_network(arms, "MD"), pairwise(arms.sample(frac=1, random_state=2))
    given = arms[["study", "treatment"]].assign(yi=arms["mean"], vi=arms.sd**2 / arms.n)
    text = io.StringIO(contrasts.to_csv(index=False, sep=";", decimal=","))
    for table, measure in (
        (text, None),
        (contrasts, "MD"),
        (given, None),
        (side_by_side(given), None),
    ):
        other = jm.fit_network(table, measure, "C")
        assert_allclose(figures(other), figures(net), atol=1e-7)
    assert other.inconsistency().pvalue == pytest.approx(net.inconsistency().pvalue)
    ours, theirs = (each.direct_and_indirect().pvalue.sort_values() for each in (net, other))
    assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.parametrize("measure", ["OR", "RR", "RD", "IRR", "MD", "SMD", "ROM"])
def test_two_treatments_are_an_ordinary_meta_analysis(measure):
    wide = side_by_side(made_up(["BA"] * 7))
    net, fit = jm.fit_network(wide, measure, "A"), jm.fit_table(wide, measure=measure)
    assert_allclose(net.fit.studies[list(fit.studies)], fit.studies, rtol=1e-7)
    expected = fit.predict().assign(pvalue=fit.test(0).pvalue)[FIGURES]
    assert_allclose(net.summary().table[FIGURES], expected, rtol=1e-7)


def test_a_study_is_left_out_whole(smoking):
    without = jm.fit_network(SMOKING[SMOKING.study != 2], "OR", "no_contact")
    assert_allclose(smoking.fit.leave_one_out().loc["2"].estimate, without.fit.beta, atol=1e-7)


def test_simulation(smoking):
    table = jm.simulate(smoking.fit, methods=["plr"], replicates=1000)
    assert table.coverage[0] == pytest.approx(0.95, abs=0.025)


def test_too_few_studies_get_a_common_effect():
    arms = made_up(["AB", "BC"])
    with pytest.warns(jm.AnalysisWarning, match="too few studies"):
        net = jm.fit_network(arms, "MD")
    row, means = net.league().loc["C", "A"], arms["mean"]
    assert row.estimate == pytest.approx(means[1] - means[0] + means[3] - means[2])
    assert row.se**2 == pytest.approx((arms.sd**2 / arms.n).sum())
    assert "common effect" in repr(net.summary()) and net.direct_and_indirect().empty
    with pytest.raises(jm.InputError, match="no test of inconsistency"):
        net.inconsistency()
    with pytest.raises(jm.InputError, match="only 'wald' applies"):
        net.league(statistic="plr")


def test_one_loop_of_three_studies_has_only_the_q_test():
    arms = made_up(["AB", "BC", "CA"])
    net, loop = jm.fit_network(arms, "MD"), arms["mean"] @ ([1, -1] * 3)
    assert net.inconsistency("q").statistic == pytest.approx(loop**2 / (arms.sd**2 / arms.n).sum())
    assert net.direct_and_indirect().note.str.startswith("Too few studies").all()
    with pytest.raises(jm.InputError, match="Use statistic='q'"):
        net.inconsistency()


def test_missing_arms_and_similar_names_are_pointed_out():
    arms = made_up().astype({"events": float})
    arms.loc[[0, 4], "events"] = np.nan
    arms.loc[8, "treatment"] = "c"
    with pytest.warns(jm.AnalysisWarning, match="A in study S0.*A in study S2.*S0 .only one"):
        net = jm.fit_network(arms, "OR")
    assert "differ only by case" in " ".join(net.summary().notes)
    assert_allclose(figures(net), figures(jm.fit_network(arms.drop(index=[0, 1, 4]), "OR")))


def changed(table, row, **cells):
    table = table.copy()
    table.loc[row, list(cells)] = list(cells.values())
    return table


ARMS, PAIRS = made_up(), pairwise(made_up())


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (made_up(["AB", "CD", "DE"]), {}, r"2 parts.*\('A' and 'B'\)"),
        (made_up(["AB", "A", "AB"]), {}, "'S1' has only one arm"),
        (made_up(["AB", "ABB"]), {}, "'S1' has the treatment 'B' twice"),
        (side_by_side(made_up(["AB", "BB"])), {}, "'S1' has the treatment 'B' twice"),
        (changed(PAIRS, 2, mean1=1.0), {}, "'S2' has the treatment 'A' twice, with different"),
        (PAIRS.drop(index=3), {"measure": None}, "'S2' has no complete contrast of 'A' and 'C'"),
        (changed(PAIRS, 1, studlab="S0"), {"measure": None}, "'S0' has several contrasts"),
        (changed(PAIRS, 3, TE=9.0), {"measure": None}, "'S2' do not add up"),
        (changed(PAIRS, 3, seTE=9.0), {"measure": None}, "'S2' contradict"),
        (PAIRS.assign(treat3="E"), {"measure": None}, "more than two treatments"),
        (side_by_side(ARMS.drop(columns="n")).assign(n=50), {}, "Each arm needs its own 'n'"),
        (ARMS, {"reference": "placebo"}, "no treatment 'placebo'. The treatments are 'A'"),
        (ARMS, {"measure": "ZCOR"}, "A network takes OR"),
        (ARMS.drop(columns="treatment"), {}, "No column was found for the treatments"),
        (changed(ARMS, 3, treatment=None), {}, "Index 3.*names no treatment"),
        (changed(ARMS, 3, events=999), {"measure": "OR"}, "Index 3.*more than the total"),
        (changed(ARMS, 3, mean=-1.0), {"measure": "ROM"}, "differs in sign"),
        (changed(ARMS, [0, 1], sd=0.0), {}, "is zero, as in another arm"),
        (ARMS, {"moderators": "time"}, "'time' differs within study 'S0'"),
        (made_up(["AB", "AB", "AB", "AC"]), {"moderators": "dose"}, "own slope.*C:dose"),
        (ARMS, {"at": {"dose": 1}}, "gives values of moderators"),
    ],
)
def test_bad_input(table, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit_network(table, **{"measure": "MD"} | options)
