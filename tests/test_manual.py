"""The examples in the README and the docs run, and print what they claim."""

import re
import shlex
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxmeta as jm
from jaxmeta.cli import main
from jaxmeta.cli.parser import EXAMPLES, build_parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A block after this comment needs a cluster, or is a fragment of the package.
BLOCK = re.compile(r"(<!-- not run -->\n)?^```(\w*)\n(.*?)^```", re.M | re.S)

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def own_precision():
    """An example may turn float64 on, as a user would."""
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples(page, tmp_path, monkeypatch, capsys):
    """A `text` block ends the output of the block before it; a `console` one is a transcript."""
    monkeypatch.chdir(tmp_path)
    for name in ("meat", "bcg"):
        jm.example(name).to_csv(f"{name}.csv", index=False)
    names = {}
    for skipped, language, code in BLOCK.findall(page.read_text()):
        printed = capsys.readouterr().out
        if language == "python" and not skipped:
            exec(compile(code, page.name, "exec"), names)
        elif language == "text":
            assert printed.endswith(code)
        elif language == "console":
            command, expected = code.split("\n", 1)
            assert main(shlex.split(command)[2:]) == 0
            assert capsys.readouterr().out == expected


def test_every_command_line_that_is_shown_parses():
    text = "\n".join([*EXAMPLES.values(), *(page.read_text() for page in PAGES)])
    lines = re.findall(
        r"^ *jaxmeta ((?:fit|network|effects|simulate|reproduce|check|example)\b[^|>#\n]*)",
        text,
        re.M,
    )
    assert len(lines) > 15
    for line in lines:
        build_parser().parse_args(shlex.split(line))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text()))
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", prose):
        assert (page.parent / target).exists()
    if page.parent.name == "docs":
        assert f"docs/{page.name}" in PAGES[0].read_text()
