"""Score predictions on labelled rows."""

from typing import Any

import numpy as np

from drol_stats._errors import DrolValueError
from drol_stats._inputs import arrays, options


def reward(y: Any, prediction: Any, benchmark: Any = 0) -> float:
    r"""The squared error that a prediction saves over a benchmark.

    $$\frac{1}{n} \sum_i (y_i - h_i)^2 - (y_i - \hat f_i)^2$$

    Parameters
    ----------
    y, prediction : vectors of shape (n,)
        Missing values are an error, so that no row is left out unseen.
    benchmark : float or vector of shape (n,)

    Returns
    -------
    float

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.reward([1, -3], [1, -2])
    4.5
    """
    outcome = arrays.as_outcome(y, "`y`")
    if not len(outcome):
        raise DrolValueError("`y` has no values.")
    arrays.require_same_index(y, prediction, "`prediction`")
    fitted = arrays.as_outcome(prediction, "`prediction`", len(outcome))
    if np.ndim(benchmark) == 0:
        h: Any = options.number(benchmark, "benchmark")
    else:
        arrays.require_same_index(y, benchmark, "`benchmark`")
        h = arrays.as_outcome(benchmark, "`benchmark`", len(outcome))
    return float(np.mean((fitted - h) * ((outcome - h) + (outcome - fitted))))
