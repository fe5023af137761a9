"""The loop that every study runs: draw samples from some designs, and measure each."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import joblib

from drol_stats._data import options
from drol_stats._messages import DrolTypeError, warn
from drol_stats._models.users import blame
from drol_stats._parallel import Runner
from drol_stats.datasets._design import Design, Sample
from drol_stats.datasets._populations import RealRows, Sampler

_Measure = TypeVar("_Measure")
# With so many draws for each row of a sample, the truth's error is a fifth of the sample's.
_DRAWS_PER_ROW = 25
# Beyond this share of a table, drawing without replacement shrinks standard errors by over 10%.
_MOST_DRAWN = 0.2


class Cell(NamedTuple):
    """A design, and the sizes of the samples that are drawn from it."""

    design: Design
    sizes: list[int]
    n_target: int

    @classmethod
    def of(cls, design: Any, n: Any, n_target: Any) -> "Cell":
        """`design` may be a function of `n`, and `n_target` one of the largest source's size."""
        with blame(f"`design({n!r})` failed"):
            design = design(n) if callable(design) else design
        if not isinstance(design, Design):
            raise DrolTypeError(
                "`design` must be a design from `ds.datasets`, or a function from n to one, but it "
                f"gives {type(design).__name__}."
            )
        sizes = design._sizes(n)
        n_target = n_target(max(sizes)) if callable(n_target) else n_target
        n_target = 2 * max(sizes) if n_target is None else n_target
        return cls(design, sizes, options.whole_number(n_target, "n_target"))


def replicate(
    measure: Callable[[Sample], _Measure], draws: Sequence[tuple[Cell, int]], runner: Runner
) -> list[_Measure]:
    """Measure a sample from each cell, drawn with the seed beside it."""
    cells = list({id(cell): cell for cell, _ in draws}.values())
    _warn_of_rough_truths(cells)
    _warn_of_small_tables(cells)
    for cell in cells if joblib.effective_n_jobs(runner.n_jobs) > 1 else ():
        cell.design.truth()  # the design keeps its moments, and each task is sent a copy
    return runner.map(_one_sample, [(measure, *draw) for draw in draws], "Replications")


def _one_sample(measure: Callable[[Sample], _Measure], cell: Cell, seed: int) -> _Measure:
    try:
        return measure(cell.design.sample(cell.sizes, cell.n_target, seed))
    except Exception as failure:
        n = cell.sizes[0] if len(set(cell.sizes)) == 1 else cell.sizes
        failure.add_note(f"This happened on design.sample({n}, {cell.n_target}, seed={seed}).")
        raise


def _warn_of_rough_truths(cells: Sequence[Cell]) -> None:
    for design, sizes, n_target in cells:
        rows = max(*sizes, n_target)
        if isinstance(design._of_target, Sampler) and design._draws < _DRAWS_PER_ROW * rows:
            warn(
                "rough-truth",
                f"The design's truth is a mean over {design._draws:,} draws, so its Monte Carlo "
                f"error is not small beside that of a sample of {rows:,} rows. Pass "
                f"`custom_design` draws={_DRAWS_PER_ROW * rows} or more.",
            )


def _warn_of_small_tables(cells: Sequence[Cell]) -> None:
    """Warn once if samples take a large share of their tables, naming the largest share."""
    draws = [
        (table, n)
        for design, sizes, n_target in cells
        for table, n in zip(
            [*design._of_sources, design._of_target], [*sizes, n_target], strict=True
        )
        if isinstance(table, RealRows)
    ]
    if not draws:
        return
    table, n = max(draws, key=lambda draw: draw[1] / len(draw[0].rows))
    share = n / len(table.rows)
    if _MOST_DRAWN < share <= 1:  # a larger sample is refused when it is drawn
        warn(
            "small-table",
            f"A sample takes {n:,} of the {len(table.rows):,} distinct rows of {table.owner}, "
            f"without replacement. That multiplies the variance of a mean over those rows by "
            f"{1 - share:.2f}, so rates can look too fast and coverage too high. Draw at most "
            f"{int(_MOST_DRAWN * len(table.rows)):,} rows, or give `custom_design` a function that "
            "draws with replacement, such as `lambda rng, n: rng.choice(table, n)`.",
        )
