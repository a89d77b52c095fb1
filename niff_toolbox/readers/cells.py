"""What a cell of text holds."""

from __future__ import annotations

from collections.abc import Collection
from enum import Enum

from .dates import is_time
from .numerals import is_number

# Letter case matters: Na is sodium.
MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "?", "."}
    | {"NA", "na", "N/A", "n/a", "N/a", "n.a.", "N.A.", "#N/A", "#NA", "#NV", "<NA>", "NaT"}
    | {"NaN", "nan", "NAN", "Nan", "-nan", "-NaN", "nan(ind)", "-nan(ind)", "1.#QNAN", "-1.#QNAN", "1.#IND", "-1.#IND"}
    | {"NULL", "null", "Null", "None", "none", "missing", "Missing"}
)


class Kind(Enum):
    MISSING = 0
    NUMBER = 1
    TIME = 2
    TEXT = 3


VALUES = (Kind.NUMBER, Kind.TIME)


def kind_of(cell: str, missing: Collection[str] = MISSING) -> Kind:
    if cell in missing:
        return Kind.MISSING
    if len(cell) > 400:
        return Kind.TEXT
    return Kind.NUMBER if is_number(cell) else Kind.TIME if is_time(cell) else Kind.TEXT
