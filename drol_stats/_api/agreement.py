"""Check that the pieces from separate steps, or separate sites, belong together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from drol_stats._data.outcomes import ZERO_AND_ONE
from drol_stats._data.sources import Covariates
from drol_stats._estimator.benchmark import Benchmark, benchmark_of
from drol_stats._estimator.pieces import SourceCorrection, SourceFit, amended, family_of
from drol_stats._estimator.settings import Settings
from drol_stats._families import FAMILIES
from drol_stats._messages import DrolTypeError, DrolValueError, listing
from drol_stats._types import Array

Piece = TypeVar("Piece", SourceFit, SourceCorrection)


def as_fits(sources: Any) -> list[SourceFit]:
    """Return the results of `fit_source` as a list, after checking that they belong together.

    They must have distinct names, the same columns and the same coding of the outcome.
    """
    fits = _pieces(sources, SourceFit, "sources", "fit_source")
    first = fits[0]
    for fit in fits[1:]:
        if (fit.columns, fit.n_columns) != (first.columns, first.n_columns):
            odd = sorted(set(fit.columns or ()) ^ set(first.columns or ()))
            detail = f"{listing(odd)} not in both" if odd else "the same names in another order"
            if not (fit.columns and first.columns):
                detail = " and ".join(
                    f"{f.n_columns} {'named' if f.columns else 'unnamed'}" for f in (first, fit)
                )
            raise DrolValueError(
                f"The columns of sources {first.name!r} and {fit.name!r} differ: {detail}. "
                "Every source must fit the same columns in the same order."
            )
    _require_same_coding(fits)
    _require_no_lost_offset(fits)
    return fits


def _require_same_coding(fits: Sequence[SourceFit]) -> None:
    labelled = [fit for fit in fits if fit.levels not in (None, ZERO_AND_ONE.labels)]
    for fit in labelled:
        if fit.levels != labelled[0].levels:
            raise DrolValueError(
                f"Sources {labelled[0].name!r} and {fit.name!r} code the outcome differently: 0 "
                f"and 1 stand for {labelled[0].levels} and for {fit.levels}. Give every site the "
                "same levels in the same order."
            )


def _require_no_lost_offset(fits: Sequence[SourceFit]) -> None:
    """An additive offset cancels from f̂ − h, so only the other families need it on the target."""
    for fit in fits:
        if fit.has_offset and not FAMILIES[fit.family].is_linear:
            raise DrolValueError(
                f"The models of source {fit.name!r} were fitted with an offset, which `x_target` "
                "cannot hold. For another target, call `update` on the fit that they came from."
            )


def with_recorded_options(
    settings: Settings, fits: Sequence[SourceFit], corrections: Any
) -> Settings:
    """Settle `demean` and `target_mean`, where they are None, by what the earlier steps record."""
    parts = []
    if corrections is not None:
        parts = _pieces(corrections, SourceCorrection, "corrections", "correct_source")
    if settings.demean is not None and not settings.demean:
        return settings
    if settings.target_mean is None and parts and parts[0].is_mean_known:
        settings = replace(settings, target_mean=parts[0].common_mean)
    recorded = [part.demean for part in parts] or [f.demean for f in fits if f.demean is not None]
    if settings.demean or settings.target_mean is not None:
        return replace(settings, demean=True)
    demean = any(recorded) if recorded else settings.default_demean(not family_of(fits).is_linear)
    return replace(settings, demean=demean or None)


def completed(
    fits: Sequence[SourceFit], corrections: Sequence[SourceCorrection]
) -> tuple[list[SourceFit], list[SourceCorrection]]:
    """Complete each of a source's two messages from the other, if it is of an early version.

    One of them may overstate the effective size. Version 1 has no variance of the outcome's mean,
    for which a cluster then counts as one row.
    """
    whole_fits, whole_corrections = [], []
    for fit, part in zip(fits, corrections, strict=True):
        size, with_mean = min(fit.effective_clusters, part.effective_clusters), part.mean_covariance
        if with_mean is None:
            with_mean = np.append(np.zeros(len(fits) + 1), fit.y_variance / part.n_clusters)
        whole_fits.append(replace(fit, effective_clusters=size))
        whole_corrections.append(amended(part, effective_clusters=size, mean_covariance=with_mean))
    return whole_fits, whole_corrections


def as_corrections(
    corrections: Any, fits: Sequence[SourceFit], target: Covariates, settings: Settings
) -> list[SourceCorrection]:
    """Return one correction per source, in the order of `fits`.

    Each must have been computed from these models, for this target and with these settings.
    """
    pieces = _pieces(corrections, SourceCorrection, "corrections", "correct_source")
    by_name = {piece.name: piece for piece in pieces}
    names = tuple(fit.name for fit in fits)
    if absent := [name for name in names if name not in by_name]:
        raise DrolValueError(f"`corrections` lacks the correction of source {listing(absent)}.")
    if absent := [name for name in by_name if name not in names]:
        raise DrolValueError(f"`sources` lacks the models of source {listing(absent)}.")
    benchmark = benchmark_of(settings.benchmark, fits)
    means = _target_means(target, benchmark)
    ordered = []
    for piece in (by_name[name] for name in names):
        _require_same_models(piece, fits)
        if piece.demean != bool(settings.demean):
            raise DrolValueError(
                f"The correction of source {piece.name!r} was computed with demean={piece.demean}. "
                "Pass the same `demean` to `correct_source` and `aggregate`."
            )
        if piece.demean and not family_of(fits).is_linear:
            _require_same_mean(piece, settings.target_mean)
        _require_same_target(piece, benchmark, target, means)
        ordered.append(_in_order(piece, fits))
    return ordered


def stamped(
    correction: SourceCorrection, fits: Sequence[SourceFit], target: Covariates, settings: Settings
) -> SourceCorrection:
    """Return the correction with a record of its target, which `as_corrections` checks."""
    means = _target_means(target, benchmark_of(settings.benchmark, fits))
    return amended(correction, target_rows=len(target), target_means=means)


def _in_order(correction: SourceCorrection, fits: Sequence[SourceFit]) -> SourceCorrection:
    """Return the correction with its entries for the sources in the order of `fits`."""
    order = [correction.sources.index(fit.name) for fit in fits]
    if order == sorted(order):
        return correction
    then_noise = [*order, -1]
    then_noise_and_mean = [*order, -2, -1]
    with_mean, terms = correction.mean_covariance, correction.terms
    return amended(
        correction,
        sources=tuple(fit.name for fit in fits),
        bias=correction.bias[order],
        covariance=correction.covariance[np.ix_(then_noise, then_noise)],
        mean_covariance=None if with_mean is None else with_mean[then_noise_and_mean],
        terms=None if terms is None else terms.iloc[:, then_noise_and_mean],
        fingerprints=tuple(fit.fingerprint for fit in fits),
    )


def _target_means(target: Covariates, benchmark: Benchmark) -> Array:
    return np.append(target.rows.moments.mean, benchmark.at(target, "the target").mean())


def _pieces(given: Any, kind: type[Piece], argument: str, step: str) -> list[Piece]:
    pieces = list(given.values()) if isinstance(given, Mapping) else given
    if not isinstance(pieces, list | tuple) or not all(isinstance(p, kind) for p in pieces):
        raise DrolTypeError(f"`{argument}` must be a list of the results of `{step}`.")
    if not pieces:
        raise DrolValueError(f"`{argument}` is empty.")
    names = [piece.name for piece in pieces]
    if twice := {name for name in names if names.count(name) > 1}:
        raise DrolValueError(
            f"`{argument}` holds source {listing(twice)} more than once. "
            f"Give each source its own `name` in `{step}`."
        )
    return list(pieces)


def _require_same_models(piece: SourceCorrection, fits: Sequence[SourceFit]) -> None:
    used = dict(zip(piece.sources, piece.fingerprints, strict=True))
    supplied = {fit.name: fit.fingerprint for fit in fits}
    if odd := [name for name in {**used, **supplied} if used.get(name) != supplied.get(name)]:
        raise DrolValueError(
            f"The correction of source {piece.name!r} was computed from other models than those "
            f"supplied: the models of {listing(odd)} are different, new or missing. "
            "Run `correct_source` again with the same `sources` as here."
        )


def _require_same_mean(piece: SourceCorrection, target_mean: float | None) -> None:
    """Outside the Gaussian family, D depends on the mean to which the models were moved."""
    if piece.common_mean is None:
        raise DrolValueError(
            f"The correction of source {piece.name!r} is from an earlier release, in which "
            "`demean` did not act on the scale of the link. Run `correct_source` again."
        )
    theirs = piece.common_mean if piece.is_mean_known else None
    if theirs != target_mean:
        raise DrolValueError(
            f"The correction of source {piece.name!r} was computed with target_mean={theirs}. Run "
            f"`correct_source` again, with target_mean={target_mean}."
        )


def _require_same_target(
    piece: SourceCorrection, benchmark: Benchmark, target: Covariates, means: Any
) -> None:
    ours, theirs = benchmark.constant, piece.benchmark
    if ours is None or theirs is None:
        same_benchmark = ours is theirs
    else:
        same_benchmark = bool(np.isclose(ours, theirs, rtol=1e-10, atol=0))
    if piece.target_means is not None:
        spread = np.append(target.rows.moments.scale, 0.0)
        close = np.zeros(len(means), dtype=bool)
        if len(piece.target_means) == len(means):
            close = np.isclose(piece.target_means, means, rtol=1e-9, atol=1e-9 * spread)
        if piece.target_rows != len(target.rows) or not close[:-1].all():
            raise DrolValueError(
                f"The correction of source {piece.name!r} was computed for other target rows "
                "than `x_target`, or another `target_weight`."
            )
        same_benchmark = same_benchmark and bool(close[-1])
    if not same_benchmark:
        raise DrolValueError(
            f"The correction of source {piece.name!r} was computed for another `benchmark`. "
            "Pass the same one to `correct_source` and `aggregate`."
        )
