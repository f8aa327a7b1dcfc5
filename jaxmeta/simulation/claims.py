"""The paper's claims, each given a criterion and judged on the tables of a reproduction."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

NOMINAL = 95.0
# The paper's "small to moderate" numbers of studies, and its "small" ones.
MODERATE_K = 50
SMALL_K = 10

# For each fit: τ², intercept, slope and one-sided p-value, as printed.
PRINTED = {
    "dl": (0.0057, 0.11, 0.10, 0.027),
    "skovgaard": (0.0085, 0.10, 0.11, 0.073),
    "plr": (0.0118, 0.09, 0.11, 0.066),
}

Claim = tuple[str, str, str, bool]


def judge(case: pd.DataFrame, meat: pd.DataFrame, coverage: pd.DataFrame) -> pd.DataFrame:
    percent = (
        100 * coverage.pivot(index=["design", "k", "heterogeneity"], columns="method").coverage
    )
    claims = [
        _case_study(case),
        *_under_meat_fit(meat.set_index("method")),
        *_normal_model(percent.loc["brockwell-gordon"]),
        *_mean_differences(percent.loc["smd"]),
        *(_log_odds(name, percent.loc[name]) for name in ("log-odds-moderate", "log-odds-large")),
    ]
    return pd.DataFrame(claims, columns=["claim", "criterion", "measured", "held"])


def _case_study(case: pd.DataFrame) -> Claim:
    matches = 0
    for method, printed in PRINTED.items():
        intercept, slope = case.loc["Intercept", method], case.loc["processed", method]
        found = (slope.tau2, intercept.estimate, slope.estimate, slope.pvalue)
        matches += sum(
            round(x, n) == y for x, n, y in zip(found, (4, 2, 2, 3), printed, strict=True)
        )
    return "The case study's figures", "equal as printed", f"{matches} of 12", matches == 12


def _under_meat_fit(meat: pd.DataFrame) -> Iterator[Claim]:
    bias = 100 * meat.tau2_bias / meat.heterogeneity
    yield (
        "Under the meat fit, ML underestimates τ²",
        "bias below −4 standard errors",
        f"bias {bias['lr']:+.1f}%",
        meat.tau2_bias["lr"] < -4 * meat.tau2_bias_error["lr"],
    )
    yield (
        "MPL and DL almost fully remove that bias",
        "under a fifth of it remains",
        f"MPL {bias['plr']:+.1f}%, DL {bias['dl']:+.1f}%",
        bias[["plr", "dl"]].abs().max() < abs(bias["lr"]) / 5,
    )
    rmse = meat.tau2_rmse
    yield (
        "MPL is appreciably more efficient than DL",
        "RMSE at least 10% lower",
        f"RMSE {rmse['plr']:.4f} against {rmse['dl']:.4f}",
        rmse["plr"] < 0.9 * rmse["dl"],
    )
    size = 100 * meat["size"]
    yield (
        "The PLR test has good size there",
        "within 1 point of 5%",
        f"PLR {size['plr']:.1f}%, LR {size['lr']:.1f}%, DL {size['dl']:.1f}%",
        abs(size["plr"] - 5) <= 1,
    )


def _up_to(k: int, cells: pd.DataFrame) -> pd.DataFrame:
    return cells[cells.index.get_level_values("k") <= k]


def _miss(cells: pd.DataFrame) -> pd.Series:
    """Each method's mean distance from the nominal level, in points, for moderate K."""
    return (_up_to(MODERATE_K, cells) - NOMINAL).abs().mean()


def _normal_model(cells: pd.DataFrame) -> Iterator[Claim]:
    miss, lowest = _miss(cells), _up_to(SMALL_K, cells).min()
    yield (
        "Normal model: PLR is appreciably closer to 95% than double resampling",
        "mean miss at most ⅔ of it",
        f"{miss['plr']:.2f} against {miss['double-resampling']:.2f} points",
        miss["plr"] <= 2 / 3 * miss["double-resampling"],
    )
    yield (
        "DL covers far less than 95%",
        "falls below 92% for small K",
        f"lowest {lowest['dl']:.1f}%",
        lowest["dl"] < 92,
    )
    yield (
        "Wald and LR do poorly with few studies",
        "both fall below 93% for small K",
        f"lowest {lowest['wald']:.1f}% and {lowest['lr']:.1f}%",
        max(lowest["wald"], lowest["lr"]) < 93,
    )
    yield (
        "Skovgaard is comparable to PLR, and slightly closer",
        "mean miss smaller, by under 1 point",
        f"{miss['skovgaard']:.2f} against {miss['plr']:.2f} points",
        0 < miss["plr"] - miss["skovgaard"] < 1,
    )
    apart = (cells.plr - cells.lr).abs().groupby("k").mean()
    yield (
        "PLR and LR become indistinguishable as K grows",
        "under 0.25 points apart at the largest K",
        "; ".join(f"{apart[k]:.2f} at K = {k}" for k in apart.index[[0, -1]]),
        apart.iloc[-1] < 0.25,
    )


def _mean_differences(cells: pd.DataFrame) -> Iterator[Claim]:
    miss = _miss(cells)
    yield (
        "Mean differences: PLR and Skovgaard still do well",
        "mean miss under 1 point",
        f"{miss['plr']:.2f} and {miss['skovgaard']:.2f} points",
        max(miss["plr"], miss["skovgaard"]) < 1,
    )
    yield (
        "DL and double resampling do poorly there",
        "mean miss over 2 points",
        f"{miss['dl']:.2f} and {miss['double-resampling']:.2f} points",
        min(miss["dl"], miss["double-resampling"]) > 2,
    )
    largest = cells.index.get_level_values("k").max()
    best = np.nanmax(cells.loc[largest].mean())
    yield (
        "Every method loses coverage there as K grows",
        "mean coverage under 94.5% at the largest K",
        f"at most {best:.1f}% at K = {largest}",
        best < 94.5,
    )


def _log_odds(design: str, cells: pd.DataFrame) -> Claim:
    miss = _miss(cells)
    return (
        f"PLR does well for log odds ratios ({design})",
        "mean miss under 1 point",
        f"{miss['plr']:.2f} points (DL {miss['dl']:.2f})",
        miss["plr"] < 1,
    )
