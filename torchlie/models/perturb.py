"""Weights and running statistics as they might be after some training."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from torchlie._batch import seeded_normal, without_autocast
from torchlie.models.geometric import is_steerable
from torchlie.models.modules import named_layers
from torchlie.models.preserve import preserved_modes
from torchlie.models.undo import undoing

# The noise, relative to a tensor's size: far above rounding even in half precision, and too little
# to turn a positive scale negative.
_NOISE = 0.2


def learned(model: nn.Module) -> dict[str, Tensor]:
    """What training changes. Frozen parameters stay out, unless the whole model is frozen."""
    parameters = dict(model.named_parameters())
    found = {name: one for name, one in parameters.items() if one.requires_grad} or parameters
    statistics = {n: one for n, one in model.named_buffers() if "running" in n.rpartition(".")[2]}
    return {name: one for name, one in (found | statistics).items() if one.is_floating_point()}


def as_initialised(model: nn.Module) -> dict[str, Tensor]:
    """Those that hold one value throughout, outside layers that are sound for any weights."""
    plain = [module for module in named_layers(model).values() if not is_steerable(module)]
    uniform = {
        id(one)
        for module in plain
        for one in (*module.parameters(False), *module.buffers(False))
        if one.is_floating_point() and one.layout == torch.strided and one.numel()
        if one.min() == (one.max() if one.numel() > 1 else 0)
    }
    return {n: one for n, one in learned(model).items() if id(one) in uniform} if uniform else {}


@contextmanager
def perturbed(model: nn.Module, tensors: Mapping[str, Tensor]) -> Iterator[None]:
    """Give these tensors other values for a while, the same on every call and every rank."""
    with undoing() as later, preserved_modes(model):
        for seed, (name, tensor) in enumerate(tensors.items()):
            later(partial(setattr, tensor, "data", values := tensor.data))
            noise = _NOISE * seeded_normal(values.shape, seed, values) if values.ndim else _NOISE
            size = values.float().square().mean().sqrt().to(values)
            variance = "var" in name.rpartition(".")[2] and not isinstance(tensor, nn.Parameter)
            added = values + noise * torch.where(size > 0, size, 1)
            tensor.data = values * (1 + noise) ** 2 if variance else added
        for module in model.modules():
            if hasattr(module, "expand_parameters"):  # it keeps the filter that it built
                with without_autocast(next(module.parameters()).device):
                    module.train()
                    module.eval()
        yield
