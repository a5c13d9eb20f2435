"""The kinds of binary file that we read, and what a reader lists of each array."""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchlie.cli.readers.source import Source, quoted

NPY, NPZ, TORCH, SAFETENSORS = ".npy", ".npz", ".pt", ".safetensors"
MATLAB, PARQUET, ARROW = ".mat", ".parquet", ".arrow"
_SUFFIXES = {kind: kind for kind in (NPY, NPZ, TORCH, SAFETENSORS, MATLAB, PARQUET, ARROW)}
_SUFFIXES |= {".pth": TORCH, ".ckpt": TORCH, ".feather": ARROW}
_STARTS = {
    b"\x93NUMPY": NPY,
    b"MATLAB 5.0 MAT-file": MATLAB,
    b"MATLAB 7.3 MAT-file": MATLAB,
    b"# Created by Octave": MATLAB,
    b"PAR1\x15": PARQUET,
    b"ARROW1\0": ARROW,
    b"\xff\xff\xff\xff": ARROW,  # a stream
}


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
    for magic, kind in _STARTS.items():
        if start.startswith(magic):
            return kind
    if start.startswith(b"FEA1\0"):
        raise source.error("this is version 1 of Feather. Save it again with pandas or pyarrow.")
    if named == MATLAB and b"\0" not in start and start[:6] != b"MATLAB":
        return MATLAB if start.startswith(b"# name: ") else None  # the latter from save -ascii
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
