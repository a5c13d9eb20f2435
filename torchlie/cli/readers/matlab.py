"""Arrays from MATLAB files up to version 7, with those inside structs and cell arrays."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import io, sparse

from torchlie.cli.readers import source as limits
from torchlie.cli.readers.formats import Entry
from torchlie.cli.readers.source import Source

_HEADER, _COMPRESSED = 128, 15


def matlab_entries(source: Source) -> list[Entry]:
    """Named as MATLAB names fields, and with cells numbered from 1. Vectors have one axis."""
    header = source.start(_HEADER)
    if header.startswith(b"MATLAB 7.3"):
        raise source.error("this is MATLAB's version 7.3, an HDF5 file. Save it with -v7.")
    size = _unpacked_size(source, header) if header.startswith(b"MATLAB") else 0
    source.check_bytes(max(size, source.path.stat().st_size), limits.MAX_ARRAY_BYTES, "its content")
    with warnings.catch_warnings(action="ignore"), source.path.open("rb") as file:
        variables = io.loadmat(file, simplify_cells=True)
    own = {name: value for name, value in variables.items() if not name.startswith("__")}
    return list(_walk(own, ()))


def _unpacked_size(source: Source, header: bytes) -> int:
    """From the tag at the start of each variable."""
    tag, total = struct.Struct("<II" if header.endswith(b"IM") else ">II"), 0
    with source.path.open("rb") as file:
        position, end = _HEADER, source.path.stat().st_size
        while position < end:
            file.seek(position)
            kind, size = tag.unpack(file.read(tag.size))
            position += tag.size + size
            if kind == _COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))[1]
            total += size
    if position > end:
        raise EOFError("its last variable does not end")
    return total


def _walk(value: Any, keys: tuple[str, ...]) -> Iterator[Entry]:
    name = ".".join(keys)
    if isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        cells = list(value if isinstance(value, list) else value.ravel(order="F"))
        if all(isinstance(cell, str) for cell in cells):
            value = np.array(cells, str)
        else:
            value = dict(enumerate(cells, 1))
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _walk(item, (*keys, str(key)))
    elif sparse.issparse(value):
        yield Entry(name, value.shape, value.toarray)
    elif isinstance(value, np.ndarray):
        yield Entry(name, value.shape, value.view)
