"""Ground motions from the PEER database: .AT2, .VT2 and .DT2."""

from __future__ import annotations

import io
import re

import numpy as np
import pandas as pd

from .columns import Column, assemble
from .options import Options, Reading

_NUMBER = rb"\d*\.?\d+(?:[eE][+-]?\d+)?"
_SIZES = (
    re.compile(rb"\s*NPTS\s*=\s*(\d+)[\s,]*DT\s*=\s*(%b)" % _NUMBER, re.I),
    re.compile(rb"\s*(\d+)\s+(%b)\s+NPTS\s*,\s*DT" % _NUMBER, re.I),  # the older database
)


def read_peer(text: bytes, options: Options) -> Reading | None:
    """``None`` if no line near the top states the count and the step."""
    lines = text[:2000].split(b"\n")[:8]
    found = [(i, match) for i, line in enumerate(lines) for pattern in _SIZES if (match := pattern.match(line))]
    if not found:
        return None
    place, sizes = found[0]
    count, step = int(sizes[1]), float(sizes[2])
    if step <= 0:
        raise ValueError(f"DT on line {place + 1} must be above 0")
    file = io.BytesIO(text.split(b"\n", place + 1)[-1])
    values: list[float] = []
    for number, line in enumerate(file, place + 2):
        try:
            values += map(float, re.sub(rb"(?<=\d)-", b" -", line).split())  # a minus can fill the gap between fields
        except ValueError:
            raise ValueError(
                f"line {number} holds something that is not a number: {line.decode().strip()[:80]!r}"
            ) from None
    if len(values) < count or any(values[count:]):  # some writers pad the last line with zeros
        raise ValueError(f"NPTS is {count:,}, but the file holds {len(values):,} values")
    heading = lines[place - 1].decode() if place else ""
    quantity = re.search("velocity|displacement", heading, re.I)
    unit = re.search(r"units of ([\w/]+)", heading, re.I)
    motion = Column(quantity[0].lower() if quantity else "acceleration", pd.Series(values[:count], dtype=float))
    motion.unit = unit[1].lower() if unit else ""
    return assemble([Column("t", pd.Series(step * np.arange(count)), "s"), motion], options)
