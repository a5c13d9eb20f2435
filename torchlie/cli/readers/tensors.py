"""Tensors from .pt and .safetensors files, through torch's restricted unpickler only."""

import pickle
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from safetensors import safe_open
from torch import Tensor

from torchlie._text import listed
from torchlie.cli.readers import source as limits
from torchlie.cli.readers.formats import SAFETENSORS, TORCH, Entry, array_format
from torchlie.cli.readers.source import BadInput, Source
from torchlie.cli.readers.stand_ins import stand_ins

# A container may hold itself, or the same container many times over.
_MAX_ITEMS, _MAX_DEPTH = 1_000_000, 16


def tensor_entries(source: Source, kind: str) -> list[Entry]:
    """Every tensor in the file, named by its keys."""
    tensors = _named(source, _load(source, kind, limits.MAX_ARRAY_BYTES))
    return [Entry(name, tuple(t.shape), partial(_as_array, t)) for name, t in tensors.items()]


def read_state(source: Source) -> dict[str, Tensor]:
    """The tensors of a state dict or a checkpoint, with nested keys joined by dots."""
    kind = array_format(source) or TORCH
    if kind not in (TORCH, SAFETENSORS):
        raise source.error(f"expected weights from torch.save or safetensors, got {kind}.")
    with source.reading("weights"):
        try:
            content = _load(source, kind, limits.MAX_WEIGHT_BYTES)
        except BadInput as refusal:
            if not isinstance(refusal.__cause__, pickle.UnpicklingError):
                raise
            content = _load_around_objects(source, refusal)
    if isinstance(content, Mapping) and isinstance(content.get("state_dict"), Mapping):
        content = content["state_dict"]
    return _named(source, content)


def _load(source: Source, kind: str, limit: int) -> Any:
    size, mapped = source.path.stat().st_size, False
    if kind == TORCH and zipfile.is_zipfile(source.path):
        with zipfile.ZipFile(source.path) as archive:
            members = archive.infolist()
        if any(member.filename.endswith("/constants.pkl") for member in members):
            raise source.error("this is a TorchScript program. Save a state dict or a tensor.")
        size = sum(member.file_size for member in members)
        mapped = all(member.compress_type == zipfile.ZIP_STORED for member in members)
    source.check_bytes(size, limit, "its content")
    if kind == SAFETENSORS:
        with safe_open(source.path, "pt") as file:
            return {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.load(source.path, map_location="cpu", weights_only=True, mmap=mapped)
    except pickle.UnpicklingError as error:
        named = re.search(r"GLOBAL (\S+)", str(error))
        what = f"a Python object ({named[1]})" if named else "something other than tensors"
        raise source.error(
            f"it holds {what}, which is never unpickled. Use torch.save on tensors, or on "
            "model.state_dict()."
        ) from error


def _load_around_objects(source: Source, refusal: BadInput) -> Any:
    """Checkpoints keep hyperparameters such as a Namespace or a Path beside the weights."""
    # What a library has declared safe, such as defaultdict, the unpickler may still refuse to fill.
    declared = torch.serialization.get_safe_globals()
    torch.serialization.clear_safe_globals()
    try:
        names = sorted(torch.serialization.get_unsafe_globals_in_checkpoint(source.path))
        with torch.serialization.safe_globals(stand_ins(source.path, names)):
            content = _load(source, TORCH, limits.MAX_WEIGHT_BYTES)
    except Exception:
        raise refusal from None
    finally:
        torch.serialization.add_safe_globals(declared)
    parts = content.values() if isinstance(content, Mapping) else ()
    if not any(isinstance(part, Mapping) and _named(source, part) for part in parts):
        raise refusal
    source.note(f"passed over Python objects beside the weights: {listed(names)}.")
    return content


def _named(source: Source, content: Any) -> dict[str, Tensor]:
    def walk(value: Any, keys: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
        yield keys, value
        if isinstance(value, Mapping | list | tuple):
            for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
                if isinstance(item, Tensor | Mapping | list | tuple):
                    yield from walk(item, (*keys, str(key)))

    found = {}
    for count, (keys, value) in enumerate(walk(content, ())):
        if count > _MAX_ITEMS or len(keys) > _MAX_DEPTH:
            raise source.error(
                f"over the limit of {_MAX_ITEMS:,} items, nested at most {_MAX_DEPTH} deep."
            )
        if isinstance(value, Tensor):
            found[".".join(keys)] = value
    return found


def _as_array(tensor: Tensor) -> np.ndarray:
    tensor = tensor.detach()
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    # NumPy has neither bfloat16 nor the 8-bit floats.
    lacking = tensor.is_floating_point() and tensor.itemsize < 4 and tensor.dtype != torch.half
    return (tensor.float() if lacking else tensor).numpy(force=True)
