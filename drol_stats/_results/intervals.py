"""Read `parm`, and label the intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from drol_stats._errors import DrolValueError, listing, warn
from drol_stats._inference.functionals import functional_intervals
from drol_stats._inference.sampling import Draws, sample
from drol_stats._inputs import arrays, options, tables
from drol_stats._inputs.frames import Placement
from drol_stats._results.kept_rows import require_unchanged
from drol_stats._rows import Rows
from drol_stats._types import Array
from drol_stats._weights.geometry import Geometry
from drol_stats._weights.priors import region_of

if TYPE_CHECKING:
    from drol_stats._results.fit import DrolFit

_ENDS = ["lower", "upper"]


def confint(fit: "DrolFit", parm: Any, level: Any) -> pd.DataFrame:
    parm = parm.item() if isinstance(parm, np.ndarray) and parm.ndim == 0 else parm
    terms = fit._context.origin.reader.terms
    if isinstance(parm, str) and parm in ("weights", "value") and parm in terms:
        warn(f"These are the fit's {parm}. For the term of that name, pass [{parm!r}].")
    if isinstance(parm, str) and parm == "weights":
        draws = _draws(fit, level)
        return pd.DataFrame(draws.hull(draws.weights, draws.weights), fit.weights.index, _ENDS)
    if isinstance(parm, str) and parm == "value":
        draws = _draws(fit, level)
        return pd.DataFrame([draws.hull(draws.values, draws.values)], ["value"], _ENDS)
    loadings, labels = _loadings(parm, fit.source_coef.index)
    ends = linear_intervals(fit, loadings, level)
    if (unknown := np.isnan(ends[:, 0])).any():
        warn(f"No interval for {listing(labels[unknown])}: aliasing hides them in some source.")
    return pd.DataFrame(ends, labels, _ENDS)


def predict_interval(
    fit: "DrolFit", rows: Rows, placement: Placement, level: Any, centre: Array
) -> pd.DataFrame:
    loadings = np.column_stack([np.ones(len(rows)), rows.columns(np.arange(rows.width))])
    ends = linear_intervals(fit, loadings, level)
    if unknown := int(np.isnan(ends[:, 0]).sum()):
        warn(f"No interval for {unknown} rows: aliasing hides them in some source.")
    return placement.spread(np.column_stack([centre, ends]), ["fit", *_ENDS])


def linear_intervals(fit: "DrolFit", loadings: Array, level: Any) -> Array:
    context, _ = fit._context, fit.source_coef  # the second refuses learners that are not linear
    draws = _draws(fit, level)
    if not context.sources:
        raise DrolValueError(
            "Intervals for coefficients need the sources' rows, which `aggregate` never sees. "
            "Those for 'weights' and 'value' do not."
        )
    require_unchanged(context.sources, context.checksums)
    learners = [source.learner for source in context.evidence.fits]
    return functional_intervals(context.sources, learners, loadings, draws, context.debiased)


def _draws(fit: "DrolFit", level: Any) -> Draws:
    level = options.level(level)
    if level not in fit._draws:
        region = region_of(fit.prior, fit.sources, Geometry.of(fit._estimate.gamma))
        fit._draws[level] = sample(
            fit._context.evidence, fit.loss, region, level, fit._context.seed
        )
    return fit._draws[level]


def _loadings(parm: Any, terms: pd.Index) -> tuple[Array, pd.Index]:
    if isinstance(parm, dict | pd.Series):
        parm = pd.DataFrame([parm])
    if tables.is_table(parm):
        frame = tables.as_frame(parm, "parm")
        loadings = np.zeros((len(frame), len(terms)))
        loadings[:, _positions(list(frame.columns), terms)] = arrays.as_rows(frame, "`parm`")[
            0
        ].copy()
        return loadings, frame.index
    names = terms if parm is None else [parm] if isinstance(parm, str) else parm
    if hasattr(names, "__len__") and all(isinstance(name, str) for name in names):
        positions = _positions(list(names), terms)
        loadings = np.zeros((len(positions), len(terms)))
        loadings[np.arange(len(positions)), positions] = 1
        return loadings, terms[positions]
    loadings = np.atleast_2d(arrays.as_numbers(parm, "`parm`"))
    if np.asarray(parm).dtype == bool:
        raise DrolValueError("`parm` cannot be a mask. Pass `fit.coef.index[mask]`.")
    if loadings.ndim != 2 or loadings.shape[1] != len(terms):
        raise DrolValueError(
            f"`parm` must be term names, 'weights', 'value', or linear combinations with "
            f"{len(terms)} entries each, the intercept's first; its shape is {loadings.shape}."
        )
    arrays.require_finite(np.abs(loadings).max(axis=1), "`parm`")
    return loadings, pd.RangeIndex(len(loadings))


def _positions(names: list[str], terms: pd.Index) -> list[int]:
    known = {term: position for position, term in enumerate(terms)}
    for name in names:
        if name not in known:
            raise DrolValueError(
                f"`parm` names {name!r}, which is not a term."
                + (
                    options.suggestion(name, list(terms))
                    or " 'weights' and 'value' go alone, not in a list."
                )
            )
    return [known[name] for name in names]
