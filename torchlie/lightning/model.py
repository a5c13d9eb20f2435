"""A LightningModule as something to measure."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import nn

from torchlie.lightning.compat import is_a
from torchlie.models.calling import arity
from torchlie.models.preserve import preserved_modes

# Their forward passes are collective, and would hang when ranks have unequal shares.
_SHARDED = ("FSDPStrategy", "XLAFSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy")


def _call_child(name: str, model: nn.Module, inputs: Any) -> Any:
    network = model.get_submodule(name)
    return network(*inputs) if isinstance(inputs, tuple | list) else network(inputs)


def in_precision(forward: Callable[..., Any] | None, plugin: Any) -> Callable[..., Any]:
    """`forward` as Lightning runs a step: with its default dtype, or under its autocast."""
    inner = forward or partial(_call_child, "")

    def call(*arguments: Any) -> Any:
        with plugin.forward_context():
            return inner(*arguments[-arity(inner) :])

    if arity(inner) == 3:
        return lambda model, inputs, batch: call(model, inputs, batch)
    return lambda model, inputs: call(model, inputs)


def default_forward(module: nn.Module) -> Callable[..., Any] | None:
    """None if the module has a `forward`; else a call of the one network that it holds."""
    # torch.compile wraps whatever `forward` there is, even the one that only raises.
    forward = inspect.unwrap(module.forward)
    if getattr(forward, "__qualname__", "") != "LightningModule.forward":
        return None
    networks = [name for name, child in module.named_children() if list(child.parameters())]
    if len(networks) != 1:
        raise ValueError(
            f"Expected {type(module).__name__} to have a forward method, or to hold one network, "
            f"got {networks}. Pass forward=lambda module, images: ... to the callback."
        )
    return partial(_call_child, networks[0])


def check_strategy(strategy: Any) -> None:
    """Refuse a strategy under which no rank has the whole model."""
    if is_a(strategy, *_SHARDED):
        raise ValueError(
            f"Expected every process to hold the whole model, as under DDP, got "
            f"{type(strategy).__name__}. Run torchlie.audit on a checkpoint instead."
        )


@contextmanager
def shared_buffers(module: nn.Module, strategy: Any) -> Iterator[None]:
    """Lend every rank the buffers of rank 0, which a checkpoint would hold.

    DDP evens out batch norm's statistics only at the start of the next forward pass.
    """
    own = {name: buffer for name, buffer in module.named_buffers() if buffer.is_floating_point()}
    sent = {name: buffer.detach().cpu() for name, buffer in own.items()}
    with preserved_modes(module):
        for name, buffer in strategy.broadcast(sent).items():
            if name in own and own[name].shape == buffer.shape:
                parent, _, key = name.rpartition(".")
                module.get_submodule(parent)._buffers[key] = buffer.to(own[name].device)
        yield
