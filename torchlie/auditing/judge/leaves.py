"""How the direct check reads an output by what the trace and the fit have shown of it."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchlie.auditing.trace.layouts import Layout
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.space import Space
from torchlie.checking.leaves import Leaf
from torchlie.models.batches import InputBatch
from torchlie.symmetry.domains.base import Elements, Inputs
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.types.base import Type


@dataclass(frozen=True, eq=False)
class AsTraced(Type):
    """An output whose positions lie where the trace found them, with `channels` for the rest."""

    space: Space
    layout: Layout
    channels: Callable[[Element, Tensor], Tensor] = lambda _, x: x

    def is_defined(self, element: Element) -> bool:
        return self.space.induced(element.source).fits(self.layout.grid or ())

    def is_exact(self, element: Element, x: Tensor) -> bool:
        return self.space.is_exact(element.source)

    def act(self, element: Element, x: Tensor) -> Tensor:
        layout, induced = self.layout, self.space.induced(element.source)
        moved = layout.restore(
            layout.move(layout.arrange(x.reshape(-1, *layout.shape)), induced), induced
        )
        return self.channels(element, moved if moved.ndim == x.ndim else moved.reshape(x.shape))


class FittedLeaf(Leaf):
    """An output without a type, compared by what any ρ of the kind that was fitted leaves alone.

    That is its channels in order of size if they are `permuted`, and otherwise their norm.
    """

    def __init__(
        self, inputs: Inputs, kind: Type, arrange: Callable[[Tensor], Tensor], permuted: bool
    ) -> None:
        super().__init__(inputs, kind)
        self._arrange, self._permuted = arrange, permuted

    def comparable(self, x: Tensor) -> Tensor:
        channels = self._arrange(x)
        return channels.sort().values if self._permuted else channels.norm(dim=-1, keepdim=True)


class StandardLeaf(Leaf):
    """An output that is complex, or has its batch on a later axis, read as its site reads it."""

    def __init__(self, site: Site, read: Leaf) -> None:
        super().__init__(read.inputs, read.kind)
        self._site, self._read = site, read

    def expected(self, batch: InputBatch, output: Tensor, elements: Elements) -> list[Tensor]:
        readings = self._read.expected(batch, self._site.standardise(output), elements)
        return [self._site.restore(one) for one in readings]

    def comparable(self, x: Tensor) -> Tensor:
        return self._read.comparable(self._site.standardise(x))

    def owners(self, batch: InputBatch, output: Tensor) -> Tensor | None:
        return self._read.owners(batch, self._site.standardise(output))
