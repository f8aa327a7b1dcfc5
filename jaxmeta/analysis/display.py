"""Results for reading. Each is laid out once, as paragraphs and tables, for both text and HTML."""

import html
import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmeta.analysis.results import TestResult
from jaxmeta.analysis.testing import one_cluster_caution
from jaxmeta.data import Scale
from jaxmeta.data.messages import listed
from jaxmeta.inference.estimators import Estimator
from jaxmeta.inference.methods import METHODS
from jaxmeta.inference.statistics import STATISTICS

WIDTH = 88


class Table(NamedTuple):
    """The first column names the rows, and the others hold numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


Block = str | Table


class Shown:
    """A result that prints as text, and shows as HTML in a notebook."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())


def number(value: float) -> str:
    """Four decimals, unless that would hide the value or run long."""
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if math.isnan(value):
        return "n/a"
    return f"{value:z.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"


def probability(value: float) -> str:
    return "n/a" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def p_clause(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def method_title(name: str) -> str:
    return METHODS[name].title if name in METHODS else "Ratio with the user's penalty"


def _p_heading(alternative: str) -> str:
    return {"two-sided": "p", "greater": "p (> 0)", "less": "p (< 0)"}[alternative]


def estimates(
    frame: pd.DataFrame,
    first: str,
    level: float,
    alternative: str = "two-sided",
    omit: Sequence[str] = ("i2",),
) -> Table:
    headings = {
        "k": "K",
        "tau2": "τ²",
        "estimate": "estimate",
        "se": "se",
        "df": "df",
        "lower": f"{percent(level)} lower",
        "upper": "upper",
        "prediction_lower": "new study: lower",
        "prediction_upper": "upper",
        "pvalue": _p_heading(alternative),
        "adjusted_pvalue": "adjusted p",
        "i2": "I²",
    }
    shown = [column for column in headings if column in frame and column not in omit]
    formats: dict[str, Callable[[float], str]] = {
        "k": str,
        "pvalue": probability,
        "adjusted_pvalue": probability,
        # Only some methods have degrees of freedom, and only variances an I².
        "df": lambda df: "" if math.isnan(df) else f"{df:.1f}",
        "i2": lambda i2: "" if math.isnan(i2) else f"{i2:.1f}%",
    }
    cells = [map(formats.get(column, number), frame[column]) for column in shown]
    rows = list(zip(map(str, frame.index), *cells, strict=True))
    return Table([first, *(headings[column] for column in shown)], rows)


def transformed(table: pd.DataFrame, scale: Scale) -> pd.DataFrame | None:
    """Its estimates and limits on the scale that readers know, if that is another."""
    if scale.back is None:
        return None
    with np.errstate(over="ignore"):
        return scale.back(table.filter(regex="^(estimate|(prediction_)?(lower|upper))$"))


def without_pvalues(table: pd.DataFrame, means: Sequence[str]) -> pd.DataFrame:
    """For these terms, whose null value is not 0. A table that is not by term has only means."""
    if not means:
        return table
    if "term" in table.index.names:
        is_tested = ~table.index.get_level_values("term").isin(means)
        if is_tested.any():
            return table.assign(pvalue=table.pvalue.where(is_tested))
    return table.drop(columns="pvalue")


def on_both_scales(
    table: pd.DataFrame, scale: Scale, level: float, first: str = "", alternative: str = "two-sided"
) -> list[Block]:
    """The table, and the same transformed back. `first` precedes the name of each scale."""
    tables = (scale.name, table), (scale.natural_name, transformed(table, scale))
    return [
        estimates(rows, first + name, level, alternative)
        for name, rows in tables
        if rows is not None
    ]


def fit_name(estimator: Estimator) -> str:
    return f"{estimator.title} fit"


def basis_of(statistic: str, estimator: Estimator) -> Estimator:
    """The estimator that the statistic rests on, after a fit by this one."""
    return STATISTICS[statistic].basis_after(estimator)


def degrees(test: TestResult) -> str:
    """With the denominator's, if the statistic is F."""
    if test.residual_df is None or math.isinf(test.residual_df):
        return str(test.df)
    return f"{test.df} and {test.residual_df:.1f}".removesuffix(".0")


def test_clause(test: TestResult, estimator: Estimator) -> str:
    """The statistic's name and the fit that it rests on, in brackets, and its result."""
    title = STATISTICS[test.name].title_after(estimator, test.df)
    basis = basis_of(test.name, estimator)
    sided = "" if test.alternative == "two-sided" else f", {test.alternative}"
    return (
        f"({title}{sided}, from the {fit_name(basis)}): statistic {number(test.statistic)} on "
        f"{degrees(test)} df, {p_clause(test.pvalue)}"
    )


def basis_blocks(table: pd.DataFrame) -> list[Block]:
    """Says so if the table rests on another fit than the summary's."""
    note = f"These figures rest on the {table.columns.name}, as their statistic does."
    return [note] if table.columns.name else []


def comparison_blocks(comparison: pd.DataFrame) -> list[Block]:
    """A table for each term of `Fit.compare`'s result."""
    level, alternative = comparison.attrs["level"], comparison.attrs["alternative"]
    blocks: list[Block] = [
        estimates(rows.droplevel("term").rename(method_title), str(term), level, alternative)
        for term, rows in comparison.groupby("term", sort=False)
    ]
    gaps = [
        f"{term} by {method_title(method)}" for term, method in comparison.index[comparison.gap]
    ]
    if gaps:
        blocks.append(f"Limits are the outer ends of a set with a gap for: {'; '.join(gaps)}.")
    if "one_cluster" in comparison and (lone := comparison.one_cluster.eq(True)).any():
        blocks.append(one_cluster_caution(listed(comparison.index[lone].get_level_values("term"))))
    return blocks


def subset_blocks(table: pd.DataFrame, heading: str, level: float) -> list[Block]:
    """A table for each term of a leave-one-out or cumulative analysis."""
    blocks: list[Block] = [
        estimates(rows.droplevel("term"), f"{term}, {heading}", level)
        for term, rows in table.groupby("term", sort=False)
    ]
    notes = [f"{study}: {note}" for (study, _), note in table.note.items() if note]
    return [*blocks, *dict.fromkeys(notes), *basis_blocks(table)]


def as_text(blocks: Iterable[Block]) -> str:
    return "\n\n".join(_text_table(b) if isinstance(b, Table) else _wrapped(b) for b in blocks)


def _printable(text: str) -> str:
    """A file's text cannot move the cursor or recolour the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def _wrapped(paragraph: str) -> str:
    return "\n".join(textwrap.fill(_printable(line), WIDTH) for line in paragraph.split("\n"))


def _text_table(table: Table) -> str:
    lines = [[_printable(cell) for cell in row] for row in (table.header, *table.rows)]
    first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, others)]).rstrip()
        for name, *cells in lines
    )


def as_html(blocks: Iterable[Block]) -> str:
    return "\n".join(
        _html_table(block)
        if isinstance(block, Table)
        else "<p>{}</p>".format(html.escape(block).replace("\n", "<br>"))
        for block in blocks
    )


def _html_table(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        name, *values = map(html.escape, cells)
        numbers = "".join(f'<{tag} style="text-align:right">{value}</{tag}>' for value in values)
        return f'<tr><th style="text-align:left">{name}</th>{numbers}</tr>'

    body = "".join(row(cells, "td") for cells in table.rows)
    return f"<table><thead>{row(table.header, 'th')}</thead><tbody>{body}</tbody></table>"
