"""A model, traced and ready to be run on transformed inputs. The audit and the loss start here."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchlie._batch import without_autocast
from torchlie.auditing.spaces import ActionLike, choose_space
from torchlie.auditing.spaces.base import Space
from torchlie.auditing.trace.sites import INPUT, Network, Site, module_of
from torchlie.auditing.trace.tracer import trace
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.models.modules import Layers, watch
from torchlie.models.pytrees import map_tensors

Visit = Callable[[Site, Tensor], Tensor | None]


@dataclass(frozen=True)
class Wiring:
    """The options of `torchlie.audit` that say how to call the model, and what to look at."""

    layers: Layers = None
    forward: Callable[..., Any] | None = None
    action: ActionLike = None


class Subject:
    """How to call the model, how its input transforms, and where its sites are."""

    def __init__(self, model: nn.Module, batch: InputBatch, wiring: Wiring) -> None:
        self.runner = Runner(model, wiring.forward, batch)
        with without_autocast(batch.inputs.device):
            space = choose_space(wiring.action, self.runner.working_copy(batch))
        self.network: Network = trace(self.runner, batch, space, wiring.layers)
        self.sites = self.network.sites
        # Only now is it known whether the model reads its input channels as vectors.
        self.space: Space = space.with_channels(self.sites[INPUT].declared)

    def run(
        self, inputs: Tensor, batch: InputBatch, visit: Visit, sites: Iterable[Site] | None = None
    ) -> None:
        """One forward pass, with `visit(site, tensor)` on the way. It may return a substitute."""
        placed = self.runner.place(inputs)
        places: dict[tuple[str, bool], dict[str, Site]] = {}
        for site in self.sites if sites is None else sites:
            if site.index == INPUT:
                visit(site, placed)
            else:
                places.setdefault((site.call, site.entering), {})[site.path] = site

        def show(call: str, entering: bool, value: Any) -> Any:
            if (here := places.get((call, entering))) is None:
                return None

            def change(path: str, tensor: Tensor) -> Tensor:
                substitute = visit(here[path], tensor) if path in here else None
                return tensor if substitute is None else substitute

            changed = map_tensors(value, change)
            return None if changed is value else changed

        names = (module_of(call) for call, _ in places if call)
        with watch(
            {name: self.network.modules[name] for name in names},
            before=lambda call, _, value: show(call, True, value),
            after=lambda call, _, value: show(call, False, value),
        ):
            output = self.runner(placed, batch)
        show("", False, output)
