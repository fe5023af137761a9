"""A fit's numbers as pandas objects, labelled by source, by term and by row."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from drol_stats._data.exposure import in_counts
from drol_stats._data.reading import Origin
from drol_stats._estimator.estimate import Estimate
from drol_stats._estimator.gamma import NuisanceEstimates
from drol_stats._estimator.pieces import effective_rows
from drol_stats._models.linear import LinearModel
from drol_stats._results.fitted import COEFFICIENTS, FITTED_VALUES, Fitted
from drol_stats._types import Array, Names
from drol_stats._weights.closed_forms import source_index

# An estimate's numbers as pandas objects, labelled by source and by term. Each is a copy.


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


def glance(estimate: Estimate, origin: Origin, warnings: int) -> pd.DataFrame:
    nuisance, settings = estimate.nuisance, estimate.settings
    row = {
        "loss": settings.loss,
        "correction": settings.correction,
        "learner": ", ".join(dict.fromkeys(fit.learner for fit in nuisance.fits)),
        "value": estimate.optimum.value,
        "n_sources": len(nuisance.fits),
        "effective_sources": 1 / np.sum(estimate.optimum.weights**2),
        "n_rows": sum(fit.n_rows for fit in nuisance.fits),
        "n_dropped": sum(
            [*origin.dropped.values(), *origin.weightless.values(), origin.dropped_unlabelled]
        ),
        "n_target": len(nuisance.u),
        "n_columns": nuisance.fits[0].n_columns,
        "least_ess": min((part.effective_rows for part in nuisance.corrections), default=np.nan),
        "n_warnings": warnings,
    }
    return pd.DataFrame([row])


# The robust model on the labelled rows.


def fitted(fit: Fitted) -> pd.Series:
    return _by_row(_predictions(fit), fit).rename("fitted")


def residuals(fit: Fitted) -> pd.Series:
    return _by_row(list(residuals_by_source(fit).values()), fit).rename("residual")


def residuals_by_source(fit: Fitted) -> dict[Hashable, Array]:
    """With an exposure, these are the residuals of the rates."""
    pairs = zip(_predictions(fit), fit.data.sources, strict=True)
    return {source.name: source.y - values for values, source in pairs}


def count_residuals(fit: Fitted) -> dict[Hashable, Array]:
    """With an exposure, these are the residuals of the counts, as in `residuals`."""
    pairs = zip(residuals_by_source(fit).values(), fit.data.sources, strict=True)
    return {source.name: in_counts(values, source.x.sampling) for values, source in pairs}


def _predictions(fit: Fitted) -> list[Array]:
    fit.require(FITTED_VALUES)
    estimate = fit.estimate
    return [estimate.mixed(estimate.at(source.x)) for source in fit.data.unchanged_sources()]


def _by_row(by_source: list[Array], fit: Fitted) -> pd.Series:
    assert fit.origin.labelled is not None
    counts = map(in_counts, by_source, [source.x.sampling for source in fit.data.sources])
    return fit.origin.labelled.spread(np.concatenate(list(counts))[fit.origin.order])
