"""The paper's formulas for Σ = V + Σⱼ ψⱼGⱼ, in dense matrices, to check the autodiff side."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Dense(NamedTuple):
    y: Float[np.ndarray, " K"]
    X: Float[np.ndarray, "K p"]
    V: Float[np.ndarray, "K K"]
    G: Float[np.ndarray, "d K K"]

    def covariance(self, theta: Float[np.ndarray, " p+d"]) -> Float[np.ndarray, "K K"]:
        return self.V + np.tensordot(theta[self.X.shape[1] :], self.G, 1)

    def at(self, theta: Float[np.ndarray, " p+d"]) -> dict[str, np.ndarray]:
        X, sigma = self.X, self.covariance(theta)
        W, r = np.linalg.inv(sigma), self.y - X @ theta[: X.shape[1]]
        WG, WX, Gz = W @ self.G, W @ X, self.G @ (W @ r)
        block, traces = X.T @ WX, np.einsum("iab,jba->ij", WG, WG, optimize=True)
        score = np.append(r @ WX, (Gz @ (W @ r) - np.trace(WG, axis1=1, axis2=2)) / 2)
        leverage = np.trace(np.linalg.solve(block, WX.T @ self.G @ WX), axis1=1, axis2=2)
        border, zeros = Gz @ WX, np.zeros(len(block))
        return {
            "loglik": -(np.linalg.slogdet(sigma)[1] + r @ W @ r) / 2,
            "mpl": -np.linalg.slogdet(block)[1] / 2,
            "score": score,
            "observed information": np.block(
                [[block, border.T], [border, Gz @ W @ Gz.T - traces / 2]]
            ),
            "expected information": np.block([[block, 0 * border.T], [0 * border, traces / 2]]),
            "first-order bias": np.append(zeros, -np.linalg.solve(traces, leverage)),
            "adjusted score": score + np.append(zeros, leverage / 2),
        }
