"""From the keywords of a fit to a checked model of dependence."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmeta.analysis.dependence.formula import Grouping, parse_random
from jaxmeta.analysis.dependence.matrices import checked_rho, relation_among, sampling_correlation
from jaxmeta.analysis.dependence.partitions import crossing, lies_within, linked
from jaxmeta.analysis.dependence.random_term import RandomTerm
from jaxmeta.analysis.specification.dependence import Dependence
from jaxmeta.data import Studies
from jaxmeta.data.messages import counted, listed, option, quoted
from jaxmeta.data.names import find_name, name_key
from jaxmeta.data.notes import Note, Topic
from jaxmeta.data.table import number_repeats
from jaxmeta.errors import InputError
from jaxmeta.models.covariance.patterns import PATTERNS

MAX_LEVELS = {"UN": 8, "CS": 200, "DIAG": 30}
MAX_COMPONENTS = 40


class Asked(NamedTuple):
    """The keywords as given, but that `cluster` is the name of one of the studies' groups."""

    cluster: str | None = None
    rho: Any = None
    random: Any = None
    structure: Any = None
    covariance: Any = None
    correlation: Any = None

    @property
    def columns(self) -> list[str]:
        """Those that the model groups by."""
        names = [name for term in parse_random(self.random) for name in (*term.columns, term.inner)]
        return [name for name in dict.fromkeys([self.cluster, *names]) if name is not None]


def dependence_of(asked: Asked, studies: Studies) -> tuple[Studies, Dependence | None]:
    """The model, if one is asked for, and the studies with the notes and variances that suit it."""
    groupings = parse_random(asked.random)
    _check_keywords(asked, groupings)
    if not asked.columns and asked.covariance is None:
        return studies, None
    terms, sampling, rows = _terms(asked, groupings, studies), None, np.arange(len(studies.y))
    notes = [note for note in studies.notes if note.topic != Topic.DEPENDENCE]
    if asked.covariance is not None:
        v, sampling = sampling_correlation(asked.covariance, studies)
        studies = replace(studies, v=v)
    name, clusters = _clusters(asked, groupings, studies, sampling)
    is_grouped = asked.cluster is not None or len(clusters.categories) < len(rows)
    if sampling is not None and is_grouped and not lies_within(linked(sampling), clusters.codes):
        text = (
            f"The sampling covariance joins effects with different values of {quoted(name)}. If it "
            "should not, check that its rows are in the order of the data."
        )
        notes.append(Note(Topic.DEPENDENCE, text))
    rho = None if asked.rho is None else checked_rho(asked.rho, clusters)
    model = Dependence(tuple(terms or [RandomTerm("effect", rows)]), clusters, name, rho, sampling)
    if len(model.names) > MAX_COMPONENTS:
        raise InputError(
            f"The model has {len(model.names)} variance components; the limit is {MAX_COMPONENTS}."
        )
    return replace(studies, notes=tuple(notes)), model


def _check_keywords(asked: Asked, groupings: list[Grouping]) -> None:
    if asked.rho is not None and asked.covariance is not None:
        raise InputError(
            f"{option('rho')} and {option('covariance')} both set the sampling covariance. Use one."
        )
    if asked.rho is not None and not asked.columns:
        raise InputError(
            f"{option('rho')} needs {option('cluster')} to say which effects share it."
        )
    if asked.structure is not None and not any(term.inner for term in groupings):
        raise InputError(
            f"{option('structure')} is for a term with inner levels, such as "
            f"'outcome | trial' in {option('random')}."
        )
    if asked.correlation is not None and not (
        isinstance(asked.correlation, Mapping) and asked.columns
    ):
        raise InputError(
            "correlation= maps a grouping that random= names to its matrix, as in "
            "random=['study', 'species'], correlation={'species': matrix}."
        )


def _terms(asked: Asked, groupings: list[Grouping], studies: Studies) -> list[RandomTerm]:
    """`cluster` adds its two levels around the others, unless `random` has a term for it."""
    named = {name_key(name) for term in groupings for name in term.columns}
    adds_levels = asked.cluster is not None and name_key(asked.cluster) not in named
    if adds_levels:
        groupings = [Grouping((str(asked.cluster),)), *groupings]
    names = ["/".join(term.columns) for term in groupings]
    single = list(dict.fromkeys(term.columns[0] for term in groupings if len(term.columns) == 1))
    matrices = {
        find_name(key, single, "grouping"): R for key, R in (asked.correlation or {}).items()
    }
    structures, terms = _structures(asked.structure, groupings), []
    for name, grouping in zip(names, groupings, strict=True):
        term = RandomTerm(name, crossing([studies.groups[c].codes for c in grouping.columns]))
        if len(grouping.columns) > 1:
            term = replace(term, phrase=f"for each {' within '.join(grouping.columns[::-1])}")
        if name in matrices:  # only its first mention, so that a second can be independent
            relation = relation_among(matrices.pop(name), studies.groups[name].categories, name)
            marked = f"{name} (correlated)" if names.count(name) > 1 else name
            term = replace(term, name=marked, relation=relation, phrase=f"for each {name}")
        if grouping.inner is not None:
            term = _with_inner(
                term, grouping.inner, studies.groups[grouping.inner], structures.pop(0)
            )
        terms.append(term)
    if adds_levels and not any(term.is_per_row for term in terms[1:]):
        within = f"within {asked.cluster}"
        terms.append(RandomTerm(within, np.arange(len(studies.y)), phrase="for each effect"))
    return terms


def _structures(given: Any, groupings: list[Grouping]) -> list[str]:
    """One for each term that has inner levels."""
    wanted = [term for term in groupings if term.inner]
    listing = list(given) if isinstance(given, list | tuple) else [given] * len(wanted)
    if len(listing) != len(wanted):
        raise InputError(f"{option('structure')} lists {len(listing)} for {len(wanted)} terms.")
    chosen = []
    for name, term in zip(listing, wanted, strict=True):
        allowed = ["DIAG"] if term.uncorrelated else list(PATTERNS)
        chosen.append(allowed[0] if name is None else str(name).upper())
        if chosen[-1] not in allowed:
            raise InputError(
                f"{option('structure')} cannot be {name!r} here. Choose from {listed(allowed)}."
            )
    return chosen


def _with_inner(term: RandomTerm, name: str, inner: pd.Categorical, structure: str) -> RandomTerm:
    count = len(inner.categories)
    if not 2 <= count <= MAX_LEVELS[structure]:
        raise InputError(
            f"{quoted(name)} has {counted(count, 'level')}, and structure {structure} takes 2 to "
            f"{MAX_LEVELS[structure]}. It should name each effect's outcome or arm; for effects "
            f"that are only numbered within {quoted(term.name)}, use {option('cluster')}."
        )
    return replace(term, inner=inner, inner_name=name, structure=structure)


def _clusters(
    asked: Asked, groupings: list[Grouping], studies: Studies, sampling: Any
) -> tuple[str, pd.Categorical]:
    """`cluster`, or the grouping that contains the others, or the first, or the blocks of V."""
    if asked.cluster is not None:
        return asked.cluster, studies.groups[asked.cluster]
    codes = {
        term.columns: crossing([studies.groups[c].codes for c in term.columns])
        for term in groupings
    }
    shared = [columns for columns in codes if codes[columns].max() + 1 < len(studies.y)]
    outermost = [c for c in shared if all(lies_within(other, codes[c]) for other in codes.values())]
    if sampling is not None and not shared:
        name, chosen, labels = "block", linked(sampling), [np.array(studies.labels, object)]
        if not chosen.any():  # a V that joins every effect does not make them one study
            name, chosen = "effect", np.arange(len(chosen))
    else:
        columns = (outermost or shared or list(codes))[0]
        name, chosen = "/".join(columns), codes[columns]
        labels = [np.asarray(studies.groups[column]) for column in columns]
    first = np.unique(chosen, return_index=True)[1]
    parts = zip(*(column[first] for column in labels), strict=True)
    return name, pd.Categorical.from_codes(chosen, number_repeats(list(map("/".join, parts))))
