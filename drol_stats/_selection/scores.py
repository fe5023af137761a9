"""Score held-out predictions, source by source."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drol_stats._crossfit.benchmark import as_benchmark
from drol_stats._crossfit.ratios import cross_fit_ratios
from drol_stats._crossfit.settings import Settings
from drol_stats._inputs.sources import Source
from drol_stats._selection.holding_out import Problem
from drol_stats._types import Array

_MOST_UNITS = 1000  # more clusters are merged at random; a standard error then varies by 2%


@dataclass(frozen=True, eq=False)
class Scores:
    reward: Array
    """(candidates, L)."""
    error: Array
    """The mean squared error, (candidates, L)."""
    influence: Array
    """(candidates, L, units): what each independent unit adds to the noise in `reward`."""


def _mean(values: Array, weights: Array) -> Array:
    return np.average(values, axis=0, weights=weights)


def _sampling_weights(source: Source) -> Array:
    weights = source.x.rows.weights
    return np.ones(len(source.y)) if weights is None else weights


def row_weights(problem: Problem, folds: Sequence[Array], settings: Settings) -> list[Array]:
    """The observation weights, times the cross-fitted density ratios if there is a target."""
    sources, target = problem.sources, problem.target
    weights = [_sampling_weights(source) for source in sources]
    if target is None:
        return weights
    splits = [labels[None] for labels in folds]
    ratios = cross_fit_ratios(sources, splits, target, False, settings)
    return [own * ratio.w[0] for own, ratio in zip(weights, ratios, strict=True)]


def held_out_benchmark(problem: Problem, fold: Array, settings: Settings) -> Array:
    """h on the stacked rows. For "mean", that of the rows outside each row's `fold`."""
    sources = problem.sources
    if not isinstance(settings.benchmark, str):
        benchmark = as_benchmark(settings.benchmark, 0.0)
        return np.concatenate([benchmark.at(s.x, f"source {s.name!r}") for s in sources])
    y = np.concatenate([source.y for source in sources])
    w = np.concatenate([_sampling_weights(source) for source in sources])
    return np.array([_mean(y[fold != a], w[fold != a]) for a in range(fold.max() + 1)])[fold]


def score(
    sources: Sequence[Source],
    predictions: Array,
    folds: Sequence[Array],
    weights: Sequence[Array],
    settings: Settings,
) -> Scores:
    """The mean of (y − h)² − (y − f̂)². `predictions` has h first, then a column per candidate.

    Under `demean`, residuals are centred within each source and fold.
    """
    ends = np.cumsum([len(source.y) for source in sources])[:-1]
    unit = _units(sources, settings.seed)
    reward, error = np.empty((2, predictions.shape[1] - 1, len(sources)))
    influence = np.zeros((*reward.shape, unit.max() + 1))
    parts = zip(np.split(predictions, ends), np.split(unit, ends), folds, weights, strict=True)
    for s, (fitted, own, fold, w) in enumerate(parts):
        residuals = sources[s].y[:, None] - fitted
        for a in np.unique(fold[w > 0]) if settings.demean else ():
            residuals[fold == a] -= _mean(residuals[fold == a], w[fold == a])
        squares = residuals**2
        terms = squares[:, :1] - squares[:, 1:]
        reward[:, s], error[:, s] = _mean(terms, w), _mean(squares[:, 1:], w)
        sums = pd.DataFrame((terms - reward[:, s]) * (w / w.sum())[:, None]).groupby(own).sum()
        correction = np.sqrt(len(sums) / max(len(sums) - 1, 1))
        influence[:, s, sums.index] = correction * sums.to_numpy().T
    return Scores(reward, error, influence)


def _units(sources: Sequence[Source], seed: int) -> Array:
    """A code for each stacked row's cluster, which sources may share, or else for the row."""
    clusters = [source.x.cluster for source in sources if source.x.cluster is not None]
    if clusters:
        codes = pd.factorize(np.concatenate(clusters))[0]
    else:
        codes = np.arange(sum(len(source.y) for source in sources))
    return np.random.default_rng([seed, 4]).permutation(codes.max() + 1)[codes] % _MOST_UNITS
