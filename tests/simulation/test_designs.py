"""The designs against NumPy programs that draw individuals."""

import numpy as np
import pytest
from scipy import special, stats

from jaxmeta.simulation.designs import DESIGNS
from jaxmeta.simulation.generation import Source
from jaxmeta.simulation.grid import Cell

K, STUDIES = 20, 20_000


def pilot(design, k, heterogeneity):
    return Source(design, k, [], np.float64).pilot(Cell(k, heterogeneity))


def brockwell_gordon(rng, tau2):
    v = 0.25 * rng.chisquare(1, 2 * STUDIES)
    v = v[(v > 0.009) & (v < 0.6)]
    return rng.normal(0.5, np.sqrt(v + tau2)), v


def smd(rng, phi):
    n = rng.integers(30, 101, STUDIES)
    arms = rng.normal(size=(2, STUDIES, 100))
    arms[1] += rng.normal(-2, phi**0.5, (STUDIES, 1))
    arms[:, np.arange(100) >= n[:, None]] = np.nan
    means, pooled = np.nanmean(arms, axis=2), np.nanvar(arms, axis=2, ddof=1).mean(axis=0)
    J = 1 - 3 / (8 * (n - 1) - 1)
    y = J * (means[1] - means[0]) / np.sqrt(pooled)
    return y, 2 * J / n + J * y**2 / (4 * n)


def log_odds(baseline, effect):
    def draw(rng, v2):
        enrolled = np.arange(100) < rng.integers(30, 101, (STUDIES, 1))
        exposed = rng.random((STUDIES, 100)) < 0.5
        u1, u2 = rng.normal(size=(2, STUDIES, 1)) * np.sqrt([0.1, v2])[:, None, None]
        case = rng.random(exposed.shape) < special.expit(baseline + u1 + (effect + u2) * exposed)
        cells = np.array(
            [(enrolled & e & c).sum(1) for e in (exposed, ~exposed) for c in (case, ~case)]
        )
        a, b, c, d = cells + 0.5 * (cells == 0).any(axis=0)
        return np.log(a * d / (b * c)), 1 / a + 1 / b + 1 / c + 1 / d

    return draw


@pytest.mark.parametrize(
    ("name", "reference", "heterogeneity"),
    [
        ("brockwell-gordon", brockwell_gordon, 0.1),
        ("smd", smd, 0.25),
        ("log-odds-moderate", log_odds(-1.27, 0.9), 0.5),
        ("log-odds-large", log_odds(-2.0, 1.5), 2.5),
    ],
)
def test_a_design_has_the_distribution_that_it_describes(name, reference, heterogeneity):
    y, v = (array.ravel() for array in pilot(DESIGNS[name], K, heterogeneity))
    their_y, their_v = reference(np.random.default_rng(0), heterogeneity)
    for ours, theirs in [(y, their_y), (v, their_v), (y / v**0.5, their_y / their_v**0.5)]:
        assert stats.ks_2samp(ours.round(9), theirs.round(9)).pvalue > 0.001


@pytest.mark.parametrize("name", DESIGNS)
def test_cells_have_common_random_numbers(name):
    (low, _), (high, _) = (pilot(DESIGNS[name], K, value) for value in (0.05, 0.06))
    assert 0.98 < np.corrcoef(low.ravel(), high.ravel())[0, 1] < 1


# As released. A half-finished folder must go on with the same data.
FIRST_DRAWS = {
    "brockwell-gordon": [0.8145, 0.2334, 0.4578, 0.5705],
    "smd": [-1.8856, -1.8301, -1.6958, -2.4061],
    "log-odds-moderate": [1.7272, 0.6813, 0.8535, 0.7816],
    "log-odds-large": [0.8755, 2.4849, 1.4141, 1.2528],
    "three-level": [0.1903, 1.1035, 0.2173, 0.7133],
    "log-odds-moderate-counts": [10, 7, 18, 13],
    "log-odds-large-counts": [6, 18, 10, 6],
    "rare-events": [0, 4, 3, 1],
    "rare-proportions": [0, 3, 0, 2],
    "selection": [0.0123, -0.2695, 0.7831, 0.3931],
}


@pytest.mark.parametrize("name", DESIGNS)
def test_a_designs_random_stream_is_the_released_one(name):
    y, _ = pilot(DESIGNS[name], K, 0.05)
    assert y[0, :4].tolist() == pytest.approx(FIRST_DRAWS[name], abs=1e-4)
