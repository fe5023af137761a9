"""Bring a message of an earlier version up to date."""

from typing import Any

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


def from_version_1(content: dict[str, Any], kind: str) -> dict[str, Any]:
    """Every new option was off, and every new measure is unknown. Damage is left for the reader."""
    models = {
        key: _with_alpha(content[key], 2) for key in ("model", "fold_models") if key in content
    }
    return content | models | _NEW_IN_VERSION_2[kind]


def _with_alpha(models: Any, depth: int) -> Any:
    if isinstance(models, list) and depth:
        return [_with_alpha(model, depth - 1) for model in models]
    return models | {"alpha": None} if isinstance(models, dict) else models
