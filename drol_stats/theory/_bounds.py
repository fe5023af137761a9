"""The paper's error bounds. Where it gives a bound up to a constant, the constant is 1 here."""

import math
from typing import Any

import numpy as np

from drol_stats._errors import DrolValueError
from drol_stats._inputs import arrays, options

_SIMPLEX = math.sqrt(2)  # its diameter


def plugin_bound(
    delta: float, scale: float, n_target: float, *, diameter: float = _SIMPLEX, t: float = 1.0
) -> float:
    r"""Theorem 4.1: the plug-in's error, up to a constant.

    $\delta + t M \min\{\delta^2 + M^2 / \sqrt N + M \delta, \rho\}$

    Parameters
    ----------
    delta : float
        δ, the largest error of a source model.
    scale : float
        M, the largest norm of a source's mean function.
    n_target : float
        N.
    diameter : float
        ρ, the diameter of the prior; the simplex's by default.
    t : float
        The bound holds with probability about 1 − 1/t².

    Examples
    --------
    >>> import drol_stats as ds
    >>> round(ds.theory.plugin_bound(0.1, 2, 10_000), 6)
    0.6
    """
    _at_least(0, delta=delta, scale=scale)
    return _model_error(delta, scale, n_target, delta**2 + scale * delta, diameter, t)


def corrected_bound(
    delta: float,
    scale: float,
    n: float,
    n_target: float,
    *,
    eta: float = 0.0,
    diameter: float = _SIMPLEX,
    t: float = 1.0,
) -> float:
    r"""Theorem 4.2: the one-step estimator's error, up to a constant.

    It is `plugin_bound` with $M\delta$ replaced by
    $(M + \delta) \{\delta / \sqrt{\min(n, N)} + 1 / \sqrt n + (\delta + 1 / \sqrt n) \eta\}$,
    where `n` is the size of the smallest source and `eta` is the density ratios' error.

    Examples
    --------
    >>> import drol_stats as ds
    >>> round(ds.theory.corrected_bound(0.1, 2, 2500, 10_000), 6)
    0.2924
    """
    _at_least(0, delta=delta, scale=scale, eta=eta)
    _at_least(1, n=n, n_target=n_target)
    rest = delta / math.sqrt(min(n, n_target)) + n**-0.5 + (delta + n**-0.5) * eta
    return _model_error(delta, scale, n_target, delta**2 + (scale + delta) * rest, diameter, t)


def high_dimensional_bound(
    n: float,
    n_target: float,
    p: float,
    s: float,
    scale: float,
    *,
    s_ratio: float = 0,
    corrected: bool = True,
    diameter: float = _SIMPLEX,
    t: float = 1.0,
) -> float:
    r"""Corollary A.1: the error with the Lasso, up to a constant.

    $\delta + t M \min\{M \delta r + M^2 / \sqrt N, \rho\}$ with $\delta = \sqrt{s \log p / n}$.
    The plug-in has $r = 1$. If `corrected`, with `s_ratio` as $s_\gamma$,
    $r = (s \log p)^{-1/2} + \min(n, N)^{-1/2} + \delta / M + \sqrt{s_\gamma \log p / (n + N)}$.

    Examples
    --------
    >>> import drol_stats as ds
    >>> bound = ds.theory.high_dimensional_bound
    >>> bound(5000, 10**6, 2000, 10, 3) < bound(5000, 10**6, 2000, 10, 3, corrected=False)
    True
    """
    _at_least(0, scale=scale, s_ratio=s_ratio)
    _at_least(1, n=n, n_target=n_target, s=s)
    _at_least(2, p=p)
    delta = math.sqrt(s * math.log(p) / n)
    bias = scale * delta
    if options.flag(corrected, "corrected"):
        eta = math.sqrt(s_ratio * math.log(p) / (n + n_target))
        bias = bias * ((s * math.log(p)) ** -0.5 + min(n, n_target) ** -0.5 + eta) + delta**2
    return _model_error(delta, scale, n_target, bias, diameter, t)


def reward_gap_bound(error: float, distance: float) -> float:
    r"""Theorem 4.3: $|R(\hat f) - R(f^*)| \le 2 d e + e^2$, with no hidden constant.

    `error` is $e = \|\hat f - f^*\|$, and `distance` is $d = \|f^Q - f^*\|$ for the target's
    true mean $f^Q$.

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.theory.reward_gap_bound(0.5, 2)
    2.25
    """
    _at_least(0, error=error, distance=distance)
    return float(2 * distance * error + error**2)


def weight_error_bound(estimate: Any, gamma: Any, *, diameter: float = _SIMPLEX) -> float:
    r"""Lemma 1: the error of the reward's weights, with no hidden constant.

    $\|\hat q - q^*\| \le \min\{L \max_{kl} |\hat\Gamma_{kl} - \Gamma_{kl}| /
    \lambda_{\min}(\Gamma), \rho\}$, where `estimate` is $\hat\Gamma$.

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.theory.weight_error_bound([[2, 0.25], [0.25, 2]], [[2, 0], [0, 2]])
    0.25
    """
    _at_least(0, diameter=diameter)
    truth, estimated = _square(gamma, "`gamma`"), _square(estimate, "`estimate`")
    if truth.shape != estimated.shape:
        raise DrolValueError(f"`estimate` has shape {estimated.shape}, `gamma` {truth.shape}.")
    least = np.linalg.eigvalsh(truth)[0]
    if least <= 0:
        return float(diameter)
    return float(min(len(truth) * np.abs(estimated - truth).max() / least, diameter))


def prior_bound(radius: float, gamma: Any) -> float:
    r"""Proposition A.1: $\|f^* - f^Q\| \le \rho \sqrt L \max_l \|f_l\|$, with no hidden constant.

    `radius` is ρ, the greatest distance from the target's true mixture to a point of the prior.
    `gamma` is Γ for the zero benchmark.

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.theory.prior_bound(0.25, [[2, 0], [0, 1]])
    0.5
    """
    _at_least(0, radius=radius)
    squares = np.diag(_square(gamma, "`gamma`"))
    if squares.min() < 0:
        raise DrolValueError("`gamma` has a negative diagonal entry.")
    return float(radius * math.sqrt(len(squares) * squares.max()))


def _model_error(
    delta: float, scale: float, n_target: float, bias: float, diameter: float, t: float
) -> float:
    _at_least(0, diameter=diameter)
    _at_least(1, n_target=n_target, t=t)
    return float(delta + t * scale * min(bias + scale**2 / math.sqrt(n_target), diameter))


def _at_least(least: float, **values: Any) -> None:
    for name, value in values.items():
        if options.number(value, name, least) >= arrays.LARGEST:
            raise DrolValueError(f"`{name}` is too large to work with: {value:g}.")


def _square(matrix: Any, what: str) -> Any:
    values = arrays.as_rows(matrix, what)[0].copy()
    if values.shape[0] != values.shape[1]:
        raise DrolValueError(f"{what} must be square, not of shape {values.shape}.")
    if np.abs(values - values.T).max() > 1e-8 * np.abs(values).max():
        raise DrolValueError(f"{what} is not symmetric.")
    return values
