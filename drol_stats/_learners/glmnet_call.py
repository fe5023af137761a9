"""The one call to glmnet."""

import os
import warnings
from functools import cache
from typing import Any, NoReturn

import numpy as np

from drol_stats._errors import SolverError
from drol_stats._types import Array

# glmnet stops when no coefficient moves by more than the root of its threshold. These are that
# movement as shares of λ: first what we want, then what we accept from a slow problem.
_STEPS = (1e-7, 1e-5)
_ROUGH_STEPS = (1e-4,)  # enough to compare penalties by their held-out error, or for a start
_MOST_PASSES = 1_000_000
_MOST_LOGISTIC_PASSES = 200  # for each penalty; its steps are not damped, and can cycle for ever
_LEAD_IN = 0.2  # from a cold start, λ falls by no more than this factor at a time


def glmnet_path(
    z: Array,
    response: Array,
    penalties: Array,
    logistic: bool,
    rough: bool = False,
    alpha: float = 1.0,
    factors: Array | None = None,
) -> tuple[Array, Array]:
    """Intercepts (k,) and slopes (k, p) at k falling penalties, for standardised columns `z`.

    The penalty is λ Σ v (α|β| + (1 − α) β² / 2), with the `factors` v as they are.
    """
    mean, v = response.mean(), np.ones(z.shape[1]) if factors is None else factors
    largest = np.abs((response - mean * logistic) @ z / v).max(initial=0.0) / len(z) / alpha
    if largest <= penalties[-1] * (1 + 1e-12):
        # Covers a constant outcome and no varying column, both of which glmnet rejects.
        intercept = np.log(mean / (1 - mean)) if logistic else 0.0
        return np.full(len(penalties), intercept), np.zeros((len(penalties), z.shape[1]))
    steps = max(0, int(np.log(penalties[0] / largest) / np.log(_LEAD_IN)))
    path = np.concatenate([penalties[0] / _LEAD_IN ** np.arange(steps, 0, -1), penalties])

    # glmnet rescales v to a mean of 1, and divides the squares by the size of the response.
    mix = alpha + (1 - alpha) * np.sqrt(np.mean(response**2))
    family, control = _classes(logistic)
    passes = _MOST_LOGISTIC_PASSES * len(path) if logistic else _MOST_PASSES
    for step in _ROUGH_STEPS if rough else _STEPS:
        threshold = max((step * penalties[-1]) ** 2, 1e-28)
        settings = control(thresh=threshold, maxit=passes, fdev=0.0, devmax=1.0)
        net = family(
            lambda_values=path * mix * v.mean(),
            alpha=alpha / mix,
            penalty_factor=v.copy(),
            standardize=False,
            fit_intercept=logistic,
            control=settings,
        )
        try:
            net.fit(z, response)
        except (ValueError, RuntimeError, IndexError):
            continue
        if len(net.coefs_) == len(path) and np.isfinite(net.lambda_values_).all():
            return net.intercepts_[steps:].ravel(), net.coefs_[steps:]
    raise SolverError("glmnet failed: it did not converge. Remove nearly identical columns.")


@cache
def _classes(logistic: bool) -> tuple[Any, Any]:
    """glmnet is slow to import, and what it imports sets warning filters and variables."""
    environment = dict(os.environ)
    with warnings.catch_warnings():
        from glmnet import GaussNet, LogNet
        from glmnet.paths.fastnet import FastNetControl
    for name in set(os.environ) - set(environment):
        os.environ.pop(name, None)
    os.environ.update(environment)

    # It warns when it gives up. Silencing that would change the filters of every thread.
    def give_up(*details: Any, **more: Any) -> NoReturn:
        raise RuntimeError

    base = LogNet if logistic else GaussNet
    return type(base.__name__, (base,), {"_jerr_message": staticmethod(give_up)}), FastNetControl
