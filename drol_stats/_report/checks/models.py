"""Trouble with the outcome models: no signal, an unsuited family, separation and penalties."""

from collections.abc import Iterator

import numpy as np

from drol_stats._data.exposure import is_log_exposure
from drol_stats._data.reading import Origin
from drol_stats._data.sources import stacked_offsets
from drol_stats._estimator.estimate import Estimate
from drol_stats._estimator.held_data import HeldData
from drol_stats._estimator.missed_signal import look_dense
from drol_stats._estimator.pieces import has_one_outcome, learner_properties
from drol_stats._estimator.settings import each_of
from drol_stats._families import GAUSSIAN, Family
from drol_stats._messages import Finding, figure, listing
from drol_stats._models.linear import LinearModel, selects_columns
from drol_stats._models.users import class_weights_in, is_classifier
from drol_stats._report.checks.thresholds import LARGE_MOVE, pointer_to_search
from drol_stats._results.fitted import Fitted
from drol_stats._results.predictions import FAR_OUTSIDE, outside_probabilities
from drol_stats._types import Array


def check_outcome(fitted: Fitted) -> Iterator[Finding]:
    estimate, origin, data = fitted.estimate, fitted.origin, fitted.data
    if data.sources and (levels := data.sources[0].levels) is not None and levels.doubt:
        yield Finding("event", levels.doubt)
    yield from _class_weights(estimate)
    if estimate.family.is_linear and _has_counts_and_log_exposure(origin, data):
        yield Finding(
            "exposure",
            "The outcome looks like counts, and the offset like the log of an exposure. The "
            "Gaussian family adds that to the counts themselves, so predictions can be negative. "
            'For a model of rates, use family="poisson".',
        )
    if selects_nothing(estimate, data):
        advice = "use learner='ridge', perhaps with borrow=True."
        if any(learner_properties(fit).is_scaled for fit in estimate.nuisance.fits):
            advice += " learner='lasso_cv' shrinks less, too."
        yield Finding(
            "no-signal",
            "The Lasso selected no column in any source, so the model ignores every penalised "
            f"covariate. If the signal may be dense and weak, {advice}"
            + pointer_to_search(estimate),
        )
    if estimate.is_binary:
        yield from outside_probabilities(estimate.mixed(estimate.on_target()))
        yield from _impossible_benchmark(estimate.nuisance.h)


def selects_nothing(estimate: Estimate, data: HeldData) -> bool:
    factors = estimate.settings.factors(data.sources[0].x) if data.sources else None
    is_penalised = 1 if factors is None else factors > 0
    return bool(np.any(is_penalised)) and all(
        selects_columns(model := fit.model) and not np.any(model.coef * is_penalised)
        for fit in estimate.nuisance.fits
    )


def _impossible_benchmark(h: Array) -> Iterator[Finding]:
    """Report a benchmark for a binary outcome whose mean lies outside [0, 1].

    A linear model may stray outside on some rows, but one for other labels does so on average.
    """
    if not -FAR_OUTSIDE <= h.mean() <= 1 + FAR_OUTSIDE:
        yield Finding(
            "event",
            f"The outcome is coded as 0 and 1, but the `benchmark` predicts {figure(h.mean())} on "
            "average, so any model looks good beside it. It must give the event's probability.",
        )


def _has_counts_and_log_exposure(origin: Origin, data: HeldData) -> bool:
    design = origin.reader.design
    if design is None or (offset := stacked_offsets([s.x for s in data.sources])) is None:
        return False
    y = np.concatenate([source.y for source in data.sources])
    return is_log_exposure([part.name for part in design.formula.offsets], y, offset)


def _class_weights(estimate: Estimate) -> Iterator[Finding]:
    for spec in each_of(estimate.settings.learner):
        if is_classifier(spec) and (name := class_weights_in(spec)):
            yield Finding(
                "class-weights",
                f"The learner's `{name}` reweights the classes, so its probabilities are too high "
                "for the rarer one, and so are the predictions. Leave it unset.",
            )
            return


# Sources whose outcomes leave the likelihood without a maximum.


def check_separation(fitted: Fitted) -> Iterator[Finding]:
    estimate, origin, data = fitted.estimate, fitted.origin, fitted.data
    separable, separable_in_folds, one_outcome = [], [], []
    for fit in estimate.nuisance.fits:
        if isinstance(fit.model, LinearModel) and fit.model.separable:
            separable.append(fit.name)
        elif any(getattr(m, "separable", False) for split in fit.fold_models for m in split):
            separable_in_folds.append(fit.name)
        if has_one_outcome(fit):
            one_outcome.append(fit.name)
    if separable:
        where, advice = f"source {listing(separable)}", " With small sources, try borrow=True."
        if estimate.nuisance.is_partially_pooled:
            where = "the pooled rows" if len(separable) == len(estimate.gamma) else where
            names = [origin.reader.terms[j] for j in _deciding_indicators(estimate.family, data)]
            advice = f" All rows with {listing(names)} have one outcome: merge such levels."
            advice *= bool(names)
        yield Finding(
            "separation",
            f"Separation: in {where}, the columns tell some outcomes with certainty, so the "
            "likelihood has no maximum. That fit has a penalty on every column instead, "
            f"which shrinks the coefficients.{advice}",
        )
    if separable_in_folds:
        yield Finding(
            "separation",
            f"In source {listing(separable_in_folds)}, the outcomes outside some fold are "
            "separable, so that fold's model was fitted with a penalty.",
            False,
        )
    if one_outcome:
        is_mended = bool(estimate.nuisance.stand_ins)
        model = "Its intercept is that of the rows and one more, of outcome 0.5."
        yield Finding(
            "one-outcome",
            f"Every outcome is the same in source {listing(one_outcome)}, so it says nothing of "
            "the covariates. " + ("It takes the other sources' slopes." if is_mended else model),
            not is_mended,
        )


def _deciding_indicators(family: Family, data: HeldData) -> Array:
    """The columns of 0 and 1 whose rows with a 1 all have outcomes at one end of the range."""
    moments = data.moments
    if moments is None:
        return np.zeros(0, dtype=int)
    is_indicator = moments.is_indicator
    counts = [
        source.x.rows.cross(1.0 * np.array([source.y > family.lower, source.y < family.upper]))
        for source in data.sources
    ]
    above_lower, below_upper = np.sum(counts, axis=0)
    return np.flatnonzero(is_indicator & ((above_lower == 0) != (below_upper == 0)))


# A dense signal under the scaled Lasso, which shrinks it away.


def check_sparsity(fitted: Fitted) -> Iterator[Finding]:
    estimate = fitted.estimate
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


# Penalties that may not do their job: one at the end of its grid, or none on pooled deviations.


def check_penalties(fitted: Fitted) -> Iterator[Finding]:
    estimate = fitted.estimate
    yield from _unpenalised_deviations(estimate)
    yield from _ends_of_grids(estimate)


def _unpenalised_deviations(estimate: Estimate) -> Iterator[Finding]:
    if estimate.settings.borrow is not True or estimate.family is not GAUSSIAN:
        return
    if all(learner_properties(fit).is_unpenalised for fit in estimate.nuisance.fits):
        yield Finding(
            "no-pooling",
            "Least squares does not shrink the sources' deviations, so borrow=True leaves their "
            'models as they were. To pool them, use borrow="shared" or a penalised learner.',
            False,
        )


def _ends_of_grids(estimate: Estimate) -> Iterator[Finding]:
    """Ridge, or a Lasso that uses every column, is all but unpenalised there, and loses nothing."""
    names = [
        fit.name
        for fit in estimate.nuisance.fits
        if selects_columns(model := fit.model) and model.at_grid_end and not np.all(model.coef)
    ]
    if names:
        yield Finding(
            "end-of-grid",
            f"In source {listing(names)}, the best penalty is the last of the cross-validation "
            "grid. A smaller one may predict better: try learner='ridge', whose grid is longer, or "
            "learner=functools.partial(fit_lasso, penalty=...).",
        )
