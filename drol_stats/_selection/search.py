"""Cross-validate every candidate, and fit the chosen ones on all rows."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._api.fit import DrolFit, as_fit
from drol_stats._api.pipeline import run
from drol_stats._crossfit.cache import Cache
from drol_stats._crossfit.settings import Settings
from drol_stats._data.origin import Origin
from drol_stats._data.reading import Arrays, Data, Frames
from drol_stats._errors import DrolValueError, listing, warn
from drol_stats._families import common_family
from drol_stats._inputs import options
from drol_stats._priors.closed_forms import source_index
from drol_stats._results.summary import dropped_rows
from drol_stats._selection.candidates import NUISANCE_STAGES, Candidate, given_candidates, sharing
from drol_stats._selection.comparison import compare
from drol_stats._selection.defaults import default_candidates
from drol_stats._selection.holding_out import held_out_predictions, row_folds
from drol_stats._selection.inner_fits import folds_for
from drol_stats._selection.pooled_baselines import pooled_baselines
from drol_stats._selection.result import DrolCV
from drol_stats._selection.scores import held_out_benchmark, score, scoring_weights
from drol_stats._selection.verdict import verdict
from drol_stats._types import Array, read_only


def search(
    inputs: Frames | Arrays,
    common: Settings,
    fixed: Mapping[str, Any],
    given: Any,
    hold_out: str,
    cv: int,
) -> DrolCV:
    """Run the cross-validation, and fit the advised and the best candidate on all rows.

    `fixed` holds the options in the call, and `given` is the user's `candidates` or None.
    """
    data, origin = inputs.read(common.folds)
    sources, names = data.sources, data.names
    options.choice(hold_out, "hold_out", ("rows", "sources"))
    options.whole_number(cv, "cv", least=2)
    common.check_for(names)
    if given is None:
        candidates = default_candidates(common, fixed, sources)
    else:
        candidates = given_candidates(given, common, fixed)
    baselines = pooled_baselines(candidates, common, sources)
    groups = sharing(candidates, NUISANCE_STAGES) + [[baseline] for baseline in baselines]

    if hold_out == "rows":
        folds = row_folds(sources, cv, common.seed)
        fold_names = [f"fold {a}" for a in range(cv)]
    else:
        folds = [read_only(np.full(len(source.y), s)) for s, source in enumerate(sources)]
        fold_names = [f"source {name!r}" for name in names]
    _require_enough(data, hold_out, folds, common)
    if common.demean:
        _warn_of_lone_clusters(data, folds)
    sampling = [source.x.sampling for source in sources]
    if data.target is not None:
        ratio_folds = folds if hold_out == "rows" else _folds_for_ratios(data, cv, common.seed)
        sampling = scoring_weights(data, ratio_folds, common)
    outcome_family = common_family(c.settings.family_of(names) for c in candidates)
    benchmark = held_out_benchmark(data, np.concatenate(folds), common, outcome_family)
    predictions, failures = held_out_predictions(
        data, folds, fold_names, candidates + baselines, common.runner
    )
    fitted = [c for group in groups for c in group if c.name in predictions]
    if failures and (given is not None or len({c.pooled for c in fitted}) < 2):
        name, reason = next(iter(failures.items()))
        raise DrolValueError(f"Candidate {name!r} could not be fitted: {reason}")

    stacked = np.column_stack([benchmark, *(predictions[c.name] for c in fitted)])
    scores = score(sources, stacked, folds, sampling, common.centring, common.seed)
    is_pooled = np.array([c.pooled for c in fitted])
    found = compare(scores, is_pooled, common.seed)
    index = pd.Index([c.name for c in fitted], name="candidate")
    family = {c.name: _family_name(group) for group in groups for c in group}
    table = pd.DataFrame(found.columns, index).assign(pooled=is_pooled, family=index.map(family))

    advised, best = _final_fits(fitted[found.advised], fitted[found.winner], inputs, data, origin)
    return DrolCV(
        table=table.iloc[found.order],
        by_source=pd.DataFrame(scores.reward, index, source_index(names)).iloc[found.order],
        best=best,
        winner=index[found.winner],
        advised=advised,
        advice=index[found.advised],
        pooling=index[found.pooling],
        verdict=verdict(table, found),
        candidates={
            c.name: {**c.options, **({} if c.radius is None else {"prior": c.on(sources).prior})}
            for c in candidates
        },
        failures=failures,
        folds=dict(zip(names, folds, strict=True)),
        method=" ".join([_method(data, hold_out, cv, common), *dropped_rows(origin)]),
    )


def _final_fits(
    advised: Candidate, winner: Candidate, inputs: Frames | Arrays, data: Data, origin: Origin
) -> tuple[DrolFit, DrolFit]:
    """Fit the advised candidate and the winner on all rows. Only the first raises its warnings."""
    cache = Cache()

    def fitted(candidate: Candidate, quiet: bool) -> DrolFit:
        settings = candidate.on(data.sources)
        estimate = run(data.sources, data.target, folds_for(data, settings), settings, cache)
        return as_fit(estimate, inputs, data, origin, quiet)

    advised_fit = fitted(advised, quiet=False)
    return advised_fit, advised_fit if winner is advised else fitted(winner, quiet=True)


def _folds_for_ratios(data: Data, cv: int, seed: int) -> list[Array]:
    """Return folds of rows for the scoring ratios, for use when whole sources are held out.

    A source with fewer than `cv` clusters gets fewer folds, since its ratios need only two.
    """
    if min(source.x.sampling.count for source in data.sources) >= cv:
        return row_folds(data.sources, cv, seed)
    return [row_folds([s], min(cv, s.x.sampling.count), seed)[0] for s in data.sources]


def _require_enough(data: Data, hold_out: str, folds: Sequence[Array], common: Settings) -> None:
    least = 2 if hold_out == "rows" else 3
    if len(data.sources) < least:
        raise DrolValueError(
            f"hold_out={hold_out!r} needs at least {least} sources, so that each fit has two to "
            f"weigh; the data have {len(data.sources)}."
        )
    small = _under_two_a_fold({source.name: len(source.y) for source in data.sources}, folds)
    if common.demean and small:
        most_folds = min(small.values()) // 2
        fewer_folds = f"set `cv` to {most_folds}, or " if most_folds > 1 else ""
        raise DrolValueError(
            "With `demean` a score is a variance, but there are under two rows for each fold in "
            f"source {listing(small, len(small))}. To go on, {fewer_folds}merge the small sources "
            "into one, or leave them out."
        )


def _warn_of_lone_clusters(data: Data, folds: Sequence[Array]) -> None:
    """Warn if some fold holds only one cluster of a source.

    Scores are centred within folds, which would then remove that cluster's own mean.
    """
    small = _under_two_a_fold(
        {source.name: source.x.sampling.count for source in data.sources}, folds
    )
    if small:
        most_folds = min(small.values()) // 2
        fewer_folds = f"Set `cv` to {most_folds}, or merge" if most_folds > 1 else "Merge"
        warn(
            f"Some folds hold only one cluster of source {listing(small)}. With `demean`, their "
            "scores miss what differs between clusters, so the verdict may overlook a conflict in "
            f"covariates that are constant within them. {fewer_folds} the small sources."
        )


def _under_two_a_fold(
    counts: Mapping[Hashable, int], folds: Sequence[Array]
) -> dict[Hashable, int]:
    """Return those `counts` of rows or clusters, by source, that are under two for each fold."""
    return {
        name: count
        for (name, count), labels in zip(counts.items(), folds, strict=True)
        if count < 2 * len(np.unique(labels))
    }


def _family_name(group: Sequence[Candidate]) -> str:
    """Name a group by the parts that all its names share, such as "ridge, borrow".

    If they share none, the group is named after its first candidate.
    """
    parts = [candidate.name.split(", ") for candidate in group]
    shared = ", ".join(part for part in parts[0] if all(part in others for others in parts))
    return shared or (group[0].name + " and its updates")


def _method(data: Data, hold_out: str, cv: int, common: Settings) -> str:
    clustered = any(source.x.sampling.is_clustered for source in data.sources)
    if hold_out == "rows":
        held = f"Held out: {cv} folds of {'whole clusters' if clustered else 'rows'}."
    else:
        held = "Held out: one source at a time. Standard errors are for these sources, not others."
        if clustered:
            held += " A held-out source's clusters stay in the other sources that have them."
    what = "variance explained" if common.demean else "fall in mean squared error"
    if common.benchmark is not None or not common.demean:
        what += ", against the benchmark"
    weighted = "" if data.target is None else ", weighted towards the target"
    return f"{held} Score: {what}{weighted}; higher is better."
