"""Score the robust model on labelled rows, source by source."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from drol_stats import _equations
from drol_stats._data.exposure import in_counts, in_rates
from drol_stats._data.labelled_rows import read_labelled
from drol_stats._data.outcomes import require_admitted
from drol_stats._data.reading import Origin
from drol_stats._estimator.estimate import Estimate
from drol_stats._estimator.pieces import levels_of_fits
from drol_stats._families import BINOMIAL, GAUSSIAN, Family
from drol_stats._messages import each_source, listing, warn
from drol_stats._models.unpenalised import unpenalised
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._solver.problem import Problem, SeparationError
from drol_stats._types import Array
from drol_stats._weights.closed_forms import source_index

_NEAR_CERTAIN = 1e-6


class Predicted(NamedTuple):
    """One source's outcomes, with the robust model's predictions and the benchmark's.

    With an exposure they are counts, and `sampling` is that of the rows.
    """

    name: Hashable
    y: Array
    predictions: Array
    h: Array
    sampling: Sampling
    exposure: Array | None = None


def predicted(
    estimate: Estimate, origin: Origin, data: Any, y: Any, sample_weight: Any
) -> list[Predicted]:
    levels, found = levels_of_fits(estimate.nuisance.fits), []
    family = BINOMIAL if estimate.is_binary else estimate.family
    for name, x, outcome, weights in read_labelled(origin, levels, data, y, sample_weight):
        require_admitted(family, outcome, None, "this fit", f"source {name!r}")
        h = estimate.nuisance.benchmark.at(x, f"source {name!r}")
        sampling = Sampling(len(outcome), weights / weights.max())
        predictions, h = (
            in_counts(each, x.sampling) for each in (estimate.mixed(estimate.at(x)), h)
        )
        found.append(Predicted(name, outcome, predictions, h, sampling, x.sampling.exposure))
    return found


def score_table(estimate: Estimate, sources: list[Predicted]) -> pd.DataFrame:
    rows = [_of_any_outcome(source, estimate) for source in sources]
    if estimate.is_binary:
        rows = [row | _of_events(source) for row, source in zip(rows, sources, strict=True)]
    elif not (family := estimate.family).is_linear:
        for row, source in zip(rows, sources, strict=True):
            deviances = family.deviance(source.y, family.link_of(source.predictions))
            row["deviance"] = source.sampling.mean(deviances)
    table = pd.DataFrame(rows, source_index(tuple(source.name for source in sources)))
    _warn(table, sources, estimate)
    return table


def _of_any_outcome(source: Predicted, estimate: Estimate) -> dict[str, float]:
    sampling, family = source.sampling, estimate.family if estimate.settings.demean else None
    mse = sampling.mean((source.y - source.predictions) ** 2)
    return {
        "rows": len(source.y),
        "reward": reward_of(source, family),
        "r2": 1 - mse / sampling.variance(source.y) if np.ptp(source.y) else np.nan,
        "rmse": np.sqrt(mse),
    }


def reward_of(source: Predicted, family: Family | None) -> float:
    """Return the reward of the rates, after refitting the intercept in this `family` if given."""
    sampling, values = source.sampling, np.column_stack([source.y, source.predictions, source.h])
    if source.exposure is not None:
        sampling = sampling.per_exposure(source.exposure, source.exposure.max())
    y, predictions, h = in_rates(values, sampling).T
    if family is not None:
        predictions = family.with_intercept_of(y, predictions, sampling)
        h = GAUSSIAN.with_intercept_of(y, h, sampling)
    return float(sampling.mean(_equations.row_rewards(predictions - h, y - predictions)))


def _of_events(source: Predicted) -> dict[str, float]:
    from sklearn import metrics

    y, weights = source.y, source.sampling.weights
    p = source.predictions.clip(_NEAR_CERTAIN, 1 - _NEAR_CERTAIN)
    auc = intercept = slope = np.nan
    if np.ptp(y):
        auc = metrics.roc_auc_score(y, source.predictions, sample_weight=weights)
        intercept = BINOMIAL.shifts_to(source.sampling.mean(y), logit(p), source.sampling)
        slope = _calibration_slope(logit(p), y, source.sampling)
    return {
        "auc": auc,
        "brier": source.sampling.mean((y - source.predictions) ** 2),
        "log_loss": metrics.log_loss(y, p, sample_weight=weights, labels=[0, 1]),
        "calibration_intercept": intercept,
        "calibration_slope": slope,
    }


def _calibration_slope(log_odds: Array, y: Array, sampling: Sampling) -> float:
    """Return the slope of a logistic regression of y on the log odds, or NaN if there is none."""
    rows = Rows(log_odds[:, None], all_sampling=sampling)
    try:
        model = unpenalised(Problem.regression([rows], y, family=BINOMIAL))
    except SeparationError:
        return np.nan
    return np.nan if model.aliased else float(model.coef[0])


def _warn(table: pd.DataFrame, sources: list[Predicted], estimate: Estimate) -> None:
    constant = [source.name for source in sources if not np.ptp(source.y)]
    if constant and estimate.is_binary:
        warn(
            "no-score",
            f"{each_source(constant)} has one class only, so it has no AUC, r2 or calibration.",
        )
    elif constant:
        warn("no-score", f"The outcome is constant in source {listing(constant)}, so it has no r2.")
    if estimate.is_binary:
        lacking = table.index[table["calibration_slope"].isna() & table["auc"].notna()]
        if len(lacking):
            warn(
                "no-score",
                f"{each_source(lacking)} has no calibration slope: its predictions are "
                "constant, or they separate the two classes.",
            )
