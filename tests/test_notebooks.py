"""The notebooks run at small size, and what is committed is complete and fit to publish."""

import ast
import gc
import json
import re
import sys
from pathlib import Path

import jax
import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

import jaxmeta as jm
from jaxmeta.runtime import policy

FOLDER = Path(__file__).parent.parent / "notebooks"
MAX_BYTES = 500_000
MACHINE = re.compile(
    r"/(home|Users|root|tmp|var|usr|opt|work)/|[A-Z]:\\\\|site-packages"
    r"|\b\d+(\.\d+){3}\b|(tcp|inproc)://|\bat 0x[0-9a-f]+"
)

# Values for each notebook's cell tagged "parameters". Compilation takes most of the time, and it
# grows with the number of estimators and of values of K.
SMALL = {
    "1-case-study": {"METHODS": ["dl", "plr"], "SIMULATED": ["dl"], "REPLICATES": 200},
    "2-autodiff": {"REPLICATES": 50},
    "3-penalties": {
        "REPLICATES": 200,
        "BATCH": 20,
        "STEPS": 3,
        "BUILT_IN": {"dl": "dl"},
        "RIDGE_SCALES": [],
    },
    "4-simulation": {"KS": [12], "REPLICATES": 200, "METHODS": ["dl"], "WORKER_PROCESSES": False},
    "5-few-studies": {
        "KS": [3],
        "SMD_KS": [3],
        "REPLICATES": 64,
        "SMD_REPLICATES": 64,
        "NULL_DRAWS": 20,
        "METHODS": ["plr"],
    },
    "6-dependent-effects": {"RHOS": [], "METHODS": ["independent dl"], "REPLICATES": 64},
    "7-own-model": {"REPLICATES": 4, "NULL_DRAWS": 39},
    "8-rare-events": {"REPLICATES": 3, "INTERVALS": 2},
}

each_notebook = pytest.mark.parametrize("name", sorted(p.stem for p in FOLDER.glob("*.ipynb")))


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def private_uses(source):
    """Imports of jaxmeta's submodules, names with an underscore, and names not exported."""
    exported = {"jm": jm.__all__, "jm.core": jm.core.__all__, "jm.plots": jm.plots.__all__}
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            statement = ast.unparse(node)
            if "jaxmeta" in statement and statement != "import jaxmeta as jm":
                found.append(statement)
        elif isinstance(node, ast.Attribute):
            allowed = exported.get(ast.unparse(node.value), [node.attr])
            if node.attr.startswith("_") or node.attr not in allowed:
                found.append(ast.unparse(node))
    return found


@pytest.fixture
def kernel(tmp_path):
    """This interpreter, with the suite's compilation cache, whatever kernels are installed."""
    spec = {
        "argv": [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"],
        "display_name": "tests",
        "language": "python",
        "env": {
            "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": str(
                jax.config.jax_persistent_cache_min_compile_time_secs
            ),
            "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
            "MPLBACKEND": "module://matplotlib_inline.backend_inline",
            "IPYTHONDIR": str(tmp_path / "ipython"),
        },
    }
    (tmp_path / "tests").mkdir()
    (tmp_path / "tests" / "kernel.json").write_text(json.dumps(spec))
    specs = KernelSpecManager(kernel_dirs=[str(tmp_path)])
    return AsyncKernelManager(kernel_name="tests", kernel_spec_manager=specs)


def test_every_notebook_is_there():
    assert {path.stem for path in FOLDER.glob("*.ipynb")} == set(SMALL)


@each_notebook
def test_runs_at_small_size(name, kernel, tmp_path):
    notebook = read(name)
    committed = figures(notebook)
    (parameters,) = (c for c in notebook.cells if "parameters" in c.metadata.get("tags", []))
    assert set(SMALL[name]) <= set(re.findall(r"^(\w+) = ", parameters.source, re.MULTILINE))
    parameters.source += "".join(f"\n{key} = {value!r}" for key, value in SMALL[name].items())
    parameters.source += (
        f"\nfrom jaxmeta.runtime import policy\npolicy.CPU_CHUNK = {policy.CPU_CHUNK}"
    )
    parameters.source += f"\nimport gc\ngc.set_threshold(*{gc.get_threshold()})"

    client = NotebookClient(notebook, kernel, timeout=600)
    client.execute(cwd=str(tmp_path), cleanup_kc=True)
    assert figures(notebook) == committed


@each_notebook
def test_is_committed_with_the_outputs_of_one_clean_run(name):
    notebook = read(name)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert figures(notebook) >= 2
    for output in outputs(notebook):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"


@each_notebook
def test_holds_nothing_of_the_machine_that_ran_it(name):
    notebook = read(name)
    assert (FOLDER / f"{name}.ipynb").stat().st_size < MAX_BYTES
    for cell in notebook.cells:
        assert set(cell.metadata) <= {"tags"}
    for output in outputs(notebook):
        output.get("data", {}).pop("image/png", None)
    assert not MACHINE.search(json.dumps([notebook.metadata, outputs(notebook)]))


@each_notebook
def test_uses_only_the_public_interface(name):
    assert not private_uses("\n".join(cell.source for cell in code_cells(read(name))))


@pytest.mark.parametrize(
    "source",
    [
        "from jaxmeta.solvers.one_variance.profile import Profile",
        "import jaxmeta.analysis",
        "jm.analysis.fit",
        "jm.core.linalg.inverse(F)",
        "fit._runner",
    ],
)
def test_private_uses_are_found(source):
    assert private_uses(source)
