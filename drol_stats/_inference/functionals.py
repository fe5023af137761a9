"""Intervals for linear functionals of the robust model's coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from drol_stats._errors import DrolValueError
from drol_stats._inference.sampling import Draws
from drol_stats._inference.unbiased import Unbiased, by_debiased_lasso, by_least_squares
from drol_stats._inputs.sources import Source
from drol_stats._learners import plugins
from drol_stats._learners.outcome import OLS_ROWS_PER_COLUMN
from drol_stats._parallel import Runner
from drol_stats._types import Array

_ROUNDING = 1e-9
_BLOCK = 512  # functionals at a time


def functional_intervals(
    sources: Sequence[Source],
    learners: Sequence[str],
    loadings: Array,
    draws: Draws,
    memory: dict[bytes, list[Unbiased]],
) -> Array:
    """The hull over the draws of Σ q_l θ̂_l ± t·se, as (functionals, 2).

    `loadings` has a row per functional, with the intercept's loading first. A functional that
    some source cannot estimate, for its aliased columns, gets NaN. `memory` keeps the last
    debiasing for the next call.
    """
    # a + x·β = ȳ + (x − x̄)·β, so a loading on the intercept reaches every slope.
    which = np.flatnonzero(loadings[:, 1:].any(axis=0) | loadings[:, 0].any())
    tasks = [(source, learner, which) for source, learner in zip(sources, learners, strict=True)]
    parts = memory.get(which.tobytes()) or Runner(progress="auto").map(
        _unbiased, tasks, "Debiasing"
    )
    memory.clear()
    memory[which.tobytes()] = parts
    roots, freedom = _covariance_roots(sources, parts)
    shared = sources[0].x.cluster is not None
    critical = stdtrit(freedom, (1 + draws.level) / 2)
    q, ends = draws.weights, np.empty((len(loadings), 2))
    for start in range(0, len(loadings), _BLOCK):
        block = loadings[start : start + _BLOCK]
        estimates, errors, unknown = [], [], np.zeros(len(block), dtype=bool)
        for source, part, root in zip(sources, parts, roots, strict=True):
            given, origin = block[:, 1 + which], block[:, :1] * source.x.rows.moments.mean[which]
            own = np.column_stack([block[:, 0], given - origin])
            rounding = _ROUNDING * (np.abs(given) + np.abs(origin)) @ np.abs(part.blind).T
            unknown |= (np.abs(own[:, 1:] @ part.blind.T) > rounding).any(axis=1)
            estimates.append(own @ part.estimates)
            errors.append(own @ root.T)
        if shared:
            cross = np.einsum("kmg,lmg->klm", errors, errors)
            variance = np.einsum("dk,dl,klm->dm", q, q, cross, optimize=True).clip(0)
        else:
            variance = q**2 @ np.array([np.sum(error**2, axis=1) for error in errors])
        centre, half = q @ np.array(estimates), critical * np.sqrt(variance)
        hull = draws.hull(centre - half, centre + half)
        ends[start : start + _BLOCK] = np.where(unknown[:, None], np.nan, hull)
    return ends


def _unbiased(source: Source, learner: str, which: Array) -> Unbiased:
    rows = source.x.rows
    narrow = learner == "ols" or len(rows) >= OLS_ROWS_PER_COLUMN * rows.width
    with plugins.blame(f"No interval for source {source.name!r}"):
        part = (by_least_squares if narrow else by_debiased_lasso)(rows, source.y, which)
        if part.parameters >= len(rows):
            raise DrolValueError("its fit leaves no residual degrees of freedom.")
    return part


def _covariance_roots(
    sources: Sequence[Source], parts: Sequence[Unbiased]
) -> tuple[list[Array], int]:
    """For each source an R with R'R the HC1 or CR1 covariance, and the least degrees of freedom.

    With clusters, row g of every R is the same label, so R_k'R_l is the covariance of two sources.
    """
    roots: list[Any] = []
    freedoms = []
    for source, part in zip(sources, parts, strict=True):
        count = len(source.y)
        if source.x.cluster is None:
            freedoms.append(count - part.parameters)
            root = part.influence * np.sqrt(count / freedoms[-1])
            roots.append(np.linalg.qr(root, mode="r") if count > root.shape[1] else root)
        else:
            codes, labels = pd.factorize(source.x.cluster)
            sums = pd.DataFrame(part.influence).groupby(codes).sum()
            freedoms.append(len(sums) - 1)
            factor = len(sums) / freedoms[-1] * (count - 1) / (count - part.parameters)
            roots.append(sums.set_axis(pd.Index(labels, dtype=object)) * np.sqrt(factor))
    if sources[0].x.cluster is not None:
        roots = np.hsplit(pd.concat(roots, axis=1, sort=False).fillna(0).to_numpy(), len(roots))
    return roots, min(freedoms)
