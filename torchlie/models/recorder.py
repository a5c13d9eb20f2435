"""Recording activations."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn

from torchlie.models.modules import Layers, named_layers, select, takes_hooks, unwrap, watch
from torchlie.models.preserve import eager
from torchlie.models.pytrees import find_tensors


@contextmanager
def record_activations(
    model: nn.Module, layers: Layers = None, *, detach: bool = True
) -> Iterator[dict[str, Tensor]]:
    """Collect copies of the layers' outputs while the block runs.

    Args:
        model: Any module. Its mode and the grad mode are left to the caller.
        layers: Names, globs or types. By default every module but the model itself.
        detach: False keeps the copies in the autograd graph.

    Yields:
        A dict that fills in execution order, with plain tensors. A module's second call inside the
        block is "pool#2". Of several outputs the first has the module's name, and the others have
        their key after it: "head[logits]".

    Example:
        >>> import torch
        >>> import torchlie
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Conv2d(1, 4, 3), nn.ReLU(), nn.Conv2d(4, 2, 3))
        >>> with torchlie.record_activations(model, nn.Conv2d) as activations:
        ...     output = model(torch.zeros(5, 1, 9, 9))
        >>> {name: tuple(tensor.shape) for name, tensor in activations.items()}
        {'0': (5, 4, 7, 7), '2': (5, 2, 5, 5)}
    """
    modules = named_layers(unwrap(model))
    names = select(modules, layers)
    if layers is None and len(names) > 1:
        names.remove("")
    hooked = {name: modules[name] for name in names if takes_hooks(modules[name])}
    if not hooked:
        raise ValueError("Expected layers that take hooks, got only TorchScript modules.")
    activations: dict[str, Tensor] = {}

    def keep(call: str, _: nn.Module, output: Any) -> None:
        for index, (path, tensor, _type) in enumerate(find_tensors(output)):
            # A copy, because the next in-place operation would overwrite the tensor.
            activations[call + path if index else call] = (
                tensor.detach() if detach else tensor
            ).clone()

    with eager(), watch(hooked, after=keep):
        yield activations
