"""Type names shared by all layers."""

from collections.abc import Hashable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Names = tuple[Hashable, ...]
Seed = int | np.random.Generator


class Model(Protocol):
    """Anything that predicts one number per row."""

    def predict(self, x: Any) -> Any: ...


def read_only(values: Array) -> Array:
    """A view that cannot be written to. The array behind it keeps its own flags."""
    view = values.view()
    view.flags.writeable = False
    return view
