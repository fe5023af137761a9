"""q-values for the claim that an effect has one sign in at least r of the L sources.

For one sign, sort a term's one-sided p-values. Then S = (L − r + 1) p_(r) is a p-value for that
claim (Benjamini and Heller 2008), and F = (L − r + 1) p_(r−1) is small only if it could be true.
"""

import numpy as np

from drol_stats._inference.intervals import q_values
from drol_stats._types import Array


def replicated_q_values(values: Array, p_values: Array, r: int, is_independent: bool) -> Array:
    """The estimates and their two-sided p-values have the shape (terms, L), and NaN for no test."""
    counts = np.isfinite(p_values).sum(axis=1)
    found, is_tested = np.full(len(values), np.nan), counts >= r
    if not is_tested.any():
        return found
    signed = np.stack([values, -values])[:, is_tested]
    halves = p_values[is_tested] / 2
    one_sided = np.sort(np.where(signed > 0, halves, 1 - halves), axis=-1)
    scaled = np.insert(one_sided, 0, 0, axis=-1) * (counts[is_tested, None] - r + 1)
    s, f = scaled[..., r], scaled[..., r - 1]
    if is_independent:
        found[is_tested] = _adafilter(s.ravel(), f.ravel()).reshape(s.shape).min(axis=0)
    else:
        found[is_tested] = q_values((2 * s.min(axis=0)).clip(max=1))
    return found


def _adafilter(s: Array, f: Array) -> Array:
    """Return the least α at which AdaFilter rejects each claim.

    It rejects S ≤ γ, for the largest γ with γ · #{F ≤ γ} / #{S ≤ γ} ≤ α (Wang, Gui, Su, Sabatti
    and Owen 2022). It needs independent sources.
    """
    gammas = np.sort(s)
    filtered, selected = (np.searchsorted(own, gammas, "right") for own in (np.sort(f), gammas))
    least = np.minimum.accumulate((gammas * filtered / selected)[::-1])[::-1]
    return least[np.searchsorted(gammas, s)].clip(max=1)
