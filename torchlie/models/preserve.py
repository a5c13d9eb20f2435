"""Running a model without leaving a trace on it, or on the process."""

import random
import sys
import sysconfig
from argparse import Namespace
from collections import UserDict, UserList, deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import chain, starmap
from operator import is_
from types import MemberDescriptorType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchlie._batch import without_autocast
from torchlie.models.geometric import LIBRARIES
from torchlie.models.modules import all_modules, all_tensors
from torchlie.models.undo import undoing

_INSTALLED = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
_CONTAINERS = (dict, list, set, deque)
_RECORDS = (nn.Module, SimpleNamespace, Namespace, UserDict, UserList)
_CONSTANTS = frozenset([int, float, bool, str, bytes, type(None)])
# Their objects are not the model's: process groups, a Trainer, and the tables of whole groups.
_SHARED_LIBRARIES = {"torch", "lightning", "pytorch_lightning", *LIBRARIES}
_OF_MODULES = frozenset(vars(nn.Module()))
# A larger array that is neither a parameter nor a buffer is a data set, and is not copied.
_LARGEST_COPY = 2**28
_SHARDED = ("FSDPModule", "FullyShardedDataParallel", "DTensor")


@contextmanager
def without_gradients() -> Iterator[None]:
    """No graph, no inference mode, and no autocast cache, which would starve a backward pass."""
    caching = torch.is_autocast_cache_enabled()
    torch.set_autocast_cache_enabled(False)
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        torch.set_autocast_cache_enabled(caching)


@contextmanager
def preserved_randomness(model: nn.Module) -> Iterator[None]:
    """Put back the generators of Python, NumPy, and torch on the CPU and the model's devices."""
    with undoing() as later:
        devices = {tensor.device for tensor in all_tensors(model)}
        if torch.cuda.is_initialized():
            devices.add(torch.device("cuda", torch.cuda.current_device()))
        for device in devices:
            if hasattr(backend := getattr(torch, device.type, torch.cpu), "get_rng_state"):
                later(partial(backend.set_rng_state, backend.get_rng_state(device), device))
        later(partial(random.setstate, random.getstate()))
        later(partial(np.random.set_state, np.random.get_state()))
        later(partial(torch.set_rng_state, torch.get_rng_state()))
        yield


@contextmanager
def preserved_modes(model: nn.Module) -> Iterator[list[Any]]:
    """Put back the very objects that the model held: its modes, tensors, caches and hooks.

    e2cnn adds and deletes buffers when its mode changes, so calling `train()` again would not do.
    Yields all those objects.
    """
    with undoing() as later:
        held = _held_by(model)
        # The module of ours that stands for a function keeps the children that it finds.
        growing = model._modules if type(model).__module__.startswith("torchlie.") else None
        containers = (one for one in held if issubclass(type(one), _CONTAINERS))
        contents = [(one, _content(one)) for one in containers if one is not growing]
        later(lambda: list(starmap(_refill, contents)))
        for one in held:
            for slot, value in _slots(one).items():
                later(partial(slot.__set__, one, value))
            if issubclass(type(one), torch.jit.ScriptModule) and hasattr(one, "training"):
                later(partial(setattr, one, "training", one.training))
        yield held


def _held_by(model: nn.Module) -> list[Any]:
    """All that can be reached from it through containers, modules, and objects of its own."""
    waiting: list[Any] = all_modules(model)
    libraries = set(map(_library, map(type, waiting))) - _SHARED_LIBRARIES
    libraries |= {"", "abc", "typing"}
    found: dict[int, Any] = {}
    while waiting:
        if (kind := type(value := waiting.pop())) in _CONSTANTS or id(value) in found:
            continue
        found[id(value)] = value
        if issubclass(kind, _CONTAINERS):
            waiting += _content(value)
        elif issubclass(kind, tuple):
            waiting += tuple.__iter__(value)  # e3nn's Irrep refuses to tell its length
        elif issubclass(kind, nn.Module) and kind.__module__.partition(".")[0] in LIBRARIES:
            # Beside torch's own attributes, they keep a record of each filter of their bases.
            found[id(vars(value))] = own = vars(value)
            waiting += [x for key, x in own.items() if key in _OF_MODULES or isinstance(x, Tensor)]
        elif issubclass(kind, _RECORDS) or {*map(_library, kind.__mro__[:-1])} <= libraries:
            waiting += [getattr(value, "__dict__", None), *_slots(value).values()]
    return list(found.values())


@cache
def _library(kind: type) -> str:
    """The installed package that defines a class; empty for the user's own code."""
    name = kind.__module__.partition(".")[0]
    path = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    is_installed = path.startswith(_INSTALLED) or "-packages" in path
    return name if is_installed or name in (*sys.stdlib_module_names, "torch") else ""


def _slots(value: Any) -> dict[MemberDescriptorType, Any]:
    """What an object of the user's own holds outside a `__dict__`."""
    bases = (vars(k) for k in type(value).__mro__ if "__slots__" in vars(k) and not _library(k))
    slots = (one for base in bases for one in base.values() if type(one) is MemberDescriptorType)
    return {slot: slot.__get__(value) for slot in slots if hasattr(value, slot.__name__)}


def _content(container: Any) -> tuple[Any, ...]:
    """For a dict, its keys and then its values."""
    return (*container, *container.values()) if isinstance(container, dict) else (*container,)


def _refill(container: Any, content: tuple[Any, ...]) -> None:
    if len(now := _content(container)) == len(content) and all(map(is_, now, content)):
        return
    if isinstance(container, dict):
        keys, values = content[: len(content) // 2], content[len(content) // 2 :]
        if tuple(container) != keys:
            container.clear()
        for key, value in zip(keys, values, strict=True):
            container[key] = value
    else:
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(content)


@contextmanager
def _preserved_values(model: nn.Module, held: list[Any]) -> Iterator[None]:
    """Undo what forward passes write into tensors, gradients, arrays and random generators."""
    tensors = {id(tensor): tensor for tensor in all_tensors(model)}
    with undoing() as later:
        for one in held:
            if (kind := type(one)) in (Tensor, nn.Parameter):
                if one.numel() * one.element_size() <= _LARGEST_COPY:
                    tensors[id(one)] = one
            elif kind is np.ndarray and one.flags.writeable and one.nbytes <= _LARGEST_COPY:
                later(partial(np.copyto, one, one.copy()))
            elif kind in (torch.Generator, np.random.RandomState):
                later(partial(one.set_state, one.get_state()))
            elif kind is np.random.Generator:
                later(partial(setattr, one.bit_generator, "state", one.bit_generator.state))
            elif kind is random.Random:
                later(partial(one.setstate, one.getstate()))
        for tensor in tensors.values():
            is_dense = tensor.layout == torch.strided and not (tensor.is_meta or tensor.is_nested)
            if is_dense and not tensor.is_inference():
                later(partial(_rewrite, tensor, tensor.data, tensor.detach().to("cpu", copy=True)))
            if tensor.is_leaf and tensor.requires_grad:
                # A model that calls `backward` in its forward pass would add to the gradients.
                later(partial(setattr, tensor, "grad", tensor.grad))
                tensor.grad = None
        yield


def _rewrite(tensor: Tensor, data: Tensor, values: Tensor) -> None:
    # Through .data, which leaves alone the version that a pending backward pass checks.
    if 0 not in data.stride() and not torch.equal(data.cpu(), values):
        data.copy_(values)
    if tensor.device.type != "lazy" and not tensor.is_set_to(data):
        tensor.data = data


@contextmanager
def eager() -> Iterator[None]:
    """Run compiled code uncompiled, because it ignores hooks added after its first call."""
    with undoing() as later:
        if frames := sys.modules.get("torch._dynamo.eval_frame"):
            later(partial(frames._set_stance, frames._stance))
            torch.compiler.set_stance("force_eager")
        yield


@contextmanager
def leave_no_trace(model: nn.Module) -> Iterator[None]:
    """Evaluate `model` without gradients; afterwards it and the random state are as they were.

    The caller's autocast stays in force for forward passes.
    """
    with undoing():
        check_can_be_restored(model)
        with (
            without_gradients(),
            eager(),
            preserved_randomness(model),
            preserved_modes(model) as held,
            _preserved_values(model, held),
        ):
            with without_autocast(next(iter(all_tensors(model)), torch.empty(0)).device):
                _evaluate(model)
            yield


def _evaluate(module: nn.Module) -> None:
    try:
        module.eval()
    except NotImplementedError:  # it holds what torch.export made, whose mode is fixed
        module.training = False
        for child in module.children():
            _evaluate(child)


def check_can_be_restored(model: nn.Module) -> None:
    """Refuse a model that a forward pass would change for good."""
    kinds = {type(part) for part in (*all_modules(model), *all_tensors(model))}
    if sharded := [base.__name__ for k in kinds for base in k.__mro__ if base.__name__ in _SHARDED]:
        raise ValueError(
            f"Expected this process to hold the whole model, but it is sharded ({max(sharded)}). "
            "Load its full state dict into a model that is not sharded, and use that."
        )
    for tensor in all_tensors(model):
        if nn.parameter.is_lazy(tensor) or tensor.is_meta:
            named = chain(model.named_parameters(), model.named_buffers())
            name = next(name for name, one in named if one is tensor)
            raise ValueError(
                f"Expected a model with weights, but {name!r} has no values yet. "
                "Run one forward pass, or load its weights, first."
            )
