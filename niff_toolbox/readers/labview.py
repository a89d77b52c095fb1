"""LabVIEW measurement files (.lvm): a file header, then segments that may each have a header of their own."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np
import pandas as pd

from .body import Body
from .columns import Column, assemble
from .names import tidy_names
from .numerals import parse_number
from .options import Options, Reading

_END = b"***End_of_Header***"
_SPECIAL = re.compile(rb"\*\*\*Start_Special\*\*\*.*?(?:\*\*\*End_Special\*\*\*[^\n]*|\Z)", re.S)
_TAG = re.compile(rb"\n(?!NaN|Inf)[A-Za-z*]")  # no row of data begins so

Tags = dict[str, list[str]]


@dataclass
class _Segment:
    reading: Reading
    began: pd.Timestamp
    step: float

    @property
    def times(self) -> pd.Series:
        return self.reading.frame.iloc[:, 0]


def is_labview(text: bytes) -> bool:
    return text[:100].lstrip().startswith(b"LabVIEW Measurement")


def read_labview(text: bytes, options: Options) -> Reading:
    if _END not in text:
        raise ValueError(f"the LabVIEW header has no line {_END.decode()}, so the file is cut short")
    named = re.search(rb"^Separator(.)", text[: text.index(_END)], re.M)
    separator = options.separator or (named[1].decode("latin-1") if named else "\t")
    text = _SPECIAL.sub(lambda block: b"\n" * block[0].count(b"\n"), text)
    segments = [_segment(body, tags, options) for tags, body in _blocks(text, separator)]
    if not segments:
        raise ValueError("there are no rows of data")
    if isinstance(options.segment, int):
        if options.segment > len(segments):
            raise ValueError(f"segment={options.segment} is past the end: the file has {len(segments)}")
        return segments[options.segment - 1].reading
    frames = [segment.reading.frame for segment in segments]
    if options.segment == "all":
        frames = [frame.assign(segment=number) for number, frame in enumerate(frames, 1)]
    else:
        _join_clocks(segments)
    doubts = {name: doubt for segment in segments[::-1] for name, doubt in segment.reading.doubts.items()}
    joined = pd.concat(frames, ignore_index=True)
    joined.attrs = frames[0].attrs
    return Reading(joined, doubts, list(dict.fromkeys(note for s in segments for note in s.reading.notes)))


def _blocks(text: bytes, separator: str) -> Iterator[tuple[Tags, Body]]:
    """Each run of data, with the latest value of every tag above it."""
    tags: Tags = {}
    offset, line = 0, 1
    while offset < len(text):
        if _TAG.match(b"\n" + text[offset : offset + 3]):
            end = text.find(b"\n", offset) + 1 or len(text)
            cells = [cell.strip() for cell in text[offset:end].decode().split(separator)]
            tags[cells[0]] = cells
        else:
            following = _TAG.search(text, offset)
            end = following.start() + 1 if following else len(text)
            rows = re.sub(rb"(?m)^[\t ,;]+$", b"", text[offset:end])
            if rows.strip():
                if "X_Value" not in tags:
                    raise ValueError(f"the data from line {line} have no row of names, beginning X_Value, above them")
                # The format has escapes and no quoting, so a quotation mark in a comment is plain text.
                yield dict(tags), Body(rows.replace(b'"', b"'"), line, separator)
        line += text.count(b"\n", offset, end)
        offset = end


def _tag(tags: Tags, name: str, column: int = 1) -> str:
    cells = tags.get(name, [])
    return cells[column] if column < len(cells) else ""


def _number(tags: Tags, name: str, column: int) -> float:
    # With a time column for each channel, a channel's settings stand over its readings all the same.
    value = parse_number(_tag(tags, name, column).replace(",", "."), ".")
    return float("nan") if value is None else value


def _segment(body: Body, tags: Tags, options: Options) -> _Segment:
    names = tidy_names([re.sub(r"\\([0-9A-F]{2})", lambda code: chr(int(code[1], 16)), n) for n in tags["X_Value"]])
    stated = _tag(tags, "Decimal_Separator")
    decimal = options.decimal or (stated if stated in (".", ",") else "," if "," in _tag(tags, "Delta_X") else ".")
    comments = [i for i, name in enumerate(names) if name == "Comment"][-1:]
    channels = [i for i, name in enumerate(tags["X_Value"]) if name not in ("X_Value", "") and i not in comments]
    if not channels:
        raise ValueError(f"the row of names above line {body.first} has no channel")
    body.decimal, body.text_columns = decimal, comments
    frame = body.parse(len(names))[0]
    if (extra := frame.iloc[:, len(names) :].notna().any(axis=1)).any() and not comments:
        raise ValueError(f"{body.place(extra.idxmax())} has more fields than there are names")

    options = replace(options, decimal=decimal)
    dimension = _tag(tags, "X_Dimension", channels[0]) or "Time"
    axis = Column("t", frame[0], "s") if dimension == "Time" else Column(dimension, frame[0])
    filled = [i for i in channels if frame[i].notna().any()] or channels[:1]
    clocks = {i: _clock(frame, tags, names, i, filled[0]) for i in filled}
    kept = [*channels, *(i for i in comments if frame[i].notna().any())]
    first = clocks[filled[0]]
    if all(clock.equals(first) for clock in clocks.values()):
        axis.values, place = first, body.place
    else:
        frame = _merged(frame, {i: clocks.get(i, first) for i in kept})
        axis.values, place = frame["time"], lambda row: f"row {row + 1}"
    columns = [Column(names[i], frame[i], _tag(tags, "Y_Unit_Label", i)) for i in kept]
    stamp = f"{_tag(tags, 'Date', filled[0])} {_tag(tags, 'Time', filled[0]).replace(',', '.')[:15]}"
    began = pd.to_datetime(stamp.replace("/", "-"), format="ISO8601", errors="coerce")
    return _Segment(assemble([axis, *columns], options, place), began, _number(tags, "Delta_X", filled[0]))


def _clock(frame: pd.DataFrame, tags: Tags, names: list[str], channel: int, first: int) -> pd.Series:
    """A channel's times: the nearest time column to its left, or else its first time and step."""
    column = max(i for i in range(channel) if names[i] == "X_Value")
    start, step = _number(tags, "X0", channel), _number(tags, "Delta_X", channel)
    if frame[column].notna().any():
        # One time column serves only the first channel, but a channel with a value in each row keeps pace with it.
        is_slower = (
            column == 0 and step != _number(tags, "Delta_X", first) and frame[channel].count() < frame[first].count()
        )
        if not (is_slower and step > 0 and frame[channel].iloc[: frame[channel].count()].notna().all()):
            return frame[column]
        start = float(frame[column].iloc[0])
    if not step > 0:
        raise ValueError(f"the channel {names[channel]!r} has neither a time column nor a Delta_X above 0")
    return pd.Series(np.nan_to_num(start) + step * np.arange(len(frame)))


def _merged(frame: pd.DataFrame, clocks: dict[int, pd.Series]) -> pd.DataFrame:
    """Channels with different times, in one table that is NaN where a channel has no reading."""
    tables = []
    for i, clock in clocks.items():
        table = pd.DataFrame({"time": clock, i: frame[i]}).dropna()
        if clock.dtype.kind not in "fi" or table["time"].duplicated().any():
            raise ValueError("the channels have different times, and some are repeated or are not numbers")
        tables.append(table.astype({"time": float}))
    return reduce(lambda a, b: a.merge(b, "outer", on="time", sort=True), tables)


def _join_clocks(segments: list[_Segment]) -> None:
    """Segments are one record if their times run on, or their time stamps follow without a gap."""
    for before, after in pairwise(segments):
        is_alike = list(before.reading.frame) == list(after.reading.frame)
        if is_alike and before.times.dtype.kind in "fi" and after.times.dtype.kind in "fi":
            if after.times.iloc[0] > before.times.iloc[-1]:
                continue
            length = len(before.times) * before.step
            if abs((after.began - before.began) / pd.Timedelta(seconds=1) - length) < before.step / 2:
                shift = before.times.iloc[-1] + before.step - after.times.iloc[0]
                after.reading.frame[after.times.name] = after.times + shift
                continue
        cause = "the time starts again" if is_alike else "the channels change"
        raise ValueError(
            f"the file has {len(segments)} segments, and {cause} between them. Pick one, as in segment=1, "
            'or pass segment="all" for all of them, numbered in a column named segment.'
        )
