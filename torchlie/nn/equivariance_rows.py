"""EquivarianceLoss's terms for point sets and graphs."""

import torch
from torch import Tensor

from torchlie._batch import without_autocast
from torchlie.auditing.measure.precision import epsilon
from torchlie.auditing.rows.arguments import RowArguments
from torchlie.auditing.rows.choices import Choices
from torchlie.auditing.rows.readings import FREE, RowLayout, Rows
from torchlie.auditing.rows.scores import declared_offset, snap_offset
from torchlie.auditing.spaces.trials import Trial
from torchlie.auditing.trace.sites import Site
from torchlie.models.batches import InputBatch
from torchlie.nn.equivariance_terms import Terms, likeliest
from torchlie.nn.penalty import squared_error
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.groups.translations import Translation

# For each site, its activation, and whether the model had used other indices on the way to it.
Seen = dict[int, tuple[Tensor, bool]]


class RowTerms(Terms):
    """Layers whose rows the model puts in another order have no term: there is nothing to pair."""

    def errors(self, batch: InputBatch, elements: list[Element]) -> dict[str, Tensor]:
        arguments, raw = self.subject.arguments, self.subject.runner.working_copy(batch)
        assert isinstance(arguments, RowArguments)
        rows, first = arguments.rows(raw), Choices()
        before, found = self._pass(raw, first), dict[str, list[Tensor]]()
        for element in elements:
            with without_autocast(raw.inputs.device):
                given = arguments.transform(raw, Trial(element))
            choices = Choices(first, settle=not arguments.shuffled)
            choices.differ = arguments.shuffled
            after = self._pass(given, choices)
            for output in self.outputs:
                site = self.subject.sites[output.site]
                with without_autocast(site.device):
                    if terms := self._terms(site, element, rows, before, after):
                        found.setdefault(output.name, []).append(likeliest(terms))
        if not found:
            raise ValueError(
                "Expected a layer with at least two rows, in an order that follows the input's, "
                f"but none of {[output.name for output in self.outputs]} has."
            )
        return {name: torch.stack(terms).mean() for name, terms in found.items()}

    def _pass(self, batch: InputBatch, choices: Choices) -> Seen:
        seen: Seen = {}

        def keep(site: Site, tensor: Tensor) -> None:
            # A copy, because the next in-place operation would overwrite the tensor.
            wide = site.standardise(tensor)
            wide = wide.to(torch.promote_types(wide.dtype, torch.float32), copy=True)
            seen[site.index] = wide, choices.differ

        sites = [self.subject.sites[output.site] for output in self.outputs]
        self.subject.run(batch, keep, sites, choices)
        return seen

    def _terms(
        self, site: Site, element: Element, rows: Rows, before: Seen, after: Seen
    ) -> list[Tensor]:
        """The squared error under each reading that pairs the rows."""
        if site.index not in before or site.index not in after:
            return []
        (plain, _), (moved, rechosen) = before[site.index], after[site.index]
        pairs = [
            (layout.read(plain, rows), layout.read(moved, rows, element))
            for layout in site.layouts
            if isinstance(layout, RowLayout)
            and plain.shape == moved.shape
            and layout.suits(plain.shape, rows)
            and not (rechosen and FREE in layout.kinds)
        ]
        return [self._squared(site, element, *pair) for pair in pairs if len(pair[0]) > 1]

    def _squared(self, site: Site, element: Element, plain: Tensor, moved: Tensor) -> Tensor:
        fixed, space = site.index in self.fixed, self.subject.space
        if isinstance(translation := space.induced(element), Translation) and not fixed:
            offset = translation.offset(space.dim)
            added = declared_offset(site, plain.shape[1], offset)
            if added is None:
                added = snap_offset((moved - plain).detach().mean(0), offset)
            plain = plain + added.to(plain)
        mixes = element.mixes_channels and not fixed
        representation = site.representation(element) if mixes else IDENTITY.in_dimension(1)
        spacing = epsilon(site.dtype)
        return squared_error(plain[..., None], moved[..., None], representation, spacing)
