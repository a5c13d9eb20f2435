"""Arrays from .npy, .npz, .pt, .safetensors and .mat files. No file gets to run code."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from torchlie.cli.readers import source as limits
from torchlie.cli.readers.formats import ARROW, MATLAB, NPY, NPZ, PARQUET, Entry
from torchlie.cli.readers.source import Source, listed, quoted

_OBJECTS = (
    "it holds Python objects, which are never unpickled. Save arrays of numbers: for several, or "
    "for clouds of different sizes, with numpy.savez."
)


def entries(source: Source, kind: str) -> list[Entry]:
    """The arrays in a file of this format."""
    with source.reading(kind):
        if kind == NPY:
            read = partial(np.load, source.path, mmap_mode="c", allow_pickle=False)
            with source.path.open("rb") as file:
                return [_numpy_entry(source, "", file, source.path.stat().st_size, read)]
        if kind == NPZ:
            return list(_npz_entries(source))
        if kind in (PARQUET, ARROW):
            raise source.error(f"expected a file of arrays, got a table in {kind}.")
        if kind == MATLAB:
            from torchlie.cli.readers.matlab import matlab_entries

            return matlab_entries(source)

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


def load(source: Source, kind: str, entry: Entry, wanted: str, text: bool = False) -> np.ndarray:
    """The entry's values, once its size has been checked."""
    source.check_shape(entry.shape, entry.place)
    with source.reading(kind):
        values = entry.load()
    if values.dtype.kind not in ("fiubUSMm" if text else "fiub"):
        hint = " Store real and imaginary parts apart." if values.dtype.kind == "c" else ""
        raise source.error(f"expected real numbers, got {values.dtype}.{hint}", entry.place)
    if not values.size:
        raise source.error(f"expected {wanted}, got the empty shape {values.shape}.")
    return values


def _numpy_entry(source: Source, name: str, file: IO[bytes], length: int, read: Any) -> Entry:
    """From the header alone, of a .npy file that is `length` bytes long."""
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    size, stored = math.prod(shape) * dtype.itemsize, length - file.tell()

    def checked() -> np.ndarray:
        if dtype.hasobject:
            raise source.error(_OBJECTS, entry.place)
        source.check_bytes(size, limits.MAX_ARRAY_BYTES, entry.place or "the array")
        if stored < size:
            cause = f"cut short: shape {shape} needs {size:,} bytes, and {stored:,} are there."
            raise source.error(cause, entry.place)
        return read()

    entry = Entry(name, shape, checked, pickled=dtype.hasobject)
    return entry


def _npz_entries(source: Source) -> Iterator[Entry]:
    def read(member: zipfile.ZipInfo) -> np.ndarray:
        with zipfile.ZipFile(source.path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    with zipfile.ZipFile(source.path) as archive:
        for member in archive.infolist():
            if (name := member.filename.removesuffix(NPY)) != member.filename:
                with archive.open(member) as file:
                    yield _numpy_entry(source, name, file, member.file_size, partial(read, member))
