"""log|Σ| and UᵀΣ⁻¹U, which are all that the likelihood needs, and their expansion in dense blocks.

Differentiating twice through a factorisation costs d² factorisations. Σ is linear in ψ, so the
second-order expansion has a closed form that costs one, and autodiff goes on from there.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.models.covariance.blocks import Blocks, Bucket, Stack
from jaxmeta.models.covariance.kinds import Covariance
from jaxmeta.models.covariance.structure import Components, Psi
from jaxmeta.models.covariance.terms import Term
from jaxmeta.numerics.arrays import Scalar
from jaxmeta.numerics.backend import for_each, xp
from jaxmeta.numerics.linalg import gram

# In a larger block tr(WGᵢWGⱼ) is estimated from this many fixed probes. It only steers Newton's
# steps: the slope, and so the maximum, stay exact.
PROBES = 256


class Sums(NamedTuple):
    logdet: Scalar
    gram: Float[Array, "P P"]


def sums(covariance: Covariance, columns: Float[Array, "K P"]) -> Sums:
    return Sums(covariance.logdet(), gram(covariance.decorrelate(columns), covariance.w))


class Expansion(NamedTuple):
    centre: Psi
    value: Sums
    slopes: Sums  # with a last axis for ψ
    bends: Sums  # with two

    def at(self, psi: Psi) -> Sums:
        change = psi - self.centre
        return jax.tree.map(lambda a, b, c: a + (b + c @ change / 2) @ change, *self[1:])


def expand(
    structure: Components, v: Float[Array, " K"], psi: Psi, columns: Float[Array, "K P"]
) -> Expansion:
    """For a structure that has all its terms in its blocks."""
    covariance = structure.at(v, psi)
    assert isinstance(covariance, Blocks)
    parts = [
        _derivatives(structure, bucket, root * bucket.present(v)[:, None, :], columns)
        for bucket, root in zip(covariance.layout.buckets, covariance.roots, strict=True)
    ]
    slopes, bends = jax.tree.map(lambda *buckets: sum(buckets), *parts)
    return Expansion(psi, sums(covariance, columns), slopes, bends)


def _derivatives(
    structure: Components, bucket: Bucket, root: Stack, columns: Float[Array, "K P"]
) -> tuple[Sums, Sums]:
    (count, n), width = bucket.rows.shape, columns.shape[1]
    probes = np.eye(n)
    if n > PROBES:
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (n, PROBES)) / PROBES**0.5
    white, inverse = root @ columns[bucket.rows], root.mT @ root
    weighted = root.mT @ xp.concatenate([white, xp.tile(probes, (count, 1, 1))], axis=2)

    def of_term(term: Term) -> tuple[Array, Array]:
        def of_component(unit: Array) -> tuple[Array, Array]:
            G = term.entries(term.pattern.matrix(unit), bucket.rows)
            return xp.sum(inverse * G), root @ (G @ weighted)

        return for_each(of_component, xp.eye(term.pattern.count))

    traces, images = map(structure.joined, zip(*map(of_term, structure.terms), strict=True))
    images = images.reshape(len(traces), count * n, -1)
    of_columns, of_probes = images[..., :width], images[..., width:].reshape(len(traces), -1)
    first = xp.tensordot(white.reshape(-1, width), of_columns, (0, 1)).transpose(0, 2, 1)
    second = xp.tensordot(of_columns, of_columns, (1, 1)).transpose(1, 3, 0, 2)
    return Sums(traces, -first), Sums(-of_probes @ of_probes.T, second + second.mT)
