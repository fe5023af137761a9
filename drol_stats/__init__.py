"""Distributionally robust learning from several labelled sources, in the style of R.

Start with `cv_drol`, which chooses a fit by cross-validation, or with `drol`.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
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

__version__ = "0.3.0"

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


_HOMES = (
    "_messages",
    "_weights.sets",
    "_weights.closed_forms",
    "_data.folds",
    "_models.linear",
    "_ratios.logistic",
    "_ratios.option",
    "_api.regressions",
    "_estimator.pieces",
    "_results.rendering",
    "_api.fit",
    "_api.drol",
    "_api.scoring",
    "_api.steps",
    "_api.cv_result",
    "_api.cv_drol",
)
_MODULES = ("baselines", "datasets", "federated", "testing", "theory")


def __getattr__(name: str) -> object:
    """Import a name on first use, as SciPy does. The modules are tried from the lowest layer up."""
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := importlib.import_module(f"{__name__}.{home}"), name):
            return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
