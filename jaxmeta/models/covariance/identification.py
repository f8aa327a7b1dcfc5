"""Whether the rows that are present can identify the components, as a test inside a kernel."""

from itertools import combinations

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.models.covariance.structure import Components
from jaxmeta.numerics.backend import xp


def seems_identified(
    structure: Components, present: Float[Array, " K"], basis: Float[Array, "K p"]
) -> Bool[Array, ""]:
    """False in the usual ways for a row of a batch to lose a component. `basis` is orthonormal."""
    k, checks, partitions = len(present), [], []
    # Groups with the same total of these have the same rows. Whole numbers add up exactly.
    tags = present * np.random.default_rng(0).integers(1, 2**30, k)
    for term in structure.terms:
        groups, pattern = term.groups, term.pattern
        totals = tags if groups is None else present * groups.spread(groups.totals(tags), k)
        checks.append(totals.max() < tags.sum())  # two groups or more
        if term.is_plain and term.relation is None:
            partitions.append(totals)
        if groups is None:
            continue
        sets = list(present * term.members(k).T)
        if pattern.pairs and pattern.variances > 1:
            sets.append(present)
        for rows in sets:  # the moderators do not fit every group
            fitted = xp.sum(groups.totals(rows[:, None] * basis) ** 2)
            checks.append(fitted < (1 - 1e-9) * rows.sum())
        if pattern.pairs and term.relation is None:  # each covariance joins levels in some group
            levels = groups.totals(present[:, None] * term.indicators(k))
            seen = xp.where(levels.T @ levels > 0, pattern.owners, -1)
            checks.append(xp.isin(xp.arange(pattern.variances, pattern.count), seen).all())
    checks += [xp.any(first != second) for first, second in combinations(partitions, 2)]
    return xp.stack(checks).all()
