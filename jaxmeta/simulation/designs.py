"""The built-in designs: functions of (key, K, heterogeneity, effect) that draw one meta-analysis.

Random numbers are drawn in float32 and then widened. That halves their cost, and a run in either
precision sees the same data. No draw depends on the heterogeneity, so the cells of a study have
common random numbers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmeta.analysis.inputs.counts import Counts
from jaxmeta.analysis.specification.base import Specification
from jaxmeta.analysis.specification.counts import CountLikelihood
from jaxmeta.analysis.specification.independent import Independent
from jaxmeta.analysis.specification.selection import Steps
from jaxmeta.inference.estimators import MPL, Estimator
from jaxmeta.models.families import Binomial, quantile
from jaxmeta.models.model import Model
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.simulation.clustered import studies_of, three_levels

Vector = Float[Array, " K"]

STUDY_SIZES = (30, 100)
BROCKWELL_GORDON_EFFECT = 0.5
SMD_EFFECT = -2.0
BASELINE_VARIANCE = 0.1
WITHIN_VARIANCE = 0.02
MODERATE, LARGE = np.array([-1.27, 0.9]), np.array([-2.0, 1.5])
ARM_SIZES = (30, 120, 60, 200, 45)
RARE_LOGIT, RARE_EFFECT, RARE_BASELINE, RARE_BASELINE_SD = -4.0, 1.0, -4.5, 0.3
SELECTION, SELECTION_EFFECT, SELECTION_WEIGHT = Steps((0.025,), "greater"), 0.3, 0.3


def independent(k: int) -> Specification:
    return Independent()


def one_step(k: int) -> Specification:
    return SELECTION


def of_counts(measure: str, k: int) -> Specification:
    return CountLikelihood(measure)


class Design(NamedTuple):
    name: str
    draw: Callable[..., Any]  # returns the model's first columns, such as (y, v) or (y, v, X)
    truth: float | Callable[[dict[str, Any]], float]  # or a function of a cell's columns
    # The rough size of a sampling variance, which centres the histograms behind the medians.
    variance: float
    stream: int = 0  # sets its random numbers apart from the other designs'
    term: int = -1
    spec: Callable[[int], Specification] = independent  # of the model that is fitted, at each k
    factors: tuple[str, ...] = ("effect",)  # of a design that is not the user's
    component: int | None = None  # the one that the heterogeneity is, if it is not their total
    fitted: Model | None = None  # for a design that draws only y: the model with the other columns
    estimator: Estimator = MPL  # what "plr" rests on

    def model(self, k: int, p: int = 1) -> Model:
        """For k studies. Ones stand in the columns that are drawn."""
        if self.fitted is not None:
            return self.fitted
        spec = self.spec(k)
        return spec.placeholder(k if spec.clusters is None else len(spec.clusters), p)

    def rows(self, k: int) -> int:
        """The effects of k studies."""
        return len(self.model(k).y)


def brockwell_gordon(
    key: PRNGKeyArray, k: int, tau2: Scalar, effect: Any = BROCKWELL_GORDON_EFFECT
) -> tuple[Vector, Vector]:
    """v is 0.25·χ²₁ truncated to (0.009, 0.6), and y ~ N(effect, v + τ²)."""
    for_v, for_y = random.split(key)
    root = random.truncated_normal(for_v, 0.009**0.5 / 0.5, 0.6**0.5 / 0.5, (k,), jnp.float32)
    v = 0.25 * root.astype(tau2.dtype) ** 2
    return effect + _normals(for_y, k) * jnp.sqrt(v + tau2), v


def three_level(
    key: PRNGKeyArray,
    k: int,
    between: Scalar,
    effect: Any = BROCKWELL_GORDON_EFFECT,
    within: Any = WITHIN_VARIANCE,
) -> tuple[Vector, Vector]:
    """Brockwell–Gordon effects with τ² = `within`, to which each study adds N(0, between)."""
    for_effects, for_studies = random.split(key)
    study = studies_of(k)
    y, v = brockwell_gordon(for_effects, len(study), jnp.asarray(within, between.dtype), effect)
    return y + jnp.sqrt(between) * _normals(for_studies, k)[study], v


def selected(
    key: PRNGKeyArray,
    k: int,
    tau2: Scalar,
    effect: Any = SELECTION_EFFECT,
    weight: Any = SELECTION_WEIGHT,
) -> tuple[Vector, Vector]:
    """Brockwell–Gordon variances. A result with one-sided p > 0.025 has this relative chance."""
    for_v, for_y = random.split(key)
    _, v = brockwell_gordon(for_v, k, tau2)
    model = jax.tree.map(
        partial(jnp.asarray, dtype=v.dtype), SELECTION.build(v, v, np.ones((k, 1)))
    )
    return model.draw(for_y, jnp.full(1, effect, v.dtype), jnp.array([tau2, weight], v.dtype)), v


def standardized_mean_difference(
    key: PRNGKeyArray, k: int, phi: Scalar, effect: Any = SMD_EFFECT
) -> tuple[Vector, Vector]:
    """Hedges' g from two arms of n normal observations, with the variance that the paper prints."""
    for_n, for_effect, for_means, for_variance = random.split(key, 4)
    n = _sizes(for_n, k).astype(phi.dtype)
    effects = effect + jnp.sqrt(phi) * _normals(for_effect, k)
    difference = effects + jnp.sqrt(2 / n) * _normals(for_means, k)
    pooled = random.gamma(for_variance, (n - 1).astype(jnp.float32), dtype=jnp.float32) / (n - 1)
    correction = 1 - 3 / (8 * (n - 1) - 1)
    y = correction * difference / jnp.sqrt(pooled)
    return y, correction * (2 / n + y**2 / (4 * n))


def log_odds(*given: Any, **factors: Any) -> tuple[Vector, Vector]:
    """Log odds ratios from 2×2 tables; a table with an empty cell has ½ added to all four."""
    cells = _tables(*given, **factors)
    a, c, b, d = cells + 0.5 * (cells == 0).any(axis=0).astype(cells.dtype)
    return jnp.log(a * d / (b * c)), 1 / a + 1 / b + 1 / c + 1 / d


def log_odds_counts(*given: Any, **factors: Any) -> Counts:
    """The same tables as they are."""
    a, c, b, d = _tables(*given, **factors)
    return Counts("OR", events1=a, nonevents1=b, events2=c, nonevents2=d)


def rare_proportions(key: PRNGKeyArray, k: int, tau2: Scalar, effect: Any = RARE_LOGIT) -> Counts:
    """Events in one arm, whose logit is N(effect, τ²)."""
    for_effect, for_events = random.split(key)
    n = jnp.asarray(np.resize(ARM_SIZES, k), tau2.dtype)
    logits = effect + jnp.sqrt(tau2) * _normals(for_effect, k)
    return Counts("PLO", events=_events(for_events, n, logits), n=n)


def rare_events(
    key: PRNGKeyArray,
    k: int,
    tau2: Scalar,
    effect: Any = RARE_EFFECT,
    baseline: Any = RARE_BASELINE,
) -> Counts:
    """Two equal arms, whose logits differ by N(effect, τ²) and average N(baseline, 0.3²)."""
    for_baseline, for_effect, for_events = random.split(key, 3)
    n = jnp.asarray(np.resize(ARM_SIZES, k), tau2.dtype)
    middle = baseline + RARE_BASELINE_SD * _normals(for_baseline, k)
    half = (effect + jnp.sqrt(tau2) * _normals(for_effect, k)) / 2
    first, second = _events(for_events, n, jnp.stack([middle + half, middle - half]))
    return Counts("OR", events1=first, n1=n, events2=second, n2=n)


def _events(key: PRNGKeyArray, n: Vector, logits: Float[Array, "... K"]) -> Array:
    shares = random.uniform(key, logits.shape, jnp.float32)
    return quantile(Binomial(jnp.broadcast_to(n, logits.shape)), logits, shares)


def _tables(
    coefficients: Float[np.ndarray, " 2"], key: PRNGKeyArray, k: int, v2: Scalar, effect: Any = None
) -> Float[Array, "4 K"]:
    """The exposed and the unexposed cases, and then the controls."""
    for_n, for_exposure, for_baseline, for_effect, for_cases = random.split(key, 5)
    baseline, usual = jnp.asarray(coefficients, jnp.float32)
    effect = usual if effect is None else jnp.asarray(effect, jnp.float32)
    n = _sizes(for_n, k)
    exposed = _binomial(for_exposure, n, jnp.zeros(k))
    unexposed_logit = baseline + BASELINE_VARIANCE**0.5 * _normals(for_baseline, k)
    exposed_logit = unexposed_logit + effect + jnp.sqrt(v2) * _normals(for_effect, k)
    totals = jnp.stack([exposed, n - exposed])
    cases = _binomial(for_cases, totals, jnp.stack([exposed_logit, unexposed_logit]))
    return jnp.concatenate([cases, totals - cases]).astype(v2.dtype)


def _normals(key: PRNGKeyArray, k: int) -> Vector:
    return random.normal(key, (k,), jnp.float32)


def _sizes(key: PRNGKeyArray, k: int) -> Vector:
    return random.randint(key, (k,), STUDY_SIZES[0], STUDY_SIZES[1] + 1, jnp.int32).astype(
        "float32"
    )


def _binomial(key: PRNGKeyArray, n: Float[Array, "..."], logit: Float[Array, "..."]) -> Array:
    """By inverting the distribution function, so that a count moves steadily with its logit.

    JAX's own sampler rejects and redraws, which would undo the common random numbers.
    """
    logit = logit.astype(jnp.float32)
    uniform = random.uniform(key, n.shape, jnp.float32)
    # Counting the rarer outcome keeps the first probability above 2⁻¹⁰⁰, within float32's range.
    odds, uniform = jnp.exp(-jnp.abs(logit)), jnp.where(logit > 0, 1 - uniform, uniform)

    def step(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, probability, cumulative = state
        following = probability * odds * (n - j) / (j + 1).astype(n.dtype)
        return count + ((cumulative < uniform) & (j < n)), following, cumulative + following

    first = (1 + odds) ** -n
    start = (jnp.zeros_like(n), first, first)
    rarer, _, _ = jax.lax.fori_loop(0, STUDY_SIZES[1], step, start)
    return jnp.where(logit > 0, n - rarer, rarer)


_of_tables = partial(Design, spec=partial(of_counts, "OR"))

# Saved simulations depend on these streams and on the order of the draws above.
DESIGNS = {
    design.name: design
    for design in (
        Design("brockwell-gordon", brockwell_gordon, BROCKWELL_GORDON_EFFECT, 0.125, stream=1),
        Design("smd", standardized_mean_difference, SMD_EFFECT, 0.0625, stream=2),
        Design("log-odds-moderate", partial(log_odds, MODERATE), 0.9, 0.25, stream=3),
        Design("log-odds-large", partial(log_odds, LARGE), 1.5, 0.5, stream=4),
        Design(
            "three-level",
            three_level,
            BROCKWELL_GORDON_EFFECT,
            0.125,
            stream=5,
            spec=three_levels,
            factors=("effect", "within"),
            component=0,
        ),
        _of_tables("log-odds-moderate-counts", partial(log_odds_counts, MODERATE), 0.9, 0.25, 3),
        _of_tables("log-odds-large-counts", partial(log_odds_counts, LARGE), 1.5, 0.5, 4),
        _of_tables("rare-events", rare_events, RARE_EFFECT, 2.0, 6, factors=("effect", "baseline")),
        Design(
            "rare-proportions", rare_proportions, RARE_LOGIT, 1.0, 7, spec=partial(of_counts, "PLO")
        ),
        Design(
            "selection",
            selected,
            SELECTION_EFFECT,
            0.125,
            stream=8,
            spec=one_step,
            factors=("effect", "weight"),
        ),
    )
}
