"""Fit an outcome model to rows of unequal weight."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from drol_stats._inputs.arrays import Columns
from drol_stats._learners import plugins
from drol_stats._learners.lasso import SCALED_CONSTANT, lasso
from drol_stats._learners.ols import ols
from drol_stats._rows import Rows
from drol_stats._types import Array, Model


def fit_weighted(
    spec: Any, rows: Rows, y: Array, weights: Array, columns: Columns, seed: int
) -> Model:
    weights = weights / weights.mean()
    if plugins.is_estimator(spec):
        passed = {plugins.weight_argument(spec): weights}
        return plugins.fit_estimator(spec, rows.copy(), y.copy(), columns, seed, **passed)
    if not isinstance(spec, str):
        return plugins.checked_model(spec(rows.copy(), y.copy(), sample_weight=weights))
    # Rows centred at the weighted mean and scaled by √w, with their mirror images, have mean zero
    # and the weighted second moments. An unweighted fit to them is the weighted fit.
    both = np.column_stack([y, rows.columns(np.arange(rows.width))])
    mean = both[0] + weights @ (both - both[0]) / len(y)
    half = (both - mean) * np.sqrt(weights)[:, None]
    mirrored = np.vstack([half, -half])
    x, outcome = Rows(mirrored[:, 1:]), mirrored[:, 0]
    if spec == "ols":
        model = ols(x, outcome)
    else:
        # The scaled penalty should count the effective rows, n / mean(w²), and not the 2n.
        constant = SCALED_CONSTANT * math.sqrt(2 * np.mean(weights**2))
        penalty = "cv" if spec == "lasso_cv" else "scaled"
        model = lasso(x, outcome, penalty, constant, np.tile(np.arange(len(y)), 2), seed)
    return replace(model, intercept=mean[0] - mean[1:] @ model.coef)
