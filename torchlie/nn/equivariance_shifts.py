"""EquivarianceLoss's terms for shifts."""

import math
from typing import Any

from torch import Tensor, nn

from torchlie.auditing.declared.values import Invariant
from torchlie.auditing.measure.precision import epsilon
from torchlie.auditing.shifts.inputs import chosen_outputs, shift_subject
from torchlie.auditing.shifts.maps import slide
from torchlie.auditing.shifts.survey import ShiftGeometry, survey
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.subject import Wiring
from torchlie.models.batches import InputBatch
from torchlie.models.modules import Layers
from torchlie.nn.equivariance_terms import Terms
from torchlie.nn.penalty import squared_error
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.shifts import Shift

# However far the border reaches, this share of a map along each axis is compared.
_LEAST_SHARE = 1 / 3

Surveys = dict[Any, list[ShiftGeometry]]


class ShiftTerms(Terms):
    """`surveys` keeps what takes many passes to find, and does not change in training."""

    def __init__(
        self,
        model: nn.Module,
        scouts: InputBatch,
        wiring: Wiring,
        invariant: Layers,
        surveys: Surveys,
    ) -> None:
        self.subject = subject = shift_subject(model, scouts, wiring)
        key = tuple((site.call, site.path, site.windows, *site.layouts) for site in subject.sites)
        if key not in surveys:
            surveys[key] = survey(subject, scouts)
        self.geometry = surveys[key]
        self.outputs = chosen_outputs(subject, wiring)
        if wiring.layers is None:
            self.outputs = [one for one in self.outputs if not self.geometry[one.site].unread]
        self.fixed = self._invariant_sites(invariant)

    def _error(
        self,
        name: str,
        site: Site,
        element: Element,
        exact: bool,
        before: dict[int, Tensor],
        after: dict[int, Tensor],
    ) -> Tensor:
        assert isinstance(element, Shift)
        geometry, fixed = self.geometry[site.index], site.index in self.fixed
        if site.index not in before or (geometry.unread and not fixed):
            raise ValueError(
                f"Expected the output of {name!r} to have one row for each input, and positions "
                "that can be told from its channels. Leave it out of `layers`."
            )
        layout, distances = geometry.layout, geometry.distances(element.pixels * (not fixed))
        maps = (
            slide(layout.arrange(before[site.index]), layout, distances),
            layout.arrange(after[site.index]),
        )
        if layout.grid is not None and any(distances):
            box = []
            axes = zip(layout.grid, distances, geometry.cells, geometry.fields, strict=True)
            for size, distance, cell, field in axes:
                start = min(math.ceil(distance), size - 1)
                reach = math.ceil(field // 2 / (cell or math.inf)) + (distance.denominator > 1)
                margin = min(reach, int((size - start) * (1 - _LEAST_SHARE) / 2))
                box.append(slice(start + margin, size - margin))
            first, second = (
                one[..., layout.extra :].unflatten(-1, layout.grid)[(..., *box)] for one in maps
            )
            maps = first.flatten(2), second.flatten(2)
        return squared_error(*maps, Invariant().representation(element), epsilon(site.dtype))
