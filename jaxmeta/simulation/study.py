"""`simulate`, and the data behind any one of its replicates."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from jaxmeta.analysis.any_fit import SingleFit
from jaxmeta.analysis.inputs import options
from jaxmeta.data.writing import TEMPORARY_SUFFIX, destination
from jaxmeta.errors import InputError
from jaxmeta.models.random_effects import RandomEffects
from jaxmeta.runtime.compiling import refuse_if_forked
from jaxmeta.runtime.policy import MAX_CHUNK
from jaxmeta.simulation import arguments, runner, tau2
from jaxmeta.simulation.cluster import Cluster
from jaxmeta.simulation.failures import explain_failures
from jaxmeta.simulation.folder import REPLICATES, Folder
from jaxmeta.simulation.generation import Source, with_shared
from jaxmeta.simulation.grid import finite_number, grid_for, numbers
from jaxmeta.simulation.kernel import BLOCK
from jaxmeta.simulation.own_method import OWN_TEST
from jaxmeta.simulation.plan import Plan
from jaxmeta.simulation.procedures import Methods, Procedure, procedures_for
from jaxmeta.simulation.replicates import Replicates
from jaxmeta.simulation.table import tabulate
from jaxmeta.simulation.vetting import vetted
from jaxmeta.simulation.worker import Worker

DEFAULT_METHODS, DEFAULT_FOR_OTHER_MODELS = ("plr", "dl"), ("plr", "wald")
MAX_REPLICATES = 2**31
DTYPES = {"float64": np.float64, "float32": np.float32}


def simulate(
    design: str | SingleFit | Callable[..., Any],
    k: int | Sequence[int] | None = None,
    heterogeneity: float | Sequence[float] | None = None,
    methods: Methods = DEFAULT_METHODS,
    replicates: int = 10_000,
    seed: int = 0,
    *,
    level: float = 0.95,
    null: float | Sequence[float] | None = None,
    width: bool = False,
    truth: float | str | Callable[..., float] | None = None,
    term: str | int | None = None,
    draws: int | None = None,
    output: str | os.PathLike[str] | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
    factors: Mapping[str, float | Sequence[float]] | None = None,
    tau2_coverage: bool | str = False,
    prediction_coverage: bool = False,
    return_replicates: bool = False,
    parquet: str | os.PathLike[str] | None = None,
    cluster: Callable[[int], Any] | None = None,
    rho: float | None = None,
) -> Any:
    """Run a simulation study.

    Args:
        design: A name, such as "brockwell-gordon", "three-level" or "rare-events"; a `Fit` or a
            `ModelFit` to draw from; or a JAX function `f(key, k, heterogeneity)` that returns (y,
            v) or (y, v, X), or `Counts` in the place of y and v.
        k: The numbers of studies.
        heterogeneity: The between-study variances, crossed with `k`.
        methods: Names of methods; an estimator with a statistic, as "pm+knapp-hartung" or a pair;
            penalties of your own, which are tested by their ratio; and methods of your own,
            `f(y, v, X)`, which return an estimate, its standard error and a p-value. A dict gives
            each a label.
        replicates: The number of data sets in each cell.
        seed: With the design, k and its index, this decides a replicate's random numbers.
        level: The confidence level of the intervals.
        null: Adds `power`, the rate at which the methods reject this value. A list gives a row for
            each.
        width: Adds the mean and median width of the intervals, at about ten times the cost.
        truth: The true value of the tested coefficient, for a design of your own: a number, a
            factor's name, or a function that takes any of k, heterogeneity and the factors.
        term: The tested coefficient; the last by default, or a `ModelFit`'s first.
        draws: The draws for each replicate of a method that simulates.
        output: A folder in which finished work is saved, and from which a run resumes, or goes on
            to more replicates.
        client: A `dask.distributed.Client` to run on.
        chunk_size: The replicates that a device takes at a time. It changes no count.
        dtype: "float64" or "float32".
        progress: Whether to show a bar; by default on a terminal and in a notebook.
        factors: Further keywords of the design and their values, crossed with `k` and
            `heterogeneity`. The built-in designs and a `Fit` take "effect", the true value of the
            tested coefficient, a fit also its coefficients' names, and "three-level" "within", the
            variance there.
        tau2_coverage: Adds the coverage of the Q-profile interval for τ², or of the "profile" one.
        prediction_coverage: Adds that of the prediction interval, if true effects are normal.
        return_replicates: Also return a DataFrame with each method's every replicate.
        parquet: A file to stream those replicates to.
        cluster: For a design function with several effects from a study, a function of k that
            labels each effect with its study.
        rho: The correlation of the sampling errors within such a study.

    Returns:
        A DataFrame with a row for each cell and method. It has `coverage`, `bias`, `rmse` and the
            other figures, with their Monte Carlo errors. With `return_replicates`, that and the
            replicates. Those have the factors, `method`, `replicate` (from 0), `estimate`, `se`,
            `tau2`, the `pvalue` at the truth, any `null_pvalue`, `lower`, `upper` and
            `tau2_covered`, and `failure`, which is empty or says why the numbers are NaN.

    Examples:
        >>> table = jm.simulate("brockwell-gordon", k=5, heterogeneity=0, methods=["fe"])
        >>> table.coverage.round(2).item()
        0.95
    """
    refuse_if_forked()
    grid = grid_for(design, k, heterogeneity, factors)
    alpha = options.alpha_for(level)
    chosen, p = arguments.design_for(design, truth, term, grid, cluster, rho)
    if chosen.spec(min(grid.ks)).model_type is not RandomEffects:
        methods = DEFAULT_FOR_OTHER_MODELS if methods is DEFAULT_METHODS else methods
        if tau2_coverage or prediction_coverage or _dtype(dtype) != np.float64:
            raise InputError(
                "tau2_coverage, prediction_coverage and float32 apply only to independent effects "
                "with one variance. Leave them out for this design."
            )
    procedures = procedures_for(methods, draws, alpha, chosen, min(grid.ks), p)
    if (tau2_coverage or prediction_coverage) and OWN_TEST in (
        m.statistic for m in procedures.values()
    ):
        raise InputError(
            "tau2_coverage and prediction_coverage need an estimate of tau2, which a method of "
            "your own does not give. Leave them out."
        )
    if prediction_coverage and p > 1:
        raise InputError(
            "prediction_coverage is for a mean effect, and this design has moderators, at whose "
            "values a new study would have to be placed. Leave it out."
        )
    if null is not None:
        null = numbers("null", null) if np.ndim(null) else finite_number("null", null)
    plan = Plan(
        design=chosen,
        p=p,
        grid=grid,
        replicates=options.whole_number("replicates", replicates, 1, MAX_REPLICATES),
        seed=int(options.check_seed(seed)),
        alpha=alpha,
        null=null,
        width=bool(width),
        dtype=_dtype(dtype),
        tau2_interval=_tau2_interval(tau2_coverage, procedures),
        prediction=bool(prediction_coverage),
        methods=vetted(procedures, chosen, grid),
    )
    for cell in plan.cells:  # a truth that is no number is refused before any work
        plan.truth(cell)
    if chunk_size is not None:
        chunk_size = (
            -(-options.whole_number("chunk_size", chunk_size, 1, MAX_CHUNK) // BLOCK) * BLOCK
        )
    workers = None if client is None else Cluster(client)
    target = None if parquet is None else destination(parquet)
    keeps = bool(return_replicates or target)

    def part_size() -> int:
        return workers.ask(plan.part_size, chunk_size) if workers else plan.part_size(chunk_size)

    folder = None if output is None else Folder(output, plan, part_size, keeps)
    worker = Worker(plan, chunk_size, folder.part_size if folder else part_size(), keeps)
    with ExitStack() as stack:
        kept = None
        if keeps:
            scratch = TemporaryDirectory(TEMPORARY_SUFFIX, dir=target.parent if target else None)
            home = Path(stack.enter_context(scratch))
            kept = Replicates(folder.path / REPLICATES if folder else home, plan, worker.part_size)
        totals = runner.run(worker, folder, kept, workers, progress)
        table = tabulate(plan, totals)
        if folder:
            folder.save_table(table)
        if kept and target:
            kept.write(target)
        explain_failures(plan, totals)
        return (table, kept.frame()) if kept and return_replicates else table


def simulated_data(
    design: str | SingleFit | Callable[..., Any],
    k: int | None = None,
    heterogeneity: float | None = None,
    replicate: int = 0,
    seed: int = 0,
    *,
    factors: Mapping[str, float] | None = None,
    dtype: Any = "float64",
    cluster: Callable[[int], Any] | None = None,
) -> pd.DataFrame:
    """The data behind one replicate of `simulate`.

    The other arguments are as for `simulate`. Give the design and the seed of the study, and one
    value each for k, the heterogeneity and the factors.

    Args:
        replicate: Which one, counted from 0.

    Returns:
        `y`, `v`, any columns of X and any `cluster`. A study that the design dropped has NaN.

    Examples:
        >>> jm.simulated_data("brockwell-gordon", k=5, heterogeneity=0, replicate=17).shape
        (5, 2)
    """
    refuse_if_forked()
    grid = grid_for(design, k, heterogeneity, factors)
    if len(grid.cells) > 1:
        raise InputError(
            "A replicate lies in one cell: give k, heterogeneity and each factor once."
        )
    (cell,), index = grid.cells, options.whole_number("replicate", replicate, 0, MAX_REPLICATES - 1)
    chosen, p = arguments.design_for(design, 0.0 if callable(design) else None, None, grid, cluster)
    source = Source(chosen, cell.k, list(grid.factors), _dtype(dtype))
    drawn = source.sample(int(options.check_seed(seed)), cell, index, 1)
    arrays, spec = [array[0] for array in with_shared(chosen, drawn)], chosen.spec(cell.k)
    terms = design.terms if isinstance(design, SingleFit) else [f"x{j}" for j in range(p)]
    columns = np.column_stack([array.reshape(len(array), -1) for array in arrays])
    table = pd.DataFrame(
        columns, columns=spec.column_names(source.model, terms)[: columns.shape[1]]
    )
    return table if spec.clusters is None else table.assign(cluster=np.asarray(spec.clusters))


def _dtype(given: Any) -> Any:
    return DTYPES[options.choice("dtype", getattr(given, "__name__", given), DTYPES)]


def _tau2_interval(given: bool | str, procedures: Mapping[str, Procedure]) -> str | None:
    if not isinstance(given, str):
        return tau2.INTERVALS[0] if given else None
    interval = options.choice("tau2_coverage", given, tau2.INTERVALS)
    for label, (estimator, *_) in procedures.items():
        if interval == "profile" and (not estimator.has_likelihood or estimator.involves_beta):
            raise InputError(
                "A profile for tau2 needs a likelihood whose penalty does not depend on beta, "
                f"which the method {label!r} lacks. Drop it, or use tau2_coverage=True."
            )
    return interval
