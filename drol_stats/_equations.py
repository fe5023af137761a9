"""The method's equations, as pure functions of arrays, in the paper's symbols.

There are L sources, and source l has the mean function f_l. With the benchmark h, u_l = f_l − h,
and Γ_kl = E_Q[u_k u_l] under the target's covariates Q. A hat marks an estimate; an argument such
as `u` holds one, with a row for each observation. `shares` are the rows' weights, and sum to 1.

docs/architecture.md has the table from the paper's equations and algorithms to the code.
"""

import math
from collections.abc import Sequence

import numpy as np

from drol_stats._types import Array

_PSEUDO_INVERSE_CUTOFF = 1e-10  # as a share of Ḡ's largest eigenvalue


# Estimating Γ (Section 3)


def gram(u: Array, shares: Array) -> Array:
    """Return G(û), where G_kl is the target's mean of û_k û_l: the plug-in Γ̂ (Algorithm 2)."""
    weighted = u * np.sqrt(shares)[:, None]
    return weighted.T @ weighted


def fold_gram(u_by_fold: Sequence[Array], shares: Array) -> Array:
    """Return Ḡ, the mean over the folds a of G(û^a), where û^a was fitted without fold a."""
    return np.mean([gram(u, shares) for u in u_by_fold], axis=0)


def bias_terms(w: Array, u: Array, residuals: Array) -> Array:
    """Each row's term of D (Section 3.3): ŵ(x) · û_k(x) · (f̂(x) − y), of shape (rows, L).

    Their mean over the rows of source l is column l of D. It estimates E_Q[û_k (f̂_l − f_l)].
    """
    return (w * residuals)[:, None] * u


def onestep_gamma(g_bar: Array, bias: Array) -> Array:
    """Γ̂ = Ḡ − D − D' (Algorithm 1). It need not be positive semidefinite."""
    return g_bar - (bias + bias.T)


def noise_variance(w: Array, squares: Array, shares: Array) -> float:
    """Return σ̂², the ŵ-weighted mean of a source's squared out-of-fold residuals."""
    return float((shares * w) @ squares / (shares @ w))


# The calibrated Γ̂, which is ours (docs/method.md)


def whitener(g_bar: Array) -> Array:
    """Return W with W'W = Ḡ⁺. It maps the fitted models to an orthonormal basis of their span."""
    values, vectors = np.linalg.eigh(g_bar)
    kept = values > _PSEUDO_INVERSE_CUTOFF * max(values[-1], 0)
    return (vectors[:, kept] / np.sqrt(values[kept])).T


def signal_share(whiten: Array, bias: Array, covariance: Array) -> float:
    """s_l = max(0, 1 − tr(Ḡ⁺S_l) / D_l'Ḡ⁺D_l), for column l of D and its covariance S_l."""
    size = np.sum((whiten @ bias) ** 2)
    noise = max(np.sum((whiten @ covariance) * whiten), 0.0)
    return float(1 - noise / size) if size > noise else 0.0


def calibration(whiten: Array, bias: Array, signal_shares: Array) -> Array:
    """B = I − Ḡ⁺ D diag(s). Column l gives u_l's projection on the span of the fitted models."""
    return np.eye(len(bias)) - (whiten.T @ (whiten @ bias)) * signal_shares


def calibrated_gamma(u: Array, b: Array, shares: Array) -> Array:
    """Γ̂ = B' G(û) B, the Gram matrix of the calibrated models."""
    return gram(u @ b, shares)


# The three losses (Section 2), of the model Σ q_l f_l


def row_rewards(u: Array, residuals: Array) -> Array:
    """Return each row's reward (y − h)² − (y − f)² = u (u + 2 (y − f)), where u = f − h."""
    return u * (u + 2 * residuals)


def rewards(gamma: Array, q: Array) -> Array:
    """Return the reward 2 (Γq)_l − q'Γq if the target is source l, for each l (Theorem 2.1)."""
    products = gamma @ q
    return 2 * products - q @ products


def regrets(root: Array, q: Array, mixtures: Array) -> Array:
    """Return the regret (v − q)'Γ(v − q) for each row v of `mixtures` (Proposition 2.2).

    Each v is a possible target mixture, and Γ = root'root.
    """
    return np.sum(((mixtures - q) @ root.T) ** 2, axis=-1)


def squared_errors(root: Array, q: Array, sigma2: Array) -> Array:
    """Return the mean squared error if the target is source l, for each l (Proposition 2.1).

    It is σ²_l + (e_l − q)'Γ(e_l − q), where e_l puts all weight on source l and Γ = root'root.
    """
    return sigma2 + regrets(root, q, np.eye(len(q)))


# The two penalties (Appendix A.4), on standardised columns


def lasso_penalty(sigma: float, n: float, p: int, constant: float) -> float:
    """λ = A σ̂ √(log p / n), where A is the `constant`."""
    return constant * sigma * math.sqrt(math.log(max(p, 2)) / n)


def ratio_penalty(pi: float, m: float, n_target: float, p: int) -> float:
    """λ = π (1 − π) √(2 log p · (1 / m + 1 / N)), for m source rows and N of the target.

    π is the target's share of the weight. With no shift, a column's score is π (1 − π) times a
    difference of two means, so λ is √(2 log p) of its standard errors. Without observation weights
    π is N / (m + N), and then
    λ = √(2 π (1 − π) log p / (m + N)).
    """
    return pi * (1 - pi) * math.sqrt(2 * math.log(max(p, 2)) * (1 / m + 1 / n_target))


def log_density_ratio(log_odds: Array | float, m: float, n_target: float) -> Array | float:
    """log ŵ(x) = log odds(x) + log(m / N), for the odds of the target's rows (Appendix A.4)."""
    return log_odds + math.log(m / n_target)
