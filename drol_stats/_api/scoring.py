"""Use labelled rows of the target: to score predictions, or to centre an uncertainty set."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drol_stats import _equations
from drol_stats._api.fit import DrolFit
from drol_stats._data import arrays, options
from drol_stats._data.alignment import aligned, index_of
from drol_stats._data.arrays import as_weights
from drol_stats._data.exposure import in_rates
from drol_stats._data.labelled_rows import as_fitted_outcome
from drol_stats._data.outcomes import (
    ZERO_AND_ONE,
    as_coded_outcome,
    levels_for,
    two_levels,
    warn_unless_probabilities,
)
from drol_stats._families import GAUSSIAN
from drol_stats._messages import DrolTypeError, DrolValueError, public, warn
from drol_stats._models.users import labels_of
from drol_stats._types import Array, Matrix, Table
from drol_stats._weights.closed_forms import reward_weights


@public
def reward(
    y: ArrayLike,
    prediction: ArrayLike,
    benchmark: ArrayLike = 0,
    *,
    demean: bool = False,
    sample_weight: ArrayLike | None = None,
) -> float:
    r"""The squared error that a prediction saves over a benchmark.

    $$\frac{1}{n} \sum_i (y_i - h_i)^2 - (y_i - \hat f_i)^2$$

    Parameters
    ----------
    y, prediction : vectors of shape (n,)
        Missing values are an error, so that no row is left out unseen. If `y` has two text labels,
        the second is the event, as in `drol`.
    benchmark : float or vector of shape (n,)
        The benchmark's predictions, h.
    demean : bool
        Ignore the means, and return var(y − h) − var(y − f̂).
    sample_weight : vector of shape (n,), optional
        Sampling weights of the rows.

    Returns
    -------
    float

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.reward([1, -3], [1, -2])
    4.5
    """
    outcome = _outcome(y)
    if not len(outcome):
        raise DrolValueError("`y` has no values.")
    prediction = aligned(prediction, index_of(y), "`prediction`")
    fitted = arrays.as_outcome(prediction, "`prediction`", len(outcome))
    if np.ndim(benchmark) == 0:
        h: Any = options.number(benchmark, "benchmark")
    else:
        benchmark = aligned(benchmark, index_of(y, prediction), "`benchmark`")
        h = arrays.as_outcome(benchmark, "`benchmark`", len(outcome))
    gain, error = fitted - h, outcome - fitted
    w = _weights(sample_weight, index_of(y, prediction), len(outcome))
    if options.flag(demean, "demean"):
        gain, error = gain - w @ gain, error - w @ error
    return float(w @ _equations.row_rewards(gain, error))


def _outcome(y: ArrayLike) -> Array:
    """Code text labels as 0 and 1. Without a fit to say otherwise, numbers stay numbers."""
    levels, as_factor = levels_for(y, GAUSSIAN), two_levels([y])
    if levels is not None and levels.doubt:
        warn("event", levels.doubt)
    if levels is None and as_factor not in (None, ZERO_AND_ONE):
        warn(
            "event",
            "`y` is a factor whose two levels are numbers, and it is read as those numbers. To "
            "score probabilities, pass `y == event`.",
        )
    return as_coded_outcome(y, "`y`", levels)


def _weights(given: ArrayLike | None, index: pd.Index | None, count: int) -> Array:
    """Return the observation weights, scaled to sum to 1. They are equal if none are given."""
    given = aligned(given, index, "`sample_weight`")
    weights = np.ones(count) if given is None else as_weights(given, "`sample_weight`", count)
    return (relative := weights / weights.max()) / relative.sum()


@public
def label_weights(
    fit: DrolFit, x: Matrix | Table, y: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> pd.Series:
    r"""The mixture of a fit's source models that best predicts a few labelled target rows.

    $\hat q^{label} = \arg\min_{q \in \Delta} \sum_i (y_i - \sum_l q_l \hat f_l(x_i))^2$. Use it as
    the centre of an uncertainty set. After `demean`, each model's intercept is refitted first.

    Parameters
    ----------
    fit : DrolFit
        The fit whose source models are mixed.
    x : array or data frame
        The labelled rows, as `fit.predict` takes them.
    y : vector
        Labels are coded as they were for the fit. A column of `x` from which the formula computes
        its outcome is turned into that outcome. Rows with a missing value are left out, with a
        warning that counts them.
    sample_weight : vector, optional
        Sampling weights of the rows.

    Returns
    -------
    Series by source

    Examples
    --------
    >>> import drol_stats as ds
    >>> data = ds.datasets.dense_linear().sample(500, 1000)
    >>> fit = ds.drol_fit(data.xs, data.ys, data.x_target)
    >>> center = ds.label_weights(fit, data.xs["s2"][:30], data.ys["s2"][:30])
    >>> fit.update(prior=ds.Ball(center, 0.1)).weights.idxmax()
    's2'
    """
    if not isinstance(fit, DrolFit) or x is None:
        raise DrolTypeError("`label_weights` takes a DrolFit, then the rows `x` and their `y`.")
    y = as_fitted_outcome(fit._origin, x, aligned(y, index_of(x), "`y`"))
    rows, placement = fit._origin.reader.read(x, "x")
    rates = fit._estimate.family.clipped(fit._estimate.at(rows))
    predictions = placement.spread(rates, fit.sources)
    outcome = as_coded_outcome(y, "`y`", labels_of(fit), len(predictions), allow_nan=True)
    if labels_of(fit) is not None:
        warn_unless_probabilities(outcome, "`y`")
    complete = placement.kept & ~np.isnan(outcome)
    if (
        not complete.any()
        or not (w := _weights(sample_weight, index_of(x, y), len(outcome))[complete]).any()
    ):
        raise DrolValueError("`x` and `y` have no complete row.")
    if left_out := len(outcome) - complete.sum():
        warn(
            "rows-left-out",
            f"`label_weights` left out {left_out} of {len(outcome)} rows for missing values.",
        )
    used = np.flatnonzero(complete[placement.kept])
    sampling, rates = rows.sampling.subset(used).reweighted(w), rates[used]
    observed = in_rates(outcome[complete], sampling)
    if fit.demean:
        rates = fit._estimate.family.with_intercept_of(observed, rates, sampling)
    # Weights sum to 1, so the residual of a mixture is the mixture of the residuals.
    gram = _equations.gram(rates - observed[:, None], sampling.shares)
    return reward_weights(pd.DataFrame(gram, predictions.columns, predictions.columns)).weights
