"""Format numbers for messages and summaries."""

import numpy as np

_ROUNDING = 1e-10  # of the scale that a number is measured on


def figure(value: float, digits: int = 3, scale: float = 0.0) -> str:
    """Format a number to `digits` significant digits, keeping every digit before the point.

    A value that is only rounding error relative to `scale` is written as 0. There is an exponent
    only where the zeros would be too many to count.
    """
    if not value or abs(value) < _ROUNDING * scale:
        return "0"
    if not 1e-9 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    text = f"{value:.{max(0, digits - 1 - int(np.floor(np.log10(abs(value)))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(share: float) -> str:
    return "under 0.1%" if share < 0.001 else f"{figure(100 * share, 2)}%"
