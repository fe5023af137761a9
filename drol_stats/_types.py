"""Type names shared by all layers."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Array = NDArray[Any]
Names = tuple[Hashable, ...]
Seed = int | np.random.Generator


class Model(Protocol):
    """Anything that predicts one number per row."""

    def predict(self, x: Any) -> Any: ...


class Estimator(Protocol):
    """An unfitted scikit-learn estimator."""

    def fit(self, x: Any, y: Any, /) -> Any: ...

    def get_params(self, deep: bool = True) -> dict[str, Any]: ...


class ForeignTable(Protocol):
    """A Polars frame or an Arrow table."""

    @property
    def schema(self) -> Any: ...


_Each = TypeVar("_Each")
PerSource: TypeAlias = Mapping[Any, _Each] | Sequence[_Each]
"""A dict by the sources' names, or a list in their order."""
Table: TypeAlias = pd.DataFrame | ForeignTable | Mapping[str, ArrayLike] | list[dict[str, Any]]
Matrix: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix | pd.DataFrame | ForeignTable
Loss = Literal["reward", "squared_error", "regret"]
Correction = Literal["onestep", "none", "calibrated"]
FamilyName = Literal["gaussian", "binomial", "poisson"]
Borrow = bool | Literal["shared", "complete"]
Progress = bool | Literal["auto"]
Learner: TypeAlias = str | Estimator | Callable[..., Model]
BenchmarkRule: TypeAlias = float | Literal["mean"] | Model | Callable[[Any], ArrayLike] | None


def read_only(values: Array) -> Array:
    """Return a read-only view. The array behind it keeps its own flags."""
    view = values.view()
    view.flags.writeable = False
    return view
