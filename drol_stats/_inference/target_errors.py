"""What each unit of the target adds to the errors of Ḡ and of the models' means."""

import numpy as np

from drol_stats import _equations
from drol_stats._crossfit.gamma import Evidence
from drol_stats._types import Array
from drol_stats._units import Units

_MOST_CELLS = 2**22  # of the products û_k û_l, for all rows
_GROUPS = 1000  # a standard error from this many varies by 2%


def target_influence(evidence: Evidence) -> Array:
    """A row for each unit. The columns are the upper triangle of Ḡ, and then the means of f̂.

    That takes N · L² / 2 numbers. Where those are too many, units are merged into groups at random.
    A group's influence is the sum of its units', which is a Gram matrix of its rows.
    """
    units = evidence.target
    first, second = np.triu_indices(len(evidence.fits))
    if units.n_rows * len(first) <= _MOST_CELLS:
        products = np.zeros((units.n_rows, len(first)))
        for u in evidence.u_by_fold:
            products += u[:, first] * u[:, second] / len(evidence.u_by_fold)
        return units.influence(np.hstack([products, evidence.u + evidence.h[:, None]]))

    group = (np.random.default_rng(0).permutation(units.count) % _GROUPS)[units.codes]
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    totals = np.array([units.shares[rows].sum() for rows in members])
    means = np.empty((len(members), len(first) + len(evidence.fits)))
    for g, rows in enumerate(members):
        shares = units.shares[rows] / totals[g]
        g_bar = _equations.fold_gram([u[rows] for u in evidence.u_by_fold], shares)
        f_means = shares @ evidence.u[rows] + shares @ evidence.h[rows]
        means[g] = np.append(g_bar[first, second], f_means)
    return Units(len(members), totals).influence(means)
