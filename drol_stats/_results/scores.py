"""Score the robust model on labelled rows, source by source."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.source_fit import levels_of_fits
from drol_stats._data.labelled_rows import read_labelled
from drol_stats._data.origin import Origin
from drol_stats._errors import each_source, listing, warn
from drol_stats._families import BINOMIAL, POISSON
from drol_stats._inputs.outcomes import require_admitted
from drol_stats._learners.unpenalised import unpenalised
from drol_stats._priors.closed_forms import source_index
from drol_stats._results.checks.outcome import is_binary
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._solver.problem import Problem, SeparationError
from drol_stats._types import Array

_NEAR_CERTAIN = 1e-6
_NEED_THE_MEAN = ("r2", "rmse", "brier", "log_loss", "calibration_intercept", "deviance")


class Predicted(NamedTuple):
    """One source's outcomes, with the robust model's predictions and the benchmark's."""

    name: Hashable
    y: Array
    predictions: Array
    h: Array
    sampling: Sampling


def predicted(
    estimate: Estimate, origin: Origin, data: Any, y: Any, sample_weight: Any
) -> list[Predicted]:
    levels, found = levels_of_fits(estimate.nuisance.fits), []
    family = BINOMIAL if is_binary(estimate) else estimate.family
    for name, x, outcome, weights in read_labelled(origin, levels, data, y, sample_weight):
        require_admitted(family, outcome, None, "this fit", f"source {name!r}")
        h = estimate.nuisance.benchmark.at(x, f"source {name!r}")
        sampling = Sampling(len(outcome), weights / weights.max())
        found.append(Predicted(name, outcome, estimate.mixed(estimate.at(x)), h, sampling))
    return found


def score_table(estimate: Estimate, sources: list[Predicted]) -> pd.DataFrame:
    rows = [_of_any_outcome(source, estimate) for source in sources]
    if is_binary(estimate):
        rows = [row | _of_events(source) for row, source in zip(rows, sources, strict=True)]
    elif estimate.family is POISSON:
        rows = [row | _of_counts(source) for row, source in zip(rows, sources, strict=True)]
    table = pd.DataFrame(rows, source_index(tuple(source.name for source in sources)))
    _warn(table, sources, estimate)
    return table


def _of_any_outcome(source: Predicted, estimate: Estimate) -> dict[str, float]:
    sampling, centring = source.sampling, estimate.settings.centring
    errors = source.y - source.predictions
    of_benchmark, of_model = (centring.centred(sampling, e) for e in (source.y - source.h, errors))
    mse = sampling.mean(errors**2)
    return {
        "rows": len(source.y),
        "reward": sampling.mean(of_benchmark**2 - of_model**2),
        "r2": 1 - mse / sampling.variance(source.y) if np.ptp(source.y) else np.nan,
        "rmse": np.sqrt(mse),
    }


def _of_events(source: Predicted) -> dict[str, float]:
    from sklearn import metrics

    y, weights = source.y, source.sampling.weights
    p = source.predictions.clip(_NEAR_CERTAIN, 1 - _NEAR_CERTAIN)
    auc = intercept = slope = np.nan
    if np.ptp(y):
        auc = metrics.roc_auc_score(y, source.predictions, sample_weight=weights)
        intercept = BINOMIAL.link_shift(p, source.sampling, source.sampling.mean(y))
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


def _of_counts(source: Predicted) -> dict[str, float]:
    from sklearn.metrics import mean_poisson_deviance

    means, weights = POISSON.inside(source.predictions), source.sampling.weights
    return {"deviance": mean_poisson_deviance(source.y, means, sample_weight=weights)}


def _warn(table: pd.DataFrame, sources: list[Predicted], estimate: Estimate) -> None:
    constant = [source.name for source in sources if not np.ptp(source.y)]
    if constant and is_binary(estimate):
        warn(f"{each_source(constant)} has one class only, so it has no AUC, r2 or calibration.")
    elif constant:
        warn(f"The outcome is constant in source {listing(constant)}, so it has no r2.")
    if is_binary(estimate):
        lacking = table.index[table["calibration_slope"].isna() & table["auc"].notna()]
        if len(lacking):
            warn(
                f"{each_source(lacking)} has no calibration slope: its predictions are "
                "constant, or they separate the two classes."
            )
    if estimate.settings.demean and estimate.settings.target_mean is None:
        names = ", ".join(name for name in _NEED_THE_MEAN if name in table)
        others = "auc and reward do not, and calibration_slope hardly does"
        warn(
            f"Under `demean` the model's mean is a guess, and these scores depend on it: {names}. "
            f"The {others if is_binary(estimate) else 'reward ignores the mean'}. If you know the "
            "target's mean, pass it as `target_mean`."
        )
