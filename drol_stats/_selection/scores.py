"""Score held-out predictions, source by source."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from drol_stats import _equations
from drol_stats._data.folds import Plan
from drol_stats._data.reading import Data
from drol_stats._data.sources import Source, binary_levels, stacked_offsets
from drol_stats._estimator.benchmark import as_benchmark
from drol_stats._estimator.intercepts import Residuals
from drol_stats._estimator.ratios import Reweighting, cross_fit_ratios
from drol_stats._estimator.settings import Settings
from drol_stats._families import Family
from drol_stats._sampling import MOST_GROUPS, Sampling, stacked_sampling
from drol_stats._seeds import MERGED_CLUSTERS
from drol_stats._selection.holding_out import SourceColumns
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Scores:
    """The candidates' held-out scores. An independent observation counts as its own cluster."""

    reward: Array
    """The mean held-out reward, of shape (candidates, L)."""
    error: Array
    """The mean squared error, of shape (candidates, L)."""
    influence: Array
    """Each cluster's influence on `reward`, of shape (candidates, L, clusters)."""
    effective_clusters: Array
    """Kish's effective number of clusters in each source, of shape (L,)."""
    least_se: Array
    """A floor on the standard errors, of shape (candidates, L).

    It is the influence of one cluster with a large term, whose size is judged from all sources.
    """


def scoring_weights(
    sources: Sequence[Source], folds: Sequence[Array], data: Data, settings: Settings
) -> list[Sampling]:
    """Weight these sources' rows towards the target, by ratios cross-fitted over the `folds`."""
    plans = [Plan(labels[None]) for labels in folds]
    reweighting = Reweighting(sources, plans, data.target, all_names=data.names)
    ratios = cross_fit_ratios(reweighting, settings)
    return [s.x.sampling.reweighted(ratio.w[0]) for s, ratio in zip(sources, ratios, strict=True)]


def held_out_benchmark(
    sources: Sequence[Source], fold: Array, settings: Settings, family: Family
) -> Array:
    """Return h on the stacked rows. For "mean", it is the null model fitted outside each fold."""
    if not isinstance(settings.benchmark, str):
        benchmark = as_benchmark(settings.benchmark, 0.0, family, binary_levels(sources))
        return np.concatenate([benchmark.at(s.x, f"source {s.name!r}") for s in sources])
    y = np.concatenate([source.y for source in sources])
    offset = stacked_offsets([source.x for source in sources])
    sampling = stacked_sampling([source.x.sampling for source in sources])

    def offset_of(rows: Array) -> Array | None:
        return None if offset is None else offset[rows]

    h = np.empty(len(y))
    for a in np.unique(fold):
        inside, outside = np.flatnonzero(fold == a), np.flatnonzero(fold != a)
        constant = family.best_constant(y[outside], sampling.subset(outside), offset_of(outside))
        h[inside] = family.on_top_of(constant, offset_of(inside), len(inside))
    return h


def score(
    sources: Sequence[Source],
    predictions: Array,
    folds: Sequence[Array],
    sampling: Sequence[Sampling],
    demean: bool,
    seed: int,
) -> Scores:
    """Score each candidate in each source by the mean of (y − h)² − (y − f̂)².

    `predictions` has a row for each stacked row. Its columns are h and then each candidate's f̂.
    """
    by_source = np.split(predictions, np.cumsum([len(source.y) for source in sources])[:-1])
    reward, error = np.empty((2, predictions.shape[1] - 1, len(sources)))
    merged = _merged(sampling, seed)
    influence = np.zeros((*reward.shape, 1 + max(part.labels.max() for part in merged)))
    squares, fourth_powers = np.zeros((2, len(reward)))
    for s, source in enumerate(sources):
        residuals = source.y[:, None] - by_source[s]
        for a in np.unique(folds[s][sampling[s].shares > 0]) if demean else ():
            rows = np.flatnonzero(folds[s] == a)
            residuals[rows] = sampling[s].subset(rows).centred(residuals[rows])
        of_benchmark, of_candidates = np.hsplit(residuals, [1])
        gains = _equations.row_rewards(of_benchmark - of_candidates, of_candidates)
        reward[:, s] = sampling[s].mean(gains)
        error[:, s] = sampling[s].mean(of_candidates**2)
        influence[:, s, merged[s].labels.astype(int)] = merged[s].influence(gains).T
        terms = sampling[s].influence(gains) * sampling[s].effective_count
        squares += (terms**2).sum(axis=0)
        fourth_powers += (terms**4).sum(axis=0)

    # The root mean square of all sources' terms, each weighted by its share of their variance.
    large_term = np.sqrt(fourth_powers / np.where(squares > 0, squares, np.inf))
    least_se = large_term[:, None] / [part.effective_count for part in sampling]
    effective_clusters = np.array([part.effective_count for part in merged])
    return Scores(reward, error, influence, effective_clusters, least_se)


def averaged(repeats: Sequence[Scores]) -> Scores:
    """Average the scores of several splits of the same rows.

    A cluster's influence is averaged too, so only the noise of the split is averaged away.
    """
    names = [field.name for field in fields(Scores)]
    return Scores(*(np.mean([getattr(each, name) for each in repeats], axis=0) for name in names))


def with_unseen_clusters(scores: Scores) -> Scores:
    """Add a pseudo-cluster to each source whose standard errors would be under `least_se`.

    A source in which a rare event did not happen has a low score and almost no variance, so its
    own rows make that score look certain. The other sources show what an event would add.
    """
    lacking = np.maximum(scores.least_se**2 - (scores.influence**2).sum(axis=2), 0)
    own_cluster = np.eye(lacking.shape[1])[:, lacking.any(axis=0)]
    unseen = np.sqrt(lacking)[:, :, None] * own_cluster
    return replace(scores, influence=np.concatenate([scores.influence, unseen], axis=2))


def _merged(parts: Sequence[Sampling], seed: int) -> list[Sampling]:
    """Number the clusters, merging them at random into at most `MOST_GROUPS` groups.

    A cluster that several sources share has the same number in all of them.
    """
    whole = stacked_sampling(parts)
    order = np.random.default_rng([seed, MERGED_CLUSTERS]).permutation(whole.count)
    merged = order[whole.codes] % MOST_GROUPS
    by_source = np.split(merged, np.cumsum([part.n_rows for part in parts])[:-1])
    return [replace(part, cluster=labels) for part, labels in zip(parts, by_source, strict=True)]


# What the held-out predictions of some source models give: their deviance, and the outcomes ỹ.


class Deviances(NamedTuple):
    """The deviances of the real outcomes, for each of the held-out rows."""

    own: Array
    """That of each row's own source's model."""
    mixture: Array


def deviances(sources: Sequence[Source], columns: Array, family: Family, demean: bool) -> Deviances:
    """Under `demean`, the intercept is first refitted in each source."""
    by_row = []
    for source, found in zip(sources, _by_source(sources, columns), strict=True):
        means = np.column_stack([found.own, found.mixture])
        if demean:
            means = family.with_intercept_of(source.y, means, source.x.sampling)
        by_row.append(family.deviance(source.y[:, None], family.link_of(means)))
    return Deviances(*np.vstack(by_row).T)


def with_moved_outcomes(
    sources: Sequence[Source],
    columns: Array,
    family: Family,
    sampling: Sequence[Sampling],
    were_unseen: bool,
) -> list[Source]:
    """Return the sources with ỹ in place of y.

    If they `were_unseen`, a source's own model is the mixture, with its intercept refitted there.
    """
    moved = []
    for source, found, weighted in zip(
        sources, _by_source(sources, columns), sampling, strict=True
    ):
        own = (
            family.with_intercept_of(source.y, found.moved, weighted) if were_unseen else found.own
        )
        residuals = Residuals.of(family, source.y, own, found.moved).moved(weighted)
        moved.append(replace(source, y=found.moved + residuals))
    return moved


def _by_source(sources: Sequence[Source], columns: Array) -> list[SourceColumns]:
    ends = np.cumsum([len(source.y) for source in sources])[:-1]
    return [SourceColumns(*own.T) for own in np.split(columns, ends)]
