"""Numbers as they are written: with a decimal point or comma, and with thousands set apart."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from ..exceptions import shorten

OTHER_MARK = {".": ",", ",": "."}

_PLAIN = str.maketrans("０１２３４５６７８９．，＋－−–\xa0\u202f\u2009’", "0123456789.,+---   '")


def _pattern(mark: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<gap>[{OTHER_MARK[mark]} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    fraction = r"\.\d*" if mark == "." else r",\d+"
    exponent = r"e[+-]?\d+|d[+-]\d+"  # Fortran writes 1.0D+03
    return re.compile(rf"[+-]?(?:(?:(?:{whole})(?:{fraction})?|[{mark}]\d+)(?:{exponent})?|inf(?:inity)?)", re.I | re.A)


_PATTERNS = {mark: _pattern(mark) for mark in OTHER_MARK}


def parse_number(cell: str, mark: str) -> float | None:
    """The value of a cell if ``mark`` is its decimal mark."""
    cell = cell if cell.isascii() else cell.translate(_PLAIN)
    if not (match := _PATTERNS[mark].fullmatch(cell)):
        return None
    cell = cell.replace(match["gap"], "") if match["gap"] else cell
    return float(cell.lower().replace(",", ".").replace("d", "e"))


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


@dataclass
class Marks:
    """What the cells of one column show of their decimal mark."""

    votes: dict[str, int] = field(default_factory=dict)  # cells that only this mark explains
    unclear: str | None = None  # a cell such as 1,234, which both do
    has_groups: bool = False  # a cell such as 1,234.5
    has_hundreds: bool = False  # a cell such as 950, which is how thousands look when they fall under 1,000

    @classmethod
    def of(cls, cells: Iterable[str]) -> Marks:
        marks = cls()
        for cell in cells:
            if cell.lstrip("+-").isdigit():
                marks.has_hundreds |= len(cell.lstrip("+-")) == 3
                continue
            point, comma = parse_number(cell, "."), parse_number(cell, ",")
            if (point is None) != (comma is None):
                mark = "." if comma is None else ","
                marks.votes[mark] = marks.votes.get(mark, 0) + 1
                marks.has_groups |= OTHER_MARK[mark] in cell
            elif point != comma:
                marks.unclear = marks.unclear or cell
        return marks

    def decimal(self, elsewhere: Collection[str], separator: str | None) -> str | None:
        """The column's decimal mark, given those that other columns show. ``None`` if it is ambiguous."""
        own = max(self.votes, key=self.votes.__getitem__, default=None)
        if self.unclear is None:
            return own or "."
        written = "." if "." in self.unclear.translate(_PLAIN) else ","
        if own is not None:
            # Among plain fractions, 1,234 may as well be a slip of the hand as a thousand.
            return own if own == written or self.has_groups else None
        if separator == "," and written == "." and "," not in elsewhere:
            return "."
        if elsewhere:
            return next(iter(elsewhere)) if len(elsewhere) == 1 else None
        customary = "," if separator == ";" else "."
        return written if written == customary and not self.has_hundreds else None

    def complaint(self) -> str:
        cell = self.unclear or ""
        small, large = sorted(parse_number(cell, mark) or 0 for mark in OTHER_MARK)
        return f'{shorten(cell)} could be {small:g} or {large:g}. Say which with decimal="," or decimal=".".'
