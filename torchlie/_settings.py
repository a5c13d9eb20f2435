"""torch's global settings, which our own arithmetic must neither follow nor change."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from threading import Lock
from typing import Any

import torch

from torchlie._batch import without_autocast

_CALLERS_DEVICE: ContextVar[torch.device | None] = ContextVar("callers_device", default=None)


class _FullFloat32:
    """Switches off TF32 and bfloat16 inside float32 products, which leave errors near 1e-3.

    The settings belong to the process, so the first to enter saves them and the last restores them.
    """

    def __init__(self) -> None:
        self._lock, self._depth = Lock(), 0
        self._restore: Callable[[], None] = lambda: None

    def __enter__(self) -> None:
        with self._lock:
            if not self._depth:
                self._restore = _save_precision()
                _set_precision("highest", False)
                for operation in _operations():
                    operation.fp32_precision = "ieee"
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._restore()


full_float32 = _FullFloat32()


def _operations() -> list[Any]:
    """Those with a precision of their own, from torch 2.9 on."""
    backends: Any = torch.backends
    found = [
        getattr(one, name, None)
        for one in (backends.cudnn, backends.mkldnn)
        for name in ("conv", "rnn")
    ]
    return [] if found[0] is None else [*found, backends.cuda.matmul, backends.mkldnn.matmul]


def _set_precision(products: str, convolutions: bool) -> None:
    torch.set_float32_matmul_precision(products)
    torch.backends.cudnn.allow_tf32 = convolutions


def _save_precision() -> Callable[[], None]:
    saved = [(operation, operation.fp32_precision) for operation in _operations()]
    # The older switches refuse to be read once the newer ones contradict them.
    products, convolutions = "highest", True
    with suppress(RuntimeError):
        products = torch.get_float32_matmul_precision()
    with suppress(RuntimeError):
        convolutions = torch.backends.cudnn.allow_tf32

    def restore() -> None:
        _set_precision(products, convolutions)
        for operation, precision in saved:
            operation.fp32_precision = "none"  # which inherits, as it may have done before
            if operation.fp32_precision != precision:
                operation.fp32_precision = precision

    return restore


@contextmanager
def cpu_by_default() -> Iterator[None]:
    """Undo `torch.set_default_device`: our small tables and seeded draws belong on the CPU."""
    device = torch.empty(0).device
    token = _CALLERS_DEVICE.set(_CALLERS_DEVICE.get() if device.type == "cpu" else device)
    try:
        with nullcontext() if device.type == "cpu" else torch.device("cpu"):
            yield
    finally:
        _CALLERS_DEVICE.reset(token)


def callers_default() -> AbstractContextManager[Any]:
    """For the user's own code, inside `cpu_by_default`."""
    return nullcontext() if (device := _CALLERS_DEVICE.get()) is None else device


def own_default() -> AbstractContextManager[Any]:
    """For our hooks, inside `callers_default`."""
    return nullcontext() if _CALLERS_DEVICE.get() is None else torch.device("cpu")


@contextmanager
def own_settings(device: torch.device) -> Iterator[None]:
    """For our own arithmetic on `device`: no autocast, no TF32, and the CPU by default."""
    with without_autocast(device), full_float32, cpu_by_default():
        yield
