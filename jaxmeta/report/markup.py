"""The pieces of the page. Each takes plain text and escapes it."""

import base64
from collections.abc import Mapping, Sequence
from html import escape

from jaxmeta.analysis import display
from jaxmeta.report.gallery import Picture
from jaxmeta.report.saving import rendered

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
thead:has(:nth-child(8)) th + th { width: 1px } /* so that the headings wrap, not the names */
figure { margin: 1.8rem 0 }
.wide { overflow-x: auto }
img { display: block; max-width: 100%; min-width: var(--least); height: auto }
figcaption { font-size: .9rem; color: #56616d; margin-top: .4rem }
summary { cursor: pointer; color: #1f66a8; margin: 1rem 0 }
.work { padding-left: 1.5rem; text-indent: -1.5rem; font-size: .92rem; margin: .5rem 0 }
@media (max-width: 40rem) { body { margin-top: 1.2rem; padding: 0 .8rem }
                            table { font-size: .75rem } th, td { padding: .25rem .25rem }
                            tbody th { min-width: 4.5rem; overflow-wrap: break-word } }
@page { margin: 16mm }
@media print {
  html { font-size: 10pt } body { font-size: 1rem; max-width: none; margin: 0; padding: 0 }
  nav { display: none } h2, summary, h2 + p { break-after: avoid } h2 { margin-top: 1.6rem }
  figure, tr, .work { break-inside: avoid } p { orphans: 3; widows: 3 }
  .table, .wide { overflow: visible } th, td { padding: .15rem .5rem }
  section > .table { break-inside: avoid } img { min-width: 0; max-height: 225mm }
  summary { color: inherit; list-style: none }
  details::details-content { content-visibility: visible }
}
"""
# The browser itself then refuses anything but the page's own styles and images.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# On a narrow screen a plot shrinks to this many pixels an inch, of 96, and then scrolls.
LEAST_PIXELS_PER_INCH = 50


def figure(picture: Picture) -> str:
    """As images, in which an SVG can neither run nor clash with another's ids."""
    title, caption, parts = picture
    if any(line.get_gid() == "beyond" for ax in parts for line in ax.lines):
        caption += " An arrow marks a limit beyond the axis."
    pieces = []
    for number, ax in enumerate(parts, start=1):
        name = escape(title if len(parts) == 1 else f"{title}, part {number} of {len(parts)}")
        source = "data:image/svg+xml;base64," + base64.b64encode(rendered(ax, "svg")).decode()
        least = LEAST_PIXELS_PER_INCH * ax.figure.bbox.width / ax.figure.dpi
        text = escape(" ".join(caption.split())) if number == len(parts) else ""
        pieces.append(
            f'<figure><div class="wide"><img alt="{name}" style="--least:{least:.0f}px" '
            f'src="{source}"></div><figcaption><b>{name}.</b> {text}</figcaption></figure>'
        )
    return "\n".join(pieces)


def blocks(*items: display.Block) -> str:
    """Paragraphs and tables. A wide table scrolls by itself, and the page does not."""
    return "\n".join(
        ("{}" if isinstance(item, str) else '<div class="table">{}</div>').format(
            display.as_html([item])
        )
        for item in items
    )


def folded(heading: str, table: display.Table) -> str:
    return f"<details><summary>{escape(heading)}</summary>{blocks(table)}</details>"


def references(works: Sequence[str]) -> str:
    return "\n".join(f'<p class="work">{escape(work)}</p>' for work in works)


def document(title: str, sections: Mapping[str, Sequence[str]]) -> bytes:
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
""".encode(errors="replace")
