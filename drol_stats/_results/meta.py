"""Each source's own coefficients and effects, and their meta-analysis."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._data import options
from drol_stats._estimator.algorithm import run
from drol_stats._inference.coefficients import (
    Debiased,
    Loadings,
    can_estimate,
    in_batches,
    own_estimators,
)
from drol_stats._inference.draws import FEWEST_CLUSTERS
from drol_stats._inference.influence import COLUMNS, Clusters
from drol_stats._inference.meta import SideBySide, meta_table
from drol_stats._inference.union import alone
from drol_stats._messages import DrolValueError, each_source, listing, report, warn
from drol_stats._models.linear import LinearModel
from drol_stats._results.confint import UNKNOWN, as_tidy, warn_of_summaries
from drol_stats._results.effects import projected
from drol_stats._results.fitted import EFFECTS, OWN_COEFFICIENTS, Fitted, held_out_rows, remembered
from drol_stats._results.loadings import loadings_of
from drol_stats._results.tables import stacked
from drol_stats._sampling import MOST_GROUPS, Sampling
from drol_stats._types import Array
from drol_stats._weights.sets import Ball

RATIOS = ["average", "lower", "upper", "new_lower", "new_upper"]
_UNABLE = (
    f"An interval needs {FEWEST_CLUSTERS} independent rows or clusters, and an outcome that varies"
)


def tidy_by_source(fit: Fitted, level: float) -> pd.DataFrame:
    level, estimators, terms = options.level(level), _estimators(fit), fit.terms
    fits = fit.estimate.nuisance.fits
    values = np.full((len(fits), len(terms), len(COLUMNS)), np.nan)
    everything, _ = loadings_of(fit, None, "terms")
    for own in fit.estimate.settings.runner.showing(estimators, "Intervals"):
        clusters = Clusters.of([own.sampling], Sampling(1), is_pooled=False)
        parts = (own.estimates(rows) for rows in in_batches(everything, [own]))
        tables = [alone(replace(part, source=0), clusters).table(level) for part in parts]
        values[own.source] = np.vstack(tables)

    tables = [
        as_tidy(pd.DataFrame(columns, terms, COLUMNS), _coefficients(own_fit.model, len(terms)))
        for own_fit, columns in zip(fits, values, strict=True)
    ]
    is_unknown = np.isnan(values[..., 1]) & np.array([*map(can_estimate, fits)])[:, None]
    if is_unknown.any():
        names = [fits[s].name for s in np.flatnonzero(is_unknown.any(axis=1))]
        unknown = listing(terms[is_unknown.any(axis=0)])
        where = "source" if len(names) == 1 else "some of the sources"
        warn(
            "no-interval",
            f"No interval for {unknown} in {where} {listing(names)}: there {UNKNOWN}.",
        )
    return stacked(tables, fit.estimate.nuisance.names)


def meta(
    fit: Fitted, terms: Any, of: str, at_least: int, level: float, exponentiate: bool
) -> pd.DataFrame:
    level, at_least = options.level(level), options.whole_number(at_least, "at_least")
    if at_least > max(count := len(fit.estimate.nuisance.fits), 2):
        raise DrolValueError(f"`at_least` is {at_least}, but there are only {count} sources.")
    if options.flag(exponentiate, "exponentiate"):
        require_logarithms(fit, of)
    labels, batches = side_by_side(fit, terms, of)
    table = meta_table(batches, at_least, level).set_index(labels)
    if exponentiate:
        with np.errstate(over="ignore"):
            table[RATIOS] = np.exp(table[RATIOS])
    return table


def has_logarithms(fit: Fitted, of: str) -> bool:
    options.choice(of, "of", ("coefficients", "effects", "marginal"))
    return of == "coefficients" and not fit.estimate.family.is_linear


def require_logarithms(fit: Fitted, of: str) -> None:
    if not has_logarithms(fit, of):
        raise DrolValueError(
            "`exponentiate` gives odds ratios and rate ratios, but these are differences. It "
            "needs of='coefficients', and a fit with family='binomial' or 'poisson'."
        )


def side_by_side(fit: Fitted, terms: Any, of: str) -> tuple[pd.Index, list[SideBySide]]:
    """Return the terms' labels, and the sources' estimates of them in batches."""
    has_logarithms(fit, of)
    if of == "coefficients":
        if terms is None:  # the slopes, unless the intercept is all there is
            terms = fit.terms[len(fit.terms) > 1 :]
        loadings, labels = loadings_of(fit, terms, "terms", True)
        if not len(labels):
            raise DrolValueError("`terms` is empty. Leave it out for all the terms.")
        batches, is_known = list(_of_coefficients(fit, loadings)), np.ones(len(labels), bool)
    else:
        reweighted, settings = (
            held_out_rows(_unmoved(fit), EFFECTS),
            fit.estimate.settings,
        )
        labels, batches, is_known, _ = projected(
            reweighted,
            settings,
            terms,
            of == "marginal",
            len(reweighted.sources) * min(reweighted.clusters.count, 2 * MOST_GROUPS),
            lambda projection: projection.side_by_side(reweighted, settings.runner),
        )
    is_used = np.vstack([np.isfinite(batch.values) for batch in batches])
    if (is_unknown := is_known & ~is_used.any(axis=1)).any():
        warn(
            "no-interval",
            f"No interval for {listing(labels[is_unknown])}: in every source {UNKNOWN}.",
        )
    return labels, batches


def _of_coefficients(fit: Fitted, loadings: Loadings) -> Iterator[SideBySide]:
    estimate, estimators = fit.estimate, _estimators(fit)
    if not estimators:
        raise DrolValueError(f"No source can estimate a coefficient. {_UNABLE}.")
    samplings = [source.x.sampling for source in fit.data.sources]
    clusters = Clusters.of(samplings, Sampling(1), is_pooled=False)
    shares = estimate.nuisance.row_shares[[own.source for own in estimators]]
    batches = in_batches(loadings, estimators, len(estimators), estimate.settings.runner)
    for rows in batches:
        yield SideBySide.of((own.estimates(rows) for own in estimators), shares, clusters)


def _estimators(fit: Fitted) -> list[Debiased]:
    fit.require(OWN_COEFFICIENTS)
    fit.data.unchanged_sources()
    if unable := [own.name for own in fit.nuisance.fits if not can_estimate(own)]:
        warn("no-interval", f"{each_source(unable)} has no intervals of its own. {_UNABLE}.")
    report(fit.data.duplicates)
    warn_of_summaries(_own_estimators(fit), fit.terms)
    return _own_estimators(fit)


@remembered
def _own_estimators(fit: Fitted) -> list[Debiased]:
    kept, estimate = fit.data, fit.estimate
    return own_estimators(
        kept.sources, estimate.nuisance.fits, estimate.settings, kept.column_scales
    )


@remembered
def _unmoved(fit: Fitted) -> Fitted:
    """The same models at their own means, corrected, with their shares as fixed weights."""
    nuisance = fit.corrected(EFFECTS)
    settings = replace(
        fit.estimate.settings, loss="reward", prior=Ball(nuisance.row_shares, 0), benchmark=None,
        correction="onestep", demean=False, target_mean=None,
    )  # fmt: skip
    estimate = run(fit.data.unchanged(), settings, nuisance.fits, nuisance.corrections)
    return Fitted(estimate, fit.data, fit.origin)


def _coefficients(model: Any, count: int) -> Array:
    """A mean of fold models has none, and an aliased column has none."""
    if not isinstance(model, LinearModel):
        return np.full(count, np.nan)
    coef = np.append(model.intercept, model.coef)
    coef[1 + np.array(model.aliased, dtype=int)] = np.nan
    return coef
