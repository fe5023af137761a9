"""Find labelled rows that are copies of each other, and not equal by chance."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from drol_stats._inputs.sources import Source
from drol_stats._rows import pool
from drol_stats._sampling import stacked_sampling
from drol_stats._types import Array

_FEWEST = 0.02  # of the rows
_BEYOND_CHANCE = 20.0
_SIZE = 1e-3


class Duplicates(NamedTuple):
    rows: int
    """How many rows have a copy in another cluster."""
    sources: list[Hashable]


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


def find_duplicates(sources: Sequence[Source]) -> Duplicates | None:
    """Look for rows with the same covariates and outcome, in different clusters.

    They are taken for copies if two things are both far beyond chance: how often rows with equal
    covariates have equal outcomes, and how often whole rows are equal.
    """
    y = pd.factorize(np.concatenate([source.y for source in sources]))[0]
    if len(y) - y.max() - 1 < _FEWEST * len(y) / 2:
        return None
    coefficients = key_coefficients(sources)
    x = codes_of(np.concatenate([source.x.rows.times(coefficients) for source in sources]))
    whole = _together(x, y)
    copies, all_pairs = _pairs(whole), len(y) * (len(y) - 1) / 2
    if not copies or copies == all_pairs:
        return None
    of_outcomes = (_pairs(y) - copies) / (all_pairs - copies)
    agreement, groups = copies / _pairs(x), np.count_nonzero(np.bincount(whole) > 1)
    has_high_odds = agreement * (1 - of_outcomes) >= _BEYOND_CHANCE * of_outcomes * (1 - agreement)
    if not has_high_odds or of_outcomes**groups > _SIZE:
        return None

    clusters = stacked_sampling([source.x.sampling for source in sources]).codes
    in_cluster = _together(whole, clusters)
    is_copy = np.bincount(whole)[whole] > np.bincount(in_cluster)[in_cluster]
    if is_copy.mean() < _FEWEST or _could_be_chance(sources, copies, all_pairs, of_outcomes):
        return None
    by_source = np.split(is_copy, np.cumsum([len(source.y) for source in sources])[:-1])
    names = [source.name for source, own in zip(sources, by_source, strict=True) if own.any()]
    return Duplicates(int(is_copy.sum()), names)


def _could_be_chance(
    sources: Sequence[Source], copies: float, all_pairs: float, of_outcomes: float
) -> bool:
    """Whether independent columns would give nearly so many pairs of equal rows."""
    expected = all_pairs * of_outcomes
    for j in range(sources[0].x.rows.width):
        column = np.concatenate([source.x.rows.columns(np.array([j]))[:, 0] for source in sources])
        expected *= (_pairs(pd.factorize(column)[0]) - copies) / (all_pairs - copies)
        if copies > _BEYOND_CHANCE * expected:
            return False
    return True


def _together(one: Array, other: Array) -> Array:
    return pd.factorize(one * (other.max() + 1) + other)[0]


def _pairs(codes: Array) -> float:
    counts = np.bincount(codes).astype(float)
    return float(counts @ (counts - 1) / 2)
