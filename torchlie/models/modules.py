"""Which modules of a model are layers, what they are called, and hooks on their calls."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import nn

from torchlie._settings import own_default
from torchlie._text import printable
from torchlie.models.geometric import is_helper

Layers = str | type | nn.Module | Iterable[str | type | nn.Module] | None
Hook = Callable[[str, nn.Module, Any], Any]


def _uncompiled(module: nn.Module) -> nn.Module:
    while type(module).__name__ == "OptimizedModule":
        module = module.get_submodule("_orig_mod")
    return module


def unwrap(model: nn.Module) -> nn.Module:
    """The model inside torch.compile, DistributedDataParallel and DataParallel."""
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"Expected the model to be a module or a function, got {type(model).__name__}."
        )
    model = _uncompiled(model)
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrap(model.module)
    return model


def spellings(name: str) -> list[str]:
    """`name`, then `name` without what wrappers add to it, and as `named_layers` spells it."""
    bare = printable(name).replace("_orig_mod.", "").removesuffix("._orig_mod")
    return [name, bare, bare.removeprefix("module.")]


def module_of(call: str) -> str:
    """The module's name in the name of one of its calls, as `watch` gives it."""
    name, _, number = call.rpartition("#")
    return name if name and number.isdigit() else call


def all_modules(model: nn.Module) -> list[nn.Module]:
    """As `modules()`, which hashes each of them. For e2cnn's that takes milliseconds."""
    found: dict[int, nn.Module] = {}
    waiting = [model]
    while waiting:
        if id(module := waiting.pop()) not in found:
            found[id(module)] = module
            waiting += [child for child in module._modules.values() if child is not None][::-1]
    return list(found.values())


def all_tensors(model: nn.Module) -> list[torch.Tensor]:
    """Its parameters, and then its buffers."""
    modules = all_modules(model)
    owned = (getattr(one, kind).values() for kind in ("_parameters", "_buffers") for one in modules)
    return list({id(t): t for tensors in owned for t in tensors if t is not None}.values())


def named_layers(model: nn.Module) -> dict[str, nn.Module]:
    """`named_modules()` without wrappers, and without helpers that compute weights.

    Control characters are spelled out, so that no message hands one to a terminal.
    """
    found: dict[str, nn.Module] = {}
    seen: set[int] = set()

    def visit(name: str, module: nn.Module) -> None:
        module = _uncompiled(module)
        if id(module) in seen:
            return
        seen.add(id(module))
        while name in found:  # one name was the other, spelled out
            name += "_"
        found[name] = module
        for key, child in module._modules.items():  # `named_children` is slow, as `modules` is
            if child is not None and key != "parametrizations" and not is_helper(module, child):
                visit(printable(f"{name}.{key}" if name else key), child)

    visit("", model)
    return found


def lasting(layers: Layers) -> Layers:
    """`layers` in a form that can be read more than once."""
    return list(layers) if isinstance(layers, Iterator) else layers


def select(modules: Mapping[str, nn.Module], layers: Layers) -> list[str]:
    """The names that `layers` picks: by name, by glob, by type, or as the module itself."""
    if layers is None:
        return list(modules)
    wanted = [layers] if isinstance(layers, str | type | nn.Module) else list(layers)
    if not wanted:
        raise ValueError("Expected `layers` to name at least one layer, got an empty list.")
    chosen = {name for pattern in wanted for name in _matches(modules, pattern)}
    return [name for name in modules if name in chosen]


def _matches(modules: Mapping[str, nn.Module], pattern: Any) -> list[str]:
    hint = ""
    if isinstance(pattern, str):
        for text in spellings(pattern):
            if text in modules:
                return [text]
            if names := [name for name in modules if name and fnmatchcase(name, text)]:
                return names
        names = []
        close = get_close_matches(pattern, modules) or [name for name in modules if name][:5]
        hint = f" Its layers include {', '.join(map(repr, close))}." if close else ""
    elif isinstance(pattern, type):
        names = [name for name, module in modules.items() if isinstance(module, pattern)]
    elif isinstance(pattern, nn.Module):
        names = [name for name, module in modules.items() if module is pattern]
    else:
        raise TypeError(f"Expected `layers` to hold names, globs or types, got {pattern!r}.")
    if not names:
        raise ValueError(f"No layer of the model matches {pattern!r}.{hint}")
    return names


def takes_hooks(module: nn.Module) -> bool:
    """TorchScript modules do not."""
    return not isinstance(module, torch.jit.ScriptModule)


@contextmanager
def watch(
    modules: Mapping[str, nn.Module], *, before: Hook | None = None, after: Hook | None = None
) -> Iterator[None]:
    """Call `before(call, module, (args, kwargs))` and `after(call, module, output)` on each call.

    `call` is the module's name, with "#2" added on its second call inside the block, and so on.
    What a hook returns, unless None, replaces the value.
    """
    counts: Counter[str] = Counter()

    def attach(stack: ExitStack, name: str, module: nn.Module) -> None:
        running: list[str] = []

        def enter(_: nn.Module, args: tuple, kwargs: dict) -> Any:
            counts[name] += 1
            running.append(name if counts[name] == 1 else f"{name}#{counts[name]}")
            with own_default():
                return before(running[-1], module, (args, kwargs)) if before else None

        def leave(_: nn.Module, args: tuple, output: Any) -> Any:
            call = running.pop()
            with own_default():
                return after(call, module, output) if after else None

        stack.callback(module.register_forward_pre_hook(enter, with_kwargs=True).remove)
        stack.callback(module.register_forward_hook(leave).remove)

    with ExitStack() as stack:
        for name, module in modules.items():
            attach(stack, name, module)
        yield
