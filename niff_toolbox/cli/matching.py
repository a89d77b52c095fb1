"""A model's names matched to a file's columns."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

from ..exceptions import shorten, suggestion
from ..readers.names import loose_name

_TIME_NAMES = {"t", "time"}


def pairs(option: str, texts: Sequence[str], known: Collection[str], what: str) -> dict[str, str]:
    """``NAME=VALUE`` arguments, whose names must be ``known``."""
    found: dict[str, str] = {}
    for text in texts:
        name, sign, value = (part.strip() for part in text.partition("="))
        if not (name and sign and value):
            raise ValueError(f"{option} needs a name, '=' and a value, not {shorten(text)}")
        if name not in known:
            turned = f"The model's name goes first: {value}={name}." if value in known else suggestion(name, known)
            raise ValueError(f"{option}: {shorten(name)} is not {what}. {turned}")
        if found.setdefault(name, value) != value:
            raise ValueError(f"{option} gives {name!r} twice")
    return found


def find_column(name: str, columns: Collection[str], is_time: bool = False) -> str | None:
    """The exact name, or else the only one that differs by letter case, word gaps or a unit."""
    if name in columns:
        return name
    keys = _TIME_NAMES if is_time and loose_name(name) in _TIME_NAMES else {loose_name(name)}
    near = [column for column in columns if loose_name(column) in keys]
    if len(near) > 1:
        raise ValueError(
            f"{name!r} could be any of the columns {shorten(near, 200)}. Say which, as in {advice(name, near)}."
        )
    return near[0] if near else None


def require_column(name: str, columns: Collection[str]) -> str:
    if (found := find_column(name, columns)) is None:
        raise ValueError(f"there is no column {shorten(name)}. The columns are {shorten(list(columns), 300)}.")
    return found


def advice(name: str, columns: Sequence[str]) -> str:
    text = f"{name}={columns[0] if columns else 'COLUMN'}"
    return f"--column {text}" if text.replace("=", "_").isidentifier() else f'--column "{text}"'


def match_columns(names: Sequence[str], columns: Sequence[str], mapped: Mapping[str, str], time: str) -> dict[str, str]:
    """Each name's column, where it has one. A column that one name has exactly is not another's near match."""
    found = {name: require_column(mapped[name], columns) for name in names if name in mapped}
    found |= {name: name for name in names if name in columns and name not in found and name not in found.values()}
    free = [column for column in columns if column not in found.values()]
    near: dict[str, str] = {}
    for name in names:
        if name not in found and (column := find_column(name, free, name == time)) is not None:
            if column in near:
                raise ValueError(
                    f"the column {column!r} could be {near[column]!r} or {name!r}. "
                    f"Say which, as in {advice(name, [column])}."
                )
            near[column] = name
    return found | {name: column for column, name in near.items()}
