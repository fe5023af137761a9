"""Compare a weighted source's variances with the target's, along principal components.

A change in many small correlations shows in no single column or product, but it does there.
"""

import numpy as np

from drol_stats._learners.second_order import Terms
from drol_stats._types import Array

_COMPONENTS = 3
_TOLERATED = 1.5
_STANDARD_ERRORS = 3.0
_MOST_ROWS = 1000  # from which the components are found


def variance_mismatch(
    source: Terms, target: Terms, codes: tuple[Array, Array], n_plain: int
) -> float | None:
    """Return the target's variance over the source's, where they differ most, if that is clear.

    The components are found on half of one side's rows, and are compared on all the other rows.
    `codes` number both sides' clusters in common, since the target may hold the source's own rows.
    """
    found = []
    for own, other, (own_codes, other_codes), power in (
        (target, source, codes[::-1], 1),
        (source, target, codes, -1),
    ):
        first, second = (np.flatnonzero(own.sampling.codes % 2 == half) for half in (0, 1))
        first = first[:_MOST_ROWS]
        unseen = np.flatnonzero(~np.isin(other_codes, own_codes[first]))
        has_rows = own.sampling.shares[second].any() and other.sampling.shares[unseen].any()
        if n_plain < 2 or not has_rows:
            continue
        columns = slice(1, 1 + n_plain)
        loadings = _leading(own.z[first, columns])
        held, compared = own.sampling.subset(second), other.sampling.subset(unseen)
        here = held.centred(own.z[second, columns] @ loadings) ** 2
        there = compared.centred(other.z[unseen, columns] @ loadings) ** 2
        for one, another in zip(here.T, there.T, strict=True):
            means = held.mean(one), compared.mean(another)
            if min(means) > 1e-12:
                variance = max(
                    held.variance(one) / means[0] ** 2,
                    compared.variance(another) / means[1] ** 2,
                ) * (1 / held.effective_count + 1 / compared.effective_count)
                log_ratio = np.log(means[0] / means[1])
                if abs(log_ratio) > max(np.log(_TOLERATED), _STANDARD_ERRORS * np.sqrt(variance)):
                    found.append(power * log_ratio)
    return float(np.exp(max(found, key=abs))) if found else None


def _leading(z: Array) -> Array:
    return np.linalg.svd(z - z.mean(axis=0), full_matrices=False)[2][:_COMPONENTS].T
