"""The `learner` option: fit an outcome model of any kind."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drol_stats._errors import DrolTypeError, DrolValueError, listing
from drol_stats._inputs.sources import Covariates, Source, stacked
from drol_stats._learners import plugins
from drol_stats._learners.estimators import fit_estimator
from drol_stats._learners.glmnet_fits import glmnet_lasso, require_glmnet
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.logistic import constant_model, logistic
from drol_stats._learners.models import Probability, combined, simplest
from drol_stats._learners.ols import ols
from drol_stats._learners.penalised import (
    Tuning,
    elastic_net,
    lasso,
    refitted,
    ridge,
    scaled_lassos,
)
from drol_stats._rows import Rows
from drol_stats._solver.losses import LOGISTIC
from drol_stats._solver.problem import Problem
from drol_stats._types import Array, Learner, Model

OLS_ROWS_PER_COLUMN = 5


@dataclass(frozen=True, eq=False)
class Training:
    """Rows to fit. Each of the `parts` has a level of its own, and `y` stacks their outcomes."""

    parts: Sequence[Covariates]
    y: Array
    seed: int
    penalty_factor: Array | None = None
    demean: bool = False
    """Whether a user's learner gets the outcome centred, so that no level can sway it."""

    @property
    def problem(self) -> Problem:
        return Problem.regression([part.rows for part in self.parts], self.y, self.penalty_factor)

    @property
    def logistic_problem(self) -> Problem:
        return replace(self.problem, loss=LOGISTIC)

    @property
    def tuning(self) -> Tuning:
        return Tuning(self.seed)


_BUILT_IN: dict[str, Callable[[Training], Model]] = {
    "ols": lambda training: ols(training.problem),
    "lasso": lambda training: lasso(training.problem),
    "lasso_cv": lambda training: lasso(training.problem, "cv", training.tuning),
    "lasso_post": lambda training: refitted(training.problem, lasso(training.problem)),
    "ridge": lambda training: ridge(training.problem, "cv", training.tuning),
    "elastic_net": lambda training: elastic_net(training.problem, "cv", training.tuning),
    "glmnet": lambda training: glmnet_lasso(training.problem, training.tuning),
    "logistic": lambda training: logistic(training.logistic_problem, "none"),
    "logistic_l1": lambda training: logistic(training.logistic_problem, "theory"),
    "logistic_cv": lambda training: logistic(training.logistic_problem, training.tuning),
    "logistic_post": lambda training: logistic(training.logistic_problem, "post"),
}


def check_learner(spec: object, borrow: bool = False) -> None:
    method = "predict_proba" if is_classifier(spec) else "predict"
    plugins.check_spec(spec, "learner", ("auto", *_BUILT_IN), method, "(x, y) -> model")
    if spec == "glmnet":
        require_glmnet("learner")
    if plugins.is_estimator(spec) and _kind(spec) not in ("regressor", "classifier", None):
        raise DrolTypeError(
            f"`learner` must be a regressor or a classifier, not {plugins.name_of(spec)}, which is "
            f"a {str(_kind(spec)).replace('_', ' ')}."
        )
    if borrow and is_classifier(spec):
        raise DrolValueError(
            f"`borrow` fits each source with the pooled log-odds as an offset, which "
            f"{plugins.name_of(spec)} cannot take. Use learner='logistic' or 'logistic_l1'."
        )


def gives_probabilities(spec: Learner) -> bool:
    return spec.startswith("logistic") if isinstance(spec, str) else is_classifier(spec)


def require_suited(spec: Learner, source: Source) -> None:
    """Probabilities need outcomes of 0 and 1, and a factor as the outcome needs probabilities."""
    name = plugins.name_of(spec)
    if not gives_probabilities(spec):
        if source.levels is not None:
            raise DrolTypeError(
                f"The outcome holds the labels {listing(source.levels)}, and for {name} the "
                "outcome must be numeric. Use learner='logistic', or code it as 0 and 1."
            )
    elif source.x.offset is not None:
        raise DrolValueError(
            f"An offset is taken from the outcome, which {name} needs to be 0 or 1. Make it a term "
            "of the formula, or use it as the `benchmark`."
        )
    elif len(others := source.y[(source.y != 0) & (source.y != 1)]):
        raise DrolTypeError(
            f"`learner` must be a regressor for this outcome. For {name} it must be 0 or 1, a "
            f"logical, or a factor of two levels, but source {source.name!r} has {others[0]:g}."
        )


def _kind(estimator: Any) -> str | None:
    tags = plugins.tags_of(estimator)
    return tags.estimator_type if tags else getattr(estimator, "_estimator_type", None)


def is_classifier(spec: object) -> bool:
    if not plugins.is_estimator(spec):
        return False
    return _kind(spec) == "classifier" or (_kind(spec) is None and hasattr(spec, "predict_proba"))


def settle_learner(spec: Learner, fewest_rows: float, width: int) -> Learner:
    """Replace "auto" by its choice."""
    if spec == "auto":
        return "ols" if fewest_rows >= OLS_ROWS_PER_COLUMN * width else "lasso"
    return spec


def in_lockstep(spec: Learner) -> bool:
    """Whether the fits of one source share their passes over its rows."""
    return isinstance(spec, str) and spec == "lasso"


def fit_outcomes(spec: Learner, trainings: Sequence[Training]) -> list[Model]:
    if in_lockstep(spec):
        return [*scaled_lassos([training.problem for training in trainings])]
    return [fit_outcome(spec, training) for training in trainings]


def fit_outcome(spec: Learner, training: Training) -> Model:
    if isinstance(spec, str):
        return _BUILT_IN[spec](training)
    if training.penalty_factor is not None:
        raise DrolValueError(
            f"`unpenalized` is for the built-in learners, not {plugins.name_of(spec)}."
        )
    parts = training.parts
    x = parts[0] if len(parts) == 1 else stacked(parts)
    if is_classifier(spec):
        if np.ptp(training.y) == 0:
            return constant_model(training.logistic_problem)
        return Probability(fit_estimator(spec, x, training.y.astype(int), training.seed))
    if training.demean:
        return _fit_users_demeaned(spec, x, training)
    return _fit_users(spec, x, training.y, training.seed)


def _fit_users_demeaned(spec: Any, x: Covariates, training: Training) -> Model:
    """Centre the outcome within each part. If the model proves linear, centre the columns too."""
    problem, width = training.problem, x.rows.width
    sizes = [len(part) for part in training.parts]
    y = training.y - np.repeat(problem.scaling.levels, sizes)
    model = simplest(_fit_users(spec, x, y, training.seed), width)
    if len(sizes) > 1 and isinstance(model, LinearModel):
        shifts = np.repeat(problem.columns.centres - problem.columns.moments.mean, sizes, axis=0)
        within = Rows(x.rows.columns(np.arange(width)) - shifts, all_units=x.units)
        model = simplest(_fit_users(spec, replace(x, rows=within), y, training.seed), width)
    return combined([model], [1], problem.level)


def _fit_users(spec: Any, x: Covariates, y: Array, seed: int) -> Model:
    if plugins.is_estimator(spec):
        return fit_estimator(spec, x, y, seed)
    weighted = plugins.with_weights(spec, sample_weight=x.units.weights)
    return plugins.checked_model(spec(x.rows.copy(), y.copy(), **weighted))
