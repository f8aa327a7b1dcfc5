"""The counts behind the effects: pool them, or say that they are too few for the normal model."""

from dataclasses import replace

import numpy as np

from jaxmeta.data import Note, Studies, Topic
from jaxmeta.data.effects.measures import MEASURES, code_of
from jaxmeta.data.messages import option
from jaxmeta.errors import InputError
from jaxmeta.inference.estimators import ESTIMATORS, Estimator
from jaxmeta.inference.pooling import FORMULAS, Pooling, Tables
from jaxmeta.models.counts import FAMILIES
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.runtime.host import run_on_host

# Events are rare if at least half of the studies have a cell below this.
FEW_EVENTS = 5


def with_tables(estimator: Estimator, studies: Studies) -> Estimator:
    """An estimator that pools counts, with those of these studies. Any other is left as it is."""
    if not isinstance(estimator, Pooling):
        return estimator
    measure, subject = code_of(studies.scale), f"method={estimator.name!r}"
    if measure not in FORMULAS[estimator.name] or studies.summaries is None:
        raise InputError(
            f"{subject} pools counts, so it needs a table of them, with {option('measure')} one "
            f"of {', '.join(FORMULAS[estimator.name])}."
        )
    rows, groups = np.unique(studies.X, axis=0, return_inverse=True)
    if len(rows) > len(studies.terms):
        raise InputError(
            f"{subject} pools groups of studies, so the only moderator that it takes is one "
            "factor. For a meta-regression, use likelihood='counts' or another method."
        )
    size = "n" if "n1" in studies.summaries else "time"
    counts = studies.summaries[["events1", f"{size}1", "events2", f"{size}2"]].to_numpy(float).T
    tables = Tables._make((counts, np.eye(len(rows))[:, groups.ravel()], np.linalg.inv(rows)))
    return replace(estimator, measure=measure, tables=tables)


def pooling_methods(studies: Studies) -> list[str]:
    """Those that have an estimate for these studies."""

    def applies(name: str) -> bool:
        try:
            estimator = with_tables(ESTIMATORS[name], studies)
        except InputError:
            return False
        model = RandomEffects(studies.y, studies.v, studies.X)  # type: ignore[arg-type]
        return run_on_host(estimator, model).converged

    return list(filter(applies, FORMULAS))


def with_count_notes(studies: Studies, estimator: Estimator) -> Studies:
    """For a normal model of independent effects."""
    measure, table = MEASURES.get(code_of(studies.scale) or ""), studies.summaries
    if measure is None or table is None or not measure.corrects_zeros:
        return studies
    if isinstance(estimator, Pooling):
        notes = [note for note in studies.notes if note.topic != Topic.CORRECTION]
        text = (
            "The counts were pooled with no correction for zero cells. Each study's own estimate "
            "has one, and Q and I² come from those."
        )
        return replace(studies, notes=(*notes, Note(Topic.CORRECTION, text)))
    events, totals = (table.filter(regex=rf"^{kind}\d?$").to_numpy() for kind in ("events", "n"))
    cells = np.hstack([events, totals - events]) if totals.size else events
    if (few := (cells.min(axis=1) < FEW_EVENTS).sum()) < len(cells) / 2:
        return studies
    code = next(code for code in FAMILIES if MEASURES[code].kind == measure.kind)
    text = (
        f"In {few:,} of the {len(cells):,} studies a count is below {FEW_EVENTS}. The normal "
        "approximation is then biased, and its intervals can miss far too often. Consider "
        f"likelihood='counts' (--likelihood counts), with the measure {code}."
    )
    return replace(studies, notes=(*studies.notes, Note(Topic.INFERENCE, text)))
