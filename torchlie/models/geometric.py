"""The GeometricTensors of e2cnn and escnn, by duck typing: neither library is imported."""

from importlib import import_module
from typing import Any

from torch import Tensor, nn
from torch.fx import GraphModule
from torch.jit import ScriptModule

LIBRARIES = ("e2cnn", "escnn")


def is_geometric(value: Any) -> bool:
    """Whether `value` is a tensor wrapped with its field type."""
    return (
        not isinstance(value, Tensor)
        and isinstance(getattr(value, "tensor", None), Tensor)
        and is_field_type(getattr(value, "type", None))
    )


def is_field_type(value: Any) -> bool:
    return hasattr(value, "gspace") and hasattr(value, "representations")


def wrap(tensor: Tensor, field_type: Any) -> Any:
    """The GeometricTensor of the library that `field_type` comes from."""
    library = type(field_type).__module__.partition(".")[0]
    return import_module(f"{library}.nn").GeometricTensor(tensor, field_type)


def input_type(model: nn.Module) -> Any:
    """The first input type that the model or one of its modules declares, or None."""
    types = (getattr(module, "in_type", None) for module in model.modules())
    return next((found for found in types if is_field_type(found)), None)


def takes_geometric(model: nn.Module) -> bool:
    """A first guess at whether `model` must be given a GeometricTensor."""
    while isinstance(model, nn.Sequential) and len(model):
        model = model[0]
    return any(base.__name__ == "EquivariantModule" for base in type(model).__mro__)


def is_steerable(module: nn.Module) -> bool:
    """Whether it is one of the libraries' own layers, which are equivariant for any weights."""
    return any(
        base.__module__.partition(".")[0] in LIBRARIES
        and base.__name__ not in ("EquivariantModule", "SequentialModule", "ModuleList")
        for base in type(module).__mro__
    )


def is_helper(parent: nn.Module, child: nn.Module) -> bool:
    """Whether `child` only serves a library layer, with weights or with part of a tensor."""
    if _is_e3nn(parent):
        return samples_a_sphere(parent) or isinstance(child, ScriptModule | GraphModule)
    return is_steerable(parent) and not hasattr(child, "out_type")


def _is_e3nn(module: nn.Module) -> bool:
    return any(base.__module__.startswith("e3nn.") for base in type(module).__mro__)


def samples_a_sphere(module: nn.Module) -> bool:
    """Whether it is a layer of e3nn's that takes its result from a grid of directions."""
    names = {base.__name__ for base in type(module).__mro__}
    return not names.isdisjoint(("S2Activation", "SO3Activation", "FromS2Grid"))
