"""Run the search, fit the chosen candidates on all rows, and assemble the result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._crossfit.settings import Settings
from drol_stats._data.reading import Arrays, Frames
from drol_stats._errors import warn
from drol_stats._folds.assignment import are_labels
from drol_stats._inputs import options
from drol_stats._results.summary import dropped_rows
from drol_stats._selection import final_fits, report
from drol_stats._selection.candidates import NUISANCE_STAGES, Candidate, given_candidates, sharing
from drol_stats._selection.cautions import cautions, worst_source
from drol_stats._selection.comparison import compare
from drol_stats._selection.pooled_baselines import pooled_baselines
from drol_stats._selection.result import DrolCV
from drol_stats._selection.splits import scored_sources
from drol_stats._selection.two_steps import two_steps
from drol_stats._selection.validation import Searched, Validation, first_failure
from drol_stats._selection.verdict import verdict


def search(
    inputs: Frames | Arrays,
    common: Settings,
    fixed: Mapping[str, Any],
    given: Any,
    hold_out: str,
    cv: int,
) -> DrolCV:
    """`fixed` holds the options in the call, and `given` is the user's `candidates` or None."""
    data, origin = inputs.read(common.folds)
    options.choice(hold_out, "hold_out", ("rows", "sources"))
    options.whole_number(cv, "cv", least=2)
    common.check_for(data.names)
    if not are_labels(data.folds):
        options.whole_number(data.folds, "folds")
    scored = scored_sources(data, hold_out, cv, common)
    is_default_ratio = isinstance(common.ratio, str) and common.ratio == "auto"
    balances = given is None and is_default_ratio
    validation = Validation(data, scored, hold_out, cv, common, balances)
    if given is None:
        searched = two_steps(validation, fixed)
    else:
        searched = _among(given_candidates(given, common, fixed), validation)

    found, candidates = searched.comparison, searched.candidates
    index = pd.Index([c.name for c in candidates], name="candidate")
    families = [searched.families.get(name, name) for name in index]
    table = pd.DataFrame(found.columns, index)
    table = table.assign(pooled=[c.pooled for c in candidates], family=families)
    by_source = report.by_source(searched, data.names, index)
    tried = {
        c.name: {**c.options, **({} if c.radius is None else {"prior": c.on(data.sources).prior})}
        for c in candidates
        if not c.pooled
    }

    advice, winner, pooling = (candidates[k] for k in (found.advised, found.winner, found.pooling))
    cache = validation.all_rows
    advised = final_fits.fitted(advice, inputs, data, origin, cache)
    best = advised if winner is advice else final_fits.fitted(winner, inputs, data, origin, cache)
    is_linear_for_events = given is None and final_fits.is_linear_for_events(advice, fixed, data)
    has_path = given is None and "prior" not in fixed
    warnings = cautions(table, found, advised._estimate, data.sources, has_path)
    for message in [*final_fits.warnings_of(advised, is_linear_for_events), *warnings]:
        warn(message)
    return DrolCV(
        table=table.iloc[found.order],
        by_source=by_source.iloc[found.order],
        best=best,
        winner=winner.name,
        advised=advised,
        advice=advice.name,
        pooling=pooling.name,
        verdict=verdict(table, found),
        candidates=tried,
        failures=searched.failures,
        folds=dict(zip(data.names, searched.split.folds, strict=True)),
        method=" ".join([report.method(validation, searched.n_splits), *dropped_rows(origin)]),
        path=report.path(candidates, table, by_source, tried) if has_path else None,
        source_models=report.source_models(advice, searched, data) if given is None else None,
        pooled_fit=final_fits.pooled_fit(pooling, data, origin, cache),
        predictions=report.predictions(searched, advice.name, pooling.name, data, origin),
        warnings=tuple(warnings),
        notes=(
            worst_source(by_source.loc[advice.name], by_source.loc[pooling.name], data.sources),
            *report.notes(validation, is_linear_for_events),
        ),
    )


def _among(candidates: list[Candidate], validation: Validation) -> Searched:
    """Score the user's own candidates, on one split."""
    baselines = pooled_baselines(candidates, validation.common, validation.data.sources)
    groups = sharing(candidates, NUISANCE_STAGES)
    ordered = [candidate for group in groups for candidate in group] + baselines
    split = validation.split(0)
    predictions, failures = validation.predictions(split, candidates + baselines)
    if failures:
        raise first_failure(failures)
    scores = validation.scores(split, ordered, predictions)
    found = compare(scores, np.array([c.pooled for c in ordered]), validation.common.seed)
    families = {c.name: _family_name(group) for group in groups for c in group}
    return Searched(ordered, families, split, predictions, scores, found, {})


def _family_name(group: Sequence[Candidate]) -> str:
    """Name a group by the parts that all its names share, such as "ridge, borrow".

    If they share none, the group is named after its first candidate.
    """
    parts = [candidate.name.split(", ") for candidate in group]
    shared = ", ".join(part for part in parts[0] if all(part in others for others in parts))
    return shared or (group[0].name + " and its updates")
