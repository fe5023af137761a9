"""The `ratio` option: estimate a density ratio of any kind on held-out rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from drol_stats._data.alignment import require_in_order
from drol_stats._data.sources import Covariates, stacked
from drol_stats._equations import log_density_ratio
from drol_stats._messages import DrolTypeError, DrolValueError, name_of
from drol_stats._models.glmnet import require_glmnet
from drol_stats._models.linear import LinearRatio
from drol_stats._models.scikit_learn import fit_estimator
from drol_stats._models.users import (
    check_spec,
    checked_model,
    checked_predictions,
    class_weights_in,
    is_estimator,
    with_weights,
)
from drol_stats._ratios.balanced import QuadraticRatio
from drol_stats._ratios.logistic import (
    SEPARABLE,
    glmnet_ratio,
    penalised_ratios,
    unpenalised_ratios,
)
from drol_stats._rows import Rows
from drol_stats._solver.problem import Problem, SeparationError
from drol_stats._types import Array, Estimator, Model

LOGISTIC_ROWS_PER_COLUMN = 20
_LOGISTIC_UNLESS_SEPARABLE = "logistic unless separable"


@dataclass(frozen=True)
class _KnownRatio:
    function: Callable[[Any], Any]

    def __repr__(self) -> str:
        return f"known_ratio({name_of(self.function)})"


Ratio: TypeAlias = str | Estimator | Callable[..., Model] | _KnownRatio


def known_ratio(fn: Callable[[Any], Any]) -> _KnownRatio:
    """Use a density ratio that you know, in place of an estimate.

    Parameters
    ----------
    fn : callable
        Takes a source's rows and returns w(x) = dQ(x) / dP(x) for each. It is given the rows as
        you gave them: a data frame in `drol`, and in `drol_fit` an array or a data frame.

    Returns
    -------
    object
        A value for `ratio`, or for one source in a dict.

    Examples
    --------
    >>> import drol_stats as ds
    >>> design = ds.datasets.dense_linear()
    >>> data = design.sample(300, 1000)
    >>> fit = ds.drol_fit(data.xs, data.ys, data.x_target, ratio=ds.known_ratio(design.ratio))
    >>> set(fit.diagnostics["ratio"])
    {'known'}
    """
    if not callable(fn):
        raise DrolTypeError(f"`known_ratio` needs a function of the rows, not {fn!r}.")
    return _KnownRatio(fn)


Score: TypeAlias = Callable[[Rows], Any]
"""A function of the rows that rises with w."""


@dataclass(frozen=True, eq=False)
class HeldOutRatio:
    """One fitted ratio, on the rows that were held out of its fit."""

    log_ratio: Array
    score: Score
    scores: Array
    """The `score` of those rows."""
    model: LinearRatio | None = None
    separable: bool = False
    clipped: int = 0


def check_ratio(spec: object) -> None:
    if not isinstance(spec, _KnownRatio):
        names = ("auto", "logistic", "logistic_l1", "quadratic", "glmnet", "none")
        check_spec(spec, "ratio", names, "predict_proba", "(x_source, x_target) -> model")
    if spec == "glmnet":
        require_glmnet("ratio")


def settle_ratio(spec: Ratio, fewest_rows: float, width: int) -> Ratio:
    """Replace "auto" by its choice."""
    if spec != "auto":
        return spec
    has_enough = fewest_rows >= LOGISTIC_ROWS_PER_COLUMN * width
    return _LOGISTIC_UNLESS_SEPARABLE if has_enough else "logistic_l1"


def ratio_name(spec: Any) -> str:
    name = "known" if isinstance(spec, _KnownRatio) else name_of(spec)
    return "logistic" if name == _LOGISTIC_UNLESS_SEPARABLE else name


def is_built_in(spec: Ratio) -> bool:
    return isinstance(spec, str)


def needs_fitting(spec: Any) -> bool:
    return not isinstance(spec, _KnownRatio) and not (isinstance(spec, str) and spec == "none")


def given_log_ratio(spec: Any, x: Covariates) -> Array:
    """Return log w on all rows, for a ratio that needs no fitting."""
    if isinstance(spec, _KnownRatio):
        return _checked_log(spec.function(x.as_given()), len(x), x.frame_index)
    return np.zeros(len(x.rows))


class RatioTask(NamedTuple):
    """The ratio is fitted on `training` and `target`, and evaluated on `held_out`."""

    training: Covariates
    target: Covariates
    held_out: Covariates
    seed: int


def fit_ratios(spec: Any, tasks: Sequence[RatioTask]) -> list[HeldOutRatio]:
    """Fit each task's ratio, and evaluate it on the held-out rows. Built-in fits are batched."""
    if is_estimator(spec):
        return [_classifier_ratio(spec, task) for task in tasks]
    if not isinstance(spec, str):
        return [_held_out(_users_model(spec, task), task) for task in tasks]
    if spec == "quadratic":
        return list(map(_quadratic, tasks))
    problems = [Problem.contrast(task.training.rows, task.target.rows) for task in tasks]
    if spec == "glmnet":
        seeds = [task.seed for task in tasks]
        return list(map(_held_out, map(glmnet_ratio, problems, seeds), tasks))
    if spec == "logistic_l1":
        return list(map(_held_out, penalised_ratios(problems), tasks))
    models = unpenalised_ratios(problems)
    separable = [problem for problem, model in zip(problems, models, strict=True) if model is None]
    if separable and spec != _LOGISTIC_UNLESS_SEPARABLE:
        raise SeparationError(SEPARABLE)
    fallbacks = iter(penalised_ratios(separable))
    return [
        _held_out(model or next(fallbacks), task, separable=model is None)
        for model, task in zip(models, tasks, strict=True)
    ]


def _quadratic(task: RatioTask) -> HeldOutRatio:
    """Start from the linear ratio that "auto" would fit, and add squares and products."""
    source, target = task.training.rows, task.target.rows
    fewest = min(source.sampling.effective_rows, target.sampling.effective_rows)
    (linear,) = fit_ratios(settle_ratio("auto", fewest, source.width), [task])
    assert linear.model is not None
    model = QuadraticRatio.of(source, target, linear.model)
    log_ratio = model.log_ratio(task.held_out.rows)
    return HeldOutRatio(log_ratio, model.log_ratio, log_ratio, separable=linear.separable)


def forgiving(spec: Any) -> Any:
    """Return the same ratio, except that "logistic" takes the L1 penalty under separation."""
    return _LOGISTIC_UNLESS_SEPARABLE if isinstance(spec, str) and spec == "logistic" else spec


def _users_model(function: Any, task: RatioTask) -> Model:
    source, target = task.training.rows, task.target.rows
    weights = with_weights(
        function, sample_weight=source.sampling.weights, target_weight=target.sampling.weights
    )
    return checked_model(function(source.copy(), target.copy(), **weights))


def _held_out(model: Model, task: RatioTask, separable: bool = False) -> HeldOutRatio:
    rows = task.held_out.rows
    if isinstance(model, LinearRatio) and len(model.coef) == rows.width:
        link = rows.times(model.coef)
        score = methodcaller("times", model.coef)
        return HeldOutRatio(model.intercept + link, score, link, model, separable)
    ratio = checked_predictions(_predicted(model, rows), len(rows)).copy()
    return HeldOutRatio(_checked_log(ratio, len(rows)), partial(_predicted, model), ratio)


def _predicted(model: Model, rows: Rows) -> Any:
    return model.predict(rows.copy())


def _chance_of_target(classifier: Any, rows: Rows) -> Array:
    chances = classifier.predict_proba(rows.copy())
    require_in_order(chances, None)
    return np.asarray(chances)[:, 1]


def _classifier_ratio(spec: Any, task: RatioTask) -> HeldOutRatio:
    if name := class_weights_in(spec):
        raise DrolValueError(
            f"`{name}` distorts the probabilities that the ratio is read from. Leave it unset."
        )
    source, target = task.training, task.target
    labels = np.repeat([0, 1], [len(source), len(target)])
    classifier = fit_estimator(spec, stacked([source, target]), labels, task.seed)
    score = partial(_chance_of_target, classifier)
    scores = checked_predictions(score(task.held_out.rows), len(task.held_out))
    # The data cannot support a probability nearer to certainty than one row in all.
    least = 1 / (len(labels) + 1)
    is_certain = (scores <= 0) | (scores >= 1)
    chance = np.where(is_certain, np.clip(scores, least, 1 - least), scores)
    log_odds = np.log(chance) - np.log1p(-chance)
    log_ratio = log_density_ratio(
        log_odds, source.sampling.total_weight, target.sampling.total_weight
    )
    return HeldOutRatio(np.asarray(log_ratio), score, scores, clipped=int(is_certain.sum()))


def _checked_log(values: Any, count: int, index: Any = None) -> Array:
    ratio = checked_predictions(values, count, index)
    if (ratio < 0).any():
        raise DrolValueError("it returned negative values; it must return w, not log w.")
    return np.log(ratio, out=np.full(count, -np.inf), where=ratio > 0)
