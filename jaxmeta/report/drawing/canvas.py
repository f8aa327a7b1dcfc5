"""Axes, colours and text, as every plot uses them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from itertools import takewhile
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike

from jaxmeta.errors import InputError

# The blue and the orange stay apart for readers with colour blindness, and in greyscale.
INK, GREY, BLUE, PALE_BLUE, ORANGE = "#26303b", "#8a939e", "#1f66a8", "#cfe1f2", "#d9730d"
FONT_SIZE = 9.0
POINTS_PER_INCH = 72
PLOT_SIZE = (6.8, 4.4)
# Past this many marks, a vector file is smaller and faster with them as an image.
MOST_VECTOR_MARKS = 2000
# Every Text that may hold a file's words takes these, or "$x^$" would be parsed as a formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_USES_PYPLOT = ContextVar("uses_pyplot", default=True)


@contextmanager
def without_pyplot() -> Iterator[None]:
    """For plots that go to a file: pyplot would keep their figures alive, and might show them."""
    token = _USES_PYPLOT.set(False)
    try:
        yield
    finally:
        _USES_PYPLOT.reset(token)


def new_figure(size: tuple[float, float]) -> Figure:
    if not _USES_PYPLOT.get():
        return Figure(size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def prepared(ax: Axes | None, size: tuple[float, float] = PLOT_SIZE) -> Axes:
    """`ax`, or the Axes of a new figure of `size` inches."""
    if ax is None:
        ax = new_figure(size).add_subplot()
    elif not isinstance(ax, Axes):
        raise InputError(
            f"ax must be one matplotlib Axes or None, not {type(ax).__name__}. Give other "
            "options by name."
        )
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=FONT_SIZE)
    return ax


def shortened(text: object, most: int = 44) -> str:
    """One printable line. The middle is cut, since the end often holds a year or a level.

    Names that must be told apart need `shortened_apart` or `shortened_among`.
    """
    line, tail = _one_line(text), most // 3
    return line if len(line) <= most else f"{line[: most - tail - 1]}…{line[-tail:]}"


def shortened_apart(texts: Iterable[object], most: int = 44) -> list[str]:
    """Names that would be cut to the same text keep the words in which they differ."""
    lines, alike = list(map(_one_line, texts)), defaultdict(set)
    for line in lines:
        alike[shortened(line, most)].add(line)
    kept: dict[str, str] = {}
    for short, group in alike.items():
        kept |= {group.pop(): short} if len(group) == 1 else _differences(group, most)
    # Names from different groups can come out alike, and those are left whole.
    uses = Counter(kept.values())
    return [kept[line] if uses[kept[line]] == 1 else line for line in lines]


def shortened_among(text: object, others: Iterable[object], most: int = 44) -> str:
    """One name, which must not be mistaken for any of the others."""
    return shortened_apart([text, *others], most)[0]


def _one_line(text: object) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


def _differences(lines: set[str], most: int) -> dict[str, str]:
    """Each line with the start that all share cut short, and the ending that they share cut off."""
    start = _leading_words_in_common([line.split() for line in lines])
    ending = _leading_words_in_common([line.split()[start:][::-1] for line in lines])
    kept = {}
    for line in lines:
        words = line.split()
        shared = shortened(" ".join(words[:start]), most // 2)
        own = " ".join(words[start : len(words) - ending])
        kept[line] = f"{shared} {own}".strip() + ("…" if ending else "")
    return kept


def _leading_words_in_common(lines: list[list[str]]) -> int:
    return len(list(takewhile(lambda words: len(set(words)) == 1, zip(*lines, strict=False))))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def text_width(texts: Sequence[str], size: float) -> float:
    """The width of the widest text, in points."""
    font, lines = FontProperties(), {line for text in texts for line in text.split("\n")}
    return size * max(sum(_advance(letter, font) for letter in line) for line in lines)


@lru_cache(maxsize=4096)
def _advance(letter: str, font: FontProperties) -> float:
    """A letter's width in units of the font size. Adding these is faster than laying text out."""
    between, around = (
        text_to_path.get_text_width_height_descent(text, font, False)[0]
        for text in (f"|{letter}|", "||")
    )
    return (between - around) / font.get_size_in_points()


def study_marks(ax: Axes, x: ArrayLike, y: ArrayLike, sizes: np.ndarray, colour: str = INK) -> None:
    """A disc for each study, with areas as `sizes` (at most 1). A crowd is smaller and fainter."""
    crowding = max(1.0, len(sizes) / 20)
    ax.scatter(
        x,
        y,
        np.maximum(np.maximum(300 * sizes, 12) / crowding**0.5, 4),
        colour,
        alpha=0.6 / crowding**0.15,
        edgecolors="white",
        linewidths=0.5 / crowding**0.5,
        zorder=2.5,
        rasterized=len(sizes) > MOST_VECTOR_MARKS,
        gid="studies",
    )


def add_remarks(ax: Axes, lines: Sequence[str]) -> None:
    """Above the plot, after any that are there."""
    if lines:
        text = "\n".join(filter(None, [ax.get_title("left"), *lines]))
        ax.set_title(text, loc="left", fontsize=FONT_SIZE, **LITERAL)


def add_legend(ax: Axes, entries: dict[str, Artist], columns: int = 2) -> None:
    """Below the axis's label, where it can hide no data."""
    labels = ax.xaxis.get_tightbbox()
    depth = (ax.bbox.y0 - labels.y0) / ax.figure.dpi if labels else 0.0
    below = ScaledTranslation(0, -depth - 0.06, ax.figure.dpi_scale_trans)
    legend = ax.legend(
        list(entries.values()),
        list(entries),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + below,
        ncols=columns,
        frameon=False,
        fontsize=FONT_SIZE,
        borderaxespad=0,
    )
    for text in legend.get_texts():
        text.set(**LITERAL)
