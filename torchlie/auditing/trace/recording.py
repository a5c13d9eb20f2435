"""The activations of the traced pass, kept so that it need not be run again."""

from torch import Tensor

from torchlie.auditing.trace.sites import INPUT, Site

# Numbers that are kept (128 MB in float32). A pass that has more is run again.
_MOST_VALUES = 2**25


class Recording:
    """Each site's tensor, in order; none if they are too large."""

    def __init__(self) -> None:
        self.tensors: list[Tensor] = []
        self._values = 0

    def add(self, site: Site, tensor: Tensor) -> None:
        if site.index == INPUT:  # the trace may start again, with another way to call the model
            self.tensors, self._values = [], 0
        self._values += tensor.numel()
        if self._values <= _MOST_VALUES:
            self.tensors.append(tensor.detach().clone())
        else:
            self.tensors = []

    def take(self) -> list[Tensor]:
        """The tensors, which are given only once."""
        tensors, self.tensors = self.tensors, []
        return tensors
