"""The profile log-likelihood and the MPL penalty to second order, in closed form.

Differentiating twice through a factorisation costs d² factorisations, and this costs one. Σ is
linear in each term's Ψ, so the slopes are taken in those entries and autodiff goes on from there.
With W = Σ⁻¹, Gⱼ = ∂Σ/∂xⱼ and e = W·residuals, twice the log-likelihood has the slope
eᵀGⱼe − tr(WGⱼ). Its curvature in a large model is the average information, which needs no product
of two large matrices. That only steers Newton's steps: the slope, and so the maximum, stay exact.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float

from jaxmeta.models.covariance.blocks import Blocks, BlockTerm, Bucket, Stack
from jaxmeta.models.covariance.crossed import Crossed, Square, relation_of
from jaxmeta.models.covariance.structure import Components, Psi, loadings_of
from jaxmeta.models.covariance.terms import Term
from jaxmeta.models.normal import log_density
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import compiled, xp
from jaxmeta.numerics.linalg import gram
from jaxmeta.numerics.triangular import inverse_root

# A larger block takes the average information, which serves correlations less well.
MAX_EXACT_BLOCK, MAX_EXACT_CORRELATED = 64, 400

Matrices = Sequence[Float[Array, "q q"]]  # one for each term
Rates = Sequence[Float[Array, "c q q"]]  # of each term's Ψ, in its own coordinates


class Expansion(NamedTuple):
    """Each field has the log-likelihood's part, and then the penalty's."""

    centre: Psi
    value: Float[Array, " 2"]
    slopes: Sequence[Float[Array, "2 q q"]]  # in each term's Ψ
    bends: Float[Array, "2 d d"]  # in the coordinates, were Ψ linear in them

    def at(self, x: Psi, matrices: Matrices) -> Float[Array, " 2"]:
        """To be differentiated at the centre."""
        change = x - self.centre
        total = self.value + self.bends @ change @ change / 2
        for slope, matrix in zip(self.slopes, matrices, strict=True):
            total += xp.sum(slope * (matrix - jax.lax.stop_gradient(matrix)), axis=(1, 2))
        return total


def is_averaged(structure: Components) -> bool:
    largest = MAX_EXACT_CORRELATED if structure.has_correlations else MAX_EXACT_BLOCK
    return structure.levels is not None or structure.largest_block > largest


def expand(
    structure: Components,
    v: Float[Array, " K"],
    point: tuple[Psi, Psi, Rates],
    columns: Float[Array, "K P"],
    free: Any,
    p: Any,
) -> Expansion:
    """At coordinates x, with their ψ and rates. `columns`, `free` and `p` are a `Profile`'s."""
    x, psi, rates = point
    covariance, index = structure.at(v, psi), xp.arange(columns.shape[1] - 1)
    assert isinstance(covariance, Blocks | Crossed)
    w, white = covariance.w, covariance.decorrelate(columns)
    root = inverse_root(gram(white[:, :-1], w) + xp.diag(index >= p))
    basis = white[:, :-1] @ root.T
    residuals = white[:, -1] - basis @ ((index < free) * ((w * white[:, -1]) @ basis))
    loglik = log_density(covariance.logdet(), xp.sum(w * residuals**2))
    value = xp.stack([loglik, xp.log(xp.diag(root)).sum()])

    # These columns are A, with AAᵀ = WX(XᵀWX)⁻¹XᵀW, and then e.
    U = covariance.transposed(w[:, None] * xp.column_stack([basis, residuals]))
    forms, images = zip(*map(partial(_forms, U), structure.terms, rates), strict=True)
    if isinstance(covariance, Blocks):
        inverses, buckets = covariance.inverses(), covariance.layout.buckets
        traces = _total(
            [[term.traces(W) for term in b.terms] for b, W in zip(buckets, inverses, strict=True)]
        )
    else:
        traces = _level_traces(structure, covariance, v, psi)
    slopes = [
        xp.stack([form[..., -1, -1] - trace, xp.trace(form[..., :-1, :-1], axis1=2, axis2=3)]) / 2
        for form, trace in zip(forms, traces, strict=True)
    ]

    products = structure.joined(list(map(xp.tensordot, rates, forms)))  # UᵀGⱼU
    absorbed = gram(products[:, :-1, -1].T, index < free)  # by the estimated coefficients
    if is_averaged(structure):
        average = gram(covariance.decorrelate(structure.joined(images).T), w) - absorbed
        return Expansion(x, value, slopes, xp.stack([-average / 2, 0 * average]))
    bends = _total(list(map(partial(_block_bends, structure, rates, U), buckets, inverses)))
    of_basis = products[:, :-1, :-1].reshape(len(x), -1)
    return Expansion(x, value, slopes, bends + xp.stack([absorbed, of_basis @ of_basis.T / 2]))


def _total(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *each: sum(each[1:], each[0]), *parts)


def _forms(
    U: Float[Array, "K P"], term: Term, rates: Float[Array, "c q q"]
) -> tuple[Float[Array, "q q P P"], Float[Array, "c K"]]:
    """The slopes of UᵀΣU in the term's Ψ, and Gⱼ times U's last column for its coordinates."""
    k, groups, loadings = len(U), term.groups, loadings_of(term, len(U)).astype(U.dtype)
    totals = loadings[:, :, None] * U[:, None, :]
    totals = related = totals if groups is None else groups.totals(totals)
    if term.relation is not None:
        totals = totals[: len(term.relation)]  # any further groups are padding
        related = xp.tensordot(term.relation, totals, 1)
    last = related[..., -1] if groups is None else groups.spread(related[..., -1], k)
    images = xp.sum((loadings @ rates) * last, axis=2)
    return xp.tensordot(totals, related, (0, 0)).transpose(0, 2, 1, 3), images


def _block_bends(
    structure: Components, rates: Rates, U: Float[Array, "K P"], bucket: Bucket, W: Stack
) -> Float[Array, "2 d d"]:
    """tr(WGᵢWGⱼ)/2 − eᵀGᵢWGⱼe and −tr(AᵀGᵢWGⱼA), within these blocks."""
    count, n = bucket.rows.shape

    def times(left: Float[Array, "B d n n"], right: Float[Array, "B n m"]) -> Array:
        """One wide product in each block, since many small ones are slow."""
        return (left.reshape(count, -1, n) @ right).reshape(*left.shape[:-1], -1)

    def inner(left: Array, right: Array) -> Float[Array, "d d"]:
        left, right = (each.swapaxes(0, 1).reshape(each.shape[1], -1) for each in (left, right))
        return left @ right.T

    G = structure.joined(list(map(BlockTerm.entries, bucket.terms, rates))).swapaxes(0, 1)
    GW, own = times(G, W), U[bucket.rows] * bucket.filled[..., None]
    WG = GW.mT.copy()
    GU, WGU = times(G, own), times(WG, own)
    loglik = inner(GW, WG) / 2 - inner(GU[..., -1], WGU[..., -1])
    return xp.stack([loglik, -inner(GU[..., :-1], WGU[..., :-1])])


def _level_traces(
    structure: Components, covariance: Crossed, v: Float[Array, " K"], psi: Psi
) -> Matrices:
    """The slopes of log|Σ| in each Ψ. A term that is not crossed has one variance."""
    S, whitened = covariance.S, covariance.root @ covariance.C.T
    precision, shrunk = whitened.T @ whitened, whitened @ S  # ZᵀΣ⁻¹Z is the slope in S
    slopes = _inner_slopes(structure, v, psi, S - shrunk.T @ shrunk)
    traces = [slopes[places[:1]][None] for _, places in structure.places()]
    for j, start in covariance.levels.starts:
        relation, q = relation_of(structure.terms[j]), structure.terms[j].pattern.q
        own = slice(start, start + len(relation) * q)
        own_precision = precision[own, own].reshape(len(relation), q, len(relation), q)
        traces[j] = xp.tensordot(relation, own_precision, ((0, 1), (0, 2)))
    return traces


@compiled
def _inner_slopes(structure: Components, v: Float[Array, " K"], psi: Psi, H: Square) -> Psi:
    """H, the random effects' covariance given the data, is the slope of log|Σ| in ZᵀWZ."""

    def linearised(psi: Psi) -> Scalar:
        assert structure.levels is not None
        inner = structure.uncrossed(v, psi)
        return inner.logdet() + xp.sum(H * structure.levels.products(inner)[0])

    return jax.grad(linearised)(psi)
