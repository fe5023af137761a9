"""Trouble with columns and factor levels, judged by whether it affects the target."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
from scipy import linalg

from drol_stats._crossfit.estimate import Estimate
from drol_stats._data.held_data import HeldData
from drol_stats._data.origin import Origin
from drol_stats._errors import Finding, listing
from drol_stats._inputs.remarks import Gap
from drol_stats._learners.linear import LinearModel
from drol_stats._numbers import percent
from drol_stats._results.checks.finding import FEW_ROWS
from drol_stats._rows import Rows
from drol_stats._types import Array


def check(estimate: Estimate, origin: Origin, kept: HeldData) -> Iterator[Finding]:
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
