"""Finding the columns in a formula, and putting placeholders where they stood.

Formulaic evaluates Python. It sees only what the user typed, with a placeholder for each column,
so a header can be any text and is never run.
"""

import keyword
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from jaxmeta.data.messages import quoted
from jaxmeta.data.names import find_name, match_name
from jaxmeta.data.text import as_text
from jaxmeta.errors import InputError

Moderators: TypeAlias = str | Sequence[str] | None

PLACEHOLDER = r"_(?:column|fitted)\d+_"
# Formulaic silently drops the column of a level that starts with "__", so those get this prefix.
ESCAPE = "_escaped_level_"
_SUMMARIES = ("mean", "median", "sd", "min", "max")
_FUNCTIONS = (
    *("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "I", "C", "center", "scale"),
    *(*_SUMMARIES, "relevel", "c", "poly", "bs", "cr", "cc"),
)
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_R_SPELLINGS = {"factor": "C", "as.factor": "C", "ln": "log"}

_TOKEN = re.compile(
    r"""`(?P<ticked>[^`]*)` | Q\(\ ?(?P<mark>["'])(?P<quoted>.*?)(?P=mark)\ ?\)
    | "[^"]*" | '[^']*' | \d[\w.]*
    | (?P<function>\.?[^\W\d][\w.]*)(?=\ ?\()
    | [^\W\d]\w*\ ?=(?!=)
    | (?P<words>[^\W\d][\w.]*(?:\ \w[\w.]*)*)
    | .""",
    re.VERBOSE,
)
_END_OF_NAME = re.compile(r" ?($|[-+*/:^,)<>=!}])")


class Variable(NamedTuple):
    """A column as a formula uses it."""

    column: str
    name: str  # as the user typed it, so that terms do not change with a file's capitals
    as_categories: bool  # it stands directly inside C() or relevel()


@dataclass(frozen=True)
class Formula:
    text: str
    variables: dict[str, Variable]  # by placeholder
    option: str  # the one that gave it, as messages spell it
    notes: tuple[str, ...] = ()

    def readable(self, text: str) -> str:
        """`text` with the user's names back in place."""
        names = {key: variable.name for key, variable in self.variables.items()}
        names |= {as_fitted(key): name for key, name in names.items()}
        text = text.replace(ESCAPE, "")
        return re.sub(PLACEHOLDER, lambda match: names.get(match[0], match[0]), text)


def as_fitted(text: str) -> str:
    """With placeholders that stand for the fitted studies' values, even among new ones."""
    return text.replace("_column", "_fitted")


def parse_moderators(moderators: Moderators, columns: Mapping[str, str], option: str) -> Formula:
    """`columns` has the column for each name that the formula may use."""
    entries = [moderators] if isinstance(moderators, str | int) else moderators
    variables: dict[str, Variable] = {}
    texts = [as_text(entry) for entry in ([] if entries is None else entries)]
    parts = [_rewrite(text.removeprefix("~").strip(), columns, variables, option) for text in texts]
    text, powers = _protect_powers(" + ".join(filter(None, parts)) or "1")
    text = re.sub(rf"\b(C\({PLACEHOLDER}, ?)c\(", r"\1levels=c(", _fix_summaries(text))
    readable = Formula(text, variables, option).readable
    # Formulaic takes "year - 2000" for year without a term 2000, and says nothing.
    if shift := re.search(r"- ?(?![01](?![\d.]))[\d.]+", without_calls(text)):
        raise InputError(
            f"In {option}, {quoted(shift[0])} would remove a term and subtract "
            "nothing. Put arithmetic inside I(), as in I(year - 2000)."
        )
    notes = (f"The moderator {readable(p)} was read as a power, I({readable(p)})." for p in powers)
    return Formula(text, variables, option, tuple(notes))


def without_calls(text: str) -> str:
    """The formula's own operators, without the Python inside its calls."""
    return "".join(c for c, inside in zip(text, _calls(text)[0], strict=True) if not inside)


def _calls(text: str) -> tuple[list[bool], dict[int, int]]:
    """Which characters lie in a call, and where each single term in brackets starts, by its end."""
    inside, starts = [], {}
    opened: list[tuple[int, bool]] = []
    for position, character in enumerate(text):
        if character in "({":
            function = re.search(r"[\w.]+ ?$", text[:position])
            opened.append((function.start(), True) if function else (position, character == "{"))
        inside.append(any(is_call for _, is_call in opened))
        if character in ")}" and opened:
            start, is_call = opened.pop()
            if is_call or re.fullmatch(rf"\( ?{PLACEHOLDER} ?", text[start:position]):
                starts[position + 1] = start
    return inside, starts


def _protect_powers(text: str) -> tuple[str, list[str]]:
    """In a formula x**2 is x crossed with itself, which is x. Nobody writes it to mean that."""
    inside, starts = _calls(text)
    starts |= {match.end(): match.start() for match in re.finditer(PLACEHOLDER, text)}
    powers = []
    for match in reversed(list(re.finditer(r" ?\*\* ?\d[\d.]*", text))):
        if match.start() in starts and not inside[match.start()]:
            start = starts[match.start()]
            powers.append(text[start : match.end()])
            text = f"{text[:start]}I({powers[-1]}){text[match.end() :]}"
    return text, powers[::-1]


def _fix_summaries(text: str) -> str:
    """A prediction from x - mean(x) must subtract the studies' mean, not that of the new values."""
    for end, start in _calls(text)[1].items():
        call = text[start:end]
        is_summary = re.match(rf"(\w+\.(nan)?)?({'|'.join(_SUMMARIES)}|std|var) ?\(", call)
        if is_summary and not re.search(r"axis ?=|\], ?\d", call):  # that is within each study
            text = text[:start] + as_fitted(call) + text[end:]
    return text


def _rewrite(
    text: str, columns: Mapping[str, str], variables: dict[str, Variable], option: str
) -> str:
    if (sides := re.fullmatch(r"[\w. ]+~(.*)", text)) and not match_name(text, columns):
        raise InputError(
            f"{option} takes only the right side of a formula: write {quoted(sides[1])}."
        )
    text = re.sub(r", ?na\.rm ?= ?T(RUE)?\b", "", text)  # the fitted studies lack no value
    # Names such as "Dose (mg)" or "follow-up" must be seen before their parts are.
    phrases = [c for c in columns if not c.isidentifier() and any(map(str.isalpha, c))]
    phrases.sort(key=len, reverse=True)
    result, position = "", 0

    def placeholder(name: str, end: int) -> str:
        in_factor = re.search(r"\b(C|relevel) ?\( ?$", result)
        as_categories = in_factor and re.match(r" ?[,)]", text[end:])
        variable = Variable(columns[find_name(name, columns)], name, bool(as_categories))
        for key, known in variables.items():
            if (known.column, known.as_categories) == (variable.column, variable.as_categories):
                return key
        key = f"_column{len(variables)}_"
        variables[key] = variable
        return key

    while position < len(text):
        token = _TOKEN.match(text, position)
        assert token is not None
        piece, end = token[0], token.end()
        if name := _phrase_at(text, position, phrases):
            end = position + len(name)
            piece = placeholder(name, end)
        elif name := token["ticked"] or token["quoted"]:
            piece = placeholder(name, end)
        elif name := token["function"]:
            owner, _, method = name.rpartition(".")
            is_method = owner and match_name(owner, columns)
            piece = (
                f"{placeholder(owner, position)}.{method}" if is_method else _function(name, option)
            )
        elif name := token["words"]:
            words = name.split()
            if not match_name(name, columns) and any(map(keyword.iskeyword, words)):
                name, end = words[0], position + len(words[0])
            is_column = not _is_syntax(name) or match_name(name, columns)
            piece = placeholder(name, end) if is_column else name
        elif piece == "," and result.count("(") == result.count(")"):
            piece = " +"  # a list, as typed on a command line
        elif piece.startswith(('"__', "'__")):
            piece = piece[0] + ESCAPE + piece[1:]
        elif piece == "^":
            piece = "**"  # R's power, which Python would take for exclusive or
        result, position = result + piece, end
    return result


def _phrase_at(text: str, start: int, phrases: list[str]) -> str | None:
    for column in phrases:
        typed = text[start : start + len(column)]
        if typed.casefold() == column.casefold() and _END_OF_NAME.match(text, start + len(typed)):
            return typed
    return None


def _is_syntax(name: str) -> bool:
    return keyword.iskeyword(name) or name in _CONTRASTS or name.startswith(("np.", "contr."))


def _function(name: str, option: str) -> str:
    name = _R_SPELLINGS.get(name, name)
    if name in _FUNCTIONS or _is_syntax(name):
        return name
    raise InputError(
        f"{quoted(name)} in {option} is neither a column nor one of the functions "
        f"{', '.join(_FUNCTIONS)}."
    )
