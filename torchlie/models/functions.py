"""Any callable as a model: a module that holds the modules which the callable calls."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from threading import get_ident
from typing import Any

from torch import nn
from torch.nn.modules.module import _global_forward_pre_hooks, register_module_forward_pre_hook

from torchlie.models.modules import unwrap
from torchlie.models.preserve import check_can_be_restored, leave_no_trace
from torchlie.models.undo import undoing


class FunctionModel(nn.Module):
    """Calls `function`. Its children are named after the variables that hold them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function
        self.title = getattr(function, "__name__", type(function).__name__)

    def forward(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def adopt(self, module: nn.Module, name: str) -> None:
        """Make `module` a child, under a name like `name` that is free."""
        while hasattr(self, name):
            name += "_"
        self.add_module(name, module)


def title_of(model: nn.Module) -> str:
    """The name of its class, or of the function that it stands for."""
    return model.title if isinstance(model, FunctionModel) else type(model).__name__


def as_model(model: Any, call: Callable[[nn.Module], Any]) -> nn.Module:
    """The module to audit. `call(module)` runs it once, which shows what a function calls."""
    if isinstance(model, nn.Module) or not callable(model):
        return unwrap(model)
    holder, names = FunctionModel(model), _variables(model)
    if isinstance(owner := getattr(model, "__self__", None), nn.Module):
        holder.adopt(owner, "self")
    with undoing() as later, leave_no_trace(holder), ExitStack() as guards:
        thread = get_ident()

        def adopt(module: nn.Module, _: Any) -> None:
            if get_ident() == thread and not any(module is known for known in holder.modules()):
                holder.adopt(module, names.get(id(module), type(module).__name__))
                # Before it runs, so that it neither learns statistics nor draws random numbers.
                guards.enter_context(leave_no_trace(module))

        def unhook() -> None:  # Ctrl-C may come before there is a handle
            for key in [key for key, hook in _global_forward_pre_hooks.items() if hook is adopt]:
                del _global_forward_pre_hooks[key]

        later(unhook)
        register_module_forward_pre_hook(adopt)
        # A first module may refuse the inputs until its precision or field type is known.
        children = -1
        while children < (children := len(holder._modules)):
            check_can_be_restored(holder)
            with suppress(Exception):  # the audit's own first pass will raise it again
                call(holder)
                break
    return holder


def _variables(function: Any) -> dict[int, str]:
    """The names under which the function knows modules, by their id."""
    if isinstance(function, partial):
        return _variables(function.func)
    known = dict(getattr(function, "__dict__", {}))
    with suppress(TypeError, ValueError):
        found = inspect.getclosurevars(function)
        known |= {**found.globals, **found.nonlocals}
    return {
        id(module): f"{name}_{inner}".rstrip("_").replace(".", "_")
        for name, value in known.items()
        if isinstance(value, nn.Module)
        for inner, module in value.named_modules()
    }
