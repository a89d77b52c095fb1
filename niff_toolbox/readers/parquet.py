"""Parquet files, through pyarrow."""

from __future__ import annotations

import io

import pandas as pd

from . import limits
from .columns import Column, assemble
from .names import tidy_names
from .options import Options, Reading


def read_parquet(content: bytes, options: Options) -> Reading:
    parquet = limits.optional("pyarrow.parquet", "parquet", "a Parquet file")
    with limits.damage_reported("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(content))
        sizes = file.metadata
        groups = [sizes.row_group(i) for i in range(sizes.num_row_groups)]
    limits.require_shape(sizes.num_rows, sizes.num_columns)
    limits.require_bytes(sum(group.total_byte_size for group in groups), "the unpacked file")
    limits.require_shape(sum(group.column(i).num_values for group in groups for i in range(group.num_columns)), 1)
    with limits.damage_reported("Parquet"):
        # As dictionaries, texts that repeat are held once, and can be measured before they are spelled out.
        texts = [field.name for field in file.schema_arrow if str(field.type) in ("string", "large_string")]
        frame = parquet.ParquetFile(io.BytesIO(content), read_dictionary=texts).read().to_pandas(date_as_object=False)
    if any(name is not None for name in frame.index.names) or frame.index.dtype.kind in "fmMO":
        frame = frame.reset_index(allow_duplicates=True)
    names = tidy_names([" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame])
    return assemble([Column(name, _plain(values)) for name, (_, values) in zip(names, frame.items())], options)


def _plain(values: pd.Series) -> pd.Series:
    values = values.reset_index(drop=True)
    if isinstance(values.dtype, pd.CategoricalDtype):
        limits.require_bytes(sum(len(str(text)) * n for text, n in values.value_counts().items()), "the unpacked file")
        values = values.astype(object)
    if values.dtype != object:
        return values
    if pd.api.types.infer_dtype(values) == "decimal":
        return values.astype(float)
    return values.map(lambda cell: cell if isinstance(cell, str | int | float) else str(cell), na_action="ignore")
