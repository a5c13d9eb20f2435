"""Running each layer on its own.

Every activation is replaced by one that is known, so that what a layer returns says something of
that layer alone, however large the receptive field and however broken the layers before it.
"""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from torchlie._batch import without_autocast
from torchlie.auditing.measure.precision import epsilon, rounding_error
from torchlie.auditing.shifts.maps import by_cell, by_slab
from torchlie.auditing.spaces.base import Space
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.auditing.trace.subject import Subject
from torchlie.models.batches import InputBatch
from torchlie.report.findings import IRREGULAR, NOT_FINITE, RANDOM

# All activations are kept for these inputs. Many models cannot take a batch of one.
_SCOUTS = 2

Look = Callable[[Site, Tensor], Tensor | None]


def _shuffled(space: Space, inputs: Tensor) -> Tensor:
    """The same values in random places: a blank region would hide what a layer does there."""
    arranged = space.layout.arrange(inputs)
    order = torch.randperm(arranged.shape[-1], generator=torch.Generator().manual_seed(0))
    return space.layout.restore(arranged[..., order.to(inputs.device)])


class Scout:
    """A few inputs, and their activations.

    Attributes:
        base: Each site's activation, and `size` its root mean square.
        problems: The reason code of each site that cannot be tested.
        rounding: The relative error that is put down to rounding.
    """

    def __init__(self, subject: Subject, batch: InputBatch) -> None:
        self.subject, self.rank = subject, len(subject.space.layout.axes)
        self.epsilon = max(epsilon(site.dtype) for site in subject.sites)
        self.rounding = rounding_error(self.epsilon)
        self.base: dict[int, Tensor] = {}
        self.problems: dict[int, str] = {}
        try:
            self._start(batch.take(slice(_SCOUTS)))
        except (RuntimeError, ValueError, AssertionError):
            self._start(batch)  # a second input from elsewhere ties the model to its batch size
        self.size = {
            index: float(one.float().square().mean().sqrt()) for index, one in self.base.items()
        }

        def repeat(site: Site, activation: Tensor) -> None:
            gap = float((activation - self.base[site.index]).float().square().mean().sqrt())
            if not gap <= self.rounding * self.size[site.index]:
                self.problems[site.index] = RANDOM if gap > 0 else NOT_FINITE

        self.problems |= {
            site.index: IRREGULAR for site in subject.sites if site.index not in self.base
        }
        self.run(self.batch, repeat)

    def _start(self, batch: InputBatch) -> None:
        subject = self.subject
        self.batch = subject.arguments.map(subject.runner.working_copy(batch), _shuffled)

        def keep(site: Site, tensor: Tensor) -> None:
            activation = site.standardise(tensor)
            if activation.shape == (len(batch), *site.layouts[0].shape):
                self.base[site.index] = activation.clone()

        self.base.clear()
        subject.run(self.batch, keep)

    def run(self, batch: InputBatch, look: Look) -> None:
        """One pass. What `look(site, activation)` returns takes the activation's place."""

        def visit(site: Site, tensor: Tensor) -> None:
            activation, base = site.standardise(tensor), self.base.get(site.index)
            if base is None or activation.shape != base.shape:
                self.problems.setdefault(site.index, IRREGULAR)
                return
            with without_autocast(tensor.device):
                substitute = look(site, activation)
            if substitute is not None and site.index != INPUT:
                _put(substitute, tensor, site)

        # The model may reject made-up activations; what it did not reach stays untested.
        with suppress(RuntimeError, ValueError, AssertionError, IndexError):
            self.subject.run(batch, visit)

    def profile(self, layout: Layout, gap: Tensor, axis: int) -> Tensor:
        """The root mean square of an arranged difference, at each place along one axis."""
        cells = by_cell(gap.float().square().mean((0, 1)), layout, self.rank)
        return by_slab(cells / (1 if layout.moves else layout.positions), axis).sqrt().cpu()


def _put(activation: Tensor, tensor: Tensor, site: Site) -> None:
    """Give `tensor` other values, for all who hold it, and leave alone what it is a view of."""
    if tensor.is_complex():
        activation = torch.complex(*activation.chunk(2, 1))
    values = activation.movedim(0, site.batch_axis or 0).reshape(tensor.shape)
    tensor.data = torch.empty_like(tensor).copy_(values)
