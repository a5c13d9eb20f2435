"""Harmless stand-ins for the Python objects in a checkpoint, none of which is imported or built."""

import pickle
import zipfile
from collections import OrderedDict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar


class _Inert:
    """Takes the place of any object or function, and notes only how it is filled."""

    container: ClassVar[type | None] = None

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass

    def __setitem__(self, key: Any, value: Any) -> None:
        type(self).container = OrderedDict

    def extend(self, items: Any) -> None:
        type(self).container = list


class _Rehearsal(pickle.Unpickler):
    """Goes through a pickle with every name in it replaced by an inert class."""

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self.classes: dict[str, type[_Inert]] = {}

    def find_class(self, module: str, name: str) -> type:
        module = "builtins" if module == "__builtin__" else module
        return self.classes.setdefault(f"{module}.{name}", type("StandIn", (_Inert,), {}))

    def persistent_load(self, key: Any) -> None:
        return None


def stand_ins(path: Path, names: Iterable[str]) -> list[Any]:
    """A class for each of these names, paired with it as `safe_globals` wants.

    torch's restricted unpickler fills plain lists and dicts only. So a deque, or a subclass of
    dict, has to come out as one of those, and a rehearsal shows which names are such.
    """
    with zipfile.ZipFile(path) as archive:
        member = next(name for name in archive.namelist() if name.endswith("/data.pkl"))
        with archive.open(member) as file:
            (rehearsal := _Rehearsal(file)).load()

    def stand_in(name: str) -> type:
        container = rehearsal.classes.get(name, _Inert).container
        plain = {"__new__": lambda *_: container()} if container else {}
        return type("StandIn", (_Inert,), plain)

    return [(stand_in(name), name) for name in names]
