"""The examples in the README and the docs run, and print what they claim."""

import doctest
import re
import shlex
import tomllib
from pathlib import Path

import matplotlib
import pytest

import jaxmeta as jm
from jaxmeta.cli import main
from jaxmeta.cli.parser import EXAMPLES, build_parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A block after this comment needs a cluster. A `text` block is the output of the one before it.
BLOCK = re.compile(
    r"(<!-- not run -->\n)?^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S
)
# So is the comment after a call of print.
COMMENT = re.compile(r"^ *print\(.*\)  # (.*\n)", re.M)
FILE = re.compile(r"[\w-]+\.(?:png|html)")

matplotlib.use("agg")


def examples(text):
    return [
        (language, code, output)
        for skipped, language, code, output in BLOCK.findall(text)
        if language in ("python", "console") and not skipped
    ]


def run_examples(text, capsys):
    """Each must show all that it prints, with ... for a gap, or else assert, or write a file."""
    names = {}
    for language, code, expected in examples(text):
        if language == "python":
            expected = expected or "".join(COMMENT.findall(code))
            exec(code, names)
        else:
            code, expected = code.split("\n", 1)
            assert main(shlex.split(code)[2:]) == 0
        printed = re.sub(r" +$", "", capsys.readouterr().out, flags=re.M)
        matches = doctest.OutputChecker().check_output(expected, printed, doctest.ELLIPSIS)
        assert matches, f"{code}\nprints\n{printed}"
        files = FILE.findall(code)
        assert all(Path(file).exists() for file in files), f"{code}\ndoes not write {files}"
        assert expected or files or "assert " in code, f"{code}\nchecks nothing"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page.read_text())], ids=lambda page: page.name
)
def test_a_pages_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("meat", "bcg"):
        jm.example(name).to_csv(f"{name}.csv", index=False)
    run_examples(page.read_text(), capsys)


@pytest.mark.parametrize(
    ("code", "fault"),
    [
        ("x = 1", "checks nothing"),
        ("print(1)", "prints"),
        ("print(1)  # 2", "prints"),
        ("print(1)\n```\n\n```text\n2", "prints"),
        ("name = 'absent.png'", "does not write"),
    ],
)
def test_an_example_that_is_wrong_or_unchecked_fails(code, fault, capsys):
    with pytest.raises(AssertionError, match=fault):
        run_examples(f"```python\n{code}\n```\n", capsys)


def test_every_command_line_that_is_shown_parses():
    text = "\n".join([*EXAMPLES.values(), *(page.read_text() for page in PAGES)])
    lines = re.findall(rf"^ *jaxmeta ((?:{'|'.join(EXAMPLES)})\b[^|>#\n]*)", text, re.M)
    assert len(lines) > 15
    for line in lines:
        build_parser().parse_args(shlex.split(line))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_in_the_repository(page):
    """`make docs` checks the site's, with their anchors."""
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text()))
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", prose):
        assert (page.parent / target).exists()
    if page.parent.name == "docs":
        assert f"docs/{page.name}" in PAGES[0].read_text()


def test_the_version_has_one_source(capsys):
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert "version" not in settings["project"]
    source = ROOT / settings["tool"]["hatch"]["version"]["path"]
    assert f'__version__ = "{jm.__version__}"' in source.read_text()
    with pytest.raises(SystemExit):
        build_parser().parse_args(["--version"])
    assert capsys.readouterr().out == f"jaxmeta {jm.__version__}\n"
