"""Plots as files."""

import io
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmeta.analysis.messages import warn
from jaxmeta.errors import InputError
from jaxmeta.report.drawing.canvas import without_pyplot

# Text stays text, to be edited, or set in any script; the salt makes a file reproducible.
SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "jaxmeta", "pdf.fonttype": 42}
# Each format's resolution, and the metadata to leave out so that the same plot is the same file.
FORMATS = {
    "svg": (170, ("Date", "Creator", "Format", "Type")),
    "pdf": (300, ("CreationDate",)),
    "png": (300, ()),
}
_MISSING_GLYPH = "Glyph .* missing from|Matplotlib currently does not"
_DRAWING = threading.Lock()


@contextmanager
def own_plot_settings() -> Iterator[None]:
    """Draw with matplotlib's defaults, and leave the user's style and pyplot's figures alone."""
    with (
        _DRAWING,
        without_pyplot(),
        style.context(["default", SETTINGS]),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", _MISSING_GLYPH)
        yield


def rendered(ax: Axes, form: str, dpi: int | None = None) -> bytes:
    """The whole figure that `ax` is on."""
    content, figure, (usual_dpi, omitted) = io.BytesIO(), ax.figure, FORMATS[form]
    assert isinstance(figure, Figure)
    figure.savefig(content, format=form, dpi=dpi or usual_dpi, metadata=dict.fromkeys(omitted))
    return content.getvalue()


def format_of(path: str) -> str:
    if (form := Path(path).suffix[1:].lower()) not in FORMATS:
        raise InputError(f"--plot writes .svg, .pdf or .png files, not {path!r}.")
    return form


def file_content(draw: Callable[[], Axes], path: str) -> bytes:
    """The plot in the format that `path` names."""
    form = format_of(path)
    with own_plot_settings():
        ax = draw()
        with warnings.catch_warnings(record=True) as missing:
            warnings.simplefilter("ignore")
            warnings.filterwarnings("always", _MISSING_GLYPH)
            content = rendered(ax, form)
    if missing and form != "svg":
        warn(f"{path} shows boxes for letters that its font lacks. Save it as SVG.")
    return content
