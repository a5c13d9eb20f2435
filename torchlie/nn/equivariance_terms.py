"""The forward passes behind EquivarianceLoss, and each layer's term."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from torchlie._settings import own_settings
from torchlie.auditing.measure.precision import epsilon
from torchlie.auditing.measure.probes import BumpProbes
from torchlie.auditing.spaces.layouts import Layout
from torchlie.auditing.spaces.trials import Trial
from torchlie.auditing.trace.border import border_reach
from torchlie.auditing.trace.sites import Site, module_of
from torchlie.auditing.trace.subject import Subject, Wiring
from torchlie.models.batches import InputBatch
from torchlie.models.modules import Layers, select
from torchlie.nn.penalty import squared_error
from torchlie.symmetry.groups.elements import IDENTITY, Element

# A shape's less likely reading is taken only if the squared error under it is this small.
_EVIDENT = 1e-3


def likeliest(errors: Iterable[Tensor]) -> Tensor:
    """The error under a layer's first reading, unless another is evidently the right one."""
    best, *others = errors
    for other in others:
        best = torch.where((other < _EVIDENT) & (other < best), other, best)
    return best


class Terms:
    """What to compare in a model, found from a few inputs."""

    def __init__(
        self, model: nn.Module, scouts: InputBatch, wiring: Wiring, invariant: Layers
    ) -> None:
        self.subject = subject = Subject(model, scouts, wiring)
        self.reach = border_reach(subject, scouts)
        self.outputs = [output for output in subject.network.outputs if output.listed]
        self.fixed = self._invariant_sites(invariant)

    def _invariant_sites(self, invariant: Layers) -> set[int]:
        network = self.subject.network
        names = set() if invariant is None else set(select(network.modules, invariant))
        chosen = [output for output in network.outputs if module_of(output.call) in names]
        if missing := names - {module_of(output.call) for output in chosen}:
            raise ValueError(f"Expected `invariant` to be among `layers`, got {sorted(missing)}.")
        return {output.site for output in chosen}

    def errors(self, batch: InputBatch, elements: list[Element]) -> dict[str, Tensor]:
        """Each layer's squared error, averaged over `elements`."""
        arguments, raw = self.subject.arguments, self.subject.runner.working_copy(batch)
        views: dict[tuple[Element, bool], InputBatch] = {}
        with own_settings(raw.inputs.device):
            exact = {element: arguments.is_exact(element) for element in elements}
            bases = {kind: raw if kind else arguments.prepare(raw) for kind in set(exact.values())}
            for element, kind in exact.items():
                views[IDENTITY, kind] = bases[kind]
                views[element, kind] = arguments.transform(bases[kind], Trial(element, not kind))
        seen = dict(zip(views, self._activations(list(views.values())), strict=True))

        errors = {}
        for output in self.outputs:
            site = self.subject.sites[output.site]
            with own_settings(site.device):
                terms = [
                    self._error(output.name, site, e, kind, seen[IDENTITY, kind], seen[e, kind])
                    for e, kind in exact.items()
                ]
            errors[output.name] = torch.stack(terms).mean()
        return errors

    def _activations(self, views: Sequence[InputBatch]) -> list[dict[int, Tensor]]:
        """Views of one shape go through together, so that batch norm treats them alike."""
        sites = [self.subject.sites[output.site] for output in self.outputs]
        by_shape, count = defaultdict(list), len(views[0])
        for index, view in enumerate(views):
            by_shape[view.inputs.shape].append(index)
        seen: list[dict[int, Tensor]] = [{} for _ in views]

        def run(together: list[int]) -> None:
            def keep(site: Site, tensor: Tensor) -> None:
                # A copy, because the next in-place operation would overwrite the tensor.
                wide = site.standardise(tensor)
                wide = wide.to(torch.promote_types(wide.dtype, torch.float32), copy=True)
                if len(wide) == len(together) * count:
                    for index, start in zip(together, range(0, len(wide), count), strict=True):
                        seen[index][site.index] = wide[start : start + count]

            first, *others = (views[index] for index in together)
            self.subject.run(first.join(others), keep, sites)

        for together in by_shape.values():
            run(together)
        return seen

    def _error(
        self,
        name: str,
        site: Site,
        element: Element,
        exact: bool,
        before: dict[int, Tensor],
        after: dict[int, Tensor],
    ) -> Tensor:
        induced = self.subject.space.induced(element)
        layouts = [
            layout
            for layout in site.layouts
            if site.index in before
            and site.index in after
            and before[site.index].shape[1:] == layout.shape
            and after[site.index].shape[1:] == layout.shape_after(induced if exact else IDENTITY)
        ]
        if not layouts:
            raise ValueError(
                f"Expected the output of {name!r} to have one row for each input, and a shape that "
                f"follows the input's under {element}. Leave it out of `layers`."
            )
        if site.index in self.fixed:
            representation: Tensor | None = IDENTITY.in_dimension(1)
        else:
            representation = site.representation(induced)
        return likeliest(
            squared_error(
                *self._aligned(site, layout, induced, exact, before[site.index], after[site.index]),
                representation,
                epsilon(site.dtype),
            )
            for layout in layouts
        )

    def _aligned(
        self, site: Site, layout: Layout, turn: Element, exact: bool, before: Tensor, after: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Both as (inputs, channels, positions), with positions that correspond."""
        before, after = layout.arrange(before), layout.arrange(after)
        if not layout.moves:
            return before, after
        if exact:
            return layout.move(before, turn), after
        probes = BumpProbes(layout, self.reach.get((site.index, layout), 0), stride=1)

        def read(maps: Tensor, element: Element) -> Tensor:
            bumps = probes.matrix(element, (0, 0), maps.dtype)[probes.interior]
            return maps @ bumps.to(maps.device).T

        return read(before, IDENTITY), read(after, turn)
