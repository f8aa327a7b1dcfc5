"""Each study's effects combined into one."""

from dataclasses import replace

import numpy as np

from jaxmeta.analysis.inputs.checks import check_fittable
from jaxmeta.analysis.specification.base import Specification
from jaxmeta.data import Studies
from jaxmeta.data.design.matrix import Encoder
from jaxmeta.data.messages import option, quoted
from jaxmeta.data.notes import Note, Topic
from jaxmeta.errors import InputError
from jaxmeta.models.covariance.kinds import solve
from jaxmeta.numerics.segments import Groups
from jaxmeta.runtime.host import run_on_host


def aggregated(studies: Studies, spec: Specification) -> Studies:
    """Each cluster's generalised least squares mean under the sampling covariance."""
    if spec.clusters is None:
        raise InputError(
            f"{option('aggregate')} needs each effect's study, in {option('cluster')}."
        )
    if not spec.has_independent_clusters:
        raise InputError(
            f"{option('aggregate')} needs independent studies, and this model joins effects with "
            f"different values of {quoted(spec.cluster_name)}."
        )
    y, v, X, codes = studies.y, studies.v, studies.X, spec.clusters.codes
    _, first = np.unique(codes, return_index=True)
    model, totals = spec.build(y, v, X), Groups(codes, len(first)).totals  # type: ignore[arg-type]
    w = run_on_host(lambda: solve(model.sampling_covariance(), model.present.astype(float)))
    # As departures from a study's first row, so that what is constant stays exactly so.
    columns = np.column_stack([y, X])
    departures, precision = columns - columns[first][codes], np.bincount(codes, w)
    means = columns[first] + run_on_host(totals, w[:, None] * departures) / precision[:, None]
    errors = "with the sampling covariance that was given"
    if (rho := getattr(spec, "rho", None)) or np.allclose(w * v, 1):
        errors = f"assuming a correlation of {rho or 0:g} between their sampling errors"
    text = f"The {len(y):,} effects were combined into one for each {spec.cluster_name}, {errors}."
    if departures[:, 1:].any():
        text += " Moderators that vary within one were averaged with the same weights."
    combined = Studies(
        means[:, 0],
        1 / precision,
        means[:, 1:],
        tuple(spec.clusters.categories),
        studies.terms,
        studies.factors,
        studies.left_out,
        (*studies.notes, Note(Topic.CONVERSION, text)),
        studies.scale,
    )
    check_fittable(combined)
    if studies.table is None:
        return combined
    # Only a column that is constant within studies can still be used.
    is_constant = studies.table.groupby(codes).nunique(dropna=False).max() == 1
    table, encode = studies.table.loc[:, is_constant].iloc[first], studies.encode
    variables = encode.formula.variables.values() if isinstance(encode, Encoder) else ()
    return replace(
        combined,
        table=table.reset_index(drop=True),
        encode=encode if all(variable.column in table for variable in variables) else None,
        unreadable=studies.unreadable,
        codes={name: column[first] for name, column in studies.codes.items()},
        aliases={alias: name for alias, name in studies.aliases.items() if name in table},
    )
