"""Cross-validated DRoL in one call, from a formula or from arrays."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from drol_stats._api.cv_result import DrolCV
from drol_stats._api.drol import drol, drol_fit
from drol_stats._api.fit import DrolFit
from drol_stats._api.updating import holding
from drol_stats._data.options import are_labels, as_seed, choice, suggestion, whole_number
from drol_stats._data.reading import Arrays, Data, Frames, Origin
from drol_stats._data.sources import binary_levels
from drol_stats._estimator.algorithm import run
from drol_stats._estimator.estimate import solve
from drol_stats._estimator.settings import NUISANCE_OPTIONS, OPTIONS, Settings, suggested_family
from drol_stats._families import BINOMIAL
from drol_stats._messages import DrolTypeError, callers_names, pointer, public, report
from drol_stats._report.summary import dropped_rows
from drol_stats._results.fitted import Fitted
from drol_stats._selection import verdict
from drol_stats._selection.candidates import Candidate, given_candidates
from drol_stats._selection.holding_out import SharedFits, with_folds_of
from drol_stats._selection.search import along_radii, among
from drol_stats._selection.validation import Validation, scored_sources
from drol_stats._selection.verdict import (
    cautions,
    method,
    notes,
    path,
    predictions,
    source_models,
    verdict_in_words,
    worst_source,
)
from drol_stats._types import Matrix, PerSource, Table


@public
def cv_drol(
    formula: str,
    data: Table,
    group: str,
    target: Table | None = None,
    *,
    candidates: Mapping[str, Mapping[str, Any]] | None = None,
    hold_out: Literal["rows", "sources"] = "rows",
    cv: int = 5,
    **options: Any,
) -> DrolCV:
    r"""Choose DRoL's options by cross-validation, and say whether it beats pooling.

    The default search has two steps. It first chooses the source models, among ridge and Lassos
    with and without partial pooling, by how well they predict held-out rows. It then follows the
    radius of the uncertainty set, from 0 to the whole simplex, with the plug-in estimate of Γ.

    Source $l$ scores $s_l = \operatorname{mean}[(y - h)^2 - (y - \hat f)^2]$ on its held-out rows,
    where $h$ is the call's `benchmark`. With `demean`, the residuals are centred within each fold,
    and risks and counts are first moved to one mean.
    The advised radius has the highest $\min_l s_l$, once noise is allowed for, of those that are
    ahead of the best pooled model in that. If none is, it is the least radius whose mean score is
    within one standard error of the best, with the source models whose mixture predicts best.

    If a source is small and the verdict is close, the folds are repeated, up to four times. A
    source that is too small to hold rows out trains every fit, and is not scored.

    Parameters
    ----------
    formula, data, group
        As for `drol`. The design, such as a factor's levels, is learnt once from all rows.
    target : data frame, optional
        Held-out rows are weighted towards it by density ratios. The search fits
        "quadratic" ones to all rows; a `ratio` of your own is cross-fitted.
        Without a target the rows count equally, and each fit's target is its pooled training rows.
    candidates : dict of dict, optional
        Options of `drol`, by name, to compare in place of the default search. Candidates that
        differ only in `loss`, `prior` or `correction` share one fit. One that cannot be fitted is
        an error. List the simplest first: it is advised if no other is clearly better.
    hold_out : "rows" or "sources"
        "rows" keeps each `cluster` whole. "sources" leaves out one source at a time, and asks
        how a model fares on a population that may be no mixture of the rest. If the `prior`
        speaks of the held-out source, the others stand in for it, by their shares of the rows.
    cv : int
        The number of folds that are held out. `folds` is that of the cross-fitting in each fit.
    **options
        Those of `drol`. Each holds for all candidates, and so narrows the default search. Here
        `demean` is True by default in every family, under the reward and with no `benchmark`. The
        default `family` is the binomial for an outcome of 0 and 1, a logical or a factor.

    Returns
    -------
    DrolCV

    Examples
    --------
    >>> import drol_stats as ds
    >>> labelled, _ = ds.datasets.dense_linear(heterogeneity=2).sample(200, 1).frames()
    >>> cv = ds.cv_drol("y ~ .", labelled, "source", learner="ols", correction="none", borrow=False)
    >>> cv.pooling, cv.by_source.shape
    ('pooled ols', (6, 3))
    >>> cv.advised.predict(labelled).shape
    (600,)
    """
    common, reading = _split(options, drol)
    names = callers_names()
    inputs = Frames(formula, data, group, target, names, **reading, **common.for_reading)
    return search(inputs, common, options, candidates, hold_out, cv)


@public
def cv_drol_fit(
    xs: PerSource[Matrix],
    ys: PerSource[ArrayLike],
    x_target: Matrix | None = None,
    *,
    candidates: Mapping[str, Mapping[str, Any]] | None = None,
    hold_out: Literal["rows", "sources"] = "rows",
    cv: int = 5,
    **options: Any,
) -> DrolCV:
    r"""`cv_drol` for arrays: choose by the held-out $\min_l s_l$, and compare with pooling.

    Parameters
    ----------
    xs, ys, x_target
        As for `drol_fit`.
    candidates, hold_out, cv
        As for `cv_drol`.
    **options
        Those of `drol_fit`. Each holds for all candidates.

    Returns
    -------
    DrolCV

    Examples
    --------
    >>> import drol_stats as ds
    >>> data = ds.datasets.dense_linear(heterogeneity=2).sample(200, 1)
    >>> tried = {"cautious": {}, "balanced": {"prior": ds.Box(lower=0.25)}}
    >>> cv = ds.cv_drol_fit(data.xs, data.ys, candidates=tried, learner="ols", correction="none")
    >>> sorted(cv.table.index)
    ['balanced', 'cautious', 'pooled ols']
    """
    common, reading = _split(options, drol_fit)
    return search(Arrays(xs, ys, x_target, **reading), common, options, candidates, hold_out, cv)


def _split(options: Mapping[str, Any], fit: Callable[..., Any]) -> tuple[Settings, dict[str, Any]]:
    """Split the options into the settings of a fit and those that say how its data are read."""
    parameters = inspect.signature(fit).parameters.values()
    values = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    allowed = [*values, "candidates", "hold_out", "cv"]
    for name in options:
        if name not in values:
            advice = pointer(name, allowed) or suggestion(name, allowed)
            raise DrolTypeError(f"`cv_{fit.__name__}` has no option {name!r}.{advice}")
    values |= options
    values["seed"] = as_seed(values["seed"])
    settings = {name: values.pop(name) for name in OPTIONS if name in values}
    return Settings(**settings), values


# Run the search, fit the chosen candidates on all rows, and assemble the result.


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
    choice(hold_out, "hold_out", ("rows", "sources"))
    whole_number(cv, "cv", least=2)
    family = suggested_family(data.sources[0].x.sampling)
    family = BINOMIAL if binary_levels(data.sources) is not None else family
    common = common.with_defaults(family, is_search=True)
    common.check_for(data.names)
    if not are_labels(data.folds):
        whole_number(data.folds, "folds")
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
    by_source = verdict.by_source(searched, data.names, index)
    tried = {
        c.name: {**c.options, **({} if c.radius is None else {"prior": c.on(data.sources).prior})}
        for c in candidates
        if not c.pooled
    }

    advice, winner, pooling = (candidates[k] for k in (found.advised, found.winner, found.pooling))
    shared = validation.all_rows
    advised = _final_fit(advice, inputs, data, origin, shared)
    best = (
        advised if winner is advice else _final_fit(winner, inputs, data, origin, shared, advised)
    )
    has_path = given is None and "prior" not in fixed
    warnings = cautions(table, found, advised._fit, has_path)
    report([*advised._findings, *warnings])
    return DrolCV(
        table=table.iloc[found.order],
        by_source=by_source.iloc[found.order],
        best=best,
        winner=winner.name,
        advised=advised,
        advice=advice.name,
        pooling=pooling.name,
        verdict=verdict_in_words(table, found),
        candidates=tried,
        failures=searched.failures,
        folds=dict(zip(data.names, searched.split.folds, strict=True)),
        method=" ".join([method(validation, searched.n_splits), *dropped_rows(origin)]),
        path=path(candidates, table, by_source, tried) if has_path else None,
        source_models=source_models(advice, searched, data) if given is None else None,
        pooled_fit=_final_fit(pooling, inputs, data, origin, shared),
        predictions=predictions(searched, advice.name, pooling.name, data, origin),
        warnings=tuple(finding.text for finding in warnings),
        notes=(
            worst_source(
                by_source.loc[advice.name],
                by_source.loc[pooling.name],
                advised._estimate.nuisance.fits,
            ),
            *notes(validation),
        ),
    )


# Fit the chosen candidates on all the rows.


def _final_fit(
    candidate: Candidate,
    inputs: Frames | Arrays,
    data: Data,
    origin: Origin,
    shared: SharedFits,
    like: DrolFit | None = None,
) -> DrolFit:
    """The search's `demean` and `family` become the fit's own, so that `update` keeps them."""
    settings = replace(candidate.on(data.sources), automatic=frozenset())
    if like and settings.agrees_with(
        like._estimate.settings, (*NUISANCE_OPTIONS, "correction", "loss")
    ):
        estimate = solve(
            like._estimate.nuisance, replace(like._estimate.settings, prior=settings.prior)
        )
        return DrolFit(Fitted(estimate, like._fit.data, origin))
    estimate = run(with_folds_of(data, settings), settings, shared.fits(data, settings))
    return DrolFit(holding(estimate, inputs, data, origin))
