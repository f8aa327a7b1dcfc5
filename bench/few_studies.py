"""Coverage and width with very few studies: `python -m bench.few_studies FOLDER`.

It writes the table behind docs/few-studies.md to FOLDER/few-studies.csv, and resumes if stopped.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

import jaxmeta as jm

KS = [2, 3, 5, 10, 20]
METHODS = ["plr", "calibrated", "exact", "skovgaard", "knapp-hartung", "dl"]
TAU2 = [0, 0.01, 0.03, 0.1, 0.3, 1, 10]
REPLICATES = 5_000


def one_precise_study(
    key: PRNGKeyArray, k: int, tau2: Float[Array, ""]
) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
    v = jnp.full(k, 0.25).at[0].set(0.0025)
    return jax.random.normal(key, (k,)) * jnp.sqrt(v + tau2), v


def exact_with_default_draws(k: int) -> float:
    """The lowest coverage of a single fit's `exact` interval, over 41 values of τ².

    With fixed variances that test is one cut-off for the ratio statistic, so a batch measures it.
    """
    rng, v = np.random.default_rng(k), np.array([0.0025] + [0.25] * (k - 1))
    fit = jm.fit(rng.normal(size=k), v)
    cutoff = fit.test(0, fit.confint(statistic="exact").upper.iloc[0]).statistic
    normals = rng.normal(size=(100_000, k))
    batches = (jm.fit_batch(normals * np.sqrt(v + t), v) for t in [0, *np.geomspace(1e-3, 100, 40)])
    return min(np.mean(batch.test(0).statistic < cutoff) for batch in batches)


def main(folder: Path) -> None:
    studies = {
        "brockwell-gordon": {"design": "brockwell-gordon", "heterogeneity": TAU2},
        "one-precise-study": {"design": one_precise_study, "heterogeneity": TAU2, "truth": 0},
        "smd": {"design": "smd", "heterogeneity": [0, 0.25, 2.5]},
    }
    common = {"methods": METHODS, "replicates": REPLICATES, "width": True}
    tables = [
        jm.simulate(k=KS, output=folder / name, **common, **studies[name]) for name in studies
    ]
    # Where the normal model fails, more studies make it worse.
    tables.append(jm.simulate(**studies["smd"], k=100, output=folder / "smd-large-k", **common))
    table = pd.concat(tables)
    columns = ["design", "k", "heterogeneity", "method", "coverage", "width_median", "failures"]
    table[columns].round(4).to_csv(folder / "few-studies.csv", index=False)
    cells = table.groupby(["design", "method", "k"], sort=False).coverage
    print((100 * cells.min()).unstack().round(1).to_string())
    for k in KS:
        print(f"exact with 9,999 draws, K = {k}: {100 * exact_with_default_draws(k):.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
