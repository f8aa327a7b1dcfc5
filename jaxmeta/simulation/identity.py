"""The settings that a folder records, to tell whether a later run is the same study.

A user's design is known by what it draws. A user's penalty, method or model is known by its traced
program, and where that differs, as it may after an upgrade of JAX, by the results that it gives.
"""

import hashlib
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxmeta import __version__
from jaxmeta.simulation.designs import DESIGNS
from jaxmeta.simulation.generation import Source, with_shared
from jaxmeta.simulation.own_method import OWN_TEST
from jaxmeta.simulation.plan import Plan
from jaxmeta.simulation.tally import Tally, size_of
from jaxmeta.tracing.programs import as_bytes

# Raise a statistic's number, from 1, when its steps change what a replicate gives.
REVISIONS = {"double-resampling": 2}
OTHER_DRAWS = (
    "Random draws can differ slightly between versions, so the table may not be exactly that of a "
    "run with one of them."
)
# Back ends round single-precision draws differently, and a fit's estimates in the last digits.
TOLERANCES = {"design_probe": 1e-6, "truth": 1e-10, "heterogeneity": 1e-10}


def settings_of(plan: Plan) -> dict[str, Any]:
    design = plan.design
    built_in = design.name in DESIGNS and design.draw is DESIGNS[design.name].draw
    return {
        "design": design.name,
        "truth": list(map(plan.truth, plan.cells)) if plan.truth_varies else design.truth,
        "term": plan.term,
        "k": list(plan.grid.ks),
        "heterogeneity": list(plan.grid.heterogeneities),
        "methods": list(plan.methods),
        "statistics": [method.statistic for method in plan.methods.values()],
        "estimators": [method.estimator.name for method in plan.methods.values()],
        "draws": [method.draws for method in plan.methods.values()],
        "replicates": plan.replicates,
        "seed": plan.seed,
        "level": 1 - plan.alpha,
        "null": list(plan.null) if isinstance(plan.null, tuple) else plan.null,
        "width": plan.width,
        "dtype": np.dtype(plan.dtype).name,
        # These three are None when they are not used, as they are absent from format 1.
        "factors": [[name, list(values)] for name, values in plan.grid.factors.items()] or None,
        "tau2_coverage": plan.tau2_interval,
        "prediction_coverage": plan.prediction or None,
        "typical_variance": design.variance,
        "design_probe": [] if built_in else _probe_design(plan),
    }


def differences(saved: dict[str, Any], current: dict[str, Any]) -> list[str]:
    found = []
    for name, value in current.items():
        before, tolerance = saved.get(name), TOLERANCES.get(name)
        if before == value or (tolerance and _close(before, value, tolerance)):
            continue
        if name.endswith("_probe"):
            found.append(f"the {name.removesuffix('_probe')} gives other values")
        else:
            found.append(f"{name} was {before} and is now {value}")
    return found


def _close(saved: Any, current: Any, tolerance: float) -> bool:
    return np.shape(saved) == np.shape(current) and np.allclose(saved, current, tolerance, 0)


def _probe_design(plan: Plan) -> list[float]:
    sources = {k: Source(plan.design, k, list(plan.grid.factors), np.float64) for k in plan.grid.ks}
    samples = (with_shared(plan.design, sources[cell.k].pilot(cell)) for cell in plan.cells)
    return [number for sample in samples for array in sample for number in _digest(1.0 * array)]


def _digest(array: Float[np.ndarray, "..."]) -> list[float]:
    """Sums of positive terms, so that they can be compared in relative terms."""
    values = np.nan_to_num(array, nan=0.0, posinf=0.0, neginf=0.0).ravel()
    weights = 2 + np.sin(np.arange(len(values)))
    parts = (values.clip(min=0), (-values).clip(min=0), values - values.min())
    return [float(weights @ part) for part in parts]


def programs_of(plan: Plan) -> str | None:
    """A digest of the user's functions and of the model that is fitted, if the user gave any."""
    own = [m for m in plan.methods.values() if m.estimator.own or m.statistic == OWN_TEST]
    if (
        not own
        and plan.design.name in DESIGNS
        and plan.design.draw is DESIGNS[plan.design.name].draw
    ):
        return None
    digest = hashlib.sha256()
    for k in plan.grid.ks:
        trees = plan.design.model(k, plan.p), [plan.traced(method, k) for method in own]
        leaves, structure = jax.tree.flatten(trees)
        digest.update(str(structure).encode() + b"".join(map(as_bytes, leaves)))
    return digest.hexdigest()


def other_results(saved: Tally, now: Tally, plan: Plan, revised: list[str]) -> list[str]:
    """The methods whose replicates now give other results than a saved part has."""
    tolerance = np.finfo(plan.dtype).eps ** 0.4 * size_of(saved) ** 0.5
    names = [name for name in ("failures", "tau2_sums", "error_sums", "covered") if name in saved]
    return [
        label
        for j, (label, method) in enumerate(plan.methods.items())
        if method.statistic not in revised
        and not all(np.allclose(saved[n][j], now[n][j], tolerance / 100, tolerance) for n in names)
    ]


def versions() -> dict[str, str]:
    return {"jaxmeta": __version__, "jax": jax.__version__}


def in_words(versions: dict[str, str]) -> str:
    return " and ".join(f"{name} {version}" for name, version in versions.items())


def revisions(plan: Plan) -> dict[str, int]:
    return {m.statistic: REVISIONS.get(m.statistic, 1) for m in plan.methods.values()}


def revised_since(saved: dict[str, int], plan: Plan) -> list[str]:
    return [name for name, number in revisions(plan).items() if saved.get(name, 1) != number]
