"""The exact error of Γ̂ when the models and the ratios are fixed, and the sources are linear.

The sources have X ~ N(0, I) and the target N(μ, I). A linear function is the vector of its
intercept and slopes. The fitted ratio is that of N(m, I), for some m that need not be μ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

import drol_stats as ds


@dataclass(frozen=True)
class FixedModels:
    truth: np.ndarray
    errors: np.ndarray
    """f_l and e_l = f̂_l − f_l, each of shape (1 + p, L)."""
    target_mean: np.ndarray
    assumed_mean: np.ndarray
    """μ and m."""
    noise: float

    @property
    def fitted(self) -> np.ndarray:
        return self.truth + self.errors

    def ratio(self, x: np.ndarray) -> np.ndarray:
        return np.exp(x @ self.assumed_mean - self.assumed_mean @ self.assumed_mean / 2)

    @cached_property
    def gamma(self) -> np.ndarray:
        return _products(self.truth, self.truth, self.target_mean)

    @property
    def plugin_bias(self) -> np.ndarray:
        return _products(self.fitted, self.fitted, self.target_mean) - self.gamma

    @property
    def model_bias(self) -> np.ndarray:
        """The one-step's δ² term: −E_Q[e_k e_l]."""
        return -_products(self.errors, self.errors, self.target_mean)

    @property
    def ratio_bias(self) -> np.ndarray:
        """Its δη terms: −E_l[(ŵ − w) û_k e_l], and the same with k and l exchanged."""
        under_assumed = _products(self.fitted, self.errors, self.assumed_mean)
        half = under_assumed - _products(self.fitted, self.errors, self.target_mean)
        return -half - half.T

    def row_covariance(self, source: int) -> np.ndarray:
        """Of one row's term ŵ · û · (e_l − ε) of column l of D.

        ŵ² times the source's density is exp(‖m‖²) times that of N(2m, I). Under that law û and e_l
        are jointly normal, so Isserlis' theorem gives E[û_k û_j e_l²].
        """
        m, error = self.assumed_mean, self.errors[:, [source]]
        at = np.append(1, 2 * m)
        u_mean, e_mean = at @ self.fitted, at @ error[:, 0]
        with_e = self.fitted[1:].T @ error[1:, 0]
        residual_square = _products(error, error, 2 * m).item() + self.noise**2
        mixed = np.outer(u_mean, with_e)
        second = _products(self.fitted, self.fitted, 2 * m) * residual_square
        second += 2 * np.outer(with_e, with_e) + 2 * e_mean * (mixed + mixed.T)
        mean = _products(self.fitted, error, m)[:, 0]
        return np.exp(m @ m) * second - np.outer(mean, mean)

    def squared_errors(self, method: str, n: float) -> dict[str, float]:
        """E‖Γ̂ − Γ‖² and E‖q̂ − q*‖². The latter is to first order in the noise, inside the simplex.

        There q = Γ⁻¹1 / 1'Γ⁻¹1, and a change dΓ moves it by −P dΓ q.
        """
        count = len(self.gamma)
        bias = self.plugin_bias if method == "plug-in" else self.model_bias + self.ratio_bias
        inverse = np.linalg.inv(self.gamma + bias)
        q = inverse.sum(axis=1) / inverse.sum()
        if q.min() <= 0:
            raise ValueError("The weights must lie inside the simplex.")
        p = inverse - np.outer(q, q) * inverse.sum()
        true_q = np.asarray(ds.reward_weights(self.gamma).weights)
        gamma, weights = np.sum(bias**2), np.sum((q - true_q) ** 2)
        for source in range(count) if method == "one-step" else ():
            covariance, unit = self.row_covariance(source) / n, np.eye(count)[source]
            # Column l of D enters Γ̂ as −d 1_l' − 1_l d'.
            gamma += 2 * np.trace(covariance) + 2 * covariance[source, source]
            response = p @ (q[source] * np.eye(count) + np.outer(unit, q))
            weights += np.trace(response @ covariance @ response.T)
        return {"gamma": float(gamma), "weights": float(weights)}


def with_exact_moments(rows: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The rows, moved so that their mean is `mean` and their covariance is I."""
    centred = rows - rows.mean(axis=0)
    root = np.linalg.cholesky(centred.T @ centred / len(rows))
    return mean + centred @ np.linalg.inv(root).T


def _products(left: np.ndarray, right: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """E[g_k h_l] under N(mean, I), for the linear functions in the columns of the two."""
    at = np.append(1, mean)
    return left[1:].T @ right[1:] + np.outer(at @ left, at @ right)
