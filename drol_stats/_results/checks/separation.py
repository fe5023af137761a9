"""Sources whose outcomes of 0 and 1 leave a logistic model without a maximum."""

from collections.abc import Iterator

from drol_stats._crossfit.estimate import Estimate
from drol_stats._errors import listing
from drol_stats._learners.linear import LogisticModel
from drol_stats._results.checks.finding import Finding


def check(estimate: Estimate) -> Iterator[Finding]:
    separable, separable_in_folds, one_outcome = [], [], []
    for fit in estimate.evidence.fits:
        if isinstance(fit.model, LogisticModel) and fit.model.separable:
            separable.append(fit.name)
        elif any(getattr(m, "separable", False) for split in fit.fold_models for m in split):
            separable_in_folds.append(fit.name)
        if fit.gives_probabilities and fit.y_variance == 0:
            one_outcome.append(fit.name)
    if separable:
        advice = "" if estimate.settings.borrow else " With small sources, try borrow=True."
        yield Finding(
            f"Separation: in source {listing(separable)}, the columns tell some outcomes with "
            "certainty, so the logistic likelihood has no maximum. Those models were fitted with a "
            f"penalty on every column, which shrinks their coefficients.{advice}",
            True,
        )
    if separable_in_folds:
        yield Finding(
            f"In source {listing(separable_in_folds)}, the outcomes outside some fold are "
            "separable, so that fold's model was fitted with a penalty.",
            False,
        )
    if one_outcome:
        yield Finding(
            f"Every outcome is the same in source {listing(one_outcome)}, so it says nothing of "
            "the covariates. Its model has half a row of the other outcome added to its level.",
            True,
        )
