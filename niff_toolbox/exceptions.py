"""The library's warnings, and the wording that its errors share."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any


class IdentifiabilityWarning(UserWarning):
    """The data cannot tell some parameters apart, so the priors decide."""


class ModelMismatchWarning(UserWarning):
    """The fitted model does not explain the data."""


def shorten(value: object, limit: int = 80) -> str:
    text = repr(value)
    return text if len(text) <= limit else f"{text[: limit - 3]}..."


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known name nearest to a mistaken one."""
    names = [str(option) for option in known]
    by_lower_case = {option.lower(): option for option in names}
    nearest = difflib.get_close_matches(str(name)[:100].lower(), by_lower_case, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from {shorten(names, 200)}." if names else "There are none."


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put the model key at fault in front of any complaint about its value."""
    try:
        yield
    except (ValueError, TypeError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"{where}: {error}") from error.__cause__


def require_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer from {least} up, not {shorten(value)}")


def require_positive(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, not {shorten(value)}")


def require_share(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, not {shorten(value)}")


def require_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not isinstance(value, str | int) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {shorten(value)}")
