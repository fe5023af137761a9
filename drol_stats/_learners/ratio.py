"""The `ratio` option: estimate a density ratio of any kind on held-out rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from drol_stats._errors import DrolTypeError, DrolValueError
from drol_stats._inputs.sources import Covariates, pooled
from drol_stats._learners import plugins
from drol_stats._learners.estimators import fit_estimator
from drol_stats._learners.glmnet_fits import glmnet_ratio, require_glmnet
from drol_stats._learners.linear import LinearRatio
from drol_stats._learners.logistic_ratio import (
    SeparationError,
    penalised_ratios,
    unpenalised_ratios,
)
from drol_stats._solver.problem import Problem
from drol_stats._types import Array, Estimator, Model

LOGISTIC_ROWS_PER_COLUMN = 20
_LOGISTIC_UNLESS_SEPARABLE = "auto"


@dataclass(frozen=True)
class _KnownRatio:
    function: Callable[[Any], Any]

    def __repr__(self) -> str:
        return f"known_ratio({plugins.name_of(self.function)})"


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


class Scores(NamedTuple):
    """Something that rises with w, on source rows and on target rows."""

    source: Array
    target: Array


@dataclass(frozen=True, eq=False)
class HeldOutRatio:
    """log w on the held-out rows, the model if it is linear, and what went wrong."""

    log_ratio: Array
    model: LinearRatio | None = None
    separable: bool = False
    clipped: int = 0
    scores: Scores | None = None


def check_ratio(spec: object) -> None:
    if not isinstance(spec, _KnownRatio):
        names = ("auto", "logistic", "logistic_l1", "glmnet", "none")
        plugins.check_spec(spec, "ratio", names, "predict_proba", "(x_source, x_target) -> model")
    if spec == "glmnet":
        require_glmnet("ratio")


def settle_ratio(spec: Ratio, fewest_rows: float, width: int) -> Ratio:
    """ "auto" stays only where it means maximum likelihood with a fallback."""
    few = fewest_rows < LOGISTIC_ROWS_PER_COLUMN * width
    return "logistic_l1" if spec == "auto" and few else spec


def ratio_name(spec: Any) -> str:
    name = "known" if isinstance(spec, _KnownRatio) else plugins.name_of(spec)
    return "logistic" if name == _LOGISTIC_UNLESS_SEPARABLE else name


def needs_fitting(spec: Any) -> bool:
    return not isinstance(spec, _KnownRatio) and not (isinstance(spec, str) and spec == "none")


def given_log_ratio(spec: Any, x: Covariates) -> Array:
    """log w on all rows, for a ratio that needs no fitting."""
    if isinstance(spec, _KnownRatio):
        return _checked_log(spec.function(x.as_given()), len(x.rows))
    return np.zeros(len(x.rows))


class RatioTask(NamedTuple):
    """Fit on `training` and `target`. `scored` holds target rows to rank against `held_out`."""

    training: Covariates
    target: Covariates
    held_out: Covariates
    seed: int
    scored: Covariates | None = None


def fit_ratios(spec: Any, tasks: Sequence[RatioTask]) -> list[HeldOutRatio]:
    """The built-in ratios are solved together."""
    if plugins.is_estimator(spec):
        return [_classifier_ratio(spec, *task) for task in tasks]
    if not isinstance(spec, str):
        return [_held_out(_users_model(spec, task), task, False) for task in tasks]
    problems = [Problem.contrast(task.training.rows, task.target.rows) for task in tasks]
    if spec == "glmnet":
        pairs = zip(problems, tasks, strict=True)
        return [_held_out(glmnet_ratio(problem, task.seed), task, False) for problem, task in pairs]
    always = spec == "logistic_l1"
    models = [None] * len(tasks) if always else unpenalised_ratios(problems)
    if spec == "logistic" and None in models:
        raise SeparationError
    rest = iter(
        penalised_ratios([p for p, model in zip(problems, models, strict=True) if model is None])
    )
    return [
        _held_out(model or next(rest), task, model is None and not always)
        for model, task in zip(models, tasks, strict=True)
    ]


def _users_model(function: Any, task: RatioTask) -> Model:
    own, target = task.training.rows, task.target.rows
    weights = plugins.with_weights(
        function, sample_weight=own.weights, target_weight=target.weights
    )
    return plugins.checked_model(function(own.copy(), target.copy(), **weights))


def _held_out(model: Model, task: RatioTask, separable: bool) -> HeldOutRatio:
    held_out, scored = task.held_out, task.scored
    if isinstance(model, LinearRatio) and len(model.coef) == held_out.rows.width:
        coef = model.coef
        link = held_out.rows.times(coef)
        scores = _scores(link, lambda x: x.rows.times(coef), scored)
        return HeldOutRatio(model.intercept + link, model, separable, scores=scores)
    ratio = plugins.checked_predictions(model.predict(held_out.rows.copy()), len(held_out)).copy()
    log_ratio = _checked_log(ratio, len(held_out))
    return HeldOutRatio(
        log_ratio, scores=_scores(ratio, lambda x: model.predict(x.rows.copy()), scored)
    )


def forgiving(spec: Any) -> Any:
    """The same ratio, except that maximum likelihood falls back on the penalty."""
    return _LOGISTIC_UNLESS_SEPARABLE if isinstance(spec, str) and spec == "logistic" else spec


def _scores(
    own: Array, score: Callable[[Covariates], Any], scored: Covariates | None
) -> Scores | None:
    """The estimate needs no ratio on target rows, so a model may overflow or fail there."""
    if scored is None or not len(scored):
        return None
    try:
        with np.errstate(all="ignore"):
            values = np.array(score(scored), dtype=float).reshape(len(scored))
    except Exception:
        return None
    return None if np.isnan(values).any() else Scores(own, values)


def _classifier_ratio(
    spec: Any,
    training: Covariates,
    target: Covariates,
    held_out: Covariates,
    seed: int,
    scored: Covariates | None,
) -> HeldOutRatio:
    for name, value in spec.get_params(deep=True).items():
        if name.rpartition("__")[2] == "class_weight" and value is not None:
            raise DrolValueError(
                f"`{name}` distorts the probabilities that the ratio is read from. Leave it unset."
            )
    labels = np.repeat([0, 1], [len(training), len(target)])
    if training.cluster is not None and target.cluster is None:  # each row is a group of its own
        target = replace(target, cluster=-1 - np.arange(len(target)))
    classifier = fit_estimator(spec, pooled([training, target]), labels, seed)
    both = np.asarray(classifier.predict_proba(held_out.rows.copy()))
    probability = plugins.checked_predictions(both[:, 1], len(held_out))
    scores = _scores(
        probability, lambda x: np.asarray(classifier.predict_proba(x.rows.copy()))[:, 1], scored
    )
    # The data cannot support a probability nearer to certainty than one row in all.
    least = 1 / (len(labels) + 1)
    certain = (probability <= 0) | (probability >= 1)
    probability = np.where(certain, np.clip(probability, least, 1 - least), probability)
    log_odds = np.log(probability) - np.log1p(-probability)
    prior_odds = math.log(target.rows.total_weight / training.rows.total_weight)
    return HeldOutRatio(log_odds - prior_odds, clipped=int(certain.sum()), scores=scores)


def _checked_log(values: Any, count: int) -> Array:
    ratio = plugins.checked_predictions(values, count)
    if (ratio < 0).any():
        raise DrolValueError("it returned negative values; it must return w, not log w.")
    return np.log(ratio, out=np.full(count, -np.inf), where=ratio > 0)
