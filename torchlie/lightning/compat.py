"""One base class for both of Lightning's packages, whose Trainers each accept only their own."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from torchlie._extras import require


def _installed_callbacks() -> list[type]:
    packages = [
        import_module(name)
        for top, name in (("lightning", "lightning.pytorch"), ("pytorch_lightning",) * 2)
        if find_spec(top) is not None and find_spec(name) is not None
    ]
    return [one.Callback for one in packages or [require("lightning.pytorch", "lightning")]]


if TYPE_CHECKING:
    from lightning.pytorch import Callback as Callback
else:

    class Callback(*_installed_callbacks()):
        """A callback of every Lightning package that is installed."""


def is_a(value: object, *names: str) -> bool:
    """Whether it is an instance of a class with one of these names, in whichever package."""
    return any(base.__name__ in names for base in type(value).__mro__)
