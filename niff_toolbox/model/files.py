"""A model's keys, read from a TOML file."""

from __future__ import annotations

import codecs
import os
import re
import tomllib
from collections.abc import Collection
from typing import Any

from ..exceptions import shorten
from .values import require_known

MAX_FILE_BYTES = 1_000_000

# tomllib's time and memory grow as the square of the parts of a dotted key.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")
_SETTINGS = ("time", "experiment", "start", "positive", "inputs", "noise", "process_noise")


def read_keys(path: str | os.PathLike[str], known: Collection[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise ValueError(f"a model file may hold at most {MAX_FILE_BYTES:,} bytes")
    text = _decode(content).replace("\r\n", "\n").replace("\r", "\n")
    if _DEEP_KEY.search(text):
        raise ValueError("the file is nested too deeply: a key may have at most 32 dotted parts")
    try:
        keys = tomllib.loads(text)
    except RecursionError:
        raise ValueError("the file is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        # Quoting the line shows up characters that an editor hides, such as a no-break space.
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        raise ValueError(f"not valid TOML: {error}" + (f": {shorten(line)}" if line else "")) from None
    require_known("the file", keys, known, "a key of a model")
    for key in ("dynamics", "outputs"):
        if key not in keys:
            raise ValueError(f"the file has no {key!r}")
    _refuse_stray_settings(keys)
    return keys


def _decode(content: bytes) -> str:
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content:
        raise ValueError("the file is not UTF-8 text. Save it as UTF-8.")
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 text. Save the file as UTF-8.") from None


def _refuse_stray_settings(keys: dict[str, Any]) -> None:
    """TOML puts ``start = 0`` into whichever table is above it, where it would pass for an unused name."""
    tables = {key: table for key, table in keys.items() if isinstance(table, dict)}
    used = {*tables.get("dynamics", ()), *tables.get("outputs", ())}
    for key in ("dynamics", "outputs", "definitions", "initial"):
        for value in tables.get(key, {}).values():
            used.update(re.findall(r"\w+", " ".join(map(str, value if isinstance(value, list) else [value]))))
    for key, table in tables.items():
        for name in _SETTINGS:
            if name in table and name not in used:
                raise ValueError(f"{name!r} is under [{key}], where nothing uses it. Move it above the first table.")
