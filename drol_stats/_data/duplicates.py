"""Find labelled rows that are copies of each other, and not equal by chance."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from drol_stats._data.sources import Source
from drol_stats._messages import Finding, listing
from drol_stats._rows import pool
from drol_stats._sampling import stacked_sampling
from drol_stats._types import Array

_FEWEST = 0.02  # of the rows
_ODDS_RATIO = 20.0
_PROBED_COLUMNS = 20
_SIZE = 1e-3


def key_coefficients(sources: Sequence[Source]) -> Array:
    """Return a vector c of shape (p,) such that distinct rows x almost never have the same x·c."""
    moments = pool([source.x.rows.moments for source in sources])
    sizes = np.abs(moments.mean) + moments.scale
    return np.sin(np.arange(1.0, len(sizes) + 1)) / np.where(sizes > 0, sizes, 1)


def codes_of(keys: Array) -> Array:
    """Number the distinct keys, taking those that differ only by rounding as equal."""
    order = np.argsort(keys)
    is_new = np.diff(keys[order], prepend=-np.inf) > 1e-12 * np.abs(keys).max()
    codes = np.empty(len(keys), dtype=int)
    codes[order] = np.cumsum(is_new)
    return codes


def find_duplicates(sources: Sequence[Source]) -> list[Finding]:
    """Look for rows with the same covariates and outcome, in different clusters.

    They are taken for copies if two things are both far beyond chance: how often rows with equal
    covariates have equal outcomes, and how often whole rows are equal.
    """
    y = pd.factorize(np.concatenate([source.y for source in sources]))[0]
    if len(y) - y.max() - 1 < _FEWEST * len(y) / 2:
        return []
    coefficients = key_coefficients(sources)
    x = codes_of(np.concatenate([source.x.rows.times(coefficients) for source in sources]))
    whole = _together(x, y)
    copies, all_pairs = _pairs(whole), len(y) * (len(y) - 1) / 2
    if not 0 < copies < all_pairs:
        return []
    agreement, patterns = _agreement(x, whole)
    # Repeated rows may be of a special kind, such as all zeros, unless they are measurements.
    others = y if _are_measured(sources, patterns) else y[patterns]
    chance = _pairs(others) / max(len(others) * (len(others) - 1) / 2, 1)
    has_high_odds = agreement * (1 - chance) >= _ODDS_RATIO * chance * (1 - agreement)
    if len(patterns) < 2 or not has_high_odds or chance ** len(patterns) > _SIZE:
        return []

    clusters = stacked_sampling([source.x.sampling for source in sources]).codes
    in_cluster = _together(whole, clusters)
    is_copy = np.bincount(whole)[whole] > np.bincount(in_cluster)[in_cluster]
    margin = 10 if agreement > 0.9 else 100  # an outcome that depends on x agrees more often
    if is_copy.mean() < _FEWEST or _could_be_chance(sources, y, copies, margin):
        return []
    by_source = np.split(is_copy, np.cumsum([len(source.y) for source in sources])[:-1])
    names = [source.name for source, own in zip(sources, by_source, strict=True) if own.any()]
    text = (
        f"Duplicated rows: {is_copy.sum()} rows of source {listing(names)} have a copy, with the "
        "same covariates and outcome. Copies fall in different folds, so the models look better "
        "than they are, and bounds and intervals are too optimistic. Drop the copies, or give each "
        "row and its copies one label in `cluster`."
    )
    return [Finding("duplicates", text)]


def _agreement(x: Array, whole: Array) -> tuple[float, Array]:
    """Return how often equal covariates go with equal outcomes, and a row of each such pattern.

    Each pattern of covariates counts once, so that a very common one does not decide.
    """
    sizes = np.bincount(x)
    is_repeated = sizes > 1
    agreeing = np.bincount(x, np.bincount(whole)[whole] - 1)[is_repeated]
    rows = np.zeros(len(sizes), dtype=int)
    rows[x] = np.arange(len(x))
    return float(np.mean(agreeing / (sizes * (sizes - 1))[is_repeated])), rows[is_repeated]


def _are_measured(sources: Sequence[Source], rows: Array) -> bool:
    """Whether these rows nearly all differ in one of the first columns."""
    columns = range(min(sources[0].x.rows.width, _PROBED_COLUMNS))
    return any(len(np.unique(_column(sources, j)[rows])) >= 0.9 * len(rows) for j in columns)


def _column(sources: Sequence[Source], j: int) -> Array:
    return np.concatenate([source.x.rows.columns(np.array([j]))[:, 0] for source in sources])


def _could_be_chance(sources: Sequence[Source], y: Array, copies: float, margin: float) -> bool:
    """Whether independent columns would give these pairs of equal rows, within this factor."""
    all_pairs = len(y) * (len(y) - 1) / 2
    expected = _pairs(y) - copies
    for j in range(sources[0].x.rows.width):
        expected *= (_pairs(pd.factorize(_column(sources, j))[0]) - copies) / (all_pairs - copies)
        if copies > margin * expected:
            return False
    return True


def _together(one: Array, other: Array) -> Array:
    return pd.factorize(one * (other.max() + 1) + other)[0]


def _pairs(codes: Array) -> float:
    counts = np.bincount(codes).astype(float)
    return float(counts @ (counts - 1) / 2)
