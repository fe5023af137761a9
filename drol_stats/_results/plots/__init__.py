"""The plots. Matplotlib is imported only when a plot is drawn."""

import inspect
from collections.abc import Callable
from typing import Any

from drol_stats._errors import DrolTypeError, listing


def plot(draw: Callable[..., None], kind: str, ax: Any, rows: int, settings: dict[str, Any]) -> Any:
    """Call `draw(ax, **settings)`, on new axes that have room for `rows` rows if `ax` is None."""
    from matplotlib.axes import Axes

    allowed = list(inspect.signature(draw).parameters)[1:]
    if others := [name for name in settings if name not in allowed]:
        raise DrolTypeError(
            f"The {kind} plot has no option {listing(others)}. Its options: {allowed}."
        )
    if ax is not None:
        if not isinstance(ax, Axes):
            raise DrolTypeError(f"`ax` must be Matplotlib axes, not {type(ax).__name__}.")
        draw(ax, **settings)
        return ax
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(8, max(4.5, 0.33 * rows + 1.5)), layout="constrained")
    try:
        draw(ax, **settings)
    except Exception:
        pyplot.close(figure)
        raise
    return ax
