"""Send memory-mapped arrays to worker processes with the values that the caller sees.

joblib opens the file again with the layout of the first map, which is wrong for a transposed or
reshaped view, and loses copy-on-write edits.
"""

import copy
import mmap
from collections.abc import Sequence
from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np

from drol_stats._types import Array

_CHUNK_BYTES = 2**20


def for_processes(tasks: Sequence[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """Return the tasks, with each mapped array replaced by a stand-in that unpickles as it."""
    done: dict[int, Any] = {}  # tasks share their matrices

    def convert(value: Any) -> Any:
        if id(value) not in done:
            converted = value
            if isinstance(value, np.ndarray):
                converted = _stand_in(value)
            elif type(value) in (list, tuple):
                converted = type(value)(map(convert, value))
            elif type(value) is dict:
                converted = {key: convert(item) for key, item in value.items()}
            elif isinstance(value, tuple) and hasattr(value, "_make"):
                converted = value._make(map(convert, value))
            elif is_dataclass(value) and type(value).__module__.startswith("drol_stats."):
                converted = copy.copy(value)
                vars(converted).update({name: convert(v) for name, v in vars(value).items()})
            done[id(value)] = converted
        return done[id(value)]

    return [tuple(map(convert, task)) for task in tasks]


@dataclass(frozen=True)
class _FileView:
    """An array that is pickled as its position and layout in a file, and not as its values."""

    place: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _open, self.place


class _Memory:
    """An array's memory without the `base` by which joblib would find its file."""

    def __init__(self, array: Array) -> None:
        self.__array_interface__, self._owner = array.__array_interface__, array


def _stand_in(array: Array) -> Any:
    root: Any = array
    while root is not None and not isinstance(getattr(root, "base", None), mmap.mmap):
        root = getattr(root, "base", None)
    if not isinstance(root, np.memmap):
        return array
    extents = [(length - 1) * step for length, step in zip(array.shape, array.strides, strict=True)]
    lead = -sum(extent for extent in extents if extent < 0)
    size = sum(map(abs, extents)) + array.itemsize
    start = array.ctypes.data - lead - root.ctypes.data
    if array.size and _matches_file(root, start, size):
        layout = (array.shape, array.dtype, lead, array.strides)
        return _FileView((root.filename, root.offset + start, size, *layout))
    return np.asarray(_Memory(array))  # joblib streams it to a file of its own


def _matches_file(root: Any, start: int, size: int) -> bool:
    """Whether the file holds these bytes of the map. It may have been replaced or removed."""
    if root.filename is None:
        return False
    seen = np.asarray(root).ravel(order="K").view(np.uint8)[start : start + size]
    try:
        with open(root.filename, "rb") as file:
            file.seek(root.offset + start)
            chunks = (seen[at : at + _CHUNK_BYTES] for at in range(0, size, _CHUNK_BYTES))
            return all(file.read(len(chunk)) == chunk.tobytes() for chunk in chunks)
    except OSError:
        return False


def _open(
    filename: str, offset: int, size: int, shape: Any, dtype: Any, lead: int, strides: Any
) -> Array:
    return np.ndarray(shape, dtype, np.memmap(filename, np.uint8, "r", offset, size), lead, strides)
