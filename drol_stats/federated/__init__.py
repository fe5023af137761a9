"""Fit DRoL without bringing the sources' rows together.

Each site runs `fit_source` and shares the result. Each then runs `correct_source`, and the target
runs `aggregate`. The plug-in skips the middle step, and sends no target rows to anyone. Messages
hold no rows, but this is not differential privacy: coefficients and means can leak.
"""

from drol_stats._api.steps import aggregate, correct_source, fit_source
from drol_stats.federated._files import FORMAT_VERSION, read_message, shareable, write_message

__all__ = [
    "FORMAT_VERSION",
    "aggregate",
    "correct_source",
    "fit_source",
    "read_message",
    "shareable",
    "write_message",
]
