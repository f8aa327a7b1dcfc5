"""Choose the cheapest kind of covariance that can hold a model."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmeta.analysis.dependence.partitions import (
    Codes,
    groups_of,
    joining,
    largest,
    lies_within,
    linked,
)
from jaxmeta.analysis.dependence.random_term import RandomTerm
from jaxmeta.errors import InputError
from jaxmeta.models.covariance.blocks import BlockTerm, Bucket, Layout
from jaxmeta.models.covariance.crossed import Levels
from jaxmeta.models.covariance.structure import RHO, Components, loadings_of
from jaxmeta.models.covariance.terms import Term
from jaxmeta.numerics.segments import Groups
from jaxmeta.runtime.host import run_on_host
from jaxmeta.runtime.policy import padded_size

# The most effects in one dense block, and the most entries in all of them.
MAX_BLOCK, MAX_BLOCK_ENTRIES = 5000, 40_000_000
# A larger block gives way to the space of its levels, if that is this many times smaller.
LARGE_BLOCK, LEVELS_SAVING = 400, 1.5
# Up to this size a dense block is as cheap as rank-one updates, and quicker to compile.
SMALL_BLOCK = 32
# A term takes a rank-one update for each of its levels.
MAX_UPDATED_LEVELS = 8
# Blocks share a bucket if none is this many times smaller than the largest, or the bucket is small.
BUCKET_RATIO, SMALL_BUCKET = 3, 2**13
# A batch pads its studies to one size, if that makes at most this many times the rows.
MAX_SLOTS_PER_ROW = 3

Members = Int[np.ndarray, "B n"]
Stack = Float[np.ndarray, "B n n"]


class _Division(NamedTuple):
    """What is added by rank-one updates, and the blocks that the rest needs."""

    outer: tuple[int, ...]
    blocks: Codes


def sampling_links(clusters: Codes, rho: float | None, sampling: Any) -> list[Codes]:
    return [linked(sampling)] if sampling is not None else [clusters] if rho else []


def plan(
    terms: Sequence[RandomTerm], clusters: Codes, rho: float | None, sampling: Any
) -> Components:
    numerical, k = tuple(term.numerical() for term in terms), len(clusters)
    divide = partial(_divisions, terms, clusters, rho, sampling)
    kept, levels, layout = list(range(len(terms))), None, None
    divisions = list(divide(kept))
    if (block := largest(divisions[-1].blocks)) > LARGE_BLOCK:
        nested = _uncrossed(numerical, divide)
        levels = _levels(numerical, nested, k, min(MAX_BLOCK, block / LEVELS_SAVING))
        if levels is not None:
            kept, divisions = nested, list(divide(nested))[-1:]
    chosen = divisions[-1]
    is_diagonal = largest(chosen.blocks) == 1 and all(
        terms[j].is_per_row for j in kept if j not in chosen.outer
    )
    is_plain = all(terms[j].is_plain for j in kept)
    if not is_diagonal or (not is_plain and largest(divisions[0].blocks) <= SMALL_BLOCK):
        enough = max(SMALL_BLOCK, min(2 * largest(chosen.blocks), MAX_BLOCK))
        chosen = next((each for each in divisions if largest(each.blocks) <= enough), chosen)
        correlation = None if sampling is None else partial(entries_of, sampling)
        if rho and RHO not in chosen.outer:
            correlation = partial(_equal_within, clusters, rho)
        inner = [numerical[j] for j in sorted(kept) if j not in chosen.outer]
        layout = _with_terms(layout_of(chosen.blocks, correlation), inner, k)
    structure = Components(
        numerical,
        chosen.outer,
        groups_of(clusters),
        layout,
        np.float64(rho) if RHO in chosen.outer else None,  # type: ignore[arg-type]
        levels=levels,
    )
    if structure.is_three_level:
        groups = terms[0].groups
        if largest(groups) * terms[0].size <= MAX_SLOTS_PER_ROW * len(groups):
            rows, filled = _members(groups, np.arange(terms[0].size))
            return replace(structure, slots=np.where(filled, rows, -1).T)  # type: ignore[arg-type]
    return structure


def _divisions(
    terms: Sequence[RandomTerm],
    clusters: Codes,
    rho: float | None,
    sampling: Any,
    among: Iterable[int],
) -> Iterator[_Division]:
    """With ever more of these terms peeled off, each of which contains all that is left."""
    left = [j for j in among if not terms[j].is_per_row]
    links, outer = sampling_links(clusters, rho, sampling), tuple[int, ...]()
    while True:
        blocks = joining([*links, *(terms[j].links for j in left)], len(clusters))
        yield _Division(outer, blocks)
        if rho and RHO not in outer and lies_within(blocks, clusters):
            links, outer = [], (RHO, *outer)
            continue
        simple = [j for j in left if terms[j].relation is None]
        simple = [j for j in simple if terms[j].pattern.q <= MAX_UPDATED_LEVELS]
        widest = next((j for j in simple if lies_within(blocks, terms[j].groups)), None)
        if widest is None:
            return
        left.remove(widest)
        outer = (widest, *outer)


def _with_terms(layout: Layout, terms: Sequence[Term], k: int) -> Layout:
    """With all that ψ does not affect worked out once."""

    def within(term: Term, rows: Any) -> BlockTerm:
        ones: Any = np.ones((1, 1))
        if term.pattern.q == 1:
            return BlockTerm(term.entries(ones, rows), None)
        plain = Term(term.groups, relation=term.relation)
        return BlockTerm(plain.entries(ones, rows), loadings_of(term, k)[rows])

    buckets = [
        bucket._replace(terms=tuple(run_on_host(within, term, bucket.rows) for term in terms))
        for bucket in layout.buckets
    ]
    return layout._replace(buckets=tuple(buckets))


def _uncrossed(terms: Sequence[Term], divide: Callable[..., Iterator[_Division]]) -> list[int]:
    """Plain terms that are nested in each other. Those with the most groups have first claim."""
    plain = [j for j, term in enumerate(terms) if term.pattern.q == 1 and term.relation is None]
    kept, least = list[int](), largest(list(divide([]))[-1].blocks)
    for j in sorted(plain, key=lambda j: -getattr(terms[j].groups, "size", np.inf)):
        if largest(list(divide([*kept, j]))[-1].blocks) <= least:
            kept.append(j)
    return kept


def _levels(terms: Sequence[Term], nested: list[int], k: int, most: float) -> Levels | None:
    """The design of the other terms, unless it would have more than `most` columns.

    Terms with the same design share its columns, as a phylogeny does with its species.
    """
    firsts, starts, entries, size = dict[bytes, int](), [], [], 0
    for j in sorted(set(range(len(terms))) - set(nested)):
        groups, q, loadings = (
            terms[j].groups,
            terms[j].pattern.q,
            run_on_host(loadings_of, terms[j], k),
        )
        assert groups is not None
        if (design := groups.index.tobytes() + loadings.tobytes()) not in firsts:
            entries += [(size + q * groups.index + level, loadings[:, level]) for level in range(q)]
            firsts[design], size = size, size + q * groups.size
        starts.append((j, firsts[design]))
    # Each nested grouping is tabulated against the columns.
    cells = size * max((getattr(terms[j].groups, "size", 0) for j in nested), default=0)
    if not 0 < size <= most or cells > MAX_BLOCK_ENTRIES:
        return None
    return Levels(tuple((Groups(at, size), z) for at, z in entries), tuple(starts))


def layout_of(blocks: Codes, correlation: Callable[[Members], Stack] | None) -> Layout:
    """`correlation` gives that of the sampling errors, among each set of rows."""
    sizes = np.bincount(blocks)
    if sizes.max() > MAX_BLOCK or sizes @ sizes > MAX_BLOCK_ENTRIES:
        raise InputError(
            f"Crossed groupings and known covariances need a dense matrix for each set of effects "
            f"that they join. Here the largest set has {sizes.max():,} effects and the matrices "
            f"{sizes @ sizes:,} entries; the limits are {MAX_BLOCK:,} and {MAX_BLOCK_ENTRIES:,}. "
            "Nested groupings and rho have no such limit, nor have crossed ones with few levels."
        )
    waiting, buckets = np.argsort(-sizes, kind="stable"), []
    while len(waiting):
        n = int(sizes[waiting[0]])
        taken = (sizes[waiting] * BUCKET_RATIO > n) | (len(waiting) * n * n <= SMALL_BUCKET)
        chosen, waiting = waiting[taken], waiting[~taken]
        # Empty blocks are added to small ones, so that other data can share the compiled code.
        rows, filled = _members(blocks, chosen, padded_size(len(chosen)) if n <= 8 else 0)
        buckets.append(Bucket._make((rows, filled, correlation and correlation(rows), ())))
    rows = np.concatenate([bucket.rows.ravel() for bucket in buckets])
    filled = np.concatenate([bucket.filled.ravel() for bucket in buckets])
    places = np.flatnonzero(filled)[np.argsort(rows[filled])]
    return Layout._make((tuple(buckets), places.astype(np.int32)))


def _members(
    codes: Codes, chosen: Int[np.ndarray, " m"], count: int = 0
) -> tuple[Members, Bool[np.ndarray, "B n"]]:
    """The chosen groups' rows, then empty groups up to `count`, and which places hold a row."""
    sizes, spare = np.bincount(codes), (0, max(count - len(chosen), 0))
    turns, starts = np.arange(sizes[chosen].max()), (np.cumsum(sizes) - sizes)[chosen]
    filled = turns < np.pad(sizes[chosen], spare)[:, None]
    places = np.where(filled, np.pad(starts, spare)[:, None] + turns, 0)
    return np.argsort(codes, kind="stable")[places].astype(np.int32), filled


def entries_of(matrix: Any, rows: Members) -> Stack:
    """Those of a sparse matrix, among each set of rows."""
    if len(rows) <= 8:
        return np.stack([matrix[block][:, block].toarray() for block in rows])
    left, right = np.broadcast_arrays(rows[:, :, None], rows[:, None, :])
    return np.asarray(matrix[left.ravel(), right.ravel()]).reshape(left.shape)


def _equal_within(clusters: Codes, rho: float, rows: Members) -> Stack:
    own = clusters[rows]
    return np.where(np.eye(own.shape[1]), 1.0, rho * (own[:, :, None] == own[:, None, :]))
