"""The correlations of sampling errors, built from what the effects of a cluster have in common."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmeta.analysis.dependence.columns import required_numbers
from jaxmeta.analysis.dependence.matrices import check_definite
from jaxmeta.analysis.dependence.planning import layout_of
from jaxmeta.data import Studies
from jaxmeta.data.messages import listed, quoted
from jaxmeta.errors import InputError

SUBJECT = "covariance= (--errors)"
Rows = Int[np.ndarray, " pairs"]


class SharedErrors(NamedTuple):
    """The keys of a dict for `covariance`. All but `rho` and `phi` name columns.

    Two effects of a cluster have the product of three correlations: `rho` if their outcomes differ,
    `phi` to the power of the time between them, and that which their common arms give them.
    """

    cluster: str | None = None
    outcome: str | None = None  # with `rho` and no column, each row has its own
    rho: float | None = None
    time: str | None = None
    phi: float | None = None
    treatment: str | None = None  # with no column, `rho` or `phi`, each row has its own
    control: str | None = None  # with no column, a cluster has one
    treatment_size: str | None = None
    control_size: str | None = None

    @property
    def columns(self) -> list[str]:
        return [name for name in self if isinstance(name, str)]

    @property
    def has_arms(self) -> bool:
        arms = self.treatment or self.control or self.control_size
        return bool(arms) or (self.rho is None and self.phi is None)

    @property
    def description(self) -> str:
        """What follows "sampling errors with"."""
        parts = []
        if self.rho is not None:
            between = f" between levels of {self.outcome}" if self.outcome else ""
            parts.append(f"a correlation of {self.rho:g}{between}")
        if self.phi is not None:
            parts.append(f"an autocorrelation of {self.phi:g} for each unit of {self.time}")
        if self.has_arms:
            sizes = "" if self.control_size else " (taken to be of equal size)"
            parts.append(f"the correlation that comes from shared arms{sizes}")
        return f"{listed(parts, show=str)} within each {self.cluster}"


def shared_errors(given: Mapping[str, Any], cluster: str | None) -> SharedErrors:
    """`cluster` is the model's own, which serves unless `given` has one."""
    if unknown := [key for key in given if key not in SharedErrors._fields]:
        raise InputError(
            f"{SUBJECT} has no {listed(unknown)}. It takes {listed(SharedErrors._fields, 9)}."
        )
    errors = SharedErrors(**{"cluster": cluster, **given})
    for key, value in errors._asdict().items():
        if value is None:
            continue
        if key in ("rho", "phi"):
            least = -1 if key == "rho" else 0
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not (is_number and least <= float(value) < 1):
                raise InputError(f"{key} must be from {least} to below 1, not {value!r}.")
        elif not isinstance(value, str):
            raise InputError(f"In {SUBJECT}, {key} must be a column's name.")
    if errors.cluster is None:
        raise InputError(f"{SUBJECT} needs 'cluster': the column within which errors are shared.")
    sizes = "treatment_size", "control_size"
    for key, needed in ("outcome", "rho"), ("time", "phi"), ("phi", "time"), sizes, sizes[::-1]:
        if getattr(errors, key) is not None and getattr(errors, needed) is None:
            raise InputError(f"In {SUBJECT}, {key!r} needs {needed!r}.")
    return errors


def built_correlation(errors: SharedErrors, studies: Studies) -> Any:
    """As a sparse matrix."""
    from scipy.sparse import csr_array

    clusters, rows = studies.groups[str(errors.cluster)].codes, np.arange(len(studies.y))
    layout_of(clusters.astype(int), None)  # refuses clusters that are too large
    members = csr_array((np.ones(len(rows)), (rows, clusters)))
    i, j = (members @ members.T).nonzero()
    values = np.ones(len(i))
    if errors.rho is not None:
        outcomes = rows if errors.outcome is None else studies.groups[errors.outcome].codes
        values *= np.where(outcomes[i] == outcomes[j], 1.0, errors.rho)
    if errors.time is not None:
        times = required_numbers(studies, errors.time, "phi")
        values *= np.power(errors.phi or 0.0, np.abs(times[i] - times[j]))
    if errors.has_arms:
        values *= _through_arms(errors, studies, i, j)
    for pair in np.flatnonzero((i < j) & (np.abs(values) > 1 - 1e-12))[:1]:
        raise InputError(
            f"Nothing in {SUBJECT} tells the effects {quoted(studies.labels[i[pair]])} and "
            f"{quoted(studies.labels[j[pair]])} apart. Name the column that does, as 'outcome', "
            "'time' or 'treatment'."
        )
    correlation = csr_array((np.where(i == j, 1.0, values), (i, j)))
    correlation.eliminate_zeros()
    check_definite(correlation, np.array(studies.labels, object))
    return correlation


def _through_arms(
    errors: SharedErrors, studies: Studies, i: Rows, j: Rows
) -> Float[np.ndarray, " pairs"]:
    """Each effect is a treatment's mean less a control's, with variances that go as 1/size."""
    k = len(studies.y)
    is_only_source = errors.rho is None and errors.phi is None
    unnamed = np.arange(k) * is_only_source, np.full(k, -1)
    labels = [
        default.astype(object) if name is None else np.asarray(studies.groups[name], object)
        for name, default in zip((errors.treatment, errors.control), unnamed, strict=True)
    ]
    arms = pd.factorize(np.concatenate(labels))[0].reshape(2, k)
    for row in np.flatnonzero(arms[0] == arms[1])[:1]:
        raise InputError(
            f"The effect {quoted(studies.labels[row])} has {quoted(labels[0][row])} as both its "
            "treatment and its control. Give each arm of a cluster its own name."
        )
    sizes = np.ones((2, k))
    for side, name in enumerate(filter(None, (errors.treatment_size, errors.control_size))):
        sizes[side] = required_numbers(studies, name, "The size of an arm")
        if (sizes[side] <= 0).any():
            raise InputError(f"The sizes in {quoted(name)} must be positive.")
    loadings = np.array([[1], [-1]]) * np.sqrt(sizes[::-1] / sizes.sum(axis=0))
    shared = arms[:, None, i] == arms[:, j]
    return np.sum(shared * loadings[:, None, i] * loadings[:, j], axis=(0, 1))
