"""Trouble with a fit's data and with its outcome models, and what to do about it."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
from scipy import linalg

from drol_stats._data.exposure import is_log_exposure
from drol_stats._data.reading import Gap, Origin
from drol_stats._data.sources import stacked_offsets
from drol_stats._estimator.estimate import Estimate, outcome_spread
from drol_stats._estimator.held_data import HeldData
from drol_stats._estimator.pieces import has_one_outcome, learner_properties
from drol_stats._estimator.settings import each_of
from drol_stats._estimator.source_models import look_dense
from drol_stats._families import GAUSSIAN, Family
from drol_stats._inference.draws import FEWEST_CLUSTERS, may_miss_dense_signal
from drol_stats._messages import Finding, figure, listing, percent
from drol_stats._models.linear import LinearModel, selects_columns
from drol_stats._models.users import class_weights_in, is_classifier
from drol_stats._results.predictions import FAR_OUTSIDE, FEW_ROWS, outside_probabilities
from drol_stats._rows import Rows
from drol_stats._types import Array

# The thresholds that make a finding a warning or a note.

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


# Trouble with columns and factor levels, judged by whether it affects the target.


def check_columns(estimate: Estimate, origin: Origin, kept: HeldData) -> Iterator[Finding]:
    yield from origin.findings
    placement = origin.placement
    if placement.unseen:
        yield Finding(
            "unseen-levels",
            placement.unseen,
            placement.unseen_rows > FEW_ROWS * len(placement.kept),
        )
    yield from _missing_levels(origin.gaps, estimate.nuisance.is_partially_pooled)
    yield from _aliased(estimate, origin, kept, origin.gaps)


def _missing_levels(gaps: Sequence[Gap], is_partially_pooled: bool) -> Iterator[Finding]:
    """Report the factor levels that some source lacks.

    A source of weight zero counts too, since the missing level may be why it has no weight.
    """
    met = [gap for gap in gaps if gap.share > FEW_ROWS]
    if met and is_partially_pooled:
        yield Finding(
            "missing-levels",
            f"Factor levels are missing: {_described(met)}. The pooled model supplies their "
            "effects.",
            False,
        )
    elif met:
        yield Finding(
            "missing-levels",
            f"Factor levels are missing: {_described(met)}. A source's model says nothing reliable "
            "about a level that it has not seen. Merge rare levels, or use `borrow`.",
        )
    if rest := [gap for gap in gaps if gap not in met]:
        yield Finding(
            "missing-levels",
            f"Factor levels are missing that the target hardly has: {_described(rest)}.",
            False,
        )


def _described(gaps: Sequence[Gap]) -> str:
    texts = [
        f"source {gap.source!r} lacks {listing(gap.levels)} of {gap.factor!r} "
        f"({percent(gap.share) if gap.share else 'none'} of the target)"
        for gap in sorted(gaps, key=lambda gap: -gap.share)[:3]
    ]
    return "; ".join(texts) + (f"; and {len(gaps) - 3} more" if len(gaps) > 3 else "")


def _aliased(
    estimate: Estimate, origin: Origin, kept: HeldData, gaps: Sequence[Gap]
) -> Iterator[Finding]:
    terms = origin.reader.terms
    harmful: dict[Hashable, Array] = {}
    harmless: dict[Hashable, Array] = {}
    for k, fit in enumerate(estimate.nuisance.fits):
        by_fold = [model for split in fit.fold_models for model in split]
        anywhere = _left_out([fit.model, *by_fold])
        told = tuple(f"{gap.factor}[" for gap in gaps if gap.source == fit.name)
        untold = np.array([j for j in anywhere if not _codes_only(terms[j], told)], dtype=int)
        if not len(untold):
            continue
        met = np.zeros(0, dtype=int)
        final = _left_out([fit.model] if fit.refit else by_fold)
        if len(final):
            means = origin.placement.means
            met = final
            if means is not None and kept.sources:
                met = _broken(kept.sources[k].x.rows, final, means)
        harmful[fit.name] = np.intersect1d(untold, met)
        harmless[fit.name] = np.setdiff1d(untold, met)
    for found, in_doubt, end in (
        (harmful, True, "The target may differ in that, and then its predictions are arbitrary. "
         "Remove those columns, or use a penalised `learner`."),
        (harmless, False, "That hardly affects the target's predictions."),
    ):  # fmt: skip
        if names := [name for name, columns in found.items() if len(columns)]:
            listed = listing(terms[j] for j in np.unique(np.concatenate(list(found.values()))))
            yield Finding(
                "aliased",
                f"Aliased columns: {listed} are constant, or combinations of earlier columns, in "
                f"source {listing(names)} or one of its training folds, and got the coefficient 0 "
                f"there. {end}",
                in_doubt,
            )


def _codes_only(term: str, factors: tuple[str, ...]) -> bool:
    """Whether a column is a main effect of one of these factors, which are reported already."""
    return term.startswith(factors) and "]:" not in term


def _left_out(models: Sequence[object]) -> Array:
    linear = [model for model in models if isinstance(model, LinearModel)]
    return np.array(sorted({j for model in linear for j in model.aliased}), dtype=int)


def _broken(rows: Rows, aliased: Array, means: Array) -> Array:
    """The aliased columns whose relation to the others fails at the target's column means."""
    moments = rows.moments
    others = np.setdiff1d(np.flatnonzero(moments.scale), aliased)
    shift = means - moments.mean
    violation = shift[aliased]
    if len(others) and moments.scale[aliased].any():
        z = (rows.columns(others) - moments.mean[others]) / moments.scale[others]
        centred = rows.columns(aliased) - moments.mean[aliased]
        relation = linalg.lstsq(z, centred, lapack_driver="gelsy")[0]
        violation = violation - (shift[others] / moments.scale[others]) @ relation
    rounding = 1e-6 * moments.scale[aliased] + 1e-10 * np.abs(moments.mean[aliased])
    return aliased[np.abs(violation) > rounding]


# Report the missing values that were filled, and warn if dropping them cost many rows.

_MANY = 0.2  # of the rows
_MOST_COLUMNS = 20


def check_missing(origin: Origin) -> Iterator[Finding]:
    if origin.labelled is None:
        return
    parts = {"labelled": (origin.filled, len(origin.labelled.kept))}
    if not origin.pooled:
        parts["target"] = origin.placement.filled, len(origin.placement.kept)
    losses = [
        f"{filled.avoidable} of the {count} {name} rows"
        for name, (filled, count) in parts.items()
        if filled.avoidable > _MANY * count
    ]
    if losses:
        yield Finding(
            "rows-left-out",
            f"Missing covariates cost {' and '.join(losses)}, which were dropped. "
            'na_action="impute" keeps them, by filling in means and commonest levels.',
        )
    for name, (filled, _) in parts.items():
        if filled.cells:
            yield Finding(
                "filled", f"Cells filled in the {name} rows: {_counted(filled.cells)}.", False
            )
    by_column: dict[str, list[object]] = {}
    for source, column in origin.filled.lacking:
        by_column.setdefault(column, []).append(source)
    if by_column:
        texts = [f"source {listing(names)} lacks {column!r}" for column, names in by_column.items()]
        more = f"; and {len(texts) - 6} more columns" if len(texts) > 6 else ""
        yield Finding(
            "filled",
            f"Wholly missing: {'; '.join(texts[:6])}{more}. A linear or generalised linear model "
            "takes the other sources' slope for such a column.",
            False,
        )


def _counted(cells: Mapping[str, int]) -> str:
    ordered = sorted(cells, key=lambda name: -cells[name])
    shown, rest = ordered[:_MOST_COLUMNS], ordered[_MOST_COLUMNS:]
    text = ", ".join(f"{cells[name]} in {name}" for name in shown)
    if rest:
        text += f", and {sum(cells[name] for name in rest)} in {len(rest)} more columns"
    return text


# Check whether a few heavy rows or clusters dominate a source or the target, or one is tiny.

_SHOWN = 3


def check_clusters(estimate: Estimate) -> Iterator[Finding]:
    nuisance = estimate.nuisance
    if tiny := [fit.name for fit in nuisance.fits if fit.takes_pooled_model]:
        yield Finding(
            "tiny-source",
            f"Too small to hold rows out: {len(tiny)} of the {len(nuisance.fits)} sources "
            f"({listing(tiny)}). Their rows join the pooled fit, and they take its model.",
            False,
        )
    carried = [fit for fit in nuisance.fits if _is_carried(fit.effective_clusters, fit.n_clusters)]
    if carried:
        described = [
            f"{fit.name!r} ({fit.effective_clusters:.1f} of {fit.n_clusters} "
            f"{'clusters' if fit.clustered else 'rows'})"
            for fit in carried
        ]
        more = f" and {len(described) - _SHOWN} more" if len(described) > _SHOWN else ""
        is_weighted = any(fit.kish_rows for fit in carried)
        yield _finding(
            f"source {', '.join(described[:_SHOWN])}{more}", "sample_weight" * is_weighted
        )
    target = nuisance.target.without_exposure
    if _is_carried(target.effective_count, target.count):
        of_target = f"the target ({target.effective_count:.1f} of {target.count} {target.noun})"
        yield _finding(of_target, "target_weight" * target.is_weighted)


def _is_carried(effective: float, count: int) -> bool:
    return effective < min(FEWEST_CLUSTERS, count / 2)


def _finding(whose: str, argument: str) -> Finding:
    advice = "Check that `cluster` does not lump unrelated rows under one label."
    if argument:
        advice = f"Check `{argument}` for codes such as 9999, or trim its largest values. "
        advice += "A source that is simply small can be merged with another."
    return Finding(
        "heavy-rows",
        f"A few heavy rows or clusters carry {whose}: that is its effective sample size. "
        f"The fit rests on those few, and has no intervals. {advice}",
    )


# Check for models that ignore the covariates, or whose predictions do not suit the outcome.


def check_outcome(estimate: Estimate, origin: Origin, kept: HeldData) -> Iterator[Finding]:
    if kept.sources and (levels := kept.sources[0].levels) is not None and levels.doubt:
        yield Finding("event", levels.doubt)
    yield from _class_weights(estimate)
    if estimate.family.is_linear and _has_counts_and_log_exposure(origin, kept):
        yield Finding(
            "exposure",
            "The outcome looks like counts, and the offset like the log of an exposure. The "
            "Gaussian family adds that to the counts themselves, so predictions can be negative. "
            'For a model of rates, use family="poisson".',
        )
    if selects_nothing(estimate, kept):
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


def selects_nothing(estimate: Estimate, kept: HeldData) -> bool:
    factors = estimate.settings.factors(kept.sources[0].x) if kept.sources else None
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


def _has_counts_and_log_exposure(origin: Origin, kept: HeldData) -> bool:
    design = origin.reader.design
    if design is None or (offset := stacked_offsets([s.x for s in kept.sources])) is None:
        return False
    y = np.concatenate([source.y for source in kept.sources])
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


def check_separation(estimate: Estimate, origin: Origin, kept: HeldData) -> Iterator[Finding]:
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
            names = [origin.reader.terms[j] for j in _deciding_indicators(estimate.family, kept)]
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


def _deciding_indicators(family: Family, kept: HeldData) -> Array:
    """The columns of 0 and 1 whose rows with a 1 all have outcomes at one end of the range."""
    moments = kept.moments
    if moments is None:
        return np.zeros(0, dtype=int)
    is_indicator = moments.is_indicator
    counts = [
        source.x.rows.cross(1.0 * np.array([source.y > family.lower, source.y < family.upper]))
        for source in kept.sources
    ]
    above_lower, below_upper = np.sum(counts, axis=0)
    return np.flatnonzero(is_indicator & ((above_lower == 0) != (below_upper == 0)))


# A dense signal under the scaled Lasso, which shrinks it away.


def check_sparsity(estimate: Estimate) -> Iterator[Finding]:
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


# Penalties that may not do their job: one at the end of its grid, or none on pooled deviations.


def check_penalties(estimate: Estimate) -> Iterator[Finding]:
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
    nuisance = estimate.nuisance
    names, all_but_unpenalised = [], True
    for fit in nuisance.fits:
        if isinstance(fit.model, LinearModel) and fit.model.at_grid_end:
            names.append(fit.name)
            all_but_unpenalised &= fit.model.method == "ridge" or bool(np.all(fit.model.coef))
    if names:
        advice = "So the models are all but unpenalised."
        if not all_but_unpenalised:
            advice = (
                "A smaller one may predict better: try learner='ridge', whose grid is longer, or "
                "learner=functools.partial(fit_lasso, penalty=...)."
            )
        yield Finding(
            "end-of-grid", f"{_at_grid_end('penalty', names)} {advice}", not all_but_unpenalised
        )
    names = [
        part.name
        for part in nuisance.corrections
        if any(model.at_grid_end for model in part.ratio_models)
    ]
    if names:
        yield Finding("end-of-grid", _at_grid_end("penalty of the ratio", names), False)


def _at_grid_end(what: str, names: Sequence[object]) -> str:
    return f"In source {listing(names)}, the best {what} is the last of the cross-validation grid."
