"""Score fitted models on labelled test sets."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drol_stats._api.baseline import Baseline
from drol_stats._api.fit import DrolFit
from drol_stats._data import arrays, options
from drol_stats._data.alignment import aligned, index_of, require_in_order
from drol_stats._data.arrays import as_weights
from drol_stats._data.exposure import NO_EXPOSURE
from drol_stats._data.labelled_rows import as_fitted_outcome
from drol_stats._data.new_rows import read_rows
from drol_stats._data.outcomes import (
    ZERO_AND_ONE,
    TwoLevels,
    as_coded_outcome,
    two_levels,
    warn_unless_probabilities,
)
from drol_stats._data.sources import by_source, source_names
from drol_stats._estimator.benchmark import as_benchmark
from drol_stats._families import BINOMIAL, FAMILIES, GAUSSIAN, Family
from drol_stats._messages import DrolTypeError, DrolValueError, public, warn
from drol_stats._models.linear import LinearModel
from drol_stats._models.users import Probability, as_mean_model, blame, labels_of
from drol_stats._results.scores import Predicted, reward_of
from drol_stats._sampling import Sampling
from drol_stats._types import Array, BenchmarkRule, Matrix, PerSource


@public
def compare(
    models: Mapping[Any, Any],
    xs: PerSource[Matrix],
    ys: PerSource[ArrayLike],
    *,
    benchmark: BenchmarkRule = None,
    demean: bool = False,
    sample_weight: PerSource[ArrayLike] | None = None,
) -> pd.DataFrame:
    r"""Score fitted models on labelled test sets, by reward and by worst-case reward.

    The reward on a set is the mean of $(y - h)^2 - (y - f(x))^2$. All models are scored on the
    same rows: a row with a missing outcome, or that some model cannot predict, is left out, with
    a warning that counts them.

    Parameters
    ----------
    models : dict
        Fitted models, or functions of the rows, by name. A classifier is scored by its probability
        of the event.
    xs, ys : list or dict
        The covariates and outcomes of each test set. Labels are coded as they were for the fits.
        A column from which the first `DrolFit` computes its outcome is turned into that outcome.
    benchmark : None, float, "mean", callable or fitted model
        "mean" is the mean of all the test outcomes. A constant lies on top of the offset of the
        first `DrolFit` that has one. If that is an exposure, all the models are scored on rates.
    demean : bool
        Score the variance explained within each set, after refitting each model's intercept there.
        For risks and counts that is done on the scale of the link, as in `DrolFit.score`.
    sample_weight : list or dict of vectors, optional
        Sampling weights of the rows.

    Returns
    -------
    DataFrame
        A row per model; a column per test set, then their `mean` and their `worst`.

    Examples
    --------
    >>> import drol_stats as ds
    >>> design = ds.datasets.dense_linear(shift=0)
    >>> data, test = design.sample(500, 500), design.sample(2000, 1, seed=1)
    >>> models = {"DRoL": ds.drol_fit(data.xs, data.ys, data.x_target),
    ...           "pooled": ds.baselines.pooled(data.xs, data.ys)}
    >>> list(ds.baselines.compare(models, test.xs, test.ys).columns)
    ['s1', 's2', 's3', 'mean', 'worst']
    """
    if not isinstance(models, Mapping) or not models:
        raise DrolTypeError("`models` must be a dict of fitted models by name.")
    names = source_names(xs)
    if {"mean", "worst"} & set(names):
        raise DrolValueError("A test set cannot be called 'mean' or 'worst': those are results.")
    tests = list(zip(names, by_source(xs, names, "xs"), by_source(ys, names, "ys"), strict=True))
    if fit := next((model for model in models.values() if isinstance(model, DrolFit)), None):
        tests = [(name, x, as_fitted_outcome(fit._origin, x, y)) for name, x, y in tests]
    given = (
        [None] * len(names)
        if sample_weight is None
        else by_source(sample_weight, names, "sample_weight")
    )
    levels = _coding([*models.values(), benchmark], [y for _, _, y in tests])
    outcomes, weights = [], []
    for (name, x, y), own_weights in zip(tests, given, strict=True):
        where = f"`ys` of {name!r}"
        outcomes.append(
            as_coded_outcome(aligned(y, index_of(x), where), where, levels, allow_nan=True)
        )
        values = np.ones(len(outcomes[-1]))
        if own_weights is not None:
            where = f"`sample_weight` of {name!r}"
            values = as_weights(aligned(own_weights, index_of(x, y), where), where, len(values))
            values = values / values[values > 0].mean()
        weights.append(values)
    every = np.concatenate(outcomes)
    if levels is None and BINOMIAL.admits(every[~np.isnan(every)]).all():
        levels = ZERO_AND_ONE
    if any(labels_of(model) is not None for model in models.values()):
        warn_unless_probabilities(every, "`ys`")
    rule = as_benchmark(benchmark, 0.0).rule
    family, sets = _family_of(models.values()), {}
    for (name, x, _), y, w in zip(tests, outcomes, weights, strict=True):
        fitted = [_run(model, label, name, x, y, levels) for label, model in models.items()]
        base = np.zeros(len(y)) if rule is None else _run(rule, "benchmark", name, x, y, levels)
        values = np.array([y, w, _offset(models.values(), x, len(y)), base, *fitted])
        sets[name] = values[:, ~np.isnan(values).any(axis=0) & (w > 0)]
        if not sets[name].size:
            raise DrolValueError(f"Test set {name!r} has no row that every model can be scored on.")
    y, w, offset = np.hstack(list(sets.values()))[:3]
    if left_out := np.count_nonzero(np.concatenate(weights)) - len(y):
        warn(
            "rows-left-out",
            f"`compare` left out {left_out} rows for missing outcomes or predictions.",
        )
    has_offset = any(map(_has_offset, models.values()))
    null = family if has_offset else GAUSSIAN
    mean = null.best_constant(y, Sampling(len(y), w), offset if has_offset else None)
    constant = as_benchmark(benchmark, mean).constant

    scores, refits = {}, options.flag(demean, "demean")
    for name, (y, w, offset, base, *fitted) in sets.items():
        h = base if constant is None else null.on_top_of(constant, offset, len(y))
        exposure = np.exp(offset).clip(NO_EXPOSURE) if null.is_count else None
        scores[name] = [
            reward_of(
                Predicted(name, y, values, h, Sampling(len(y), w), exposure),
                _link_for(model, values, family) if refits else None,
            )
            for model, values in zip(models.values(), fitted, strict=True)
        ]
    table = pd.DataFrame(scores, index=pd.Index(list(models), name="model", tupleize_cols=False))
    return table.assign(mean=table.mean(axis=1), worst=table.min(axis=1))


def _coding(models: Sequence[Any], ys: Sequence[Any]) -> TwoLevels | None:
    """Return the two levels by which the test outcomes are coded as 0 and 1, or None.

    They are those of the first of this package's fits that was given labels. If there is no such
    fit, they are read from the test outcomes `ys`.
    """
    for levels in map(labels_of, models):
        if levels not in (None, ZERO_AND_ONE):
            return levels
    levels = two_levels(ys)
    if levels is not None and levels.doubt:
        warn("event", levels.doubt)
    elif levels and levels != ZERO_AND_ONE and ZERO_AND_ONE in map(labels_of, models):
        warn(
            "event",
            f"A model was fitted to 0 and 1, and `ys` holds labels. The event is {levels.event!r}.",
        )
    return levels


def _run(model: Any, label: Any, name: Any, x: Matrix, y: Array, levels: TwoLevels | None) -> Array:
    with blame(f"Model {label!r} failed on test set {name!r}"):
        values = as_mean_model(model, levels).predict(x) if hasattr(model, "predict") else model(x)
        require_in_order(values, index_of(x))
        return arrays.as_outcome(values, "its prediction", len(y), allow_nan=True)


def _has_offset(model: Any) -> bool:
    return isinstance(model, DrolFit) and model._estimate.nuisance.has_offset


def _offset(models: Iterable[Any], x: Matrix, count: int) -> Array:
    """Return the offset of the first fit that has one, which is NaN where it cannot be read."""
    fit = next(filter(_has_offset, models), None)
    if fit is None or fit._origin.reader.design is None:
        return np.zeros(count)
    rows, placement, _ = read_rows(fit._origin.reader.design, x, "xs", None)
    exposure = rows.sampling.exposure
    return np.asarray(
        placement.spread(np.asarray(rows.offset) if exposure is None else np.log(exposure))
    )


def _own_family(model: Any) -> Family | None:
    if isinstance(model, DrolFit):
        return model._estimate.family
    model = model.model if isinstance(model, Baseline) else model
    if isinstance(model, LinearModel):
        return FAMILIES[model.family]
    return BINOMIAL if hasattr(model, "classes_") or isinstance(model, Probability) else None


def _family_of(models: Collection[Any]) -> Family:
    """Return the family of the first fit with an offset, or else the first that has a link."""
    families = map(_own_family, [*filter(_has_offset, models)] or models)
    return next((each for each in families if each not in (None, GAUSSIAN) and each), GAUSSIAN)


def _link_for(model: Any, predictions: Array, others: Family) -> Family:
    """A model of no known family has that of the `others`, if it predicts within their range."""
    is_within = others.lower <= predictions.min() and predictions.max() <= others.upper
    return _own_family(model) or (others if is_within else GAUSSIAN)
