"""From the keywords of a fit to a checked model of dependence."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmeta.analysis.dependence.formula import Grouping, parse_random
from jaxmeta.analysis.dependence.inner import structures_for, with_inner
from jaxmeta.analysis.dependence.matrices import checked_rho, relation_among, sampling_correlation
from jaxmeta.analysis.dependence.partitions import crossing, lies_within, linked
from jaxmeta.analysis.dependence.random_term import RandomTerm
from jaxmeta.analysis.dependence.shared_errors import SharedErrors, built_correlation, shared_errors
from jaxmeta.analysis.messages import warn
from jaxmeta.analysis.specification.dependence import Dependence, names_studies
from jaxmeta.data import Studies
from jaxmeta.data.messages import listed, option, quoted
from jaxmeta.data.names import find_name, name_key
from jaxmeta.data.notes import Note, Topic
from jaxmeta.data.table import number_repeats
from jaxmeta.errors import InputError


class Asked(NamedTuple):
    """The keywords as given, but that `cluster` is the name of one of the studies' groups."""

    cluster: str | None = None
    rho: Any = None
    random: Any = None
    structure: Any = None
    covariance: Any = None
    correlation: Any = None

    @property
    def errors(self) -> SharedErrors | None:
        """How V is to be built, if that is from columns."""
        if isinstance(self.rho, Mapping):
            if len(self.rho) != 1 or None in self.rho.values():
                raise InputError("As a dict, rho has one grouping, as in {'study': 0.5}.")
            ((cluster, rho),) = self.rho.items()
            return shared_errors({"rho": rho}, cluster)
        is_built = isinstance(self.covariance, Mapping)
        return shared_errors(self.covariance, self.cluster) if is_built else None

    @property
    def columns(self) -> list[str]:
        """Those that the model reads."""
        names = [name for term in parse_random(self.random) for name in term.columns + term.inner]
        names += self.errors.columns if self.errors else []
        return [name for name in dict.fromkeys([self.cluster, *names]) if name is not None]


def dependence_of(asked: Asked, studies: Studies) -> tuple[Studies, Dependence | None]:
    """The model, if one is asked for, and the studies with the notes and variances that suit it."""
    groupings = parse_random(asked.random)
    _check_keywords(asked, groupings)
    if not asked.columns and asked.covariance is None:
        return studies, None
    remarks, errors, sampling, rows = list[str](), asked.errors, None, np.arange(len(studies.y))
    terms = _terms(asked, groupings, studies, remarks)
    notes = [note for note in studies.notes if note.topic != Topic.DEPENDENCE]
    notes += [Note(Topic.READING, text) for text in dict.fromkeys(remarks)]
    if errors is not None:
        sampling = built_correlation(errors, studies)
    elif asked.covariance is not None:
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
    rho = None if asked.rho is None or errors else checked_rho(asked.rho, clusters)
    terms = terms or [RandomTerm("effect", rows)]
    model = Dependence(tuple(terms), clusters, name, rho, sampling, errors)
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


def _terms(
    asked: Asked, groupings: list[Grouping], studies: Studies, notes: list[str]
) -> list[RandomTerm]:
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
    structures, terms = structures_for(asked.structure, groupings), []
    for name, grouping in zip(names, groupings, strict=True):
        term = RandomTerm(name, crossing([studies.groups[c].codes for c in grouping.columns]))
        if len(grouping.columns) > 1:
            term = replace(term, phrase=f"for each {' within '.join(grouping.columns[::-1])}")
        if name in matrices:  # only its first mention, so that a second can be independent
            levels = studies.groups[name].categories
            relation = relation_among(matrices.pop(name), levels, name, notes)
            marked = f"{name} (correlated)" if names.count(name) > 1 else name
            term = replace(term, name=marked, relation=relation, phrase=f"for each {name}")
        if grouping.inner:
            term = with_inner(term, grouping, structures.pop(0), studies, notes)
        terms.append(term)
    if adds_levels and not any(term.is_per_row for term in terms[1:]):
        within = f"within {asked.cluster}"
        terms.append(RandomTerm(within, np.arange(len(studies.y)), phrase="for each effect"))
    return terms


def _clusters(
    asked: Asked, groupings: list[Grouping], studies: Studies, sampling: Any
) -> tuple[str, pd.Categorical]:
    """Those named, or the grouping that contains the others, or the first, or the blocks of V."""
    if named := asked.cluster or (asked.errors and asked.errors.cluster):
        return named, studies.groups[named]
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
        rivals = [c for c in shared if not lies_within(chosen, codes[c])]
        if asked.rho is not None and rivals and not names_studies(name):
            doubt = (
                f"It is not clear within which of {listed(map('/'.join, shared))} the sampling "
                f"errors are correlated. Name the column of studies in {option('cluster')}."
            )
            if any(rival[: len(columns)] != columns for rival in rivals):
                raise InputError(doubt)
            warn(f"{doubt} Here it is {quoted(name)}, which the nesting puts outermost.")
    first = np.unique(chosen, return_index=True)[1]
    parts = zip(*(column[first] for column in labels), strict=True)
    return name, pd.Categorical.from_codes(chosen, number_repeats(list(map("/".join, parts))))
