"""Tests and confidence limits, for one fit or a batch."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxmeta.analysis import record
from jaxmeta.analysis.applicable import form_of
from jaxmeta.analysis.inputs import options
from jaxmeta.analysis.inputs.arrays import as_numbers
from jaxmeta.analysis.inputs.options import Choices, Terms
from jaxmeta.analysis.messages import warn
from jaxmeta.analysis.record import Fitted
from jaxmeta.analysis.results import Intervals, TestResult, plain
from jaxmeta.data.messages import listed
from jaxmeta.errors import InputError
from jaxmeta.inference import kernels
from jaxmeta.inference.distributions import FAR_TAIL, Tail, chi2_tail, log_far_tail
from jaxmeta.inference.inversion import GAP_STEPS, Limit
from jaxmeta.inference.question import Extent, Outcome, Randomness
from jaxmeta.inference.statistics import Statistic
from jaxmeta.models.contrast import Contrast, contrast_of
from jaxmeta.runtime.host import run_on_host
from jaxmeta.runtime.waiting import progress

SIDES = np.array([[-1.0], [1.0]])


def test(fit: Fitted, terms: Terms, null: ArrayLike, choices: Choices) -> TestResult:
    return test_at(fit, fit.positions(terms), null, choices)


def against_zero(fit: Fitted, positions: list[int], choices: Choices) -> list[TestResult]:
    """Each parameter alone. The result is NaN for one whose bounds do not have 0 between them."""
    nan = plain(np.full(np.shape(fit.solution.converged), np.nan))
    untested = TestResult("", (), (0.0,), choices.alternative, nan, 1, nan, nan, nan)
    lower, upper = fit.bounds
    return [
        test_at(fit, [j], 0.0, choices) if lower[j] < 0 < upper[j] else untested for j in positions
    ]


def test_at(fit: Fitted, positions: list[int], null: ArrayLike, choices: Choices) -> TestResult:
    nulls, names = nulls_for(null, len(positions)), tuple(fit.parameters[j] for j in positions)
    check_within_bounds(fit, positions, nulls)
    return test_of(fit, fit.contrast(positions), names, nulls, choices)


def nulls_for(null: ArrayLike, count: int) -> Float[np.ndarray, " count"]:
    nulls = as_numbers("null", null).astype(float)
    if nulls.shape not in ((), (1,), (count,)) or not np.isfinite(nulls).all():
        raise InputError(
            f"null must be one finite number, or one for each of the {count} "
            f"coefficients tested, not {null!r}."
        )
    return np.broadcast_to(nulls, count)


def jointly(fit: Fitted, count: int, choices: Choices) -> Choices:
    """Two-sided, and by the fit's default if the chosen statistic takes only one coefficient."""
    name, chosen = fit.statistic(choices.statistic)
    statistic = name if chosen.joint or count == 1 else None
    return choices._replace(statistic=statistic, alternative="two-sided")


def test_of(
    fit: Fitted,
    contrast: Contrast,
    names: tuple[str, ...],
    nulls: Float[np.ndarray, " q"],
    choices: Choices,
) -> TestResult:
    alternative = options.choice("alternative", choices.alternative, options.ALTERNATIVES)
    if alternative != "two-sided" and len(names) > 1:
        raise InputError(
            f"A one-sided test applies to one coefficient, not {len(names)}. Test them "
            "one at a time, or use alternative='two-sided'."
        )
    found = outcomes(fit, contrast, nulls[None], choices)
    value, pvalue, sign = (np.asarray(array)[..., 0] for array in found[:3])
    error = 0 * pvalue if found.error is None else np.asarray(found.error)[..., 0]
    residual_df = found.tail and found.tail.residual_df
    log_pvalue = _log_pvalue(found, len(names))[..., 0]
    if alternative != "two-sided":  # every null distribution here is symmetric
        agrees = (sign > 0) == (alternative == "greater")
        log_pvalue = np.where(agrees, log_pvalue - np.log(2), np.log1p(-pvalue / 2))
        pvalue, error = np.where(agrees, pvalue / 2, 1 - pvalue / 2), error / 2
    return TestResult(
        fit.statistic(choices.statistic)[0],
        names,
        tuple(nulls.tolist()),
        alternative,
        plain(value),
        len(names),
        plain(pvalue),
        plain(error),
        plain(log_pvalue),
        None if residual_df is None else plain(np.asarray(residual_df)[..., 0]),
        found.one_cluster,
    )


def chi2_test(name: str, terms: tuple[str, ...], null: float, statistic: float) -> TestResult:
    """For a statistic that was found in another way, with a degree of freedom for each term."""
    x: Any = np.array([statistic])
    found = Outcome(x, run_on_host(chi2_tail, x, len(terms)), x, tail=Tail(x))
    figures = found.pvalue.item(), 0.0, _log_pvalue(found, len(terms)).item()
    return TestResult(
        name, terms, (null,) * len(terms), "two-sided", x.item(), len(terms), *figures
    )


def columns_of(test: TestResult, statistic: Statistic) -> dict[str, Any]:
    """What a table shows of a test."""
    columns = {"pvalue": test.pvalue}
    if statistic.simulates:
        columns["pvalue_error"] = test.pvalue_error
    if statistic.reports_df:
        columns["df"] = np.nan if test.residual_df is None else test.residual_df
    if statistic.needs_clusters:
        columns["one_cluster"] = test.one_cluster
    return columns


def check_within_bounds(
    fit: Fitted, positions: list[int], values: Float[np.ndarray, "... q"]
) -> None:
    for j, column in zip(positions, np.atleast_2d(values).T, strict=True):
        lower, upper = (ends[j] for ends in fit.bounds)
        for value in column[(column < lower) | (column > upper)][:1]:
            raise InputError(
                f"{fit.parameters[j]} cannot be {value:g}: its bounds are {lower:g} and {upper:g}."
            )


def _log_pvalue(found: Outcome, df: int) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithm, far = np.log(found.pvalue), np.asarray(found.pvalue) < FAR_TAIL
        if found.tail is not None and far.any():
            tails = jax.tree.map(lambda array: array[far], found.tail)
            logarithm[far] = run_on_host(log_far_tail, tails, df)
    return logarithm


def outcomes(
    fit: Fitted, contrast: Contrast, nulls: Float[np.ndarray, "m q"], choices: Choices
) -> Outcome:
    runner, request = _request(fit, contrast, choices)
    outcome = runner.run(kernels.outcomes, request, nulls, slow=request.randomness.draws > 0)
    _report_failures(fit, np.isnan(outcome.pvalue).any(axis=-1), "test", choices)
    return outcome._replace(one_cluster=_report_one_cluster(fit, contrast, choices))


def limits(
    fit: Fitted, contrast: Contrast, directions: Float[np.ndarray, "m q"], choices: Choices
) -> tuple[Limit, Float[np.ndarray, "*N m q"]]:
    """The ends of the confidence set in each direction, and their Monte Carlo errors."""
    alpha = options.alpha_for(choices.level)
    runner, request = _request(fit, contrast, choices, alpha)

    def walk(steps: float, rows: Any = None) -> tuple[Limit, np.ndarray]:
        arguments = request, np.float64(alpha), directions, np.float64(steps)
        return runner.run(kernels.limits, *arguments, rows=rows, slow=request.randomness.draws > 0)

    limit, errors = walk(1)
    if limit.rivals.any():  # only these rows pay for the search for a gap
        limit = limit._replace(gap=limit.gap | walk(GAP_STEPS, limit.rivals.any(axis=-1))[0].gap)
    _report_failures(fit, np.isnan(limit.at).any(axis=(-1, -2)), "interval", choices)
    _report_one_cluster(fit, contrast, choices)
    return limit, errors


def intervals(fit: Fitted, terms: Terms | None, choices: Choices) -> Intervals:
    return intervals_at(fit, fit.positions(terms), choices)


def intervals_at(fit: Fitted, positions: list[int], choices: Choices) -> Intervals:
    steps = progress(positions, "intervals")
    found = [limits(fit, fit.contrast([j]), SIDES, choices) for j in steps]
    ends = np.concatenate([limit.at for limit, _ in found], axis=-1)
    errors = np.concatenate([error for _, error in found], axis=-1)
    return Intervals(
        tuple(fit.parameters[j] for j in positions),
        ends[..., 0, :],
        ends[..., 1, :],
        np.stack([limit.gap.any(axis=-1) for limit, _ in found], axis=-1),
        errors[..., 0, :],
        errors[..., 1, :],
    )


def inflation(fit: Fitted, contrast: Contrast, choices: Choices) -> np.ndarray:
    """The standard error that made the statistic's limits, over the fit's."""
    if not fit.statistic(choices.statistic)[1].scales_errors:
        return np.ones(np.shape(fit.solution.converged))
    runner, request = _request(fit, contrast, choices, warns=False)
    return runner.run(kernels.inflation, request)


def estimate_and_extent(fit: Fitted, position: int) -> tuple[float, Extent]:
    """A finite estimate, even at a limit, and the lengths with which to look around it."""
    estimate, extent = fit.runner.run(kernels.estimate_and_extent, fit.contrast([position]))
    return float(estimate[0]), Extent._make(float(field[0]) for field in extent)


def standard_errors(fit: Fitted, choices: Choices) -> Float[np.ndarray, "*N p"]:
    """Those to show beside the statistic's limits."""
    p = len(fit.terms)
    factors = np.stack([inflation(fit, contrast_of([j], p), choices) for j in range(p)], axis=-1)
    return factors * record.standard_errors(fit.solution)


def _request(
    fit: Fitted, contrast: Contrast, choices: Choices, alpha: float = 0.5, warns: bool = True
) -> tuple[Any, kernels.Request]:
    name, chosen = fit.statistic(choices.statistic, len(contrast.rows))
    draws = options.check_draws(choices.draws, alpha) if chosen.simulates else 0
    randomness = Randomness(options.check_seed(choices.seed), draws)
    if chosen.needs_residuals and warns:
        _report_exact_fits(fit, chosen.title)
    form = form_of(name, fit.spec, tests_component=len(contrast.basis) > len(fit.terms))
    return fit.basis_of(name).runner, kernels.Request(form, randomness, contrast)


def _report_exact_fits(fit: Fitted, title: str) -> None:
    exact = fit.runner.run(kernels.fits_exactly)
    if exact.any():
        where = f" in {exact.sum():,} rows, first row {exact.argmax()}" if exact.ndim else ""
        warn(
            f"The model fits the effects exactly{where}, so the {title} interval has no width "
            "and its test rejects every other value. Use another statistic."
        )


def _report_one_cluster(fit: Fitted, contrast: Contrast, choices: Choices) -> Any:
    """Whether a robust test rests on one cluster. None for another statistic."""
    if not fit.statistic(choices.statistic)[1].needs_clusters:
        return None
    found = fit.runner.run(kernels.rests_on_one_cluster, contrast.rows)
    if found.any():
        where = f" in {found.sum():,} rows, first row {found.argmax()}," if found.ndim else ""
        warn(one_cluster_caution(listed(np.compress(contrast.rows.any(axis=0), fit.terms)) + where))
    return found if found.ndim else bool(found)


def one_cluster_caution(subject: str) -> str:
    return (
        f"The robust test of {subject} rests on one cluster, as when one study makes up a level. "
        "Its standard error leaves out that cluster's error, so it rejects too often, whatever its "
        "degrees of freedom. Use a statistic that rests on the model, or merge levels."
    )


def _report_failures(
    fit: Fitted, failed: np.ndarray | np.bool_, what: str, choices: Choices
) -> None:
    failed = failed & np.asarray(fit.solution.converged)
    if not failed.any():
        return
    cause = (
        "the fit under a null value found no maximum. Check that the null value is of the "
        "data's magnitude, and that any penalty is finite and smooth for every tau2 > 0."
    )
    _, chosen = fit.statistic(choices.statistic)
    if chosen.is_quadratic and not chosen.scales_errors:
        cause = "an estimate on a boundary has no standard error. Use a likelihood ratio, 'plr'."
    if chosen.needs_clusters:
        cause = (
            "there are too few clusters to estimate a robust variance for these coefficients. "
            "Use the fit's default statistic, or in a joint test take fewer at once."
        )
    if failed.ndim == 0:
        raise InputError(f"The {what} failed: {cause}")
    if chosen.vets:  # compiled code could only give NaN
        model, estimator = fit.runner.alone(int(failed.argmax()))
        run_on_host(chosen.vets, model, estimator.penalty)
    # A fixed-effect fit may have too few studies for a statistic that rests on residuals.
    cause = record.fault_in(fit, int(failed.argmax()), least_df=1) or cause
    warn(f"The {what} is NaN for {failed.sum():,} rows, first row {failed.argmax()}: {cause}")
