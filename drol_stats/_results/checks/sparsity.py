"""A dense signal under the scaled Lasso, which shrinks it away."""

from collections.abc import Iterator

import numpy as np

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.sparsity import look_dense
from drol_stats._errors import Finding, listing
from drol_stats._inference.remainder import may_miss_dense_signal
from drol_stats._results.checks.finding import LARGE_MOVE


def check(estimate: Estimate) -> Iterator[Finding]:
    fits = estimate.nuisance.fits
    high = look_dense(np.array([fit.dense_score for fit in fits]))
    names = [
        f.name for f, h in zip(fits, high, strict=True) if h and f.missed_share > LARGE_MOVE**2
    ]
    if names:
        yield Finding(
            "dense-signal",
            f"The signal does not look sparse: the Lasso's residuals in source {listing(names)} "
            "are still correlated with many columns. Among correlated columns, a few missed slopes "
            "can look like that too. Either way the models, and the estimated value, are too "
            "small. Use learner='ridge' or 'lasso_cv', or let `cv_drol` choose.",
        )
    if any(map(may_miss_dense_signal, fits)) and len(fits) > 1:
        yield Finding(
            "wide-intervals",
            "With so few rows per column the signal may be dense, and then the source models' "
            "errors are only known to lie between 0 and their out-of-fold squared errors. So the "
            "weights are uncertain, and the intervals for the value, and for coefficients in which "
            "the sources differ, are wide.",
            False,
        )
