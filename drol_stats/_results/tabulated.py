"""An estimate's numbers as pandas objects, labelled by source and by term. Each is a copy."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._crossfit.source_fit import effective_rows
from drol_stats._data.origin import Origin
from drol_stats._learners.linear import LinearModel
from drol_stats._priors.closed_forms import source_index
from drol_stats._results.fitted import COEFFICIENTS, Fitted
from drol_stats._types import Array, Names


def by_source(estimate: Estimate, values: Array, name: str) -> pd.Series:
    return pd.Series(values, index=source_index(estimate.nuisance.names), name=name, copy=True)


def square(estimate: Estimate, matrix: Array) -> pd.DataFrame:
    names = estimate.nuisance.names
    return pd.DataFrame(matrix, source_index(names), source_index(names), copy=True)


def weights(estimate: Estimate) -> pd.Series:
    return by_source(estimate, estimate.optimum.weights, "weight")


def source_coef(estimate: Estimate, origin: Origin) -> pd.DataFrame:
    values = estimate.link_coefficients
    if values is None:
        values = estimate.coefficients(origin.reader.terms)
    return pd.DataFrame(values, origin.reader.term_index(), source_index(estimate.nuisance.names))


def coef(estimate: Estimate, origin: Origin) -> pd.Series:
    values = estimate.pooled_coefficients
    if values is None:
        values = estimate.coefficients(origin.reader.terms) @ estimate.optimum.weights
    return pd.Series(values, origin.reader.term_index(), name="coef")


def coef_if_linear(fit: Fitted) -> pd.Series | None:
    return None if fit.refusal(COEFFICIENTS) else coef(fit.estimate, fit.origin)


def folds(nuisance: NuisanceEstimates) -> dict[Hashable, Array | None]:
    """Return each source's fold labels, of shape (repeats, n), or (n,) for a single split."""
    found: dict[Hashable, Array | None] = dict.fromkeys(nuisance.names)
    for fit in nuisance.fits:
        if fit.folds is not None:
            found[fit.name] = np.array(fit.folds[0] if len(fit.folds) == 1 else fit.folds)
    return found


def diagnostics(nuisance: NuisanceEstimates, origin: Origin) -> pd.DataFrame:
    corrections = {part.name: part for part in nuisance.corrections}
    rows = []
    for fit in nuisance.fits:
        linear = fit.model if isinstance(fit.model, LinearModel) else None
        part = corrections.get(fit.name)
        ratio = "none" if part is None else part.ratio
        if part is not None and part.separable_folds:
            every = part.separable_folds == fit.n_folds * len(fit.fold_models)
            ratio = "logistic_l1" if every else "logistic, logistic_l1"
        rows.append(
            {
                "rows": fit.n_rows,
                "dropped": origin.dropped.get(fit.name, 0) + origin.weightless.get(fit.name, 0),
                "learner": fit.learner,
                "penalty": np.nan if linear is None else linear.penalty,
                "nonzero": np.nan if linear is None else np.count_nonzero(linear.coef),
                "r2": 1 - fit.mse / fit.y_variance
                if fit.y_variance and fit.n_folds > 1 and not fit.takes_pooled_model
                else np.nan,
                "ratio": ratio,
                "ess": np.nan if part is None else part.effective_rows,
                "max_ratio": np.nan if part is None else part.largest_ratio,
                "auc": np.nan if part is None else part.auc,
            }
        )
    table = pd.DataFrame(rows, source_index(nuisance.names))
    if any(fit.kish_rows for fit in nuisance.fits):
        table.insert(2, "kish", [effective_rows(fit) for fit in nuisance.fits])
    return table


def stacked(tables: Sequence[pd.DataFrame], names: Names) -> pd.DataFrame:
    """Stack the sources' tables of the same terms. A tuple stays the name of one source."""
    index = pd.MultiIndex.from_product([source_index(names), tables[0].index])
    return pd.concat(tables).set_axis(index)
