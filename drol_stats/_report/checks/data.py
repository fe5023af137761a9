"""Trouble with the data: columns and factor levels, missing values, and heavy rows."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
from scipy import linalg

from drol_stats._data.reading import Gap, Origin
from drol_stats._estimator.estimate import Estimate
from drol_stats._estimator.held_data import HeldData
from drol_stats._inference.draws import FEWEST_CLUSTERS
from drol_stats._messages import Finding, listing, percent
from drol_stats._models.linear import LinearModel
from drol_stats._results.fitted import Fitted
from drol_stats._results.predictions import FEW_ROWS
from drol_stats._rows import Rows
from drol_stats._types import Array


def check_columns(fitted: Fitted) -> Iterator[Finding]:
    estimate, origin, data = fitted.estimate, fitted.origin, fitted.data
    yield from origin.findings
    placement = origin.placement
    if placement.unseen:
        yield Finding(
            "unseen-levels",
            placement.unseen,
            placement.unseen_rows > FEW_ROWS * len(placement.kept),
        )
    yield from _missing_levels(origin.gaps, estimate.nuisance.is_partially_pooled)
    yield from _aliased(estimate, origin, data, origin.gaps)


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
    if rest := [gap for gap in gaps if gap.share <= FEW_ROWS]:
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
    estimate: Estimate, origin: Origin, data: HeldData, gaps: Sequence[Gap]
) -> Iterator[Finding]:
    terms = origin.reader.terms
    harmful: dict[Hashable, Array] = {}
    harmless: dict[Hashable, Array] = {}
    for k, fit in enumerate(estimate.nuisance.fits):
        by_fold = [model for split in fit.fold_models for model in split]
        anywhere = _left_out([fit.model, *by_fold])
        told = tuple(f"{gap.factor}[" for gap in gaps if gap.source == fit.name)
        is_told = [terms[j].startswith(told) and "]:" not in terms[j] for j in anywhere]
        untold = anywhere[~np.array(is_told, dtype=bool)]  # a missing level has its own finding
        if not len(untold):
            continue
        met = np.zeros(0, dtype=int)
        final = _left_out([fit.model] if fit.refit else by_fold)
        if len(final):
            means = origin.placement.means
            met = final
            if means is not None and data.sources:
                met = _broken(data.sources[k].x.rows, final, means)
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


def check_missing(fitted: Fitted) -> Iterator[Finding]:
    origin = fitted.origin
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


def check_clusters(fitted: Fitted) -> Iterator[Finding]:
    estimate = fitted.estimate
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


def check_duplicates(fitted: Fitted) -> Iterator[Finding]:
    yield from fitted.data.duplicates
