"""What the rate and coverage studies share: their design, their sizes and their truth."""

from collections.abc import Iterable
from typing import Any

import joblib

from drol_stats._errors import DrolTypeError, warn
from drol_stats._inputs import options
from drol_stats._parallel import Runner
from drol_stats.datasets._design import Design
from drol_stats.datasets._populations import RealRows

# With so many draws for each row of a sample, the truth's error is a fifth of the sample's.
_DRAWS_PER_ROW = 25
# Beyond this share of a table, drawing without replacement shrinks standard errors by over 10%.
_MOST_DRAWN = 0.2


def as_design(design: Any, n: Any) -> Design:
    """Return `design` itself, or `design(n)` if it is a function."""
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


def warn_of_small_tables(draws: Iterable[tuple[RealRows, int]]) -> None:
    """Warn once if samples take a large share of their tables, naming the largest share."""
    largest = max(draws, key=lambda draw: draw[1] / len(draw[0].rows), default=None)
    if largest is None:
        return
    table, n = largest
    share = n / len(table.rows)
    if _MOST_DRAWN < share <= 1:  # a larger sample is refused when it is drawn
        warn(
            f"A sample takes {n:,} of the {len(table.rows):,} distinct rows of {table.owner}, "
            f"without replacement. That multiplies the variance of a mean over those rows by "
            f"{1 - share:.2f}, so rates can look too fast and coverage too high. Draw at most "
            f"{int(_MOST_DRAWN * len(table.rows)):,} rows, or give `custom_design` a function that "
            "draws with replacement, such as `lambda rng, n: rng.choice(table, n)`."
        )
