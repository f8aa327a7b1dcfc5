"""A case for each model. A new model joins the contract suite by an entry in `CASES`."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxmeta as jm
from jaxmeta.analysis.record import Fitted
from jaxmeta.runtime.many import Many
from jaxmeta.runtime.rows import Rows

_rng = np.random.default_rng(7)
TABLE = pd.DataFrame({"study": np.repeat(np.arange(8), 2), "outcome": np.tile(["a", "b"], 8)})
TABLE["x"], TABLE["z"] = _rng.normal(size=16), np.repeat([0.0, 1.0], 8)
TABLE["v"] = _rng.uniform(0.02, 0.1, 16)
TABLE["y"] = 0.3 * TABLE.x + 0.6 * _rng.normal(size=8)[TABLE.study] + 0.5 * _rng.normal(size=16)


def design(table, name):
    return np.column_stack([np.ones(len(table)), table[name]])


@dataclass(frozen=True)
class Case:
    """Normal effects, fitted through `fit` and `fit_batch`."""

    keywords: dict = field(default_factory=dict)
    special: "Case | None" = None  # a special case of the model, with the same objective
    scale: str | None = None
    table = TABLE
    term = "x1"
    # The powers of the effects' unit that the estimate and τ² have. None if the effects have none.
    powers = (1, 2)

    def options(self, table):
        grouped = {"groups": table} if "random" in self.keywords else {}
        return (
            self.keywords | grouped | ({"scale": design(table, self.scale)} if self.scale else {})
        )

    def fit(self, table, **options):
        return jm.fit(table.y, table.v, design(table, "x"), **self.options(table), **options)

    def batch(self, table, ys):
        return jm.fit_batch(ys, table.v, design(table, "x"), **self.options(table))

    def penalty(self, of_size):
        """`of_size(s)`, where s grows with the heterogeneity and depends on the studies at hand."""
        positive = jnp.exp if self.scale else jnp.square
        return lambda psi, v, X: of_size(positive(psi).sum() / jnp.mean(v))

    def first_study(self):
        return self.table.study == 0 if "random" in self.keywords else self.table.index == 0

    def in_units(self, factor):
        return self.table.assign(y=factor * self.table.y, v=factor**2 * self.table.v)


def _student(theta, y, v, x):
    variance = v + theta[2]
    return -jnp.log(variance) / 2 - 3 * jnp.log1p((y - theta[0] - theta[1] * x) ** 2 / variance / 5)


def _draw(key, theta, v, x):
    return theta[0] + theta[1] * x + jnp.sqrt(v + theta[2]) * jax.random.t(key, 5.0)


class Own(Case):
    """Student's t, fitted through `fit_model` and `fit_model_batch`."""

    model = jm.core.Model(_student, draw=_draw)
    powers = (1, None)

    def options(self, table):
        return {"start": {"mean": 0.0, "x1": 0.0, "tau2": 0.1}, "bounds": {"tau2": (0, None)}}

    def fit(self, table, **options):
        return jm.fit_model(self.model, table.y, table.v, table.x, **self.options(table), **options)

    def batch(self, table, ys):
        return jm.fit_model_batch(self.model, ys, table.v, table.x, **self.options(table))

    def penalty(self, of_size):
        return lambda theta, v, x: of_size(theta[2] / jnp.mean(v))


class Rates(Case):
    """Events over a time, whose unit moves only the intercept."""

    table = TABLE.assign(time=1 / TABLE.v, y=np.round(0.2 * np.exp(2 * TABLE.y) / TABLE.v))
    powers = (0, 0)

    def fit(self, table, **options):
        counts = jm.Counts("IRLN", events=table.y, time=table.time)
        return jm.fit(counts, X=design(table, "x"), **options)

    def batch(self, table, ys):
        return jm.fit_batch(jm.Counts("IRLN", events=ys, time=table.time), X=design(table, "x"))

    def in_units(self, factor):
        return self.table.assign(time=factor * self.table.time)


class Selected(Case):
    """No keyword asks for it, so its batch is put together here."""

    def fit(self, table, **options):
        return super().fit(table, **options).selection([0.3]).fit

    def batch(self, table, ys):
        fit = self.fit(table)._record
        runner = Many(Rows(fit.model, {"y": np.asarray(ys)}), fit.runner.bound)
        return jm.BatchFit(Fitted(runner, fit.spec, fit.terms, {}))


INDEPENDENT = Case()
SHARED_EFFECT = Case({"random": "study"})
CASES = {
    "independent": INDEPENDENT,
    "three-level": Case({"random": "study/outcome"}, INDEPENDENT),
    "bivariate": Case({"random": "outcome | study", "structure": "CS"}, SHARED_EFFECT),
    "autoregressive": Case({"random": "outcome | study", "structure": "HAR"}, SHARED_EFFECT),
    "location-scale": Case(special=INDEPENDENT, scale="z"),
    "counts": Rates(),
    "selection": Selected(),
    "own": Own(),
}
