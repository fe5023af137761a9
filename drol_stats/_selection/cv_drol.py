"""Cross-validated DRoL in one call, from a formula or from arrays."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal

from numpy.typing import ArrayLike

from drol_stats._api.drol import drol, drol_fit
from drol_stats._crossfit.settings import OPTIONS, Settings
from drol_stats._data.from_frames import Frames
from drol_stats._data.reading import Arrays
from drol_stats._errors import DrolTypeError, callers_names, pointer, public
from drol_stats._inputs.options import as_seed, suggestion
from drol_stats._selection.result import DrolCV
from drol_stats._selection.search import search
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
