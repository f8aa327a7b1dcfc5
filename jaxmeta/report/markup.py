"""The pieces of the page. Each takes plain text and escapes it."""

import base64
import io
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from html import escape

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmeta.analysis import display
from jaxmeta.report.drawing.canvas import PLOT_SIZE

STYLE = """
body { font: 16px/1.55 system-ui, sans-serif; color: #26303b; background: #fff;
       max-width: 56rem; margin: 2.5rem auto; padding: 0 1.2rem; overflow-wrap: break-word }
h1 { font-size: 1.7rem; line-height: 1.25; margin-bottom: .4rem }
h2 { font-size: 1.25rem; margin-top: 2.6rem; border-bottom: 1px solid #d5dae0 }
nav a { color: #1f66a8; font-size: .9rem; margin-right: .8rem;
        display: inline-block; text-decoration: none }
.table { overflow-x: auto; margin: 1.2rem 0 }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #e6e9ed }
td { white-space: nowrap }
thead th { border-bottom: 2px solid #8a939e; vertical-align: bottom }
tbody th { font-weight: normal; min-width: 8rem; overflow-wrap: anywhere }
figure { margin: 1.8rem 0 }
img { display: block; max-width: 100%; height: auto }
figcaption { font-size: .9rem; color: #56616d; margin-top: .4rem }
summary { cursor: pointer; color: #1f66a8 }
@media print { nav { display: none } figure, tr { break-inside: avoid } h2 { break-after: avoid }
               img { max-height: 92vh } }
"""
# The browser itself then refuses anything but the page's own styles and images.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# Text stays text, for the browser to set in any script; the salt makes the file reproducible.
SVG_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "jaxmeta"}
_DRAWING = threading.Lock()


@contextmanager
def own_plot_settings() -> Iterator[None]:
    """Matplotlib's defaults, whatever the user's style, which is back in force afterwards."""
    with _DRAWING, style.context(["default", SVG_SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


def blank_axes(size: tuple[float, float] = PLOT_SIZE) -> Axes:
    """On a figure that pyplot does not know of."""
    return Figure(size, layout="constrained").add_subplot()


def figure(ax: Axes, name: str, caption: str) -> str:
    """As an image, in which an SVG can neither run nor clash with another's ids."""
    svg, whole = io.BytesIO(), ax.figure
    assert isinstance(whole, Figure)
    unsigned = dict.fromkeys(["Date", "Creator", "Format", "Type"])
    whole.savefig(svg, format="svg", dpi=170, metadata=unsigned)
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return (
        f'<figure><img alt="{escape(name)}" src="{source}">'
        f"<figcaption><b>{escape(name)}.</b> {escape(caption)}</figcaption></figure>"
    )


def blocks(*items: display.Block) -> str:
    """Paragraphs and tables. A wide table scrolls by itself, and the page does not."""
    return "\n".join(
        ("{}" if isinstance(item, str) else '<div class="table">{}</div>').format(
            display.as_html([item])
        )
        for item in items
    )


def folded(heading: str, items: Sequence[display.Block], is_open: bool) -> str:
    start = "<details open>" if is_open else "<details>"
    return f"{start}<summary>{escape(heading)}</summary>{blocks(*items)}</details>"


def document(title: str, sections: Mapping[str, Sequence[str]]) -> str:
    """`sections` maps each heading to pieces made by the functions above."""
    anchors = {heading: heading.lower().replace(" ", "-") for heading in sections}
    links = " ".join(f'<a href="#{anchors[heading]}">{escape(heading)}</a>' for heading in sections)
    body = "\n".join(
        "\n".join(
            [f'<section id="{anchors[heading]}"><h2>{escape(heading)}</h2>', *pieces, "</section>"]
        )
        for heading, pieces in sections.items()
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title>
<style>{STYLE}</style>
</head>
<body>
<h1>{escape(title)}</h1>
<nav>{links}</nav>
{body}
</body>
</html>
"""
