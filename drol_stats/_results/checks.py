"""Find statistical trouble in a fit, and say what to do about it. One message per cause."""

from drol_stats._errors import listing
from drol_stats._learners.linear import LinearModel
from drol_stats._results.context import Context


def find_trouble(context: Context) -> tuple[str, ...]:
    found = [*context.origin.notes, _aliased(context), _separation(context), _certainty(context)]
    return tuple(message for message in found if message)


def _aliased(context: Context) -> str | None:
    columns, sources = set(), []
    for fit in context.evidence.fits:
        models = [fit.model, *(model for split in fit.fold_models for model in split)]
        own = {j for model in models if isinstance(model, LinearModel) for j in model.aliased}
        if own:
            columns |= own
            sources.append(fit.name)
    if not columns:
        return None
    return (
        f"Aliased columns: {listing(context.origin.reader.terms[j] for j in sorted(columns))} are "
        f"constant, or combinations of earlier columns, in source {listing(sources)} or one of its "
        "training folds, and got the coefficient 0 there. Remove them unless the same holds in "
        "the target."
    )


def _separation(context: Context) -> str | None:
    names = [part.name for part in context.evidence.corrections if part.separable_folds]
    if not names:
        return None
    return (
        f"Separation: some rows of source {listing(names)} or of the target have no counterpart in "
        "the other, so the density ratio was fitted with a penalty. Look for a rare level or a "
        "range that only one side has."
    )


def _certainty(context: Context) -> str | None:
    parts = [part for part in context.evidence.corrections if part.clipped_rows]
    if not parts:
        return None
    return (
        f"The `ratio` classifier gave probabilities of 0 or 1 for "
        f"{sum(part.clipped_rows for part in parts)} rows of source "
        f"{listing(part.name for part in parts)}; they were moved just inside to keep the ratios "
        "finite. Regularise or calibrate the classifier."
    )
