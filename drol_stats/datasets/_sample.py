"""One draw from a design."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from drol_stats._types import Array

if TYPE_CHECKING:
    from drol_stats.datasets._design import Design


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """One draw from a design, ready for `drol_fit`.

    Attributes
    ----------
    design : Design
    xs, ys : dict of ndarray by source
    x_target : ndarray
    seed : int
        The seed that it was drawn with. It differs between a study's replications, so pass it to an
        estimator that makes random choices.
    """

    design: "Design"
    xs: dict[str, Array]
    ys: dict[str, Array]
    x_target: Array
    seed: int = 0

    def frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The labelled rows (`source`, `y`, `x0`, `x1`, ...) and the target's, for `drol`.

        If the design draws from a data frame, the covariates keep their names.
        """
        columns = self.design._columns
        labelled = pd.DataFrame(np.vstack(list(self.xs.values())), columns=columns)
        labelled.insert(0, "y", np.concatenate(list(self.ys.values())))
        labelled.insert(0, "source", np.repeat(list(self.ys), [len(y) for y in self.ys.values()]))
        return labelled, pd.DataFrame(self.x_target, columns=columns)

    def __repr__(self) -> str:
        sizes = [len(y) for y in self.ys.values()]
        return f"Sample({sizes} labelled rows, {len(self.x_target)} target rows, p={self.design.p})"
