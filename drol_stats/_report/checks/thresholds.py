"""The thresholds that make a finding a warning or a note."""

import numpy as np

from drol_stats._estimator.estimate import Estimate, outcome_spread

LARGE_MOVE = 0.25
"""The change in the predictions that counts as large, as a share of the models' RMS error.

An independent change of this size adds 6% to the mean squared error.
"""


def pointer_to_search(estimate: Estimate) -> str:
    """Return a sentence for a fit that explains next to nothing, unless it may be the search's."""
    if estimate.settings.demean and not estimate.settings.corrected:
        return ""
    return " cv_drol chooses the models and the uncertainty set from the data."


def tolerance(estimate: Estimate) -> float:
    """The root mean square by which the target's predictions may move without a warning.

    The models' error is that of their out-of-fold residuals, or without any the outcome's spread.
    It counts as at least a tenth of that spread, so that a near-perfect fit is not held to zero.
    """
    spread = outcome_spread(estimate)
    error = np.sqrt(np.mean([fit.mse for fit in estimate.nuisance.fits]))
    return LARGE_MOVE * float(max(np.fmin(error, spread), spread / 10))
