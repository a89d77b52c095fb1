"""The rows of data in a text file, parsed by pandas and checked for what pandas lets pass."""

from __future__ import annotations

import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from .cells import MISSING, VALUES, kind_of
from .fields import count_of, records
from .layout import Layout, Row
from .limits import require_shape

# Older versions drop the digits of 0.000000000000000012 by default, and gain nothing by parsing dates as they read.
_IS_RECENT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)


@dataclass
class Body:
    """The lines of data. Comments among them are emptied and not removed, so that lines keep their numbers.

    A column becomes numbers if pandas finds nothing else in it. Without ``decimal``, all stay text.
    """

    text: bytes
    first: int
    separator: str
    keeps_blanks: bool = False
    decimal: str | None = None
    text_columns: Collection[int] = ()
    stamp_columns: Collection[int] = ()
    missing: Collection[str] = MISSING

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and fields of each row."""
        lines: Any = io.TextIOWrapper(io.BytesIO(self.text), "utf-8", newline="\n")
        if self.separator == " ":
            lines = (" ".join(line.split()) for line in lines)
        for before, cells in records(lines, self.separator):
            if cells or self.keeps_blanks:
                yield self.first + before, cells

    def place(self, row: int) -> str:
        return f"line {next(islice(self.records(), row, None), (self.first + row,))[0]}"

    def parse(self, width: int) -> tuple[pd.DataFrame, list[int] | None]:
        """The rows, and their counts of fields unless those are all alike."""
        try:
            frame = self._parse(width)
            if self.separator == " ":
                is_even = frame[width - 1].notna().all()
            else:
                is_even = count_of(self.text, self.separator) == len(frame) * (width - 1)
            if is_even:
                return frame, None
        except (pd.errors.ParserError, pd.errors.ParserWarning):
            frame = None
        widths = [len(cells) for _, cells in self.records()]
        try:
            return (self._parse(max(width, *widths)) if frame is None or max(widths) > width else frame), widths
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            unclosed = f"a quotation mark on {self.place(len(widths) - 1)} is never closed"
            raise ValueError(unclosed if "EOF inside" in str(error) else str(error)) from None

    def _parse(self, width: int) -> pd.DataFrame:
        require_shape(count_of(self.text, "\n"), width)
        stamps = list(self.stamp_columns) if _IS_RECENT else []
        as_text = {i: str for i in range(width) if (self.decimal is None or i in self.text_columns) and i not in stamps}
        by_version = (
            {"parse_dates": stamps, "date_format": "ISO8601"} if _IS_RECENT else {"float_precision": "round_trip"}
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # mixed columns are sorted out later
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                io.BytesIO(self.text),
                sep=r"\s+" if self.separator == " " else self.separator,
                decimal=self.decimal or ".",
                names=range(width),
                index_col=False,
                dtype=as_text,
                keep_default_na=False,
                na_values={i: [""] if i in as_text else list(self.missing) for i in range(width)},
                skipinitialspace=True,
                skip_blank_lines=not self.keeps_blanks,
                low_memory=self.separator != " ",  # in chunks, a long row can be cut short unseen
                **by_version,
            )
        if stamps and count_of(self.text, ":") != 2 * frame[stamps].count().sum():
            self.stamp_columns = ()  # pandas takes "now" and "2024" for stamps too
            return self._parse(width)
        return frame

    def table(self, layout: Layout, sample: Sequence[Row], notes: list[str]) -> pd.DataFrame:
        """The rows, once it is sure that each value stands in its own column."""
        frame, widths = self.parse(max(len(row.cells) for row in sample))
        usual = Counter(len(row.cells) for row in sample).most_common(1)[0][0]
        expected = layout.header.width if layout.header else usual
        source = f"the header on line {layout.header.number}" if layout.header else "the others"
        self._refuse_swallowed_rows(frame)
        for i in range(expected, frame.shape[1]):
            cells = frame[i].dropna()
            is_unnamed = layout.header and i < len(layout.header.cells) and len(cells) == len(frame)
            for row, cell in () if is_unnamed else cells.items():
                if (
                    not isinstance(cell, str)
                    or kind_of(cell.strip()) in VALUES
                    or (self.separator == " " and not widths)
                ):
                    cause = "A number with a comma in it needs quotation marks. " * (self.separator == ",")
                    raise ValueError(
                        f"{self.place(row)} has more fields than the {expected} of {source}. {cause}"
                        'If the file is sound, name its separator, as in separator=";", or the line of its names, as '
                        "in header=3, with 0 for none."
                    )
        needed = expected if usual < expected and widths is None else min(expected, max(layout.kinds) + 1)
        widths = widths or [frame.shape[1]]
        short = [row for row, width in enumerate(widths) if width < needed and not self.keeps_blanks]
        if not short:
            return frame
        found = f"{self.place(short[0])} has {widths[short[0]]} of the {expected} fields of {source}"
        if short == [len(frame) - 1] and len(frame) > 1:
            notes.append(f"{found}. It is the last line and may be cut short, so it was left out.")
            return frame.iloc[:-1]
        if self.separator == " ":
            raise ValueError(f"{found}, and blanks do not show which are absent. Write NaN for a missing value.")
        notes.append(f"{found}. In such rows, the last columns were taken to be missing.")
        return frame

    def _refuse_swallowed_rows(self, frame: pd.DataFrame) -> None:
        """Two stray quotation marks, such as ditto marks, make one field of all the rows between them."""
        if b'"' not in self.text or count_of(self.text, "\n") == len(frame):
            return
        mark = re.escape(self.separator)
        row_inside = rf"\n(?:[^\n{mark}]*{mark}){{0,3}}[^\n{mark}]*\d{mark}"
        for _, column in frame.items():
            if column.dtype.kind == "O" and (hit := column.astype(str).str.contains(row_inside, na=False)).any():
                raise ValueError(f"a quotation mark on {self.place(hit.idxmax())} is not closed until a later row")
