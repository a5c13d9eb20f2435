"""Sending shifted inputs through the whole model, and summing where each map fails to follow."""

from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor, nn

from torchlie._batch import without_autocast
from torchlie.auditing.measure.precision import epsilon, jitter
from torchlie.auditing.shifts.inputs import chosen_outputs, shift_subject
from torchlie.auditing.shifts.maps import slide
from torchlie.auditing.shifts.survey import ShiftGeometry, survey
from torchlie.auditing.spaces.trials import BASE, JITTER, Trial
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.auditing.trace.subject import Wiring
from torchlie.models.batches import InputBatch
from torchlie.symmetry.groups.shifts import Shift, Shifts

# A large map is compared through this many sums of its channels with random signs, which are other
# signs for each input. That is an unbiased estimate of its squared error, and misses no channel.
_SUMS = 8
_SMALL_MAP = 4096
# The trace finds the batch axis by its size, which this is unlikely to share with another axis.
_TRACED = 5


class Sums:
    """One site, summed over inputs.

    Attributes:
        gaps: (shifts + 1, positions): the squared error under each shift, and last under a jitter.
        moments: (2, channels): the values and their squares.
        counts: For each shift and the jitter, the inputs seen; then those whose top class changed.
    """

    def __init__(self, site: Site, geometry: ShiftGeometry, shifts: int) -> None:
        layout = self.layout = geometry.layout
        self.dtype = torch.promote_types(site.dtype.to_real(), torch.float32)
        self.gaps = torch.zeros(shifts + 1, layout.positions, dtype=self.dtype, device=site.device)
        self.moments = torch.zeros(2, layout.channels, dtype=torch.float64)
        self.counts = torch.zeros(2, shifts + 1, dtype=torch.long)
        self.has_classes = len(layout.shape) == 1 < layout.channels and not (
            layout.moves or site.discrete
        )

    def add_moments(self, arranged: Tensor) -> None:
        # About the first value, lest a large mean swallow the variance.
        first = arranged[:1, :, :1]
        centred, count = arranged - first, len(arranged) * arranged.shape[2]
        parts = (first.flatten(), centred.sum((0, 2)), centred.square_().sum((0, 2)))
        origin, total, squares = (part.cpu().double() for part in parts)
        self.moments[0] += total + count * origin
        self.moments[1] += squares + 2 * origin * total + count * origin**2


class ShiftMeasurement:
    """The running state of an audit of shifts.

    Attributes:
        shifts: In pixels: a few small ones, every stride that the layers have, and the one wanted.
        outputs: Those that get a row.
        counts: The inputs, and those of them that a shift changes.
    """

    def __init__(self, model: nn.Module, first: InputBatch, wiring: Wiring, wanted: Shifts) -> None:
        self.first, self.wanted = first, wanted
        # A second input that comes from elsewhere ties the model to the batch size it was given.
        traced = first if wiring.forward else first.take(slice(_TRACED))
        self.subject = subject = shift_subject(model, traced, wiring)
        self.outputs = chosen_outputs(subject, wiring)
        self.grid = subject.space.layout.grid or ()
        if wanted.step >= min(self.grid):
            raise ValueError(
                f"Expected a `step` below the inputs' size {self.grid}, got {wanted.step}."
            )
        self.geometry = survey(subject, first)
        groups = [wanted, *(Shifts(step=one.stride) for one in self.geometry)]
        elements = [one for one in wanted.elements(None, groups) if isinstance(one, Shift)]
        self.shifts = [one.pixels for one in elements if one.pixels < min(self.grid)]
        self.trials = [BASE, *(Trial(Shift(pixels)) for pixels in self.shifts), JITTER]
        self.epsilon = max(epsilon(site.dtype) for site in subject.sites)
        pairs = zip(subject.sites, self.geometry, strict=True)
        self.sums = [Sums(site, geometry, len(self.shifts)) for site, geometry in pairs]
        self.counts = torch.zeros(2, dtype=torch.long)

    def add(self, batch: InputBatch, start: int, tick: Callable[[], object]) -> None:
        """Run every trial on a batch whose first input has index `start` among all inputs."""
        subject, raw = self.subject, self.subject.runner.working_copy(batch)
        base: dict[int, Tensor] = {}

        @cache
        def signs(channels: int, dtype: torch.dtype, device: torch.device) -> Tensor:
            return _signs(range(start, start + len(batch)), channels).to(device, dtype)

        def visit(row: int, site: Site, tensor: Tensor) -> None:
            sums, activation = self.sums[site.index], site.standardise(tensor)
            layout = sums.layout
            if site.index == INPUT or activation.shape != (len(batch), *layout.shape):
                return
            with without_autocast(tensor.device):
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
                    sums.gaps[row] += (seen - moved).square_().flatten(0, 1).sum(0)
                    sums.counts[0, row] += len(batch)
                    if sums.has_classes:
                        sums.counts[1, row] += int((seen.argmax(1) != before.argmax(1)).sum())

        for row, trial in enumerate(self.trials, -1):
            given = subject.arguments.transform(raw, trial)
            if trial == JITTER:
                given = given.map(lambda _, tensor: jitter(tensor, self.epsilon))
            if row == 0:
                self.counts[0] += len(batch)
                self.counts[1] += int((given.inputs != raw.inputs).flatten(1).any(1).sum())
            for strayed in subject.run(given, partial(visit, row)):
                self.sums[strayed].counts[0] = 0  # it has not seen what it stands for
            tick()

    def add_across(self, total: Callable[[Tensor], Tensor]) -> None:
        """Replace every sum by `total(sum)`, its total over all processes."""
        self.counts = total(self.counts)
        for sums in self.sums:
            sums.gaps, sums.moments, sums.counts = map(
                total, (sums.gaps, sums.moments, sums.counts)
            )


def _signs(inputs: range, channels: int) -> Tensor:
    """(inputs, sums, channels), which depend on an input's index, and not on its batch."""
    generators = (torch.Generator().manual_seed(index) for index in inputs)
    bits = [torch.randint(2, (channels, _SUMS), generator=one) for one in generators]
    return (2 * torch.stack(bits).mT - 1) / _SUMS**0.5
