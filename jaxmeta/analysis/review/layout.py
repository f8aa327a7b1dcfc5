"""What the tables of a review have in common."""

import numpy as np
import pandas as pd

from jaxmeta.analysis import display
from jaxmeta.analysis.display import Block
from jaxmeta.analysis.inputs.options import Choices
from jaxmeta.analysis.record import Analysis
from jaxmeta.analysis.summary import coefficient_table
from jaxmeta.analysis.testing import one_cluster_caution
from jaxmeta.data import Scale
from jaxmeta.data.messages import option

# With fewer studies, a funnel plot's shape is mostly chance (Sterne et al. 2011).
FEWEST_FOR_A_FUNNEL = 10
ESTIMATES = ["estimate", "se", "lower", "upper", "pvalue"]


def estimate_rows(fit: Analysis, positions: list[int] | None, choices: Choices) -> pd.DataFrame:
    """Coefficients with two-sided tests and τ², all from the fit that the statistic rests on."""
    name = fit.statistic(choices.statistic)[0]
    basis, choices = fit.basis_of(name), choices._replace(statistic=name, alternative="two-sided")
    table = coefficient_table(basis, positions, choices)
    notes = np.where(table.gap, "The confidence set has a gap.", "")
    if "one_cluster" in table:
        notes = np.where(table.one_cluster, one_cluster_caution("this estimate"), notes)
    return table[ESTIMATES].assign(tau2=basis.tau2, note=notes)


def estimate_blocks(
    fit: Analysis, table: pd.DataFrame, level: float, names: list[str] | None = None
) -> list[Block]:
    """The table, the same transformed back where that makes sense, and its notes."""
    table = display.without_pvalues(table, fit.means_without_null)
    table = table if names is None else table.set_axis(names)
    blocks = display.on_both_scales(table, fit.term_scale, level)
    notes = [f"{name}: {note}" for name, note in table.note.items() if note]
    return [*blocks, *notes, *display.basis_blocks(table)]


def funnel_cautions(fit: Analysis, uses_sizes: bool = False) -> list[str]:
    """What limits every analysis of a funnel."""
    k, scale = len(fit.clusters.categories), fit.studies.scale
    cautions = [
        "This is a sensitivity analysis, not a correction: heterogeneity and chance can make a "
        "funnel lopsided, as well as selective publication. It is weak with fewer than ten "
        "studies" + (f", and there are only {k} here." if k < FEWEST_FOR_A_FUNNEL else ".")
    ]
    if uses_sizes:
        return cautions
    other_form = f"The asymmetry test on sample sizes, with {option('sizes')}, avoids this."
    if scale.variance_depends_on_effect:
        cautions.append(
            f"It can mislead here: the variance of a study's {scale.name} depends on its effect, "
            f"which makes a funnel lopsided without any bias. {other_form}"
        )
    elif scale == Scale():
        cautions.append(
            "It misleads if these effects are odds ratios or standardized differences, whose "
            f"variance depends on the effect. {other_form}"
        )
    return cautions


def other_fit(fit: Analysis, statistic: str | None) -> str:
    """The name of the fit that the statistic rests on, unless that is this one."""
    basis = display.basis_of(fit.statistic(statistic)[0], fit.estimator)
    return "" if basis.name == fit.estimator.name else display.fit_name(basis)
