"""Polynomials and splines with R's arguments. Each remembers what it found in the sources."""

from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform

from drol_stats._errors import DrolTypeError, DrolValueError
from drol_stats._inputs.formula.values import numbers
from drol_stats._types import Array

_MOST_COLUMNS = 1000


@stateful_transform
def poly(x: Any, *given: Any, degree: Any = 1, raw: bool = False, _state: Any = None) -> Any:
    """Return a polynomial basis, as R's `poly` does. `degree` and `raw` may be positional."""
    x = np.asarray(numbers(x), dtype=float)
    if any(map(np.ndim, (*given, degree))) or x.ndim != 1 or len(given) > 2:
        raise DrolTypeError("`poly` takes one variable; write poly(a, 2) * poly(b, 2)")
    degree = given[0] if given else degree
    raw = given[1] if len(given) > 1 else raw
    if not raw and not _state and degree >= (distinct := len(np.unique(x))):
        raise DrolValueError(
            f"degree {degree} needs more than the {distinct} distinct values it has"
        )
    return TRANSFORMS["poly"](x, _count(degree, "degree"), raw, _state=_state)


@stateful_transform
def bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
    *,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    _state: Any = None,
) -> Any:
    """Return a B-spline basis, which is extrapolated past the boundary knots as in R's `bs`.

    The last four options are formulaic's.
    """
    x, intercept = np.asarray(numbers(x), dtype=float), bool(intercept or include_intercept)
    df = None if df is None else _count(df, "df")
    if np.ndim(Boundary_knots):
        lower_bound, upper_bound = sorted(Boundary_knots)
        if knots is None and df is not None and not _state:
            df, knots = None, _quantiles(x, lower_bound, upper_bound, df - degree - intercept)
    elif Boundary_knots is not None:
        lower_bound = Boundary_knots
    if knots is not None and not _state:
        low = np.nanmin(x) if lower_bound is None else lower_bound
        knots = _inner(knots, low, np.nanmax(x) if upper_bound is None else upper_bound)
    return TRANSFORMS["bs"](
        x, df, knots, _count(degree, "degree", 0), intercept, lower_bound, upper_bound,
        extrapolation, _state=_state,
    )  # fmt: skip


@stateful_transform
def ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: Any = None,
) -> Any:
    """Return a natural cubic spline basis, as R's `ns` does.

    Cubic B-splines are projected on the splines whose second derivative is zero at the boundary
    knots, and are continued linearly beyond those knots.
    """
    from scipy.interpolate import BSpline

    x = np.asarray(numbers(x), dtype=float)
    if not _state:
        ends = [np.nanmin(x), np.nanmax(x)] if Boundary_knots is None else sorted(Boundary_knots)
        low, high = map(float, ends)
        if knots is None and df is not None:
            knots = _quantiles(x, low, high, _count(df, "df") - 1 - bool(intercept))
        inner = _inner([] if knots is None else knots, low, high)
        if low == high or np.isin(inner, (low, high)).any():
            raise DrolValueError("a knot lies on a boundary knot; lower `df`, or give `knots`")
        _state["knots"] = np.concatenate([[low] * 4, inner, [high] * 4])
    knots = _state["knots"]
    spline = BSpline(knots, np.eye(len(knots) - 4)[:, int(not intercept) :], 3)
    inside = x.clip(knots[0], knots[-1])
    basis = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    straight = np.linalg.qr(spline(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    return dict(enumerate((basis @ straight).T, start=1))


@stateful_transform
def scale(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    return TRANSFORMS["scale"](numbers(x), *args, _state=_state, **options)


def _count(value: Any, argument: str, least: int = 1) -> int:
    if value != int(value) or not least <= value <= _MOST_COLUMNS:
        raise DrolValueError(f"`{argument}` must be a whole number from {least} to {_MOST_COLUMNS}")
    return int(value)


def _quantiles(x: Array, low: float, high: float, count: int) -> Array:
    if count < 0:
        raise DrolValueError("`df` is too small")
    return np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])


def _inner(knots: Any, low: float, high: float) -> Array:
    inner = np.sort(np.ravel(knots).astype(float))
    if len(inner) and not low <= inner[0] <= inner[-1] <= high:
        raise DrolValueError(f"`knots` must lie between the boundary knots, {low:g} and {high:g}")
    return inner
