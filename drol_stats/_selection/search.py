"""Run the search, fit the chosen candidates on all rows, and assemble the result."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from drol_stats import _errors
from drol_stats._crossfit.settings import Settings, suggested_family
from drol_stats._data.from_frames import Frames
from drol_stats._data.reading import Arrays
from drol_stats._families import BINOMIAL
from drol_stats._folds.assignment import are_labels
from drol_stats._inputs import options
from drol_stats._inputs.sources import binary_levels
from drol_stats._results.summary import dropped_rows
from drol_stats._selection import final_fits, report
from drol_stats._selection.candidates import given_candidates
from drol_stats._selection.cautions import cautions, worst_source
from drol_stats._selection.result import DrolCV
from drol_stats._selection.splits import scored_sources
from drol_stats._selection.two_steps import along_radii, among
from drol_stats._selection.validation import Validation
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
    family = suggested_family(data.sources[0].x.sampling)
    family = BINOMIAL if binary_levels(data.sources) is not None else family
    common = common.with_defaults(family, is_search=True)
    common.check_for(data.names)
    if not are_labels(data.folds):
        options.whole_number(data.folds, "folds")
    scored = scored_sources(data, hold_out, cv, common)
    validation = Validation(data, scored, hold_out, cv, common)
    if given is None:
        searched = along_radii(validation, fixed)
    else:
        searched = among(validation, given_candidates(given, common, fixed, family))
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
    shared = validation.all_rows
    advised = final_fits.fitted(advice, inputs, data, origin, shared)
    best = advised if winner is advice else final_fits.fitted(winner, inputs, data, origin, shared)
    has_path = given is None and "prior" not in fixed
    warnings = cautions(table, found, advised._estimate, has_path)
    _errors.report([*advised._findings, *warnings])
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
        pooled_fit=final_fits.fitted(pooling, inputs, data, origin, shared),
        predictions=report.predictions(searched, advice.name, pooling.name, data, origin),
        warnings=tuple(finding.text for finding in warnings),
        notes=(
            worst_source(
                by_source.loc[advice.name],
                by_source.loc[pooling.name],
                advised._estimate.nuisance.fits,
            ),
            *report.notes(validation),
        ),
    )
