"""Arrays from .npy, .npz, .pt, .safetensors and .mat files. No file gets to run code."""

import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from typing import IO

import numpy as np
from numpy.lib import format as npy

from torchlie._text import listed
from torchlie.cli.readers import source as limits
from torchlie.cli.readers.formats import ARROW, MATLAB, NPY, NPZ, PARQUET, Entry
from torchlie.cli.readers.source import Source, quoted

_OBJECTS = (
    "it holds Python objects, which are never unpickled. Save arrays of numbers: for several, or "
    "for clouds of different sizes, with numpy.savez."
)


class ArrayFile:
    """The `entries` of a file of this `kind`. `wanted` says, for errors, what is looked for."""

    def __init__(self, source: Source, kind: str, wanted: str) -> None:
        self.source, self.kind, self.wanted = source, kind, wanted
        with source.reading(kind):
            self.entries = list(self._entries())

    def __str__(self) -> str:
        return listed(map(str, self.entries)) or "no arrays"

    def choose(self, keys: Sequence[str], ranks: Sequence[int]) -> list[Entry]:
        """The entries that match `keys`, or else the only one with a fitting number of axes."""
        error, chosen = self.source.error, []
        fitting = [entry for entry in self.entries if len(entry.shape) in ranks]
        for key in keys:
            exact = [entry for entry in self.entries if entry.name == key]
            if not (matches := exact or [one for one in fitting if fnmatchcase(one.name, key)]):
                raise error(f"no array {quoted(key)}: it holds {self}.")
            if matches[0] not in fitting:
                raise error(f"expected {self.wanted}, got {matches[0]}.")
            chosen += matches
        if chosen:
            return chosen
        if not fitting:
            if pickled := [entry for entry in self.entries if entry.pickled]:
                raise error(_OBJECTS, pickled[0].place)
            raise error(f"expected {self.wanted}, but it holds {self}.")
        if len(fitting) > 1:
            raise error(f"it holds {listed(map(str, fitting))}. Choose with --key.")
        if others := listed(str(entry) for entry in self.entries if entry not in fitting):
            self.source.note(f"read {fitting[0]}, and left out {others}.")
        return fitting

    def load(self, entry: Entry, text: bool = False) -> np.ndarray:
        """The entry's values, once its size has been checked."""
        source = self.source
        source.check_shape(entry.shape, entry.place)
        if entry.pickled:
            raise source.error(_OBJECTS, entry.place)
        with source.reading(self.kind):
            values = entry.load()
        if values.dtype.kind not in ("fiubUSMm" if text else "fiub"):
            hint = " Store real and imaginary parts apart." if values.dtype.kind == "c" else ""
            raise source.error(f"expected real numbers, got {values.dtype}.{hint}", entry.place)
        if not values.size:
            raise source.error(f"expected {self.wanted}, got the empty shape {values.shape}.")
        return values.astype(values.dtype.newbyteorder("="), copy=False)

    def _entries(self) -> Iterator[Entry]:
        path = self.source.path

        def unzip(member: zipfile.ZipInfo) -> np.ndarray:
            with zipfile.ZipFile(path) as archive, archive.open(member) as file:
                return npy.read_array(file, allow_pickle=False)

        if self.kind == NPY:
            read = partial(np.load, path, mmap_mode="c", allow_pickle=False)
            with path.open("rb") as file:
                yield self._from_header("", file, path.stat().st_size, read)
        elif self.kind == NPZ:
            with zipfile.ZipFile(path) as archive:
                for one in (one for one in archive.infolist() if one.filename.endswith(NPY)):
                    with archive.open(one) as part:
                        name = one.filename.removesuffix(NPY)
                        yield self._from_header(name, part, one.file_size, partial(unzip, one))
        elif self.kind in (PARQUET, ARROW):
            raise self.source.error(f"expected a file of arrays, got a table in {self.kind}.")
        elif self.kind == MATLAB:
            from torchlie.cli.readers.matlab import matlab_entries

            yield from matlab_entries(self.source)
        else:
            from torchlie.cli.readers.tensors import tensor_entries

            yield from tensor_entries(self.source, self.kind)

    def _from_header(self, name: str, file: IO[bytes], length: int, read: Callable) -> Entry:
        """Of a .npy file that is `length` bytes long."""
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
        size, stored = math.prod(shape) * dtype.itemsize, length - file.tell()

        def checked() -> np.ndarray:
            self.source.check_bytes(size, limits.MAX_ARRAY_BYTES, entry.place or "the array")
            if stored < size:
                raise EOFError(f"shape {shape} needs {size:,} bytes, and {stored:,} are there")
            return read()

        entry = Entry(name, shape, checked, pickled=dtype.hasobject)
        return entry
