"""What the rate and coverage studies share: their design, their sizes and their truth."""

from typing import Any

import joblib

from drol_stats._errors import DrolTypeError, warn
from drol_stats._inputs import options
from drol_stats._parallel import Runner
from drol_stats.datasets._design import Design

# With so many draws for each row of a sample, the truth's error is a fifth of the sample's.
_DRAWS_PER_ROW = 25


def as_design(design: Any, n: Any) -> Design:
    """The design itself, or what a function of n gives."""
    found = design(n) if callable(design) else design
    if not isinstance(found, Design):
        raise DrolTypeError(
            "`design` must be a design from `ds.datasets`, or a function from n to one, but it "
            f"gives {type(found).__name__}."
        )
    return found


def target_rows(n_target: Any, n: int) -> int:
    if n_target is None:
        return 2 * n
    return options.whole_number(n_target(n) if callable(n_target) else n_target, "n_target")


def prepare_truth(design: Design, rows: int, runner: Runner) -> None:
    """Warn if the truth is too rough for samples of so many rows, and compute it for workers."""
    if design._truth_draws < _DRAWS_PER_ROW * rows:
        warn(
            f"The design's truth is a mean over {design._truth_draws:,} draws, so its Monte Carlo "
            f"error is not small beside that of a sample of {rows:,} rows. Pass `custom_design` "
            f"draws={_DRAWS_PER_ROW * rows} or more."
        )
    if joblib.effective_n_jobs(runner.n_jobs) > 1:
        design.truth()  # the design keeps its moments, and each task is sent a copy
