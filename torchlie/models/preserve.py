"""Running a model without leaving a trace on it, or on the process."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import numpy as np
import torch
from torch import Tensor, nn

from torchlie._batch import without_autocast
from torchlie.models.modules import all_modules, all_tensors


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
    devices = {tensor.device for tensor in all_tensors(model)}
    if torch.cuda.is_initialized():
        devices.add(torch.device("cuda", torch.cuda.current_device()))
    backends = {device: getattr(torch, device.type, None) for device in devices}
    accelerators = [
        (backend, device, backend.get_rng_state(device))
        for device, backend in backends.items()
        if backend is not None and hasattr(backend, "get_rng_state")
    ]
    python, numpy, cpu = random.getstate(), np.random.get_state(), torch.get_rng_state()
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        torch.set_rng_state(cpu)
        for backend, device, state in accelerators:
            backend.set_rng_state(state, device)


@contextmanager
def preserved_modes(model: nn.Module) -> Iterator[None]:
    """Put back each module's mode and the very tensors that it held.

    e2cnn adds and deletes buffers when its mode changes, so calling `train()` again would not do.
    """
    saved = [
        (module, dict(vars(module)), dict(module._buffers), dict(module._parameters))
        for module in all_modules(model)
        if not isinstance(module, torch.jit.ScriptModule)
    ]
    transient = [set(module._non_persistent_buffers_set) for module, *_ in saved]
    modes = [(module, module.training) for module in all_modules(model)]
    try:
        yield
    finally:
        for (module, attributes, buffers, parameters), names in zip(saved, transient, strict=True):
            module._buffers.clear()
            module._buffers.update(buffers)
            module._parameters.clear()
            module._parameters.update(parameters)
            module._non_persistent_buffers_set = names
            # A tensor cached as a plain attribute has no graph, and would starve a backward pass.
            current = vars(module)
            for name in [name for name, value in current.items() if isinstance(value, Tensor)]:
                if name in attributes:
                    current[name] = attributes[name]
                else:
                    del current[name]
        for module, training in modes:
            module.training = training


@contextmanager
def preserved_values(model: nn.Module) -> Iterator[None]:
    """Undo what forward passes write into parameters, their gradients, and buffers."""
    dense = [t for t in all_tensors(model) if t.layout == torch.strided and not t.is_inference()]
    saved = [(tensor, tensor.data, tensor.detach().to("cpu", copy=True)) for tensor in dense]
    # A model that calls `backward` in its forward pass would add to the gradients.
    gradients = [
        (one, one.grad)
        for one in all_tensors(model)
        if isinstance(one, nn.Parameter) and one.is_leaf
    ]
    for parameter, _ in gradients:
        parameter.grad = None
    try:
        yield
    finally:
        for tensor, data, values in saved:
            # Through .data, which leaves alone the version that a pending backward pass checks.
            if not (data.shape == values.shape and torch.equal(data.cpu(), values)):
                data.copy_(values)
            if tensor.device.type != "lazy" and not tensor.is_set_to(data):
                tensor.data = data
        for parameter, gradient in gradients:
            parameter.grad = gradient


@contextmanager
def eager() -> Iterator[None]:
    """Run compiled code uncompiled, because it ignores hooks added after its first call."""
    if "torch._dynamo" in sys.modules:
        with torch.compiler.set_stance("force_eager"):
            yield
    else:
        yield


@contextmanager
def leave_no_trace(model: nn.Module) -> Iterator[None]:
    """Evaluate `model` without gradients; afterwards it and the random state are as they were.

    The caller's autocast stays in force for forward passes.
    """
    for tensor in all_tensors(model):
        if nn.parameter.is_lazy(tensor) or tensor.is_meta:
            named = chain(model.named_parameters(), model.named_buffers())
            name = next(name for name, one in named if one is tensor)
            raise ValueError(
                f"Expected a model with weights, but {name!r} has no values yet. "
                "Run one forward pass, or load its weights, first."
            )
    with (
        without_gradients(),
        eager(),
        preserved_randomness(model),
        preserved_values(model),
        preserved_modes(model),
    ):
        with without_autocast(next(iter(all_tensors(model)), torch.empty(0)).device):
            model.eval()
        yield
