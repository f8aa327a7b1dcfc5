"""What the site adds to the pages, which are written to be read in the repository too."""

import json
import logging
import re
from pathlib import Path

import reference  # MkDocs puts this folder on the path
from mkdocs.structure.files import File

import jaxmeta as jm

ROOT = Path(__file__).parents[2]
# Pages of the site that lie outside docs/.
MOVED = {"README.md": "index.md", "jaxmeta/data/examples/README.md": "example-data.md"}
NAMES = reference.everything()
CLASSES = {"fit": "Fit", "batch": "BatchFit", "net": "Network"}
# Fenced code, links and headings match first, so that the code within them is left alone.
SPANS = re.compile(r"^```.*?^```|\[[^\]\n]*\]\([^)]*\)|^#[^\n]*|`([^`\n]+)`", re.M | re.S)
FETCHED = re.compile(
    r"""(?:\bsrc=|<link[^>]*\bhref=|url\(|@import\s)["']?((?:https?:)?//[^"')\s]*)"""
)

log = logging.getLogger("mkdocs.hooks")


def on_config(config):
    config.copyright = f"jaxmeta {jm.__version__}"


def on_files(files, config):
    texts = {page: (ROOT / source).read_text("utf-8") for source, page in MOVED.items()}
    texts["notebooks.md"] = "# Notebooks\n\nWorked questions, to download and run in Jupyter.\n\n"
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        heading = json.loads(path.read_bytes())["cells"][0]["source"][0]
        texts["notebooks.md"] += f"- [{heading.strip('# ').strip()}](notebooks/{path.name})\n"
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    for page, text in (texts | reference.pages()).items():
        files.append(File.generated(config, page, content=text))


def on_page_markdown(markdown, page, config, files):
    if page.file.src_uri.startswith("reference/"):
        return markdown
    moved = {f"../{source}": target for source, target in MOVED.items()}
    moved |= {"docs/": "", "../notebooks/": "notebooks/", "notebooks)": "notebooks.md)"}
    for old, new in moved.items():
        markdown = markdown.replace(f"]({old}", f"]({new}")
    # A repository's viewer needs a bar in a table escaped even within code, and MkDocs does not.
    markdown = re.sub(r"^\|.*", _unescaped_in_code, markdown, flags=re.M)
    return SPANS.sub(_linked, markdown)


def _unescaped_in_code(row):
    return re.sub(r"`[^`]*`", lambda code: code[0].replace("\\|", "|"), row[0])


def _linked(span):
    """Code that starts with a public name, such as `fit.test("x")`, leads to its reference."""
    start = re.match(r"(\w+)\.([\w.]*\w)", span[1] or "")
    if start and start[1] == "jm" and f"jaxmeta.{start[2]}" in NAMES:
        return f"[{span[0]}][jaxmeta.{start[2]}]"
    if start and (owner := CLASSES.get(start[1])):
        member = start[2].partition(".")[0]
        if callable(getattr(getattr(jm, owner), member, None)):
            return f"[{span[0]}][jaxmeta.{owner}.{member}]"
    return span[0]


def on_post_build(config):
    """A warning fails the strict build."""
    site = Path(config.site_dir)
    for path in [*site.rglob("*.html"), *site.rglob("*.css")]:
        for address in FETCHED.findall(path.read_text("utf-8")):
            log.warning("%s loads %s from another host.", path.relative_to(site), address)
    pages = "".join(path.read_text("utf-8") for path in site.glob("reference/*.html"))
    for name in [*NAMES, *reference.results()]:
        if f'id="{name}"' not in pages:
            log.warning("%s is not in the reference.", name)
