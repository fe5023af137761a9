"""The robust model's errors in a source, had its outcomes the mean that `target_mean` gives.

The sources' differences in mean then no longer belong in the errors.
"""

import numpy as np

from drol_stats._assessment.conformal import Errors
from drol_stats._assessment.held_out import HeldOutSource
from drol_stats._crossfit.estimate import Estimate
from drol_stats._sampling import Sampling
from drol_stats._types import Array


def at_known_mean(
    errors: Errors, source: HeldOutSource, estimate: Estimate, is_binary: bool
) -> Errors:
    mean, y = estimate.nuisance.common_mean, source.y
    if mean is None or not mean.is_known:
        return errors
    known = mean.value
    if is_binary:
        return errors._replace(sampling=[_with_prevalence(s, y, known) for s in errors.sampling])
    sampling = errors.sampling[0]
    if estimate.family.is_linear:
        move = -sampling.mean(errors.out_of_fold[0])
    else:
        move = _rescaled(y, y - source.residuals[0].real, sampling, known) - y
    return Errors(errors.out_of_fold + move, errors.in_sample + move, errors.sampling)


def _with_prevalence(sampling: Sampling, y: Array, prevalence: float) -> Sampling:
    """Reweight the two classes. A source with only one of them stays as it is."""
    own = sampling.mean(y)
    if not (y.min() < y.max() and 0 < own < 1 and 0 < prevalence < 1):
        return sampling
    return sampling.reweighted(np.where(y == 1, prevalence / own, (1 - prevalence) / (1 - own)))


def _rescaled(y: Array, means: Array, sampling: Sampling, known: float) -> Array:
    """Multiply the counts' means by a factor c, and their noise by the larger of c and √c.

    Poisson noise grows as √c, and overdispersion as c.
    """
    if (own := sampling.mean(y)) <= 0:
        return y
    c = known / own
    return c * means + max(c, np.sqrt(c)) * (y - means)
