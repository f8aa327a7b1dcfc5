"""Models for dependent effects by brute force: dense matrices and SciPy, and none of our code."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize


def same(*columns):
    return np.all([np.equal.outer(*[np.asarray(c)] * 2) for c in columns], axis=0).astype(float)


def by_level(inner, outer, structure):
    """The G of each variance, then of each covariance."""
    levels = [np.asarray(inner == level, float) for level in sorted(set(inner))]
    variances = [np.outer(a, a) * same(outer) for a in levels]
    covariances = [
        (np.outer(a, b) + np.outer(b, a)) * same(outer) for a, b in combinations(levels, 2)
    ]
    return {
        "UN": variances + covariances,
        "DIAG": variances,
        "CS": [sum(variances), sum(covariances)],
    }[structure]


def table(studies=9, seed=0):
    """Studies of 2 to 5 effects in 3 regions, in no order, with three outcomes and 6 species."""
    rng = np.random.default_rng(seed)
    study = rng.permutation(np.repeat(np.arange(studies), 2 + np.arange(studies) % 4))
    k = len(study)
    outcome = pd.Series(study).groupby(study).cumcount().to_numpy() % 3
    species, v = rng.integers(6, size=k), rng.uniform(0.02, 0.2, k)
    y = rng.normal(0, 0.4, studies)[study] + rng.normal(0, 0.3, (studies, 3))[study, outcome]
    y += (
        rng.normal(0, 0.3, 6)[species]
        + np.array([-0.4, 0, 0.5])[study % 3]
        + rng.normal(0, np.sqrt(v))
    )
    columns = {"study": study, "region": study % 3, "species": species, "row": np.arange(k)}
    return pd.DataFrame(columns).assign(
        outcome=np.array(list("abc"))[outcome], x=rng.normal(size=k), yi=y, vi=v
    )


def shared_errors(data, rho, *columns):
    se = np.sqrt(data.vi.to_numpy())
    return np.outer(se, se) * (
        rho * same(*(data[c] for c in columns)) + (1 - rho) * np.eye(len(se))
    )


class Model(NamedTuple):
    y: np.ndarray
    X: np.ndarray
    V: np.ndarray
    G: list

    def sigma(self, psi):
        return self.V + np.tensordot(psi, self.G, 1)

    def value(self, psi, mpl=True, null=None):
        """The objective with β profiled out, and the last coefficient at `null` if it is given."""
        root = linalg.cholesky(self.sigma(psi), lower=True)
        # A column at a time: for several, BLAS starts threads, which crawl on a busy machine.
        white = np.column_stack([linalg.blas.dtrsv(root, a, lower=1) for a in (*self.X.T, self.y)])
        X, y = white[:, :-1], white[:, -1]
        penalty = -mpl * np.linalg.slogdet(X.T @ X)[1] / 2
        y, X = (y, X) if null is None else (y - null * X[:, -1], X[:, :-1])
        residuals = y - X @ np.linalg.lstsq(X, y)[0]
        return penalty - np.log(np.diag(root)).sum() - residuals @ residuals / 2

    def maximum(self, components=np.square, size=None, extra=lambda psi: 0, **options):
        """The highest of a few climbs over unconstrained parameters, and its components."""
        starts = np.random.default_rng(0).normal(0, 0.4, (3, size or len(self.G)))
        fall = lambda x: -self.value(components(x), **options) - extra(components(x))  # noqa: E731
        best = min((optimize.minimize(fall, x, tol=1e-7) for x in starts), key=lambda r: r.fun)
        return -best.fun, components(best.x)

    def robust(self, psi, clusters, contrast):
        """CR2's standard error and degrees of freedom, with every matrix written out."""
        X, sigma = self.X, self.sigma(psi)
        W = np.linalg.inv(sigma)
        M = np.linalg.inv(X.T @ W @ X)
        residual, p = np.eye(len(X)) - X @ M @ X.T @ W, []
        for rows in (np.flatnonzero(clusters == label) for label in set(clusters)):
            block = np.ix_(rows, rows)
            U = linalg.cholesky(sigma[block])
            values, vectors = np.linalg.eigh(U @ (sigma[block] - X[rows] @ M @ X[rows].T) @ U.T)
            kept = values > 1e-10 * sigma[block].max() ** 2
            A = U.T @ (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T @ U
            p.append(residual[rows].T @ A @ W[block] @ X[rows] @ M @ contrast)
        omega = np.array(p) @ sigma @ np.array(p).T
        return np.linalg.norm(np.array(p) @ self.y), np.trace(omega) ** 2 / np.sum(omega**2)


def unstructured(x):
    """From the entries of a square root of Ψ."""
    q = int(np.sqrt(len(x)))
    matrix = x.reshape(q, q) @ x.reshape(q, q).T
    return np.append(np.diag(matrix), matrix[np.triu_indices(q, 1)])


def longitudinal(studies=12, seed=1):
    """Up to four visits in each study, at uneven times."""
    rng, months = np.random.default_rng(seed), np.array([1.0, 3.0, 6.5, 12.0])
    effects = rng.multivariate_normal(np.zeros(4), over_time(0.2, 0.6, np.arange(4)), studies)
    study, visit = np.nonzero(rng.uniform(size=(studies, 4)) < 0.85)
    v = rng.uniform(0.02, 0.1, len(study))
    y = effects[study, visit] * (1 + visit / 4) + 0.03 * months[visit] + rng.normal(0, np.sqrt(v))
    columns = {"study": study, "visit": visit, "month": months[visit], "yi": y, "vi": v}
    return pd.DataFrame(columns).round(3).sample(frac=1, random_state=0, ignore_index=True)


def over_time(variances, rho, times):
    deviations = np.sqrt(variances) * np.ones(len(times))
    return np.outer(deviations, deviations) * rho ** np.abs(np.subtract.outer(times, times))


def three_level(data, X=None):
    k = len(data)
    X = np.ones((k, 1)) if X is None else X
    return Model(data.yi.to_numpy(), X, np.diag(data.vi), [same(data.study), np.eye(k)])
