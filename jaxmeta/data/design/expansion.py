"""Expanding factors, interactions and transforms with formulaic, which is slow to import."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import combinations, product
from typing import TYPE_CHECKING, Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from jaxmeta.data.design.formula import ESCAPE, PLACEHOLDER, Formula, as_fitted, without_calls
from jaxmeta.data.design.functions import FUNCTIONS
from jaxmeta.data.limits import MAX_COEFFICIENTS, check_level_count, check_model_size
from jaxmeta.data.messages import counted, quoted
from jaxmeta.errors import InputError

if TYPE_CHECKING:
    from jaxtyping import Float64

_MOST_PRODUCTS = 20_000


def fit_expansion(
    formula: Formula, values: pd.DataFrame, describe_row: Callable[[int], str]
) -> tuple[Float64[np.ndarray, "K p"], tuple[str, ...], dict[str, tuple[int, ...]], Any]:
    """X, its column names, the columns of each term, and the state that `expand` needs."""
    _check_written_size(formula)
    values = _escaped(values)
    fitted = {as_fitted(key): values[key] for key in values if as_fitted(key) in formula.text}
    with _explained(formula):
        terms = formulaic.Formula(formula.text)
        if not isinstance(terms, formulaic.SimpleFormula):
            raise InputError(f"{formula.option} cannot hold '|' or '~'. Join them with '+'.")
        _check_expanded_size(formula, terms, values.assign(**fitted), describe_row)
        matrix = formulaic.model_matrix(
            terms, values, context=FUNCTIONS | fitted, output="numpy", na_action="ignore"
        )
    spec = matrix.model_spec
    factors: dict[str, tuple[int, ...]] = {}
    for term, columns in spec.term_indices.items():
        parts = [factor.expr for factor in term.factors]
        if parts != ["1"] and columns:
            name = formula.readable(":".join(map(_bare, parts)))
            factors[formula.readable(":".join(parts)) if name in factors else name] = tuple(columns)
    names = tuple(map(formula.readable, spec.column_names))
    return np.array(matrix, dtype=np.float64), names, factors, (spec, fitted)


def expand(formula: Formula, state: Any, values: pd.DataFrame) -> Float64[np.ndarray, "n p"]:
    """Rows for new values, with the levels, centres and knots of the fit."""
    (spec, fitted), values = state, _escaped(values)
    with _explained(formula):
        return np.array(spec.get_model_matrix(values, context=FUNCTIONS | fitted), dtype=np.float64)


def _escaped(values: pd.DataFrame) -> pd.DataFrame:
    def escape(level: Any) -> Any:
        return ESCAPE + level if str(level).startswith("__") else level

    factors = values.select_dtypes("category")
    return values.assign(**{key: factors[key].cat.rename_categories(escape) for key in factors})


@contextmanager
def _explained(formula: Formula) -> Iterator[None]:
    written = quoted(formula.readable(formula.text))
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except InputError:
        raise
    except DataMismatchWarning as warning:
        raise InputError(
            f"A value is not among the levels of its factor in {written}."
        ) from warning
    except Exception as error:  # a formula is Python, so it can raise anything
        reason = formula.readable(str(error).strip().partition("\n")[0])[:160].rstrip(".")
        raise InputError(f"{formula.option} cannot be used as {written}: {reason}.") from error


def _check_written_size(formula: Formula) -> None:
    """Refuse what would take long even to parse or evaluate: a * b * … * z, or poly(x, 9999)."""
    bases = re.findall(r"\b(?:poly|bs|cr|cc) ?\([^,]*, ?(?:(?:df|degree) ?= ?)?(\d+)", formula.text)
    check_model_size(1, max(map(int, bases), default=1))
    text = without_calls(formula.text)
    sizes = [2 ** (len(re.findall(r"(?<!\*)\*(?!\*)", part)) + 1) for part in text.split("+")]
    for group, power in re.findall(r"\(([^()]*)\) ?\*\* ?(\d+)", text):
        sizes.append((group.count("+") + 1) ** min(int(power), 99))
    if max(sizes) > _MOST_PRODUCTS:
        raise InputError(
            f"{formula.option} has too many interactions: the limit is "
            f"{MAX_COEFFICIENTS} coefficients."
        )


def _check_expanded_size(
    formula: Formula, terms: Any, values: pd.DataFrame, describe_row: Callable[[int], str]
) -> None:
    """Count X's columns without building them."""
    levels, widths, categories = {}, {}, {}
    for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "literal":
            continue
        name = formula.readable(factor.expr)
        result, is_categorical = _evaluate(factor.expr, values, name)
        if is_categorical:
            check_finite(np.where(pd.isna(result), np.nan, 0)[:, None], [name], describe_row)
            levels[factor.expr] = pd.Series(result).nunique()
            check_level_count(name, levels[factor.expr], len(values))
            categories[factor.expr] = np.asarray(result).tolist()
        elif np.isscalar(result):
            raise InputError(f"{name} is one number. Use it in a term, as in I(x - mean(x)).")
        else:
            columns = pd.DataFrame(result).to_numpy(np.float64)
            check_finite(columns, [name] * columns.shape[1], describe_row)
            widths[factor.expr] = columns.shape[1]

    # A term spans the contrasts of every subset of its factors; terms share some of those blocks.
    blocks = {}
    for term in terms:
        numeric = frozenset(f.expr for f in term.factors if f.expr in widths)
        categorical = sorted(f.expr for f in term.factors if f.expr in levels)
        width = math.prod(widths[expr] for expr in numeric)
        check_model_size(len(values), width * math.prod(levels[expr] for expr in categorical))
        for size in range(len(categorical) + 1):
            for subset in combinations(categorical, size):
                blocks[numeric, subset] = width * math.prod(levels[expr] - 1 for expr in subset)
    if not blocks:
        raise InputError(f"{formula.option} leaves no coefficient to estimate.")
    check_model_size(len(values), sum(blocks.values()))
    for term in terms:
        own = [factor.expr for factor in term.factors if factor.expr in categories]
        if len(own) > 1:
            _check_cells({formula.readable(_bare(expr)): categories[expr] for expr in own})


def _bare(expression: str) -> str:
    return re.sub(rf"^(?:C\(|relevel\()+({PLACEHOLDER})\)?(,.*)?\)$", r"\1", expression)


def _check_cells(factors: dict[str, list[Any]]) -> None:
    """An interaction needs a study in each combination of its factors' levels."""
    present = set(zip(*factors.values(), strict=True))
    empty = [cell for cell in product(*map(dict.fromkeys, factors.values())) if cell not in present]
    if empty:
        pairs = zip(factors, empty[0], strict=True)
        cell = " and ".join(
            f"{name} = {quoted(level).replace(ESCAPE, '')}" for name, level in pairs
        )
        others = f" (nor {counted(len(empty) - 1, 'other combination')})" * (len(empty) > 1)
        raise InputError(
            f"No study has {cell}{others}, so the interaction {':'.join(factors)} cannot be "
            "estimated. Merge levels, or join the moderators with + instead."
        )


def _evaluate(expression: str, values: pd.DataFrame, name: str) -> tuple[Any, bool]:
    """A factor's values, and whether they are categories."""
    try:
        result = stateful_eval(expression, {**TRANSFORMS, **FUNCTIONS, **values}, {}, {}, None)
    except TypeError as error:
        used = values[list(dict.fromkeys(re.findall(PLACEHOLDER, expression)))]
        if used.select_dtypes("category").empty or expression.startswith(("C(", "relevel(")):
            raise
        raise InputError(f"{name} needs numbers, but its column holds categories.") from error
    metadata = getattr(result, "__formulaic_metadata__", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        return {
            key: column for key, column in result.items() if not str(key).startswith("__")
        }, False
    is_marked = metadata is not None and metadata.kind.value == "categorical"
    return result, is_marked or getattr(result, "dtype", np.dtype(float)).kind == "O"


def check_finite(X: np.ndarray, names: Any, describe_row: Callable[[int], str]) -> None:
    for row, column in np.argwhere(~np.isfinite(X))[:1]:
        raise InputError(
            f"{describe_row(row)}: the moderator {names[column]} is {X[row, column]}. "
            "Correct the value, or use a transform that is defined for it."
        )
