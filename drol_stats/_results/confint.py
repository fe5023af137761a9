"""Confidence intervals from top to bottom, and the tests and covariances that go with them.

1. `pilot` chooses the cross-fitted models on which the intervals rest.
2. `_weight_draws` solves for the weights under many plausible Γ. Their range is the interval for
   the weights, and that of their values is the interval for the value.
3. `_coefficients` gives each source an estimator of its coefficients that is free of shrinkage.
4. `inferences` mixes those estimates by each draw's weights, and takes the union of the intervals.
   At the level 1 − α, the share α of the random draws that reach furthest is left out at each end.

The mathematics of these steps is in `_inference`: `draws` and `gamma_errors` for the second,
`least_squares` and `debiasing` for the third, and `union` for the fourth.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._data import options
from drol_stats._data.sources import Covariates
from drol_stats._estimator.gamma import NuisanceEstimates
from drol_stats._estimator.pieces import is_wide, row_shares
from drol_stats._inference.coefficients import Coefficients, Debiased, Loadings, debiased
from drol_stats._inference.debiasing import RidgeDirections
from drol_stats._inference.draws import DRAWS_FOR_UNION, Draws, draws_needed, sample
from drol_stats._inference.influence import COLUMNS, Inference, Simultaneous, q_values, unit_columns
from drol_stats._inference.overlap import in_words
from drol_stats._messages import DrolValueError, listing, warn
from drol_stats._models.linear import is_linear
from drol_stats._parallel import Runner
from drol_stats._results.fitted import (
    COEFFICIENT_INTERVALS,
    WEIGHT_INTERVALS,
    Fitted,
    held_out_rows,
    needs_separate_models,
    remembered,
)
from drol_stats._results.loadings import loadings_of
from drol_stats._seeds import JOINT_DRAWS, task_seed
from drol_stats._types import Array
from drol_stats._weights.batches import within_reach
from drol_stats._weights.closed_forms import source_index

_COMPARED_SLOPES = 50
ENDS = ["lower", "upper"]
UNKNOWN = "they are constant or aliased, or a single row or cluster decides them"


def confint(fit: Fitted, parm: Any, level: float, joint: bool = False) -> pd.DataFrame:
    level, joint = options.level(level), options.flag(joint, "joint")
    parm = parm.item() if isinstance(parm, np.ndarray) and parm.ndim == 0 else parm
    if isinstance(parm, str) and parm in ("weights", "value"):
        if parm in fit.terms:
            warn(
                "ambiguous-term",
                f"These are the fit's {parm}. For the term of that name, pass [{parm!r}].",
            )
        table = of_weights(fit, level, joint) if parm == "weights" else of_value(fit, level)
        warn_of_gamma(fit)
        return table
    loadings, labels = loadings_of(fit, parm, "parm")
    if joint:
        level = _simultaneous(fit, loadings).level_of_each(level)
    return _coefficient_table(fit, loadings, labels, level)[ENDS]


def of_weights(fit: Fitted, level: float, joint: bool = False) -> pd.DataFrame:
    index = source_index(fit.estimate.nuisance.names)
    level, together = options.level(level), len(index) if joint else 1
    draws = _weight_draws(fit, draws_needed(level, together), level, together)
    ends = draws.range(draws.weights, fit.estimate.optimum.weights, (1 - level) / together)
    if fit.estimate.settings.loss == "regret" and draws.region.is_simplex and len(index) > 1:
        ends = ends.clip(max=1 / 2)  # no point weighs more in an enclosing ball's centre
    return pd.DataFrame(within_reach(draws.region, ends, draws.weights), index, ENDS)


def of_value(fit: Fitted, level: float) -> pd.DataFrame:
    draws = _weight_draws(fit, draws_needed(level, 1), level, 1)
    ends = draws.range(draws.values, fit.estimate.optimum.value, 1 - level)
    return pd.DataFrame([ends.clip(0)], ["value"], ENDS)


def _coefficient_table(
    fit: Fitted, loadings: Loadings, labels: pd.Index, level: float
) -> pd.DataFrame:
    """Return the functionals' table, and warn by name of those that have no interval."""
    values = np.vstack([found.table(level) for found in inferences(fit, loadings, level)])
    _warn_of_coefficients(fit, labels[np.isnan(values[:, 0])])
    return pd.DataFrame(values, labels, COLUMNS)


def inferences(fit: Fitted, loadings: Loadings, level: float = 0.95) -> Iterator[Inference]:
    fit.require(COEFFICIENT_INTERVALS)
    fit.data.unchanged_sources()
    draws = draws_for_union(fit, level)
    return _coefficients(fit).inferences(loadings, draws, fit.estimate.settings.runner)


@remembered
def pilot(fit: Fitted) -> NuisanceEstimates:
    """The models on which the intervals rest. The estimand does not depend on the learner.

    Partially pooled models share the pooled model's bias, so where the rows allow it they are
    fitted separately. With few rows, linear models give way to the refitted Lasso if that has
    the smaller out-of-fold error, since its remainder is then the smaller too.
    """
    nuisance = fit.nuisance
    are_linear = all(is_linear(each.model) for each in nuisance.fits)
    if needs_separate_models(nuisance):
        return fit.corrected(
            WEIGHT_INTERVALS, borrow=False, **{"learner": "ols"} if are_linear else {}
        )
    own = fit.corrected(WEIGHT_INTERVALS)
    if not (are_linear and any(map(is_wide, own.fits))) or not fit.data.sources:
        return own
    learners = tuple("lasso_post" if is_wide(each) else "ols" for each in own.fits)
    refitted = fit.corrected(WEIGHT_INTERVALS, learner=learners, borrow=False)
    shares = row_shares(own.fits)
    return min(own, refitted, key=lambda each: shares @ [f.residual_variance for f in each.fits])


@remembered
def _weight_draws(fit: Fitted, count: int, level: float, together: int) -> Draws:
    return sample(fit.estimate, pilot(fit), count, level, together)


def draws_for_union(fit: Fitted, level: float) -> Draws | None:
    """Every level up to 95% has the same draws. There are none if the weights are fixed."""
    return (
        _weight_draws(fit, DRAWS_FOR_UNION, max(level, 0.95), 1)
        if has_estimated_weights(fit)
        else None
    )


def has_estimated_weights(fit: Fitted) -> bool:
    return fit.estimate.region.only_point is None


@remembered
def _coefficients(fit: Fitted) -> Coefficients:
    estimate, scales = fit.estimate, fit.data.column_scales
    pairs = enumerate(zip(fit.data.sources, pilot(fit).fits, strict=True))
    tasks = [(s, source, fit, scales) for s, (source, fit) in pairs]
    sources = estimate.settings.runner.map(debiased, tasks, "Debiasing")
    means = fit.origin.placement.means
    return Coefficients(sources, pilot(fit), estimate.optimum.weights, means)


# The other results that come from the same steps.


def tidy(coef: pd.Series, fit: Fitted, level: float) -> pd.DataFrame:
    level, table = options.level(level), pd.DataFrame(np.nan, coef.index, COLUMNS)
    try:
        table = _coefficient_table(fit, *loadings_of(fit, None, "parm"), level)
    except DrolValueError as error:
        warn("no-interval", f"The table has estimates alone. {error}")
    else:
        for pointer in pointer_to_meta(fit, table, level):
            warn("uncertain-weights", pointer)
    return as_tidy(table, coef)


def as_tidy(table: pd.DataFrame, estimates: Any) -> pd.DataFrame:
    """Add the model's own coefficients to a table of `COLUMNS`, and the slopes' q-values."""
    table["debiased"] = table.pop("centre")
    table.insert(0, "estimate", estimates)
    table["q_value"] = np.append(np.nan, q_values(table["p_value"].to_numpy()[1:]))
    return table


def vcov(fit: Fitted, terms: Any) -> pd.DataFrame:
    loadings, labels = loadings_of(fit, terms, "terms")
    batches = inferences(fit, loadings)
    root = np.hstack([unit_columns(own.influence) * own.table(0.95)[:, 1] for own in batches])
    _warn_of_coefficients(fit, labels[np.isnan(root[0])])
    return pd.DataFrame(root.T @ root, labels, labels)


def joint_test(fit: Fitted, terms: Any) -> pd.Series:
    loadings, labels = loadings_of(fit, fit.terms[1:] if terms is None else terms, "terms", True)
    found = _simultaneous(fit, loadings)
    _warn_of_coefficients(fit, labels[~found.is_known])
    if not found.is_known.any():
        raise DrolValueError("`terms` holds nothing that has an interval, so there is no test.")
    values = [float(found.sizes.max()), found.p_value, len(found.sizes)]
    return pd.Series(values, ["statistic", "p_value", "n_terms"], object, name="test")


def _simultaneous(fit: Fitted, loadings: Loadings) -> Simultaneous:
    seed = task_seed(fit.estimate.settings.seed, JOINT_DRAWS)
    return Simultaneous.of(inferences(fit, loadings), seed)


def of_predictions(fit: Fitted, x: Covariates, level: float) -> Array:
    rows, level = x.rows, options.level(level)
    loadings = np.column_stack([np.ones(len(rows)), rows.columns(np.arange(rows.width))])
    ends = np.vstack([found.ends(level) for found in inferences(fit, loadings, level)])
    if unknown := int(np.isnan(ends[:, 0]).sum()):
        warn("no-interval", f"No interval for {unknown} rows: in some source {UNKNOWN}.")
    warn_of_gamma(fit, has_estimated_weights(fit))
    return ends if x.offset is None else ends + x.offset[:, None]


# What these results warn of.


def _warn_of_coefficients(fit: Fitted, unknown: pd.Index) -> None:
    if len(unknown):
        warn("no-interval", f"No interval for {listing(unknown)}: in some source {UNKNOWN}.")
    warn_of_gamma(fit, has_estimated_weights(fit))
    warn_of_summaries(_coefficients(fit).sources, fit.terms)


def warn_of_gamma(fit: Fitted, matters: bool = True) -> None:
    for doubt in doubts_about_gamma(fit) if matters else ():
        warn("imbalance", doubt)


@remembered
def doubts_about_gamma(fit: Fitted) -> tuple[str, ...]:
    """Why the draws of Γ may spread too little."""
    if fit.data.target is None:
        return ()
    reweighted = held_out_rows(fit, WEIGHT_INTERVALS)
    pairs = zip(reweighted.overlaps, reweighted.target.models.T, strict=True)
    found = [doubt for overlap, model in pairs for doubt in overlap.doubts_about_gamma(model)]
    start = "The intervals may be too short."
    return (f"{start} {in_words(found)}",) if found else ()


def warn_of_summaries(sources: Sequence[Debiased], terms: pd.Index) -> None:
    wide = [own for own in sources if isinstance(own, RidgeDirections)]
    if positions := sorted({1 + j for source in wide for j in source.summary_columns}):
        warn(
            "summary-column",
            f"Many other columns together predict {listing(terms[positions])}, as items do a "
            "total. With so few rows, its slope cannot be told from many small slopes on those "
            "columns, so the intervals and tests for all of them may be wrong. If it is a summary "
            "of the others, leave it out.",
        )


def pointer_to_meta(fit: Fitted, table: pd.DataFrame, level: float) -> tuple[str, ...]:
    """Point to `meta` if known weights would halve most of the slopes' intervals."""
    lengths = (table["upper"] - table["lower"]).drop(fit.terms[0], errors="ignore").dropna()
    if (draws := draws_for_union(fit, level)) is None or lengths.empty:
        return ()
    lengths = lengths.iloc[:: 1 + len(lengths) // _COMPARED_SLOPES]
    known = replace(_coefficients(fit), weights=draws.weights.mean(axis=0))
    batches = known.inferences(
        loadings_of(fit, lengths.index, "terms")[0], None, Runner(None, False)
    )
    at_known = np.concatenate([np.diff(own.ends(level))[:, 0] for own in batches])
    if not np.mean(lengths > 2 * at_known) > 1 / 2:
        return ()
    return (
        "The uncertainty of the weights makes up most of these intervals. For the sources' "
        "average effects, and for how far those hold, call fit.meta().",
    )
