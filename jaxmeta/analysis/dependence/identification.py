"""Refuse a model with a component that the data cannot identify."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxmeta.analysis.dependence.random_term import RandomTerm
from jaxmeta.data.messages import listed, option, quoted
from jaxmeta.errors import InputError
from jaxmeta.models.covariance.structure import places_of
from jaxmeta.runtime.host import run_on_host

TOLERANCE = 1e-8


def check_identified(
    terms: Sequence[RandomTerm],
    names: list[str],
    X: Float[np.ndarray, "K p"],
    singletons: str | None,
) -> None:
    """The residuals' covariance must change in a way of its own with each component.

    The matrices (I − H)Gⱼ(I − H) are compared by what they do to a few random vectors.
    `singletons` is the name of the clusters, if each has only one effect.
    """
    for term in terms:
        if term.size == 1:
            raise InputError(
                f"All the effects are in one cluster of {quoted(term.name)}, and a variance "
                "between clusters needs at least two. Check the column, or drop that grouping."
            )
    basis = np.linalg.qr(X / np.abs(X).max(axis=0))[0]
    count = 2 + 8 * len(names) // len(X)
    probes = np.random.default_rng(0).normal(size=(len(X), count))
    probes -= basis @ (basis.T @ probes)
    images = np.empty((len(names), *probes.shape))
    for term, places in zip(terms, places_of([term.pattern for term in terms]), strict=True):
        images[places] = list(_images(term, probes))
    images = (images - basis @ (basis.T @ images)).reshape(len(names), -1).T
    lengths = np.linalg.norm(images, axis=0)
    if (invisible := lengths < TOLERANCE * np.linalg.norm(probes)).any():
        j = int(invisible.argmax())
        raise InputError(_invisible(names[j], j < sum(term.pattern.variances for term in terms)))
    triangle = np.asarray(np.linalg.qr(images / lengths, mode="r"))
    if (confounded := np.abs(np.diag(triangle)) < TOLERANCE).any():
        j = int(confounded.argmax())
        shares = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j]))
        raise InputError(
            _confounded(singletons, names[j], np.array(names[:j])[shares > 1e-6].tolist())
        )


def _images(term: RandomTerm, probes: Float[np.ndarray, "K n"]) -> Iterator[np.ndarray]:
    """Gⱼ·probes for each of the term's components, where Gⱼ is the slope of Σ at a usual ψ."""
    pattern, rows = term.pattern, np.arange(len(probes))
    # Each row loads on one level, or on every slope.
    places = (np.zeros_like(rows) if term.inner is None else term.inner.codes)[:, None]
    z = np.ones((len(rows), 1, 1))
    if term.slopes is not None:
        places, z = np.arange(pattern.q)[None], term.slopes.to_numpy(float)[:, :, None]
        z = z / np.abs(z).max(axis=0)
    cells, totals = (
        (term.groups[:, None], places),
        np.zeros((term.size, pattern.q, probes.shape[1])),
    )
    np.add.at(totals, cells, z * probes[:, None])
    totals = totals if term.relation is None else np.tensordot(term.relation, totals, 1)
    ones = np.ones(pattern.count)
    psi = run_on_host(pattern.at, np.linspace(1.5, 0.8, pattern.count), ones, np.int32(0))[0]
    for unit in np.eye(pattern.count):  # a complex step gives the slope to full precision
        slope = run_on_host(pattern.matrix, psi + 1e-30j * unit).imag
        yield np.sum(z * (slope / np.abs(slope).max() @ totals)[cells], axis=1)


def _invisible(name: str, is_variance: bool) -> str:
    if is_variance:
        return (
            f"The data cannot identify the variance {quoted(name)}: the moderators fit each of its "
            "groups exactly, or it has only one. Drop that random term, or those moderators."
        )
    return (
        f"The data cannot identify the correlation {quoted(name)}: too few groups have two of "
        f"its levels. Use a simpler {option('structure')}, such as 'CS' or 'DIAG'."
    )


def _confounded(singletons: str | None, name: str, others: list[str]) -> str:
    cause = "they group the effects in the same way. Drop or simplify a random term."
    if singletons:
        cause = (
            f"every {singletons} has only one effect. The effects are then independent: "
            f"fit without {option('cluster')} or {option('random')}."
        )
    return f"The data cannot identify {quoted(name)} apart from {listed(others)}: {cause}"
