"""Try a user's penalties on a design's data, before any work and after a failure."""

from collections.abc import Mapping

import numpy as np

from jaxmeta.analysis.specification.independent import Independent
from jaxmeta.errors import InputError
from jaxmeta.runtime.binding import Bound, traced_for
from jaxmeta.runtime.host import padded
from jaxmeta.runtime.rows import Rows
from jaxmeta.simulation.designs import Design
from jaxmeta.simulation.generation import Source
from jaxmeta.simulation.grid import Cell, Grid
from jaxmeta.simulation.procedures import Procedure

EVERY_ROW = slice(None)


def vetted(procedures: Mapping[str, Procedure], design: Design, grid: Grid) -> dict[str, Procedure]:
    """The methods, each marked with whether it can leave out a study that the design drops."""
    own = {method.fit: method for method in procedures.values() if method.estimator.own}
    if not own:
        return dict(procedures)
    sources = {k: Source(design, k, list(grid.factors), np.float64) for k in grid.ks}
    takes_absent = {}
    for fit, method in own.items():
        examine_penalty(method, sources[grid.ks[0]], grid.cells[0], failed=False)
        # A fit's replicates drop no study.
        takes_absent[fit] = design.fitted is not None or all(
            _ignores_absent(method, source) for source in sources.values()
        )
        for cell in [] if takes_absent[fit] else grid.cells:
            if not _pilot(method, sources[cell.k], cell).present(EVERY_ROW).all():
                raise InputError(_why_not_absent(method, cell))
    return {
        label: method._replace(takes_absent=takes_absent.get(method.fit, True))
        for label, method in procedures.items()
    }


def _ignores_absent(method: Procedure, source: Source) -> bool:
    k, p, signature = source.rows, source.p, method.model_for(source.model).signature()
    return Bound(method.estimator, signature, k).allows_absent({p + 1, max(k - 1, p + 1)}, k)


def _why_not_absent(method: Procedure, cell: Cell) -> str:
    label = method.estimator.name.removeprefix("penalty:")
    return (
        f"The design drops studies (at {cell}), and the penalty {label!r} cannot follow: it does "
        "not ignore a missing study, which it sees as one with an infinite variance. Write it in "
        "the weights 1 / (v + tau2), and count the studies by jnp.isfinite(v).sum(), not len(v)."
    )


def _pilot(method: Procedure, source: Source, cell: Cell) -> Rows:
    model = method.model_for(source.model)
    return Rows(model, dict(zip(model.columns, source.pilot(cell), strict=False)))


def examine_penalty(method: Procedure, source: Source, cell: Cell, failed: bool) -> None:
    """On the fullest data set of the pilot sample."""
    pilot = _pilot(method, source, cell)
    counts = pilot.present(EVERY_ROW).sum(axis=1)
    if counts.max() > source.p:
        model = padded(pilot.row(int(counts.argmax())), pilot.k)
        traced = traced_for(method.estimator, model.signature(), int(counts.max()))
        spec = Independent() if method.as_independent else source.design.spec(cell.k)
        spec.check_penalty(model, traced, failed)
