"""The one call to glmnet."""

import warnings

import numpy as np

from drol_stats._errors import SolverError
from drol_stats._types import Array

# glmnet stops when no coefficient moves by more than the root of its threshold. These are that
# movement as shares of λ: first what we want, then what we accept from a slow problem.
_STEPS = (1e-7, 1e-5)
_ROUGH_STEPS = (1e-4,)  # enough to compare penalties by their held-out error
_MOST_PASSES = 1_000_000
_LEAD_IN = 0.2  # from a cold start, λ falls by no more than this factor at a time


def glmnet_path(
    z: Array, response: Array, penalties: Array, logistic: bool, rough: bool = False
) -> tuple[Array, Array]:
    """Intercepts (k,) and slopes (k, p) at k falling penalties, for standardised columns `z`."""
    mean = response.mean()
    largest = np.abs((response - mean) @ z).max(initial=0.0) / len(z)
    if largest <= penalties[-1] * (1 + 1e-12):
        # Covers a constant outcome and no varying column, both of which glmnet rejects.
        intercept = np.log(mean / (1 - mean)) if logistic else mean
        return np.full(len(penalties), intercept), np.zeros((len(penalties), z.shape[1]))
    steps = max(0, int(np.log(penalties[0] / largest) / np.log(_LEAD_IN)))
    path = np.concatenate([penalties[0] / _LEAD_IN ** np.arange(steps, 0, -1), penalties])

    from glmnet import GaussNet, LogNet  # slow to import, and not needed in low dimensions
    from glmnet.paths.fastnet import FastNetControl

    reason = "it did not converge"
    for step in _ROUGH_STEPS if rough else _STEPS:
        threshold = max((step * penalties[-1]) ** 2, 1e-28)
        control = FastNetControl(thresh=threshold, maxit=_MOST_PASSES, fdev=0.0, devmax=1.0)
        net = (LogNet if logistic else GaussNet)(
            lambda_values=path, standardize=False, control=control
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a short path, checked below, says the same
                net.fit(z, response)
        except (ValueError, RuntimeError, IndexError) as error:
            reason = str(error)
            break
        if len(net.coefs_) == len(path) and np.isfinite(net.lambda_values_).all():
            return net.intercepts_[steps:].ravel(), net.coefs_[steps:]
    raise SolverError(
        f"glmnet failed: {reason}. Use a larger `penalty`, or remove nearly identical columns."
    )
