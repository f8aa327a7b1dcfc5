"""Invented reviews with many components or many crossed effects: tables and their models."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxmeta as jm


class Review(NamedTuple):
    table: pd.DataFrame
    model: dict[str, Any]  # the keywords of `fit_table`

    def fit(self) -> jm.Fit:
        return jm.fit_table(self.table, **self.model)


def outcomes(seed: int = 5, studies: int = 10, count: int = 6) -> Review:
    """Several outcomes from each study, with any covariance among them."""
    rng, study = np.random.default_rng(seed), np.repeat(np.arange(studies), count)
    v = rng.uniform(0.01, 0.03, len(study))
    y = 0.3 + rng.normal(0, 0.15, studies)[study] + rng.normal(0, np.sqrt(v + 0.02))
    outcome = np.tile(list("ABCDEFGH"[:count]), studies)
    table = pd.DataFrame({"study": study, "outcome": outcome, "yi": y, "vi": v})
    return Review(table, {"moderators": "0 + outcome", "random": "outcome | study"})


def species(seed: int = 5, effects: int = 170, papers: int = 90, count: int = 100) -> Review:
    """Effects crossed by paper and by species, which a tree relates."""
    rng, places = np.random.default_rng(seed), np.arange(count)
    # Two species part at the deepest of the splits that lie between them.
    splits = np.append(0, rng.uniform(0.02, 1, count - 1) ** 3)
    depths = np.maximum.accumulate(splits * (places > places[:, None]), axis=1)
    R = 1 - depths - depths.T
    taxon, paper = (
        rng.permutation(np.append(np.arange(n), rng.integers(0, n, effects - n)))
        for n in (count, papers)
    )
    v = rng.uniform(0.01, 0.1, effects)
    shared = rng.multivariate_normal(np.zeros(count), 0.06 * R + 0.01 * np.eye(count))
    y = 0.2 + rng.normal(0, 0.3, papers)[paper] + shared[taxon] + rng.normal(0, np.sqrt(v + 0.01))
    names = np.array([f"species {i}" for i in places])
    table = pd.DataFrame(
        {"paper": paper, "row": range(effects), "species": names[taxon], "yi": y, "vi": v}
    )
    random = ["paper", "row", "species", "species"]
    return Review(
        table, {"random": random, "correlation": {"species": pd.DataFrame(R, names, names)}}
    )
