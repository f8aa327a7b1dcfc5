"""The reference is generated from docstrings: each is complete, and its examples are true."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxmeta as jm
from tests.interface import attributes_of, public_objects, result_of

PACKAGE = Path(jm.__file__).parent
SHARED = re.compile(r"as for (`[\w.]+`(?: and `[\w.]+`)*)")

plt.switch_backend("agg")


PUBLIC = public_objects()
CLASSES = [name for name, thing in PUBLIC.items() if inspect.isclass(thing)]
# Functions and methods, and the two classes that users make themselves.
CALLED = [name for name in PUBLIC if name not in CLASSES] + ["Counts", "core.Model"]


def section(thing, title):
    found = re.search(rf"\n\n{title}:\n((?:    .*\n?)+)", inspect.cleandoc(thing.__doc__ or ""))
    return found[1] if found else ""


def entries(thing, title):
    """One name to an entry, since the site's generator refuses "a, b: ..."."""
    return {
        name.lstrip("*") for name in re.findall(r"^    (\S[^:]*):", section(thing, title), re.M)
    }


def described(name, seen=()):
    """The arguments under Args, and those of each function that they are said to be "as for"."""
    names, owner = entries(PUBLIC[name], "Args"), name.rpartition(".")[0]
    clauses = SHARED.findall(" ".join(PUBLIC[name].__doc__.split()))
    for other in re.findall(r"`(.*?)`", " ".join(clauses)):
        other = f"{owner}.{other}" if f"{owner}.{other}" in PUBLIC else other
        if other not in seen:
            names |= described(other, (*seen, name))
    return names


def test_results_and_inherited_methods_are_found():
    assert {"Fit.test", "Summary.to_json", "TrimAndFill", "core.Model.score"} <= set(PUBLIC)


@pytest.mark.parametrize("name", CALLED)
def test_a_function_gives_its_arguments_its_result_and_an_example(name):
    function = PUBLIC[name]
    arguments = set(inspect.signature(function).parameters) - {"self"}
    assert entries(function, "Args") <= arguments <= described(name)
    assert name in CLASSES or result_of(function) is type(None) or section(function, "Returns")
    # The site's generator would take the words before a colon for a type.
    assert ":" not in section(function, "Returns").partition("\n")[0]
    assert any(e.want for e in doctest.DocTestParser().get_examples(section(function, "Examples")))


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_lists_its_attributes(name):
    cls = PUBLIC[name]
    listed = entries(cls, "Args").union(*(entries(base, "Attributes") for base in cls.__mro__))
    assert attributes_of(cls) <= listed
    assert entries(cls, "Attributes") <= attributes_of(cls) | set(dir(cls))


def docstrings_with_examples():
    for file in sorted(PACKAGE.rglob("*.py")):
        if ">>>" in file.read_text("utf-8"):
            parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
            module = importlib.import_module(".".join(parts).removesuffix(".__init__"))
            yield from (test for test in doctest.DocTestFinder().find(module) if test.examples)


EXAMPLES = {test.name: test for test in docstrings_with_examples()}
IN_THE_REFERENCE = {f"{thing.__module__}.{thing.__qualname__}" for thing in PUBLIC.values()}


def run(test, names):
    test.globs, report = dict(names), []
    result = doctest.DocTestRunner(verbose=False).run(test, out=report.append, clear_globs=False)
    assert not result.failed, "".join(report)
    return test.globs


@pytest.fixture(scope="module")
def assumed():
    """The names that the package's docstring defines for all the other examples."""
    return run(EXAMPLES["jaxmeta"], {})


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name != "jaxmeta"])
def test_an_example_prints_what_it_claims(name, assumed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(EXAMPLES[name], assumed if name in IN_THE_REFERENCE else EXAMPLES[name].globs)
    plt.close("all")


def test_every_public_example_is_run():
    assert {f"{PUBLIC[n].__module__}.{PUBLIC[n].__qualname__}" for n in CALLED} <= set(EXAMPLES)
