"""Each source's own coefficients, with intervals where its fit is unpenalised."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from drol_stats._crossfit.source_fit import SourceFit, learner_properties
from drol_stats._errors import NotLinearError, listing, warn
from drol_stats._inference.clusters import Clusters
from drol_stats._inference.draws import FEWEST_CLUSTERS
from drol_stats._inference.intervals import COLUMNS, q_values
from drol_stats._inference.least_squares import LeastSquares
from drol_stats._inference.mixture import alone
from drol_stats._inputs import options
from drol_stats._inputs.exposure import as_counts
from drol_stats._inputs.lacking import without_lacking
from drol_stats._learners.linear import LinearModel
from drol_stats._priors.closed_forms import source_index
from drol_stats._results.capabilities import EFFECTS, SOURCE_ERRORS, Capabilities
from drol_stats._results.intervals import UNKNOWN
from drol_stats._sampling import Sampling


def tidy_by_source(fit: Capabilities, terms: pd.Index, level: float) -> pd.DataFrame:
    level = options.level(level)
    fit.require(SOURCE_ERRORS)
    tables, penalised, small = [], [], []
    unknown: dict[Hashable, pd.Index] = {}
    for source, own in zip(fit.kept.unchanged_sources(), fit.nuisance.fits, strict=True):
        model = own.model
        if not isinstance(model, LinearModel):
            raise NotLinearError(
                f"Source {own.name!r} has no coefficients, as its model is not linear or is a mean "
                "of fold models. For effects by source, call fit.effects(by_source=True)."
            )
        coef, table = np.append(model.intercept, model.coef), pd.DataFrame(np.nan, terms, COLUMNS)
        if not _is_unpenalised(own, model):
            penalised.append(own.name)
        elif round(own.effective_clusters) < FEWEST_CLUSTERS or own.n_rows <= len(terms) - len(
            model.aliased
        ):
            small.append(own.name)
        else:
            estimator = LeastSquares.of(0, without_lacking(as_counts(source), model.coef), model)
            clusters = Clusters.of([estimator.sampling], Sampling(1), is_pooled=False)
            table[:] = alone(estimator.estimates(np.eye(len(terms))), clusters).table(level)
            coef[1 + np.array(model.aliased, dtype=int)] = np.nan
            if table["lower"].isna().any():
                unknown[own.name] = terms[table["lower"].isna()]
        table = table.rename(columns={"centre": "estimate"}).assign(estimate=coef)
        tables.append(
            table.assign(q_value=np.append(np.nan, q_values(table["p_value"].to_numpy()[1:])))
        )
    if penalised:
        instead = " fit.effects(by_source=True) has intervals for any learner."
        warn(
            f"There are only estimates for source {listing(penalised)}. Standard errors need an "
            'unpenalised fit of the source\'s own rows: learner="glm", without `borrow` or '
            f"separation.{'' if fit.refusal(EFFECTS) else instead}"
        )
    if small:
        warn(
            f"There are only estimates for source {listing(small)}. Standard errors need "
            f"{FEWEST_CLUSTERS} independent rows or clusters, and more rows than coefficients."
        )
    if unknown:
        named = dict.fromkeys(term for own in unknown.values() for term in own)
        warn(f"No interval for {listing(named)} in source {listing(unknown)}: there {UNKNOWN}.")
    return pd.concat(tables, keys=source_index(fit.nuisance.names))


def _is_unpenalised(fit: SourceFit, model: LinearModel) -> bool:
    is_own = fit.refit and not fit.borrowed
    return (
        is_own and learner_properties(fit).is_unpenalised and not (model.separable or model.penalty)
    )
