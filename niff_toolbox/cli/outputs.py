"""Result files: whole or absent, and safe to open in a spreadsheet."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from ..arrays import Floats
from ..readers.numerals import is_number
from .terminal import printable

# Where Excel expects semicolons, a cell also begins after each of those.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[=+\-@＝＋－＠])")


@contextmanager
def staged(folder: Path, names: Sequence[str], inputs: Sequence[Path] = ()) -> Iterator[Path]:
    """A folder of drafts, which take the place of the earlier files only once all are written.

    It is entered before the work, so that a place that cannot be written to is known at once.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and results need a folder")
    for target in (folder / name for name in names):
        if target.exists() and not target.is_file():
            raise ValueError(f"cannot write {target}, as a folder or device has that name")
        if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
            raise ValueError(f"{target} is one of the input files, and would be overwritten. Choose another --out.")
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            scratch = tempfile.TemporaryDirectory(prefix=".niff-", dir=folder)
        except OSError as error:
            raise OSError(f"cannot write to {folder}: {error.strerror}") from error
        with scratch as drafts:
            yield Path(drafts)
            _commit(Path(drafts), folder, names)
    except BaseException:
        for path in created:
            with suppress(OSError):
                path.rmdir()
        raise


def _commit(drafts: Path, folder: Path, names: Sequence[str]) -> None:
    for name in names:
        with open(drafts / name, "rb+") as file:
            os.fsync(file.fileno())
        if (folder / name).exists():
            open(folder / name, "rb+").close()  # on Windows, a file open in Excel must stop us before any is replaced
    for name in names:
        os.replace(drafts / name, folder / name)


def _as_text(cell: Any) -> Any:
    return _FORMULA.sub(r"\1'", printable(cell)) if isinstance(cell, str) and not is_number(cell) else cell


def write_csv(table: pd.DataFrame, target: Any) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    columns = []
    for _, column in table.items():
        if column.dtype.kind == "O":
            column = column.map({cell: _as_text(cell) for cell in column.dropna().unique()})
        columns.append(column)
    names = [_as_text(str(name)) for name in table]
    pd.concat(columns, axis=1).to_csv(target, index=False, header=names, lineterminator="\n")


def with_spreads(keys: pd.DataFrame, names: Sequence[str], mean: Floats, spread: Floats) -> pd.DataFrame:
    """The columns of ``keys``, then ``x`` and ``sd(x)`` for each name."""
    mean, spread = mean.reshape(len(keys), -1), spread.reshape(len(keys), -1)
    tables = [pd.DataFrame({name: mean[:, i], f"sd({name})": spread[:, i]}) for i, name in enumerate(names)]
    return pd.concat([keys.reset_index(drop=True), *tables], axis=1)
