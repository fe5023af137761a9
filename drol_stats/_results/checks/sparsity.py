"""A dense signal under the scaled Lasso, which shrinks it away."""

from collections.abc import Iterator

import numpy as np

from drol_stats._crossfit.estimate import Estimate
from drol_stats._errors import listing
from drol_stats._results.checks.finding import LARGE_MOVE, Finding

_DENSE_SCORE = 3.5


def check(estimate: Estimate) -> Iterator[Finding]:
    fits = estimate.nuisance.fits
    scores = np.array([fit.dense_score for fit in fits])
    together = np.nansum(scores) > _DENSE_SCORE * np.sqrt(np.isfinite(scores).sum())
    high = scores > (0 if together else _DENSE_SCORE + 1)
    names = [
        f.name for f, h in zip(fits, high, strict=True) if h and f.missed_share > LARGE_MOVE**2
    ]
    if names:
        yield Finding(
            f"The signal does not look sparse: the Lasso's residuals in source {listing(names)} "
            "are still correlated with many columns. So the models, and the estimated value, are "
            "too small. Use learner='lasso_cv', or 'ridge' if you need no intervals.",
            True,
        )
