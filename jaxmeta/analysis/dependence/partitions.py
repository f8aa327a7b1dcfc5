"""Partitions of the rows, each given as a code from 0 for every row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxmeta.numerics.segments import Groups

Codes = Int[np.ndarray, " K"]


def crossing(partitions: Sequence[Codes]) -> Codes:
    """Rows are together if they are together in every one."""
    codes = np.zeros(len(partitions[0]), np.int64)
    for partition in partitions:
        codes = np.unique(codes * (int(partition.max()) + 1) + partition, return_inverse=True)[1]
    return codes


def joining(partitions: Sequence[Codes], k: int) -> Codes:
    """Rows are together if a chain of shared groups leads from one to the other."""
    from scipy.sparse import coo_array

    firsts = [np.unique(codes, return_index=True, return_inverse=True) for codes in partitions]
    targets = np.concatenate([np.arange(k), *(first[codes] for _, first, codes in firsts)])
    sources = np.tile(np.arange(k), len(partitions) + 1)
    return linked(coo_array((np.ones(len(targets), bool), (sources, targets)), (k, k)))


def linked(matrix: Any) -> Codes:
    """The blocks of a symmetric matrix."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    return connected_components(csr_array(matrix != 0), directed=False)[1]


def lies_within(inner: Codes, outer: Codes) -> bool:
    outer_of = np.zeros(int(inner.max()) + 1, outer.dtype)
    outer_of[inner] = outer
    return bool((outer_of[inner] == outer).all())


def groups_of(codes: Codes) -> Groups:
    return Groups(codes.astype(np.int32), int(codes.max()) + 1)  # type: ignore[arg-type]


def largest(codes: Codes) -> int:
    return int(np.bincount(codes).max())
