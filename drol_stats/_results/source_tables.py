"""Each source's own coefficients, with sandwich standard errors where its fit is unpenalised."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from drol_stats._crossfit.source_fit import SourceFit, learner_properties
from drol_stats._errors import NotLinearError, listing, warn
from drol_stats._families import FAMILIES
from drol_stats._inputs import options
from drol_stats._inputs.exposure import as_counts
from drol_stats._inputs.lacking import without_lacking
from drol_stats._inputs.sources import Source
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.models import linear_predictor
from drol_stats._priors.closed_forms import source_index
from drol_stats._results.broom import q_values
from drol_stats._results.capabilities import EFFECTS, SOURCE_ERRORS, Capabilities
from drol_stats._solver.standardised import Standardised
from drol_stats._types import Array


def tidy_by_source(fit: Capabilities, terms: pd.Index, level: float) -> pd.DataFrame:
    z = ndtri((1 + options.level(level)) / 2)
    fit.require(SOURCE_ERRORS)
    tables, penalised = [], []
    for source, own in zip(fit.kept.unchanged_sources(), fit.nuisance.fits, strict=True):
        model = own.model
        if not isinstance(model, LinearModel):
            raise NotLinearError(
                f"Source {own.name!r} has no coefficients, as its model is not linear or is a mean "
                "of fold models. For effects by source, call fit.effects(by_source=True)."
            )
        coef, errors = np.append(model.intercept, model.coef), np.full(len(terms), np.nan)
        if _is_unpenalised(own, model):
            errors = _standard_errors(without_lacking(as_counts(source), model.coef), model)
            coef[1 + np.array(model.aliased, dtype=int)] = np.nan
        else:
            penalised.append(own.name)
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = 2 * ndtr(-np.abs(coef / errors))
        columns = {
            "estimate": coef,
            "std_error": errors,
            "lower": coef - z * errors,
            "upper": coef + z * errors,
            "p_value": p_values,
            "q_value": np.append(np.nan, q_values(p_values[1:])),
        }
        tables.append(pd.DataFrame(columns, terms))
    if penalised:
        instead = " fit.effects(by_source=True) has intervals for any learner."
        warn(
            f"There are only estimates for source {listing(penalised)}. Standard errors need an "
            'unpenalised fit of the source\'s own rows: learner="glm", without `borrow` or '
            f"separation.{'' if fit.refusal(EFFECTS) else instead}"
        )
    return pd.concat(tables, keys=source_index(fit.nuisance.names))


def _is_unpenalised(fit: SourceFit, model: LinearModel) -> bool:
    is_own = fit.refit and not fit.borrowed
    return (
        is_own and learner_properties(fit).is_unpenalised and not (model.separable or model.penalty)
    )


def _standard_errors(source: Source, model: LinearModel) -> Array:
    """Return the roots of the diagonal of A⁻¹ B A⁻¹, where A = X'WX and B = Σ scores scores'.

    That is R's `sandwich`. With G clusters, B is multiplied by G / (G − 1), as in `vcovCL`.
    """
    family, sampling = FAMILIES[model.family], source.x.sampling
    columns = Standardised((source.x.rows,))
    kept = np.setdiff1d(np.flatnonzero(columns.varies), model.aliased)
    design = columns.design(kept)
    mean = family.mean(linear_predictor(model, source.x, "the source's model"))
    information = design.T @ (design * (sampling.shares * family.variance(mean))[:, None])
    scores = sampling.sums(design * (sampling.shares * (source.y - mean))[:, None])
    if sampling.is_clustered:
        scores *= np.sqrt(sampling.count / max(sampling.count - 1, 1))
    influence = np.linalg.solve(information, scores.T)
    influence[1:] *= columns.inverse_scale[kept, None]
    influence[0] -= columns.moments.mean[kept] @ influence[1:]
    errors = np.full(1 + columns.width, np.nan)
    errors[np.append(0, 1 + kept)] = np.linalg.norm(influence, axis=1)
    return errors
