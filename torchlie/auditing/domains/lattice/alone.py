"""Running each layer on its own.

Every activation is replaced by one that is known, so that what a layer returns says something of
that layer alone, however large the receptive field and however broken the layers before it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlie.auditing.domains.lattice.maps import by_cell, by_slab
from torchlie.auditing.domains.lattice.space import LatticeSpace
from torchlie.auditing.measure.precision import epsilon, rounding_error
from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.subject import REJECTIONS, Subject
from torchlie.auditing.trace.trials import BASE, Trial
from torchlie.models.batches import InputBatch
from torchlie.report.findings import IRREGULAR, NOT_FINITE, RANDOM

# All activations are kept for these inputs. Many models cannot take a batch of one.
_FEW = 2

Look = Callable[[Site, Tensor], Tensor | None]


def _shuffled(layout: Layout, inputs: Tensor) -> Tensor:
    """The same values in random places: a blank region would hide what a layer does there."""
    arranged = layout.arrange(inputs)
    order = torch.randperm(arranged.shape[-1], generator=torch.Generator().manual_seed(0))
    return layout.restore(arranged[..., order.to(inputs.device)])


class LayersAlone:
    """A few inputs, and their activations.

    Attributes:
        base: Each site's activation, and `size` its root mean square.
        problems: The reason code of each site that cannot be tested.
        rounding: The relative error that is put down to rounding.
    """

    def __init__(self, subject: Subject, batch: InputBatch) -> None:
        assert isinstance(subject.space, LatticeSpace)
        self.subject, self.space, self.rank = subject, subject.space, len(subject.space.axes)
        self.epsilon = max(epsilon(site.dtype) for site in subject.sites)
        self.rounding = rounding_error(self.epsilon)
        self.base: dict[int, Tensor] = {}
        self.problems: dict[int, str] = {}
        try:
            self._start(batch.take(slice(_FEW)))
        except REJECTIONS:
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
        self.batch = self.space.on_maps(subject.runner.working_copy(batch), _shuffled)

        def keep(site: Site, tensor: Tensor) -> None:
            activation = site.standardise(tensor)
            if activation.shape == (len(batch), *site.layouts[0].shape):
                self.base[site.index] = activation.clone()

        self.base.clear()
        subject.run(self.batch, keep)

    def run(self, batch: InputBatch, look: Look, trial: Trial = BASE) -> None:
        """One pass. What `look(site, activation)` returns takes the activation's place."""

        def visit(site: Site, tensor: Tensor) -> Tensor | None:
            activation, base = site.standardise(tensor), self.base.get(site.index)
            if base is None or activation.shape != base.shape:
                self.problems.setdefault(site.index, IRREGULAR)
                return None
            substitute = look(site, activation)
            return None if substitute is None else site.restore(substitute).reshape(tensor.shape)

        self.subject.intervene(batch, visit, trial=trial)

    def profile(self, layout: Layout, gap: Tensor, axis: int) -> Tensor:
        """The root mean square of an arranged difference, at each place along one axis."""
        cells = by_cell(gap.float().square().mean((0, 1)), layout, self.rank)
        return by_slab(cells / (1 if layout.moves else layout.positions), axis).sqrt().cpu()
