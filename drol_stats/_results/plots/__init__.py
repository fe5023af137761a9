"""`DrolFit.plot`. Matplotlib is imported only when a plot is drawn."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from drol_stats._errors import DrolTypeError, listing
from drol_stats._inputs import options
from drol_stats._results.plots import by_row, geometry, path

if TYPE_CHECKING:
    from drol_stats._results.fit import DrolFit

_KINDS: dict[str, Callable[..., None]] = {
    "weights": by_row.weights,
    "coefficients": by_row.coefficients,
    "overlap": by_row.overlap,
    "path": path.draw,
    "geometry": geometry.draw,
}


def plot(fit: "DrolFit", kind: Any, ax: Any, settings: dict[str, Any]) -> Any:
    from matplotlib.axes import Axes

    draw = _KINDS[options.choice(kind, "kind", tuple(_KINDS))]
    allowed = list(inspect.signature(draw).parameters)[2:]
    if others := [name for name in settings if name not in allowed]:
        raise DrolTypeError(
            f"The {kind} plot has no option {listing(others)}. Its options: {allowed}."
        )
    if ax is not None:
        if not isinstance(ax, Axes):
            raise DrolTypeError(f"`ax` must be Matplotlib axes, not {type(ax).__name__}.")
        draw(fit, ax, **settings)
        return ax
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(
        figsize=(8, max(4.5, 0.33 * len(fit.sources) + 1.5)), layout="constrained"
    )
    try:
        draw(fit, ax, **settings)
    except Exception:
        pyplot.close(figure)
        raise
    return ax
