"""Arrays from .npy, .npz, .pt and .safetensors files. No file gets to run code."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from typing import IO, Any

import numpy as np

from torchlie.cli.readers import source as limits
from torchlie.cli.readers.formats import NPY, NPZ, Entry
from torchlie.cli.readers.source import Source, listed, quoted

_OBJECTS = (
    "it holds Python objects, which are never unpickled. Save arrays of numbers: for several, or "
    "for clouds of different sizes, with numpy.savez."
)


def entries(source: Source, kind: str) -> list[Entry]:
    """The arrays in a file of this format."""
    with source.reading(kind):
        if kind == NPY:
            with source.path.open("rb") as file:
                shape, dtype = _header(file)
                left = source.path.stat().st_size - file.tell()
            load = partial(np.load, source.path, mmap_mode="c", allow_pickle=False)
            return [_numpy_entry(source, "", shape, dtype, left, load)]
        if kind == NPZ:
            return list(_npz_entries(source))

        from torchlie.cli.readers.tensors import tensor_entries

        return tensor_entries(source, kind)


def choose(
    source: Source, found: list[Entry], keys: Sequence[str], ranks: tuple[int, ...], wanted: str
) -> list[Entry]:
    """The entries that match `keys`, or else the only one with a fitting number of axes."""
    fitting = [entry for entry in found if len(entry.shape) in ranks]
    has = f"it holds {listed(map(str, found)) or 'no arrays'}"
    chosen = []
    for key in keys:
        exact = [entry for entry in found if entry.name == key]
        matches = exact or [entry for entry in fitting if fnmatchcase(entry.name, key)]
        if not matches:
            raise source.error(f"no array {quoted(key)}: {has}.")
        if len(matches[0].shape) not in ranks:
            raise source.error(f"expected {wanted}, got {matches[0]}.")
        chosen += matches
    if chosen:
        return chosen
    if not fitting:
        if pickled := [entry for entry in found if entry.pickled]:
            raise source.error(_OBJECTS, pickled[0].place)
        raise source.error(f"expected {wanted}, but {has}.")
    if len(fitting) > 1:
        raise source.error(f"it holds {listed(map(str, fitting))}. Choose with --key.")
    if others := [str(entry) for entry in found if entry is not fitting[0]]:
        source.note(f"read {fitting[0]}, and left out {listed(others)}.")
    return fitting


def load(source: Source, kind: str, entry: Entry) -> np.ndarray:
    """The entry's values, once its size has been checked."""
    source.check_shape(entry.shape, entry.place)
    with source.reading(kind):
        values = entry.load()
    if values.dtype.kind not in "fiub":
        hint = " Store real and imaginary parts apart." if values.dtype.kind == "c" else ""
        raise source.error(f"expected real numbers, got {values.dtype}.{hint}", entry.place)
    return values


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
        file
    )
    return shape, dtype


def _numpy_entry(
    source: Source, name: str, shape: tuple[int, ...], dtype: np.dtype, stored: int, read: Any
) -> Entry:
    size = math.prod(shape) * dtype.itemsize
    place = f"array {quoted(name)}" if name else ""

    def checked() -> np.ndarray:
        if dtype.hasobject:
            raise source.error(_OBJECTS, place)
        source.check_bytes(size, limits.MAX_ARRAY_BYTES, place or "the array")
        if stored < size:
            cause = f"cut short: shape {shape} needs {size:,} bytes, and {stored:,} are there."
            raise source.error(cause, place)
        return read()

    return Entry(name, shape, checked, pickled=dtype.hasobject)


def _npz_entries(source: Source) -> Iterator[Entry]:
    def read(member: zipfile.ZipInfo) -> np.ndarray:
        with zipfile.ZipFile(source.path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with zipfile.ZipFile(source.path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(NPY):
                with archive.open(member) as file:
                    shape, dtype = _header(file)
                    stored = member.file_size - file.tell()
                name = member.filename.removesuffix(NPY)
                yield _numpy_entry(source, name, shape, dtype, stored, partial(read, member))
