"""Sending shifted inputs through the whole model, and summing where each map fails to follow."""

from collections.abc import Iterator, Sequence
from functools import cache, partial

import torch
from torch import Tensor

from torchlie.auditing.domains.lattice.maps import slide
from torchlie.auditing.domains.lattice.space import LatticeSpace
from torchlie.auditing.domains.lattice.survey import ShiftGeometry
from torchlie.auditing.measure.measurement import Measurement, Pass
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.auditing.trace.subject import Subject
from torchlie.models.batches import InputBatch
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.shifts import by_shift

# A large map is compared through this many sums of its channels with random signs, which are other
# signs for each input. That is an unbiased estimate of its squared error, and misses no channel.
_SUMS = 8
_SMALL_MAP = 4096


class Sums:
    """One site, summed over inputs."""

    def __init__(self, site: Site, geometry: ShiftGeometry, shifts: int) -> None:
        layout = self.layout = geometry.layout
        self.dtype = torch.promote_types(site.dtype.to_real(), torch.float32)
        self.state = {
            # At each position, the squared error under each shift, and last under a jitter.
            "gaps": torch.zeros(shifts + 1, layout.positions, dtype=self.dtype, device=site.device),
            # Each channel's values, and their squares.
            "moments": torch.zeros(2, layout.channels, dtype=torch.float64),
            # For each shift and the jitter, the inputs seen; then those whose top class changed.
            "counts": torch.zeros(2, shifts + 1, dtype=torch.long),
        }
        self.has_classes = len(layout.shape) == 1 < layout.channels and not (
            layout.moves or site.discrete
        )

    def add_moments(self, arranged: Tensor) -> None:
        # About the first value, lest a large mean swallow the variance.
        first = arranged[:1, :, :1]
        centred, count = arranged - first, len(arranged) * arranged.shape[2]
        parts = (first.flatten(), centred.sum((0, 2)), centred.square_().sum((0, 2)))
        origin, total, squares = (part.cpu().double() for part in parts)
        self.state["moments"][0] += total + count * origin
        self.state["moments"][1] += squares + 2 * origin * total + count * origin**2


class ShiftMeasurement(Measurement):
    """Each map is compared with its own copy, moved as far. `shifts` are in pixels."""

    def __init__(
        self, subject: Subject, elements: Sequence[Element], geometry: Sequence[ShiftGeometry]
    ) -> None:
        super().__init__(subject, elements)
        assert isinstance(subject.space, LatticeSpace)
        self.space, self.geometry = subject.space, geometry
        self.shifts = list(by_shift(dict.fromkeys(elements)))
        pairs = zip(subject.sites, geometry, strict=True)
        self.sums = [Sums(site, own, len(self.shifts)) for site, own in pairs]

    def accumulators(self) -> list[Sums]:
        return self.sums

    def passes(self, raw: InputBatch, start: int) -> Iterator[Pass]:
        base: dict[int, Tensor] = {}

        @cache
        def signs(channels: int, dtype: torch.dtype, device: torch.device) -> Tensor:
            return _signs(range(start, start + len(raw)), channels).to(device, dtype)

        def visit(row: int, site: Site, tensor: Tensor) -> None:
            sums, activation = self.sums[site.index], site.standardise(tensor)
            layout = sums.layout
            if site.index == INPUT or activation.shape != (len(raw), *layout.shape):
                return
            seen = layout.arrange(activation).to(sums.dtype)
            if row < 0:
                sums.add_moments(seen)
            if layout.channels > _SUMS and layout.moves and seen[0].numel() > _SMALL_MAP:
                seen = signs(layout.channels, seen.dtype, seen.device) @ seen
            if row < 0:
                base[site.index] = seen.clone()
            elif (before := base.get(site.index)) is not None:
                pixels = self.shifts[row] if row < len(self.shifts) else 0
                moved = slide(before, layout, self.geometry[site.index].distances(pixels))
                sums.state["gaps"][row] += (seen - moved).square_().flatten(0, 1).sum(0)
                changed = int((seen.argmax(1) != before.argmax(1)).sum()) if sums.has_classes else 0
                sums.state["counts"][:, row] += torch.tensor([len(raw), changed])

        return (Pass(one, raw, partial(visit, row)) for row, one in enumerate(self.trials, -1))


def _signs(inputs: range, channels: int) -> Tensor:
    """(inputs, sums, channels), which depend on an input's index, and not on its batch."""
    generators = (torch.Generator().manual_seed(index) for index in inputs)
    bits = [torch.randint(2, (channels, _SUMS), generator=one) for one in generators]
    return (2 * torch.stack(bits).mT - 1) / _SUMS**0.5
