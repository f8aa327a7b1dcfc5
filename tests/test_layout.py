"""Imports point one way, never in a circle, and the public names are a deliberate list."""

import ast
import sys
from functools import reduce
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import jaxmeta as jm

PACKAGE = Path(jm.__file__).parent
LAYERS = [
    "numerics",
    "tracing",
    "models",
    "solvers",
    "inference",
    "core",
    "data",
    "runtime",
    "analysis",
    "gradients",
    "simulation",
    "network",
    "report",
    "cli",
]
PURE = {"jax", "jaxtyping", "numpy", "jaxmeta"}


def imported_by(file):
    """Every name, whether it is imported at the top, inside a function or only for types."""
    nodes = list(ast.walk(ast.parse(file.read_text())))
    plain = {alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names}
    return plain | {
        f"{n.module}.{a.name}" for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names
    }


def imports(layer):
    return {name for file in (PACKAGE / layer).rglob("*.py") for name in imported_by(file)}


def test_every_folder_is_a_layer():
    assert {file.parent.name for file in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


def test_no_files_import_each_other_in_a_circle():
    files = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file
        for file in PACKAGE.rglob("*.py")
    }
    files = {name.removesuffix(".__init__"): file for name, file in files.items()}
    del files["jaxmeta"]  # it imports on first use, and holds only the version itself

    def home(name):
        return name if name in files else name.rpartition(".")[0]

    graph = {name: set(map(home, imported_by(file))) & set(files) for name, file in files.items()}
    assert sum(map(len, graph.values())) > len(files)
    TopologicalSorter(graph).prepare()  # raises CycleError, which names the files


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below_it(layer):
    used = {name.split(".")[1] for name in imports(layer) if name.startswith("jaxmeta.")}
    assert used <= {"errors", "source_files", "__version__", *LAYERS[: LAYERS.index(layer) + 1]}


@pytest.mark.parametrize("layer", LAYERS[: LAYERS.index("data")])
def test_the_numerical_layers_are_pure_jax(layer):
    assert {name.split(".")[0] for name in imports(layer)} - sys.stdlib_module_names <= PURE


@pytest.mark.parametrize(
    "path", ["jaxmeta", "jaxmeta.core", "jaxmeta.core.penalties", "jaxmeta.plots"]
)
def test_every_public_name_exists_and_is_in_the_manual(path):
    module = reduce(getattr, path.split(".")[1:], jm)
    manual = (Path(__file__).parent.parent / "docs" / "interface.md").read_text()
    for name in module.__all__:
        assert getattr(module, name).__doc__
        assert name in manual
