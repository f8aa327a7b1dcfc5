"""From a table to studies that are ready to fit."""

from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from jaxmeta.data.assembly import assemble
from jaxmeta.data.design.formula import Formula, Moderators, parse_moderators
from jaxmeta.data.effects.assignment import Columns, assign_roles, parse_columns
from jaxmeta.data.effects.computed import computed_effects
from jaxmeta.data.effects.measures import find_measure
from jaxmeta.data.effects.reported import reported_effects
from jaxmeta.data.effects.reported_columns import USUAL_NAMES, reported_columns
from jaxmeta.data.effects.result import Effects
from jaxmeta.data.effects.roles import all_names
from jaxmeta.data.labels import study_labels
from jaxmeta.data.limits import check_model_size
from jaxmeta.data.messages import option
from jaxmeta.data.reading import Source, read_table
from jaxmeta.data.rows import pooled, repeats, revman
from jaxmeta.data.rows.origins import study_origins
from jaxmeta.data.rows.selection import Where, parse_where, select_rows
from jaxmeta.data.studies import Studies
from jaxmeta.data.table import Table
from jaxmeta.errors import InputError


def load_studies(
    source: Source,
    *,
    effect: str | None = None,
    variance: str | None = None,
    se: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    ci_level: float = 0.95,
    ratio: bool = False,
    logged: bool = False,
    measure: str | None = None,
    columns: Columns = None,
    from_medians: bool = False,
    moderators: Moderators = None,
    designs: Mapping[str, Moderators] | None = None,
    label: str | None = None,
    where: Where = None,
    groups: Sequence[str] = (),
    variances: np.ndarray | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    one_analysis: bool = True,
) -> Studies:
    """Read a table with a row for each study.

    Args:
        source: a pandas, polars or Arrow table, a path, "-" for standard input, or an open file.
            Files are delimited text, xlsx, xls, ods, Stata, SPSS or Parquet, perhaps compressed.
        effect: the column of effects; `yi` and `TE` are found unasked.
        variance, se, lower, upper: the columns of their variance, standard error or confidence
            limits; `vi`, `sei` and `seTE` are found unasked.
        ci_level: the level of those limits.
        ratio: the effect and its limits are ratios, to be analysed as logs.
        logged: they are logs of ratios already.
        measure: compute the effects from raw summaries instead, such as OR or SMD.
        columns: the summaries' columns, by role or listed in the roles' order.
        from_medians: estimate missing means and SDs from medians with quartiles or ranges.
        moderators: the right side of a formula, a column's name, or a list of those.
        designs: for each further design that the model has, its keyword and its moderators.
        label: the column that names the studies.
        where: the value, or the list of values, that a row must have in each of some columns.
        groups: columns that group the rows, such as the study that each effect came from.
        variances: one for each row, which serve if no column has the effects' precision.
        sheet: a workbook's sheet, by name or counted from 1.
        encoding, delimiter, decimal, header_row: how the file is written, where it cannot be
            told from the content. Rows count from 1.
        one_analysis: refuse a table that holds several, since its rows are to be pooled.

    Raises:
        InputError: with the cause, the place in the table and the option that settles it.
    """
    options = {"effect": effect, "variance": variance, "se": se, "lower": lower, "upper": upper}
    reported = {role: name for role, name in options.items() if name is not None}
    summaries = parse_columns(columns)
    check_options(reported, ratio, logged, measure, bool(summaries))
    if from_medians and measure is None:
        raise InputError(f"{option('from_medians')} needs {option('measure')}, such as MD or SMD.")
    chosen = None if measure is None else find_measure(measure, from_medians)
    conditions = parse_where(where)
    written = {"moderators": moderators} | dict(designs or {})

    def formulas(table: Table) -> dict[str, Formula]:
        return {
            key: parse_moderators(own, table.spellings, option(key)) for key, own in written.items()
        }

    def choose_columns(table: Table) -> dict[str, str]:
        if chosen:
            return assign_roles(table, chosen.kind.roles, summaries)
        return reported_columns(table, reported, ratio, variances is not None)

    def check_columns(table: Table) -> None:
        choose_columns(table)
        formulas(table)
        for name in (*conditions, *groups):
            table.find(name)

    def compute(table: Table, roles: dict[str, str]) -> Effects:
        if chosen:
            return computed_effects(table, chosen, roles)
        return reported_effects(table, roles, ci_level, ratio, logged, variances)

    usual = map(all_names, chosen.kind.roles.all) if chosen else USUAL_NAMES.values()
    named = summaries.values() if isinstance(summaries, dict) else summaries
    table = read_table(
        source,
        chain(reported.values(), named, *usual),
        check_columns,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header_row=header_row,
    )
    if not conditions:
        check_model_size(len(table), 1)
    table.label = None if label is None else table.find(label)
    table.labels, table.origins = study_labels(table), study_origins(table)
    # Other rows are set aside before any cell is judged. RevMan's headings can be moderators.
    stand_ins = revman.unfold_headings(table)
    repeats.fill_named_once(table, groups)
    select_rows(table, conditions, stand_ins)
    pooled.drop_named_totals(table, bool(chosen))
    parsed = formulas(table)
    for text in chain.from_iterable(formula.notes for formula in parsed.values()):
        table.note(text)
    if one_analysis:
        modelled = (own.column for formula in parsed.values() for own in formula.variables.values())
        in_use = {*modelled, *map(table.find, [*groups, *conditions])}
        _keep_one_analysis(table, in_use, bool(groups))
    check_model_size(len(table), 1)
    roles = choose_columns(table)
    if revman.analysis_columns(table):
        revman.mark_empty_cells(table, roles)
    with np.errstate(all="ignore"):  # missing values pass through as NaN; the rest is checked
        effects = compute(table, roles)
        while pooled.drop_sums(table, effects):  # a total shows once its subtotals are gone
            effects = compute(table, roles)
    return assemble(table, effects, parsed, groups)


def _keep_one_analysis(table: Table, in_use: set[str], is_grouped: bool) -> None:
    if exported := revman.analysis_columns(table):
        repeats.refuse_several_exported(table, exported, in_use)
        revman.drop_second_entries(table, in_use)
    elif not is_grouped:
        repeats.check_one_analysis(table, in_use)


def check_options(
    reported: dict[str, str], ratio: bool, logged: bool, measure: str | None, has_columns: bool
) -> None:
    if logged and (ratio or measure is not None):
        other = option("ratio" if ratio else "measure")
        raise InputError(f"{option('logged')} is for logs already taken, so not with {other}.")
    if measure is None and has_columns:
        raise InputError(f"{option('columns')} needs {option('measure')} to say what to compute.")
    if measure is not None and (reported or ratio):
        raise InputError(
            f"{option('measure')} computes effects from raw summaries, while "
            f"{option(next(iter(reported), 'ratio'))} is for effects already computed. Use one."
        )
