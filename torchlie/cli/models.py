"""The user's code: importing it, building the model, and saying where it failed."""

import importlib
import importlib.util
import inspect
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from torch import nn

from torchlie._text import listed
from torchlie.cli.readers.source import BadInput
from torchlie.models.geometric import input_type

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = (str(_PACKAGE), sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<")


@contextmanager
def running(what: str) -> Iterator[None]:
    """Turn whatever the user's code raises into one line, with its place in that code."""
    try:
        yield
    except BadInput:
        raise
    except SystemExit as error:
        raise BadInput(
            f"{what} exited with {error.code!r}. Does it parse the command line? Put that under "
            "`if __name__ == '__main__':`."
        ) from error
    except Exception as error:
        raised = error
        while raised.__cause__ is not None and not _user_frames(raised):
            raised = raised.__cause__  # type: ignore[assignment]
        frames = _user_frames(raised)
        place = f" at {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
        cause = " ".join([str(error), *getattr(error, "__notes__", [])])
        raise BadInput(f"{what} failed{place}: {type(error).__name__}: {cause}") from error


def _user_frames(error: BaseException) -> list[traceback.FrameSummary]:
    frames = traceback.extract_tb(error.__traceback__)
    return [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]


def find(reference: str) -> Any:
    """What "package.module:name" or "path/to/file.py:name" refers to."""
    where, _, name = reference.removesuffix("()").rpartition(":")
    if not where or not all(part.isidentifier() for part in name.split(".")):
        raise BadInput(
            f"Expected MODULE:NAME, such as models:build or src/models.py:Net, got {reference!r}."
        )
    with running(f"Importing {where}"):
        module = _import(where)
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError as error:
        own = [
            key
            for key, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", "") == module.__name__
        ]
        raise BadInput(
            f"{where} has no {name!r}; it defines {listed(own) or 'nothing'}."
        ) from error


def _import(where: str) -> ModuleType:
    # As for `python -m`, which an installed command does not do by itself.
    sys.path.insert(0, str(Path.cwd()))
    if not where.endswith(".py"):
        return importlib.import_module(where)
    path = Path(where).resolve()
    if not path.is_file():
        raise BadInput(f"{where}: there is no such file.")
    sys.path.insert(0, str(path.parent))
    loaded = sys.modules.get(path.stem)
    if loaded is not None and getattr(loaded, "__file__", None) == str(path):
        return loaded
    # A file named like a module that is in use must not take that module's place.
    name = path.stem if loaded is None else f"{path.stem}_from_file"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def build(reference: str) -> Any:
    """The model that a function or class returns when called with no arguments, or a model."""
    model = find(reference)
    if callable(model) and not isinstance(model, nn.Module) and not _takes_inputs(model):
        with running(f"Calling {reference}()"):
            model = model()
    if not callable(model):
        raise BadInput(
            f"Expected {reference} to give a torch.nn.Module, got {type(model).__name__}. "
            "A function of the inputs will do too."
        )
    return model


def _takes_inputs(function: Any) -> bool:
    """Whether it is itself a model: no class, and not to be called without arguments."""
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return not isinstance(function, type)
    return False


def input_channels(model: Any) -> int | None:
    """The channels that the model's first convolution takes, if it has one."""
    for module in model.modules() if isinstance(model, nn.Module) else ():
        if isinstance(module, nn.Conv2d):
            return module.in_channels or None
        if hasattr(module, "in_type") and (declared := input_type(module)) is not None:
            return int(declared.size)
    return None
