"""Bring a message of an earlier version up to date."""

import math
from typing import Any

import numpy as np

from drol_stats._families import FAMILIES
from drol_stats.federated._messages import Fields

_NEW_IN_VERSION_2: dict[str, dict[str, Any]] = {
    "models": {
        "clustered": False,
        "borrowed": False,
        "residual_variance": None,
        "missed_share": None,
        "dense_score": None,
        "kish_rows": None,
        "weightless_rows": 0,
    },
    "correction": {"demean": False, "auc": None, "auc_error": None, "mean_covariance": None},
}
_NEW_IN_VERSION_3: dict[str, dict[str, Any]] = {
    "models": {"n_units": None, "effective_units": None},
    "correction": {},
}
_NEW_IN_EACH_MODEL: dict[int, dict[str, Any]] = {
    2: {"alpha": None},
    3: {"at_grid_end": False},
    4: {"family": "gaussian", "separable": False},
}
# Before version 4, a message said which learner and ratio it had only by these names.
_LEARNERS = ("ols", "lasso", "lasso_cv", "lasso_post", "ridge", "elastic_net", "glmnet")
_RATIOS = ("logistic", "logistic_l1", "glmnet", "none")

_BINOMIAL_LEARNERS = {
    "logistic": "glm",
    "logistic_l1": "lasso",
    "logistic_cv": "lasso_cv",
    "logistic_post": "lasso_post",
}
"""Earlier releases had these names for a learner with the binomial family."""


def up_to_date(content: dict[str, Any], kind: str, version: int) -> dict[str, Any]:
    """Add the fields that were introduced after `version` to a message's content.

    Later options are set to off, and later measures to unknown. Malformed fields are left for the
    decoder to report.
    """
    new_fields = {
        2: _NEW_IN_VERSION_2[kind],
        3: _NEW_IN_VERSION_3[kind],
        4: _new_in_version_4(content, kind),
    }
    for later in (number for number in new_fields if number > version):
        models = {
            key: _with_fields(content[key], _NEW_IN_EACH_MODEL[later], depth=2)
            for key in ("model", "fold_models")
            if key in content
        }
        content = content | models | new_fields[later]
    return content | _new_in_version_5(Fields(content), kind) if version < 5 else content


def _new_in_version_5(fields: Fields, kind: str) -> dict[str, Any]:
    if kind == "correction":
        return {
            "effective_clusters": fields.count("n_clusters", least=1),
            "common_mean": None,
            "is_mean_known": False,
            "mean_residual": 0.0,
        }
    learner, rows = fields.get("learner", str), fields.count("n_rows", least=1)
    variance = fields.number("residual_variance", 0, optional=True)
    if variance is None:
        variance = fields.number("mse", 0, optional=True)
    family = FAMILIES[fields.choice("family", FAMILIES)]
    unit = float(family.variance(np.array(fields.number("y_mean"))))
    sizes = (fields.number(key, 0, optional=True) for key in ("effective_units", "kish_rows"))
    return {
        "learner": _BINOMIAL_LEARNERS.get(learner, learner)
        if fields.get("built_in", bool)
        else learner,
        "n_clusters": fields.count("n_units", least=1, optional=True) or rows,
        "effective_clusters": next(filter(None, sizes), rows),
        "dispersion": variance / unit if variance is not None and unit > 0 else variance,
        "demean": None,
        "mean_exposure": 1.0,
    }


def _new_in_version_4(content: dict[str, Any], kind: str) -> dict[str, Any]:
    if kind == "correction":
        return {"built_in_ratio": content.get("ratio") in _RATIOS}
    fields = Fields(content)
    mean, variance = fields.number("y_mean"), fields.number("y_variance", least=0)
    is_binary = 0 <= mean <= 1 and math.isclose(variance, mean * (1 - mean), rel_tol=1e-9)
    return {
        "family": "gaussian",
        "built_in": content.get("learner") in _LEARNERS,
        "levels": [0, 1] if is_binary else None,
        "has_offset": False,
    }


def _with_fields(models: Any, fields: dict[str, Any], depth: int) -> Any:
    if isinstance(models, list) and depth:
        return [_with_fields(model, fields, depth - 1) for model in models]
    return models | fields if isinstance(models, dict) else models
