"""Typed access to a parsed message, whose content is not trusted."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from drol_stats._errors import DrolValueError
from drol_stats._types import Array, read_only


@dataclass(frozen=True)
class Fields:
    """A JSON object. Each reader raises an error that names the field if it is absent or wrong."""

    content: Any

    def get(self, key: str, *kinds: type, optional: bool = False) -> Any:
        if not isinstance(self.content, dict) or key not in self.content:
            raise DrolValueError(f"the field {key!r} is missing")
        value = self.content[key]
        self.require(type(value) in kinds or (optional and value is None), key)
        return value

    def name(self, key: str) -> Hashable:
        return self.get(key, str, int, float, bool)

    def choice(self, key: str, allowed: Collection[str]) -> str:
        value = self.get(key, str)
        self.require(value in allowed, key)
        return value

    def count(self, key: str, least: int = 0, optional: bool = False) -> Any:
        value = self.get(key, int, optional=optional)
        self.require(value is None or least <= value < 2**62, key)
        return value

    def number(self, key: str, least: float = -1e300, optional: bool = False) -> Any:
        value = self.get(key, int, float, optional=optional)
        self.require(value is None or least <= value < 1e300, key)
        return None if value is None else float(value)

    def items(self, key: str, *kinds: type, length: int | None = None) -> tuple[Any, ...]:
        values = self.get(key, list)
        self.require(all(type(v) in kinds for v in values) and length in (None, len(values)), key)
        return tuple(values)

    def vector(self, key: str, length: int | None = None) -> Array:
        values = self.items(key, int, float, length=length)
        self.require(all(abs(value) < 1e300 for value in values), key)
        return read_only(np.array(values, dtype=float))

    def positions(self, key: str, below: int) -> tuple[int, ...]:
        values = self.items(key, int)
        self.require(all(0 <= v < below for v in values) and len(set(values)) == len(values), key)
        return values

    @staticmethod
    def require(sound: bool, key: str) -> None:
        if not sound:
            raise DrolValueError(f"the field {key!r} has the wrong type, length or range")
