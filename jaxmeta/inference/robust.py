"""Cluster-robust tests: the CR2 variance (Bell and McCaffrey), with Tipton's degrees of freedom.

With Cⱼ = Σⱼ − XⱼMXⱼᵀ, cluster j's adjustment Aⱼ solves AⱼCⱼAⱼ = Σⱼ. It is a geometric mean, so
Aⱼ = (2/π) ∫ (Cⱼ + t²Σⱼ⁻¹)⁻¹ dt over t > 0, and (Σ + t²Σ⁻¹)⁻¹ is the real part of (Σ + it)⁻¹. Every
kind of covariance can solve with that shift, so no cluster needs a matrix of its own.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.inference.distributions import Tail, f_tail
from jaxmeta.inference.knapp_hartung import rounding
from jaxmeta.inference.question import Hypothesis, Outcome, Question, Test
from jaxmeta.models.covariance.kinds import Covariance, Regression, solve
from jaxmeta.models.model import Psi
from jaxmeta.models.normal import Normal
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import for_each, xp
from jaxmeta.numerics.linalg import for_each_column
from jaxmeta.numerics.segments import Groups
from jaxmeta.numerics.triangular import inverse_root
from jaxmeta.tracing.tiles import tiled

# Of the nodes in log t. The rule's error is about exp(−π²/SPACING).
SPACING, MAX_NODES = 0.5, 400
# A cluster that fixes a coefficient alone has a leverage of 1, and there the inverse is a pseudo-
# inverse. The ridge keeps that direction finite, and this many squarings isolate it for removal.
RIDGE, SQUARINGS = 1e-10, 27

Columns = Float[Array, "K p"]


class Sandwich(NamedTuple):
    cov: Float[Array, "q q"]  # of the tested parameters
    df: Scalar  # of the Wishart distribution that has its mean and total variance


def robust(question: Question) -> Test:
    """Wald's statistic by CR2, as Hotelling's T²: for one parameter, Student's t."""
    fit, rows = question.fit, question.contrast.rows
    cov, df = tiled(sandwich)(question.model, rows, fit.psi)
    root, tested = inverse_root(cov), len(rows)
    residual_df = xp.where(df > tested - 1, df - tested + 1, xp.nan)

    def at(hypothesis: Hypothesis) -> Outcome:
        shortfall = hypothesis.shortfall(fit)
        statistic = xp.sum((root @ shortfall) ** 2) * residual_df / (df * tested)
        pvalue = f_tail(statistic, tested, residual_df)
        return Outcome(statistic, pvalue, shortfall[0], tail=Tail(tested * statistic, residual_df))

    inflation = xp.sqrt(cov[0, 0] / (rows[0] @ fit.cov @ rows[0]))
    return Test(at, inflation=inflation, monotone=True)


def sandwich(model: Normal, rows: Float[Array, "q p"], psi: Float[Array, "..."]) -> Sandwich:
    covariance, fit = model.covariance(psi), model.regression(psi)
    clusters, transform, X = _coordinates(model, fit)
    weighted = solve(covariance, X)
    m = _without_fixed(covariance, clusters, X, weighted, weighted @ (rows @ transform).T)
    g = _adjusted(model, psi, clusters, X, m)

    scores = clusters.totals(g * (model.y - model.X @ fit.beta)[:, None])
    own, shared = _products(clusters, g, covariance.times(g)), _products(clusters, X, g)
    # What no cluster's residuals reflect has no robust variance, and nor has one cluster alone.
    mean = xp.sum(own - shared.mT @ shared, axis=0)
    seen = xp.diag(mean) > 1e-8 * xp.sum((rows @ transform) ** 2, axis=1)
    seen &= xp.sum(clusters.totals(model.present.astype(X.dtype)) > 0) > 1
    unit = xp.where(seen.all(), inverse_root(mean), xp.nan)
    cov = scores.T @ scores + rounding(model, psi) * mean
    return Sandwich(cov, _wishart_df(unit @ own @ unit.T, shared @ unit.T))


def rests_on_one_cluster(model: Normal, rows: Float[Array, "q p"], psi: Psi) -> Bool[Array, ""]:
    """Whether a row could not be estimated without some cluster.

    That cluster's residuals are 0 in the direction that it fixes, so its error there is not seen.
    """
    clusters, transform, X = _coordinates(model, model.regression(psi))
    fixed, tested = _fixed(clusters, X, solve(model.covariance(psi), X)), rows @ transform
    uncounted = xp.sum(tested @ fixed.sum(axis=0) * tested, axis=1)
    return xp.any(uncounted > 1e-6 * xp.sum(tested**2, axis=1))


def _coordinates(model: Normal, fit: Regression) -> tuple[Groups, Float[Array, "p p"], Columns]:
    """The clusters, the transform after which XᵀWX is the identity, and that X."""
    k, transform = len(model.y), fit.basis.transform / xp.sqrt(fit.basis.norms)
    X = xp.where(model.present[:, None], model.X @ transform, 0.0)
    return model.clusters or Groups(xp.arange(k), k), transform, X


def _fixed(clusters: Groups, X: Columns, weighted: Columns) -> Float[Array, "G p p"]:
    """For each cluster, the projection on the directions in which it has a leverage of 1."""
    return for_each_column(SQUARINGS, lambda _, a: a @ a, _products(clusters, X, weighted))


def _without_fixed(
    covariance: Covariance, clusters: Groups, X: Columns, weighted: Columns, m: Float[Array, "K q"]
) -> Float[Array, "K q"]:
    """m less what the pseudo-inverse drops: its part along Σ⁻¹n, for each n with Cⱼn = 0."""
    fixed, directions = _fixed(clusters, X, weighted), solve(covariance, weighted)
    products = _products(clusters, weighted, directions)
    scale = xp.trace(products, axis1=1, axis2=2)[:, None, None]
    scale = xp.where(scale > 0, scale, 1.0)
    others = xp.eye(X.shape[1]) - fixed
    root = inverse_root(fixed @ (products / scale) @ fixed + others @ others) @ fixed
    return m - _applied(
        clusters, directions, root.mT @ root @ _products(clusters, weighted, m) / scale
    )


def _adjusted(
    model: Normal, psi: Array, clusters: Groups, X: Float[Array, "K p"], m: Float[Array, "K q"]
) -> Float[Array, "K q"]:
    """Aⱼ·m in each cluster, by the trapezoid rule in log t, with both tails drawn in."""
    p, covariance, turns = X.shape[1], model.covariance(psi), xp.arange(len(X), dtype=X.dtype)
    # Σ's extreme eigenvalues, roughly, from what it does to a level vector and to a ragged one.
    probes = model.present[:, None] * xp.cos(turns[:, None] * xp.asarray([0.0, 2.0], X.dtype))
    variance = model.heterogeneity(psi)
    largest = xp.abs(covariance.times(probes)).max() + (psi if variance is None else variance)
    least = xp.minimum(model.v.min(), 1 / xp.abs(solve(covariance, probes)).max())
    low, high = xp.log(least) - 5, xp.log(largest) + 2
    nodes = xp.minimum(xp.nan_to_num((high - low + 6) / SPACING, neginf=0) + 2, MAX_NODES)

    def at_node(node: Scalar, total: Array) -> Array:
        u = low - 3 + SPACING * node
        t = xp.exp(u - xp.exp(low - u) + xp.exp(u - high))
        weight = SPACING * t * (1 + xp.exp(low - u) + xp.exp(u - high))
        shifted = model.covariance(psi, 1j * t)
        solved = solve(shifted, xp.concatenate([X, m], axis=1) + 0j).real
        products = _products(clusters, X, solved)
        root = inverse_root((1 + RIDGE) * xp.eye(p) - products[..., :p])
        correction = _applied(clusters, solved[:, :p], root.mT @ (root @ products[..., p:]))
        return total + weight * (solved[:, p:] + correction)

    return 2 / np.pi * for_each_column(nodes.astype(np.int32), at_node, xp.zeros_like(m))


def _products(
    clusters: Groups, left: Float[Array, "K a"], right: Float[Array, "K b"]
) -> Float[Array, "G a b"]:
    """leftᵀ·right within each cluster."""
    return for_each(lambda column: clusters.totals(column[:, None] * right), left.T).swapaxes(0, 1)


def _applied(
    clusters: Groups, left: Float[Array, "K a"], factors: Float[Array, "G a b"]
) -> Float[Array, "K b"]:
    """left·factors within each cluster."""
    return xp.sum(left[:, :, None] * clusters.spread(factors, len(left)), axis=1)


def _wishart_df(own: Float[Array, "G q q"], shared: Float[Array, "G p q"]) -> Scalar:
    """The scores of clusters i and j have the covariance δᵢⱼ·ownⱼ − sharedᵢᵀ·sharedⱼ."""

    def spread(covariances: Float[Array, "G q q"]) -> Scalar:
        return xp.sum(covariances**2) + xp.sum(xp.trace(covariances, axis1=1, axis2=2) ** 2)

    q, within, pairs = own.shape[1], shared.mT @ shared, xp.tensordot(shared, shared, (0, 0))
    across = xp.sum(pairs * (pairs + pairs.swapaxes(1, 3))) - spread(within)
    return q * (q + 1) / (spread(own - within) + across)
