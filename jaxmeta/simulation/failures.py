"""Say why replicates failed."""

import numpy as np

from jaxmeta.analysis.messages import warn
from jaxmeta.errors import InputError
from jaxmeta.simulation.generation import Source
from jaxmeta.simulation.grid import Cell
from jaxmeta.simulation.kernel import CAUSES
from jaxmeta.simulation.plan import Plan
from jaxmeta.simulation.tally import Tally
from jaxmeta.simulation.vetting import examine_penalty


def explain_failures(plan: Plan, totals: dict[Cell, Tally]) -> None:
    """Warn of the cell and the method with the most, and name any cause seen only elsewhere."""
    cell = max(plan.cells, key=lambda cell: totals[cell]["failures"].max())
    worst = int(totals[cell]["failures"].argmax())
    if not (count := totals[cell]["failures"][worst]):
        return
    label, method = list(plan.methods.items())[worst]
    causes = "The folder's format did not record why; a new run would."
    if "causes" in totals[cell]:
        here = totals[cell]["causes"][worst]
        anywhere = sum(
            tally["causes"].sum(axis=0) for tally in totals.values() if "causes" in tally
        )
        named = [f"in {here[j]:,}, {CAUSES[j]}" for j in np.flatnonzero(here)]
        named += [f"elsewhere, {CAUSES[j]}" for j in np.flatnonzero((here == 0) & (anywhere > 0))]
        causes = f"Causes: {'; '.join(named)}."
    if method.estimator.own:
        source = Source(plan.design, cell.k, list(plan.grid.factors), np.float64)
        try:
            examine_penalty(method, source, cell, failed=True)
        except InputError as error:
            causes += f" {error}"
    warn(
        f"Some replicates could not be fitted, at most {count:,} of {plan.replicates:,} ({label}, "
        f"{cell}). They are counted in `failures`; the other figures are for the rest. {causes}"
    )
