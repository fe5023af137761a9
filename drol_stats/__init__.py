"""Distributionally robust learning from several labelled sources, in the style of R.

Start with `cv_drol`, which chooses a fit by cross-validation, or with `drol`.
"""

from drol_stats import baselines, datasets, federated, theory
from drol_stats._api.cv_drol import cv_drol, cv_drol_fit
from drol_stats._api.cv_result import DrolCV
from drol_stats._api.drol import drol, drol_fit
from drol_stats._api.fit import DrolFit
from drol_stats._api.regressions import fit_elastic_net, fit_lasso, fit_ols, fit_ridge
from drol_stats._api.scoring import label_weights, reward
from drol_stats._api.steps import aggregate, correct_source, fit_source
from drol_stats._data.folds import make_folds
from drol_stats._estimator.pieces import SourceCorrection, SourceFit
from drol_stats._messages import DrolError, DrolWarning, SolverError
from drol_stats._models.linear import LinearModel, LinearRatio
from drol_stats._ratios.logistic import fit_logistic_ratio
from drol_stats._ratios.option import known_ratio
from drol_stats._results.rendering import Summary
from drol_stats._weights.closed_forms import (
    RadiusPath,
    Solution,
    WorstCase,
    radius_path,
    regret_weights,
    reward_weights,
    squared_error_weights,
    worst_case,
)
from drol_stats._weights.sets import Ball, Box, Hull, ModelBall, Polytope, Prior, Simplex

__version__ = "0.2.0"

__all__ = [
    "Ball",
    "Box",
    "DrolCV",
    "DrolError",
    "DrolFit",
    "DrolWarning",
    "Hull",
    "LinearModel",
    "LinearRatio",
    "ModelBall",
    "Polytope",
    "Prior",
    "RadiusPath",
    "Simplex",
    "Solution",
    "SolverError",
    "SourceCorrection",
    "SourceFit",
    "Summary",
    "WorstCase",
    "aggregate",
    "baselines",
    "correct_source",
    "cv_drol",
    "cv_drol_fit",
    "datasets",
    "drol",
    "drol_fit",
    "federated",
    "fit_elastic_net",
    "fit_lasso",
    "fit_logistic_ratio",
    "fit_ols",
    "fit_ridge",
    "fit_source",
    "known_ratio",
    "label_weights",
    "make_folds",
    "radius_path",
    "regret_weights",
    "reward",
    "reward_weights",
    "squared_error_weights",
    "theory",
    "worst_case",
]


def __getattr__(name: str) -> object:
    """Import `testing` on first use, since it needs Hypothesis."""
    if name != "testing":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from importlib import import_module

    return import_module(f"{__name__}.{name}")
