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
_NEW_IN_VERSION_3: dict[str, dict[str, Any]] = {
    "models": {"n_units": None, "effective_units": None},
    "correction": {},
}
_NEW_FIELDS = {2: _NEW_IN_VERSION_2, 3: _NEW_IN_VERSION_3}
_NEW_IN_EACH_MODEL: dict[int, dict[str, Any]] = {2: {"alpha": None}, 3: {"at_grid_end": False}}


def up_to_date(content: dict[str, Any], kind: str, version: int) -> dict[str, Any]:
    """Every new option was off, and every new measure is unknown. Damage is left for the reader."""
    for later in (number for number in _NEW_FIELDS if number > version):
        models = {
            key: _with_fields(content[key], _NEW_IN_EACH_MODEL[later], depth=2)
            for key in ("model", "fold_models")
            if key in content
        }
        content = content | models | _NEW_FIELDS[later][kind]
    return content


def _with_fields(models: Any, fields: dict[str, Any], depth: int) -> Any:
    if isinstance(models, list) and depth:
        return [_with_fields(model, fields, depth - 1) for model in models]
    return models | fields if isinstance(models, dict) else models
