"""A saved fit's description, read field by field with each type and shape checked.

Native code trusts the shapes it is given, so nothing reaches it from a file but through these checks.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from ..exceptions import shorten

Fields = dict[str, Any]  # a section as it is written: JSON values, arrays and further sections
Shape = tuple[int | None, ...]  # None admits any length
ArrayReader = Callable[[str, Shape, str], np.ndarray]

TAG = "$"  # the key of an object that stands for something JSON lacks


class DamagedError(ValueError):
    """The file does not hold what the format says."""


class NewerError(ValueError):
    """The file holds something that this release does not know."""


class MismatchError(ValueError):
    """The file is sound, but what was passed with it is missing or is not what was fitted."""


class Section:
    def __init__(self, fields: Any, read_array: ArrayReader, place: str = "") -> None:
        if not isinstance(fields, dict):
            raise DamagedError(f"{place} is {shorten(fields)}, not a table")
        self._fields, self._read_array, self._place = fields, read_array, place
        self._unread, self._parts = dict.fromkeys(fields), list[Section]()

    def __contains__(self, key: str) -> bool:
        """Whether an optional field is there. Null counts as absent."""
        self._unread.pop(key, None)
        return self._fields.get(key) is not None

    def _where(self, key: str) -> str:
        return f"{self._place}/{key}".lstrip("/")

    def require(self, condition: Any, key: str, fault: str) -> None:
        if not condition:
            raise DamagedError(f"{self._where(key)} {fault}")

    def raw(self, key: str, kind: Any = object) -> Any:
        self.require(key in self._fields, key, "is missing")
        self._unread.pop(key, None)
        value = self._fields[key]
        self.require(isinstance(value, kind), key, f"cannot be {shorten(value)}")
        return value

    def choice(self, key: str, known: Collection[str]) -> str:
        if (name := self.raw(key, str)) not in known:
            raise NewerError(f"{self._where(key)} is {shorten(name)}")
        return name

    def flag(self, key: str) -> bool:
        return self.raw(key, bool)

    def number(self, key: str, above: float = -np.inf) -> float:
        value = float(self.raw(key, int | float))
        self.require(above < value < np.inf, key, f"cannot be {value}")
        return value

    def integer(self, key: str, least: int = 0, most: int = 2**63 - 1) -> int:
        self.require(least <= (value := self.raw(key, int)) <= most, key, f"cannot be {shorten(value)}")
        return value

    def texts(self, key: str) -> list[str]:
        self.require(all(isinstance(item, str) for item in self.raw(key, list)), key, "must hold only text")
        return self._fields[key]

    def array(self, key: str, *shape: int | None, least: int = 0) -> np.ndarray:
        """Floats. ``least`` is the shortest that an axis of free length may be."""
        values = self._read_array(self.raw(key, str), shape, "<f8")
        self.require(all(n >= least for n, given in zip(values.shape, shape) if given is None), key, "is too short")
        return values

    def integers(self, key: str, *shape: int | None) -> np.ndarray:
        return self._read_array(self.raw(key, str), shape, "<i8").astype(np.intp)

    def rising(self, key: str, least: int = 0, strictly: bool = True) -> np.ndarray:
        steps = np.diff(values := self.array(key, None, least=least))
        self.require(np.isfinite(values).all(), key, "holds NaN or infinity")
        self.require((steps > 0 if strictly else steps >= 0).all(), key, "is not in rising order")
        return values

    def shares(self, key: str, count: int | None) -> np.ndarray:
        """Weights, which need not sum to 1."""
        values = self.array(key, count)
        self.require((values >= 0).all() and 0 < values.sum() < np.inf, key, "must be weights from 0 up")
        return values

    def section(self, key: str) -> Section:
        self._parts.append(Section(self.raw(key), self._read_array, self._where(key)))
        return self._parts[-1]

    def sections(self, key: str, count: int | None = None, least: int = 1) -> list[Section]:
        items = self.raw(key, list)
        self.require(len(items) >= least if count is None else len(items) == count, key, f"has {len(items)} entries")
        parts = [Section(item, self._read_array, f"{self._where(key)}/{i}") for i, item in enumerate(items)]
        self._parts += parts
        return parts

    def require_all_read(self) -> None:
        """A field that a later release added may change what the others mean, so none is passed over."""
        for key in self._unread:
            raise NewerError(f"it has the field {shorten(self._where(key))}")
        for part in self._parts:
            part.require_all_read()
