"""A model, traced and ready to be run on transformed inputs. The audit and the loss start here."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlie._batch import chunks, without_autocast
from torchlie.auditing.trace.sites import INPUT, Network, Site
from torchlie.auditing.trace.space import Space
from torchlie.auditing.trace.trials import BASE, Trial
from torchlie.checking.leaves import as_tensors
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.models.modules import module_of, watch
from torchlie.models.preserve import preserved_randomness
from torchlie.models.pytrees import find_tensors
from torchlie.symmetry.groups.elements import IDENTITY, Element

Visit = Callable[[Site, Tensor], Tensor | None]
# What a model raises when it is given made-up activations, or inputs of a kind it never met.
REJECTIONS = (RuntimeError, ValueError, AssertionError, IndexError)


class Done(Exception):
    """Raised by a visit, to end a pass whose later layers are not needed."""


class Subject:
    """How to call the model, how its inputs transform, and where its sites are.

    Attributes:
        takes_few: Whether it has been seen to run in the same way on a part of a batch.
    """

    takes_few = False

    def __init__(self, runner: Runner, space: Space, network: Network) -> None:
        self.runner, self.space, self.network, self.sites = runner, space, network, network.sites

    def run(
        self,
        batch: InputBatch,
        visit: Visit,
        sites: Iterable[Site] | None = None,
        watcher: TorchFunctionMode | None = None,
        element: Element = IDENTITY,
    ) -> Any:
        """One forward pass on a batch that `element` has moved, with `visit(site, tensor)`.

        That may return values to put in the tensor's place, or raise `Done`. It sees a typed
        output with the element undone. Returns the model's output.
        """
        placed = self.runner.place(batch)
        # The model may build a graph of its own, which is no part of what is measured.
        guard = nullcontext if torch.is_grad_enabled() else torch.no_grad
        places: dict[tuple[str, bool], dict[str, list[Site]]] = {}
        for site in self.sites if sites is None else sites:
            places.setdefault((site.call, site.entering), {}).setdefault(site.path, []).append(site)

        def show(call: str, entering: bool, value: Any) -> None:
            here = places.get((call, entering), {})
            for path, tensor, _ in find_tensors(value) if here else ():
                for site in here.get(path, ()):
                    with guard(), torch._C.DisableTorchFunction(), without_autocast(tensor.device):
                        seen = self.space.undone(site, tensor, element)
                        values = None if seen is None else visit(site, seen)
                        if values is not None and site.index != INPUT:
                            # All who hold the tensor see them, and what it is a view of stays.
                            tensor.data = torch.empty_like(tensor).copy_(values)

        names = (module_of(call) for call, _ in places if call)
        with suppress(Done):
            show("", True, placed.inputs)
            with (
                watch(
                    {name: self.network.modules[name] for name in names},
                    before=lambda call, _, value: show(call, True, value),
                    after=lambda call, _, value: show(call, False, value),
                ),
                watcher or nullcontext(),
            ):
                output = as_tensors(self.runner(placed))
            show("", False, output)
            return output
        return None

    def few(self, batch: InputBatch, count: int) -> InputBatch:
        """So many of these inputs, unless a second input from elsewhere ties the model to all."""
        return batch if self.runner.forward else batch.take(slice(count))

    def side_by_side(
        self, views: Sequence[tuple[Element, InputBatch]], sites: Sequence[Site]
    ) -> list[dict[int, Tensor]]:
        """Copies of each site's activation on each moved batch, with the element undone.

        Views of one shape go through together, so that batch norm treats them alike.
        """
        seen: list[dict[int, Tensor]] = [{} for _ in views]
        count, shapes = len(views[0][1]), [view.inputs.shape for _, view in views]

        def keep(together: list[int], site: Site, tensor: Tensor) -> None:
            axis = site.batch_axis or 0
            if tensor.shape[axis : axis + 1] == (len(together) * count,):
                for index, part in zip(together, chunks(tensor, count, axis), strict=True):
                    undone = self.space.undone(site, part, views[index][0])
                    if undone is not None:
                        seen[index][site.index] = widened(site.standardise(undone))

        for shape in dict.fromkeys(shapes):
            together = [index for index, own in enumerate(shapes) if own == shape]
            first, *others = (views[index][1] for index in together)
            self.run(first.join(others), partial(keep, together), sites)
        return seen

    def intervene(
        self,
        batch: InputBatch,
        visit: Visit,
        sites: Iterable[Site] | None = None,
        trial: Trial = BASE,
    ) -> None:
        """A pass to the side, on a working copy of a batch, which leaves the random state alone.

        The model may reject made-up activations. What it has not reached by then is not visited.
        """
        with without_autocast(batch.inputs.device):
            given = self.space.transform(batch, trial)
        with preserved_randomness(self.runner.model), suppress(*REJECTIONS):
            self.run(given, visit, sites, element=trial.element)


def widened(activation: Tensor) -> Tensor:
    """In at least single precision, and a copy: the next in-place operation would overwrite it."""
    return activation.to(torch.promote_types(activation.dtype, torch.float32), copy=True)
