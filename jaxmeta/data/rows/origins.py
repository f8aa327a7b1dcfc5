"""Finding the columns that say which study each row came from."""

import math
import re

import pandas as pd

from jaxmeta.data.chronology import is_temporal
from jaxmeta.data.labels import names_in, usual_names, with_years
from jaxmeta.data.names import unnumbered_key
from jaxmeta.data.table import Table

_BEFORE = "(?:first|1st|lead|main|primary|original|source|short|full|unique|id|nameof)?"
_NUMBER = "(?:id|identifier|name|label|key|code|no|nr|num|number|#|title|ref|reference)"
_STUDY = re.compile(
    rf"{_BEFORE}(?:study|studies|trial|article|paper|manuscript|citation|doi|pmid|covidence){_NUMBER}?"
    rf"|(?:reference|ref|source|publication|pub|report|record|pubmed|bibtex|cite){_NUMBER}"
)
_AUTHOR = re.compile(rf"{_BEFORE}author(?:s|\(s\))?(?:(?:last|sur)?names?|id|\W?(?:and)?year\)?)?")
# These can also head a database, a comparator or a kind of report.
_PERHAPS_STUDY = re.compile(r"(?:data)?(?:reference|ref|source|publication|pub|report|title)s?")
_CITATION = re.compile(r"[^\W\d].*?(?:et al|(?<!\d)(?:19|20)\d\d[a-z]?\)?$)")


def study_origins(table: Table) -> pd.DataFrame:
    """The study that each row came from, according to each column that can tell.

    A study with several rows is often named in the first alone, as in a merged cell.
    """
    usual, names = usual_names(table)
    # An author can have several studies, so authors count only for want of the studies' names.
    are_named = usual and (_STUDY.fullmatch(unnumbered_key(usual)) or _cites(table, usual))
    found = {}
    for column in table.names:
        key = unnumbered_key(column)
        if _STUDY.fullmatch(key) or (_PERHAPS_STUDY.fullmatch(key) and _is_varied(table, column)):
            found[column] = names_in(table, column)
        elif _AUTHOR.fullmatch(key) and (column == usual or not are_named):
            found[column] = with_years(table, names_in(table, column))
    if not found:
        found = {column: names_in(table, column) for column in table.names if _cites(table, column)}
    origins = pd.DataFrame(found, index=range(len(table)), dtype=object)
    # Only a row that no column names continues the study above; another may just lack its DOI.
    origins = origins.mask(origins.isna().all(axis="columns"), origins.ffill(), axis="index")
    if usual is not None:
        origins = origins.drop(columns=usual, errors="ignore")
        origins.insert(0, usual, pd.Series(names, dtype=object).ffill())
    return origins


def _is_varied(table: Table, column: str) -> bool:
    """Whether the column has too many values to be a classification, or holds citations."""
    distinct = set(names_in(table, column)) - {None}
    return len(distinct) > min(math.sqrt(len(table)), 10) or _cites(table, column)


def _cites(table: Table, column: str) -> bool:
    """Whether most of its first cells are like "Aronson 1948" or "Stein et al."."""
    cells = [cell.strip() for cell in table.cells[column].head(100) if isinstance(cell, str)]
    cited = [_CITATION.match(c) and not is_temporal(c) for c in cells if 0 < len(c) < 200]
    return 2 * sum(map(bool, cited)) > len(cited)
