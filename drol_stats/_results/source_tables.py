"""Each source's own coefficients and effects, and their meta-analysis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._crossfit.estimate import Estimate
from drol_stats._errors import DrolValueError, each_source, listing, warn
from drol_stats._inference.clusters import Clusters
from drol_stats._inference.coefficients import Debiased, Loadings, in_batches
from drol_stats._inference.draws import FEWEST_CLUSTERS
from drol_stats._inference.intervals import COLUMNS, q_values
from drol_stats._inference.meta import meta_table
from drol_stats._inference.mixture import alone
from drol_stats._inference.own_coefficients import can_estimate, own_estimators
from drol_stats._inference.side_by_side import SideBySide
from drol_stats._inputs import options
from drol_stats._learners.linear import LinearModel
from drol_stats._results.capabilities import EFFECTS, OWN_COEFFICIENTS
from drol_stats._results.checks import duplicates
from drol_stats._results.effects import projected
from drol_stats._results.intervals import UNKNOWN, Intervals, warn_of_summaries
from drol_stats._results.out_of_sample import OutOfSample
from drol_stats._results.tabulated import stacked
from drol_stats._sampling import MOST_GROUPS, Sampling
from drol_stats._types import Array

RATIOS = ["average", "lower", "upper", "new_lower", "new_upper"]
_UNABLE = (
    f"An interval needs {FEWEST_CLUSTERS} independent rows or clusters, and an outcome that varies"
)


@dataclass(frozen=True, eq=False)
class SourceTables:
    """The tables that compare one fit's sources. Their estimators are cached."""

    intervals: Intervals
    unmoved: Callable[[], Estimate]
    """A function that returns the same models without `demean`, and with fixed weights."""

    def tidy(self, level: float) -> pd.DataFrame:
        level, estimators, terms = options.level(level), self._estimators(), self.intervals.terms
        fits = self.intervals.estimate.nuisance.fits
        values = np.full((len(fits), len(terms), len(COLUMNS)), np.nan)
        everything, _ = self.intervals.loadings(None, "terms")
        for own in self.intervals.estimate.settings.runner.showing(estimators, "Intervals"):
            clusters = Clusters.of([own.sampling], Sampling(1), is_pooled=False)
            parts = (own.estimates(rows) for rows in in_batches(everything, [own]))
            tables = [alone(replace(part, source=0), clusters).table(level) for part in parts]
            values[own.source] = np.vstack(tables)

        tables = []
        for fit, columns in zip(fits, values, strict=True):
            table = pd.DataFrame(columns, terms, COLUMNS)
            table["debiased"] = table.pop("centre")
            table.insert(0, "estimate", _coefficients(fit.model, len(terms)))
            table["q_value"] = np.append(np.nan, q_values(table["p_value"].to_numpy()[1:]))
            tables.append(table)
        is_unknown = np.isnan(values[..., 1]) & np.array([*map(can_estimate, fits)])[:, None]
        if is_unknown.any():
            names = [fits[s].name for s in np.flatnonzero(is_unknown.any(axis=1))]
            unknown = listing(terms[is_unknown.any(axis=0)])
            where = "source" if len(names) == 1 else "some of the sources"
            warn(f"No interval for {unknown} in {where} {listing(names)}: there {UNKNOWN}.")
        return stacked(tables, self.intervals.estimate.nuisance.names)

    def meta(
        self, terms: Any, of: str, at_least: int, level: float, exponentiate: bool
    ) -> pd.DataFrame:
        level, at_least = options.level(level), options.whole_number(at_least, "at_least")
        if at_least > max(count := len(self.intervals.estimate.nuisance.fits), 2):
            raise DrolValueError(f"`at_least` is {at_least}, but there are only {count} sources.")
        if options.flag(exponentiate, "exponentiate"):
            self.require_logarithms(of)
        labels, batches = self.side_by_side(terms, of)
        table = meta_table(batches, at_least, level).set_index(labels)
        if exponentiate:
            with np.errstate(over="ignore"):
                table[RATIOS] = np.exp(table[RATIOS])
        return table

    def has_logarithms(self, of: str) -> bool:
        options.choice(of, "of", ("coefficients", "effects", "marginal"))
        return of == "coefficients" and not self.intervals.estimate.family.is_linear

    def require_logarithms(self, of: str) -> None:
        if not self.has_logarithms(of):
            raise DrolValueError(
                "`exponentiate` gives odds ratios and rate ratios, but these are differences. It "
                "needs of='coefficients', and a fit with family='binomial' or 'poisson'."
            )

    def side_by_side(self, terms: Any, of: str) -> tuple[pd.Index, list[SideBySide]]:
        """Return the terms' labels, and the sources' estimates of them in batches."""
        self.has_logarithms(of)
        if of == "coefficients":
            if terms is None:  # the slopes, unless the intercept is all there is
                terms = self.intervals.terms[len(self.intervals.terms) > 1 :]
            loadings, labels = self.intervals.loadings(terms, "terms")
            if not len(labels):
                raise DrolValueError("`terms` is empty. Leave it out for all the terms.")
            if sparse.issparse(loadings):  # named terms, which may be named twice
                (first,) = np.nonzero(~labels.duplicated())
                loadings, labels = loadings[first], labels[first]
            batches, is_known = list(self._of_coefficients(loadings)), np.ones(len(labels), bool)
        else:
            reweighted, settings = (
                self._unmoved.reweighted(EFFECTS),
                self.intervals.estimate.settings,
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
            warn(f"No interval for {listing(labels[is_unknown])}: in every source {UNKNOWN}.")
        return labels, batches

    def _of_coefficients(self, loadings: Loadings) -> Iterator[SideBySide]:
        estimate, estimators = self.intervals.estimate, self._estimators()
        if not estimators:
            raise DrolValueError(f"No source can estimate a coefficient. {_UNABLE}.")
        samplings = [source.x.sampling for source in self.intervals.kept.sources]
        clusters = Clusters.of(samplings, Sampling(1), is_pooled=False)
        shares = estimate.nuisance.row_shares[[own.source for own in estimators]]
        batches = in_batches(loadings, estimators, len(estimators), estimate.settings.runner)
        for rows in batches:
            yield SideBySide.of((own.estimates(rows) for own in estimators), shares, clusters)

    def _estimators(self) -> list[Debiased]:
        fit = self.intervals.capabilities
        fit.require(OWN_COEFFICIENTS)
        fit.kept.unchanged_sources()
        if unable := [own.name for own in fit.nuisance.fits if not can_estimate(own)]:
            warn(f"{each_source(unable)} has no intervals of its own. {_UNABLE}.")
        for finding in duplicates.check(fit.kept):
            warn(finding.text)
        warn_of_summaries(self._fitted, self.intervals.terms)
        return self._fitted

    @cached_property
    def _fitted(self) -> list[Debiased]:
        kept, estimate = self.intervals.kept, self.intervals.estimate
        return own_estimators(
            kept.sources, estimate.nuisance.fits, estimate.settings, kept.column_scales
        )

    @cached_property
    def _unmoved(self) -> OutOfSample:
        fit = self.intervals.capabilities
        fit.require(EFFECTS)
        capabilities = replace(fit, estimate=self.unmoved(), refits={})
        return OutOfSample(capabilities, self.intervals.out_of_sample.origin)


def _coefficients(model: Any, count: int) -> Array:
    """A mean of fold models has none, and an aliased column has none."""
    if not isinstance(model, LinearModel):
        return np.full(count, np.nan)
    coef = np.append(model.intercept, model.coef)
    coef[1 + np.array(model.aliased, dtype=int)] = np.nan
    return coef
