"""Which kind of file holds arrays, and what its reader lists of each."""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchlie.cli.readers.source import Source, quoted

NPY, NPZ, TORCH, SAFETENSORS = ".npy", ".npz", ".pt", ".safetensors"
_SUFFIXES = {NPY: NPY, NPZ: NPZ, SAFETENSORS: SAFETENSORS, TORCH: TORCH}
_SUFFIXES |= {".pth": TORCH, ".ckpt": TORCH}


@dataclass(frozen=True)
class Entry:
    """One array in a file, which is not loaded until it is chosen."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    pickled: bool = False

    @property
    def place(self) -> str:
        return f"array {quoted(self.name)}" if self.name else ""

    def __str__(self) -> str:
        return f"{quoted(self.name)} {self.shape}" if self.name else f"shape {self.shape}"


def array_format(source: Source) -> str | None:
    """The format by the file's content, else by its name; None if it is none of ours."""
    start, named = source.start(64), _SUFFIXES.get(source.path.suffix.lower())
    if start.startswith(b"version https://git-lfs"):
        raise source.error("this is a Git LFS pointer, not the data. Run git lfs pull.")
    if start.startswith(b"\x93NUMPY"):
        return NPY
    if start[5:10] == b'\0\0\0{"':
        return SAFETENSORS
    if start[:1] == b"\x80" and start[1:2] in b"\2\3\4\5":
        return TORCH
    if start.startswith(b"PK\3\4"):
        with source.reading(named or "a zip archive"), zipfile.ZipFile(source.path) as archive:
            names = archive.namelist()
        if any(name.endswith("/data.pkl") for name in names):
            return TORCH
        if any(name.endswith(NPY) for name in names):
            return NPZ
    return named
