"""Arrays from MATLAB files up to version 7, and from Octave's text files."""

import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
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
    if header.startswith(b"# "):
        source.check_bytes(source.path.stat().st_size, limits.MAX_TEXT_BYTES, "the text")
        return list(_octave_entries(source.path.read_text("utf-8", "replace")))
    size = _unpacked_size(source, header) if header.startswith(b"MATLAB") else 0
    source.check_bytes(max(size, source.path.stat().st_size), limits.MAX_ARRAY_BYTES, "its content")
    with warnings.catch_warnings(action="ignore"), source.path.open("rb") as file:
        variables = io.loadmat(file, simplify_cells=True)
    own = {name: value for name, value in variables.items() if not name.startswith("__")}
    return list(_walk(own, ()))


def _octave_entries(text: str) -> Iterator[Entry]:
    """A struct's fields go by their own names, and the cells of all cell arrays by number."""
    cells = 0
    for block in re.split(r"^# name: ", text, flags=re.M)[1:]:
        name, _, block = block.partition("\n")
        if name == "<cell-element>":
            name = str(cells := cells + 1)
        facts = dict(re.findall(r"^# (\w+): (.*)", block, re.M))
        body = re.sub(r"^#.*\n", "", block, flags=re.M)
        if not re.fullmatch(r"(global )?(float |bool |u?int\d+ )?matrix", facts["type"]):
            yield Entry(f"{name} ({facts['type']})", (), np.array(None).view)
            continue
        # With `ndims`, the sizes come first and the values follow column by column.
        sizes, _, body = body.partition("\n") if "ndims" in facts else ("", "", body)
        shape = tuple(map(int, sizes.split() or (facts["rows"], facts["columns"])))
        shape = tuple(size for size in shape if size != 1)
        yield Entry(name, shape, partial(_octave_matrix, body, shape, "F" if sizes else "C"))


def _octave_matrix(body: str, shape: tuple[int, ...], order: Any) -> np.ndarray:
    return np.array(body.replace("NA", "nan").split(), float).reshape(shape, order=order)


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
