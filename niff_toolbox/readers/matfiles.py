"""The variables of a MATLAB file, as flat names such as ``run.x`` with an array each."""

from __future__ import annotations

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import limits

# An array, or in words what stands there instead.
Variables = Iterator[tuple[str, np.ndarray | str]]

_MATRIX, _COMPRESSED = 14, 15  # types of element
_CONTAINERS = (1, 2, 3)  # classes of matrix: cell, struct and object
_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_MAX_NODES = 100_000


def variables(content: bytes) -> dict[str, np.ndarray | str]:
    if content[512:516] == b"\x89HDF":
        return dict(_from_hdf5(content))
    from scipy.io import loadmat  # a tenth of a second that other formats need not wait

    if content[126:128] in (b"IM", b"MI"):
        _check_elements(memoryview(content)[128:], "<" if content[126:128] == b"IM" else ">", [0, 0])
    with limits.damage_reported("a MATLAB file"), warnings.catch_warnings(action="ignore"):
        loaded = loadmat(io.BytesIO(content))
    return dict(pair for name, value in loaded.items() if not name.startswith("__") for pair in _flatten(name, value))


def _require_room(depth: int, nodes: int) -> None:
    if depth > limits.MAX_DEPTH or nodes > _MAX_NODES:
        raise ValueError(f"structs and cells may nest {limits.MAX_DEPTH} deep and hold {_MAX_NODES:,} arrays, at most")


def _check_elements(data: memoryview, order: str, used: list[int], depth: int = 0) -> None:
    """Walk the tags before SciPy does, as it unpacks and recurses without limit. ``used`` is bytes and arrays."""
    offset = 0
    while offset + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, offset)
        if kind >> 16:  # a small element, held in its tag
            offset += 8
            continue
        inner = data[offset + 8 : offset + 8 + size]
        if len(inner) < size or not 0 < kind <= 18:
            raise ValueError("the MATLAB file is damaged or cut short")
        offset += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind == _COMPRESSED:
            _require_room(depth, 0)
            with limits.damage_reported("a MATLAB file"):
                stated = 8 + struct.unpack(f"{order}II", zlib.decompressobj().decompress(inner[:4096], 8))[1]
            used[0] += stated
            limits.require_bytes(used[0], "the unpacked file")
            with limits.damage_reported("a MATLAB file"):
                inner = memoryview(zlib.decompressobj().decompress(inner, stated))
            _check_elements(inner, order, used, depth + (depth > 0))
        elif kind == _MATRIX and size >= 32:
            used[1] += 1
            _require_room(depth, used[1])
            flags, _, _, length = struct.unpack_from(f"{order}4I", inner, 8)
            if flags & 0xFF in _CONTAINERS:
                shape = np.frombuffer(inner[24 : 24 + min(length, size - 24, 128) // 4 * 4], f"{order}i4")
                _require_room(depth, math.prod(shape.tolist()))
            _check_elements(inner, order, used, depth + 1)


def _flatten(name: str, value: Any) -> Variables:
    if type(value).__name__ == "MatlabOpaque":
        parts = [part.decode(errors="replace") if isinstance(part, bytes) else part for part in value[0]]
        texts = [part for part in parts if isinstance(part, str)]
        yield (texts[0] if name == "None" and texts[0] else name), f"a {texts[-1]} object"
    elif hasattr(value, "toarray"):
        limits.require_shape(math.prod(value.shape), 1)
        yield name, value.toarray()
    elif not isinstance(value, np.ndarray) or type(value).__name__ == "MatlabFunction":
        return
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _members(name, f".{field}", [list(_flatten("", v)) for v in value[field].ravel("F")])
    elif value.dtype == object:
        yield from _members(name, "", [list(_flatten("", v)) for v in value.ravel("F")])
    elif value.dtype.kind == "U":
        yield name, value.astype(object).reshape(-1, 1)
    else:
        yield name, value


def _members(stem: str, field: str, members: list[list[tuple[str, Any]]]) -> Variables:
    """The elements of a struct array or cell array: one vector if each is one value, or else each by its index."""
    if len(members) == 1:
        yield from ((stem + field + suffix, value) for suffix, value in members[0])
        return
    values = [found[0][1] for found in members if len(found) == 1 and found[0][0] == ""]
    if members and len(values) == len(members) and all(isinstance(v, np.ndarray) and v.size <= 1 for v in values):
        yield stem + field, np.concatenate([v.ravel() if v.size else [np.nan] for v in values]).reshape(-1, 1)
        return
    for i, found in enumerate(members, 1):
        yield from ((f"{stem}_{i}{field}{suffix}", value) for suffix, value in found)


def _from_hdf5(content: bytes) -> Variables:
    h5py = limits.optional("h5py", "matlab", "a MATLAB v7.3 file")
    used = [0, 0]

    def children(group: Any) -> list[tuple[str, Any]]:
        links = [key for key in group if not key.startswith("#")]
        return [(key, group[key]) for key in links if isinstance(group.get(key, getlink=True), h5py.HardLink)]

    def cells(node: Any, depth: int) -> list[list[tuple[str, Any]]]:
        _require_room(depth, node.size)
        return [list(walk("", node.file[reference], depth + 1)) for reference in node[()].ravel()]

    def walk(name: str, node: Any, depth: int) -> Variables:
        used[1] += 1
        _require_room(depth, used[1])
        label = node.attrs.get("MATLAB_class", b"")
        label = label.decode() if isinstance(label, bytes) else str(label)
        if "MATLAB_sparse" in node.attrs:
            yield name, "a sparse matrix"
        elif label not in {*_NUMERIC, "struct", "cell", "char", "canonical empty", ""}:
            yield name, f"a {label} object"
        elif isinstance(node, h5py.Group):
            for key, child in children(node):
                if isinstance(child, h5py.Dataset) and child.dtype == object and "MATLAB_class" not in child.attrs:
                    yield from _members(name, f".{key}", cells(child, depth))
                else:
                    yield from walk(f"{name}.{key}", child, depth + 1)
        elif node.attrs.get("MATLAB_empty") or node.external or node.is_virtual:  # those two point to other files
            yield name, np.empty((0, 0))
        elif node.dtype == object:
            yield from _members(name, "", cells(node, depth))
        else:
            used[0] += node.nbytes
            limits.require_bytes(used[0], "the unpacked file")
            array = np.atleast_2d(node[()]).T  # HDF5 holds MATLAB's arrays transposed
            if label == "char":
                array = np.array(
                    [[row.astype("<u2").tobytes().decode("utf-16-le", "replace")] for row in array], object
                )
            yield name, array["real"] + 1j * array["imag"] if array.dtype.names else array

    with limits.damage_reported("a MATLAB v7.3 file", passing=ValueError), h5py.File(io.BytesIO(content), "r") as file:
        for key, node in children(file):
            yield from walk(key, node, 0)
