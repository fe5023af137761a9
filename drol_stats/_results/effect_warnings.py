"""Warn where the effects may be biased, or may not mean what they seem to."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from drol_stats._assessment.components import variance_mismatch
from drol_stats._assessment.doubts import WeightDoubt, doubts, in_words
from drol_stats._assessment.reweighted import Reweighted
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._errors import listing, warn
from drol_stats._inference.functionals import Functionals
from drol_stats._inference.mixing import Mixing
from drol_stats._inference.projection import Projected
from drol_stats._inputs.sources import Covariates
from drol_stats._learners.second_order import Terms
from drol_stats._numbers import figure
from drol_stats._results.checks import duplicates

_CHECKED_COLUMNS = 500
_TOLERATED = 1.0  # standard errors


def weight_doubts(
    reweighted: Reweighted,
    sources: Sequence[Projected],
    mixing: Mixing | None,
    mixed: Functionals | None,
    of_sources: bool,
) -> list[WeightDoubt]:
    """Return the doubts that could move an effect by a standard error."""
    found = []
    for s, source in enumerate(sources):
        own_errors = np.linalg.norm(source.influence, axis=0)
        weight, errors = 1.0, own_errors
        if not of_sources:
            assert mixing is not None
            assert mixed is not None
            drawn = mixing.weights[None] if mixing.draws is None else mixing.draws.weights
            weight, errors = max(mixing.weights[s], drawn[:, s].mean()), mixed.standard_error
        if s in reweighted.nuisance.stand_ins or weight * len(sources) < 0.05 or not errors.any():
            continue
        (checked,) = np.nonzero(errors[:_CHECKED_COLUMNS])
        scale = weight / errors[checked]
        terms, error = source.correction_terms[:, checked] * scale, own_errors[checked] * scale
        own = [*doubts(reweighted, s, terms, float(error.max())), *_of_correlations(reweighted, s)]
        found += [doubt for doubt in own if doubt.excess > _TOLERATED]
    return found


def _of_correlations(reweighted: Reweighted, s: int) -> Iterator[WeightDoubt]:
    source, columns = reweighted.sources[s], reweighted.columns
    on_source = Terms(columns.on(source, 0), reweighted.ratios[s][0].sampling)
    codes = source.cluster_codes, reweighted.target.cluster_codes[columns.sample.positions]
    if (ratio := variance_mismatch(on_source, columns.target, codes, columns.n_plain)) is not None:
        cause = (
            "has other correlations than the target, even after reweighting: along a principal "
            f"component, the target's variance is {figure(ratio, 2)} times the source's"
        )
        yield WeightDoubt(source.name, cause, np.inf)


def warn_of_data(reweighted: Reweighted, found: Sequence[WeightDoubt], unknown: pd.Index) -> None:
    if len(unknown):
        warn(
            f"No effect for {listing(unknown)}: on the target they are constant, or combinations "
            "of earlier columns. The other effects are those without them."
        )
    if found:
        warn(f"The effects' intervals may not cover. {in_words(found)}")
    for finding in duplicates.check(reweighted.kept):
        warn(finding.text)


def warn_of_lone_interactions(x: Covariates, groups: Sequence[list[int]]) -> None:
    term_of = {j: term for term, columns in x.terms.items() for j in columns}
    lone = []
    for group in groups:
        terms = dict.fromkeys(term_of[j] for j in group if j in term_of)
        for term in terms:
            main_effects = [part for part in term.split(":") if part in x.terms]
            if any(part not in terms for part in main_effects):
                lone.append(term)
    if lone:
        warn(
            f"The projection on {listing(lone)} leaves out a main effect, and so absorbs it. To "
            "test an interaction, name its main effects in `terms` too, without `marginal`."
        )


def warn_of_offset(nuisance: NuisanceEstimates) -> None:
    family, offset = nuisance.family, nuisance.offset
    if not family.is_linear and offset is not None and np.ptp(offset) > 0:
        warn(
            f"An offset cannot be taken out of the effects of {family.models} models. So a term "
            "that is correlated with the offset gets a part of its effect. For effects at a fixed "
            "offset, use tidy(by_source=True)."
        )
