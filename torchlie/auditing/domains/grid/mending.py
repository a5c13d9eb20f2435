"""Stand-ins for the maps of a faulty layer: noise that does follow the element."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlie.auditing.domains.grid.measurement import GridMeasurement
from torchlie.auditing.judge.mending import Mender
from torchlie.auditing.judge.verdicts import Verdict
from torchlie.auditing.trace.operations import follow_grid
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.auditing.trace.subject import Subject
from torchlie.auditing.trace.trials import Trial
from torchlie.models.batches import InputBatch
from torchlie.report.findings import HOLDS
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.types.base import act_on_channels

# Inputs that get noise of their own; the rest of a batch repeats it.
_DISTINCT = 4
# A fault behind another is plain, so a small sketch shows it.
_ROWS = 48


class GridMender(Mender):
    """Without a declared type all channels get one noise, which any permutation leaves alone."""

    rounds, sweeps = 1, True

    def __init__(self, subject: Subject, verdicts: Sequence[Verdict]) -> None:
        super().__init__(subject, verdicts)
        self._mirrored = any(e.reflects for one in verdicts[INPUT + 1 :] for e in one.having(HOLDS))
        self._channels = {verdict.scores.channels for verdict in verdicts[INPUT + 1 :]}

    def measurement(self, elements: list[Element]) -> GridMeasurement:
        layouts = [[verdict.scores.layout] for verdict in self.verdicts]
        return GridMeasurement(self.subject, elements, False, layouts, {}, _ROWS)

    def few(self, batch: InputBatch) -> InputBatch:
        return self.subject.few(batch, _DISTINCT)

    def is_of_interest(self, site: Site, element: Element) -> bool:
        unclaimed = self.verdicts[site.index].claimed is None
        return unclaimed and (self._mirrored or not element.reflects)

    def stand_in(self, site: Site, tensor: Tensor, trial: Trial) -> Tensor | None:
        space, layout = self.subject.space, self.verdicts[site.index].scores.layout
        induced = space.induced(trial.element)
        declared = site.representation(induced)
        fits = site.standardise(tensor).shape[1:] == layout.shape_after(induced)
        fits &= space.layout.moves and (not layout.grid or induced.fits(layout.grid))
        if not (fits and self._is_sure_of_layout(site)) or (site.declared and declared is None):
            return None
        channels = 1 if declared is None else layout.channels
        generator = torch.Generator().manual_seed(site.index)
        noise = torch.randn(_DISTINCT, channels, layout.positions, generator=generator)
        noise = layout.move(noise.double(), induced)
        noise = noise if declared is None else act_on_channels(declared, noise.mT).mT
        rows = torch.arange(len(site.standardise(tensor))) % _DISTINCT
        noise = noise.to(tensor.dtype)[rows].to(tensor.device).expand(-1, layout.channels, -1)
        return site.restore(layout.restore(noise, induced)).reshape(tensor.shape)

    def _is_sure_of_layout(self, site: Site) -> bool:
        """Noise that turns along the wrong axes would get the next layer blamed."""
        scores, space = self.verdicts[site.index].scores, self.subject.space
        if scores.layout.fit != "channels":
            return False
        if len(site.layouts) == 1 or scores.held:
            return True
        return scores.layout.grid == follow_grid(site.windows, space.layout.grid or (), space.rank)

    def is_fair(self, site: Site, element: Element, mended: set[int]) -> bool:
        """Equal channels are no fair input to a layer that expects fields of vectors."""
        guessed = any(self.subject.sites[index].declared is None for index in mended)
        induced = self.subject.space.induced(element)
        if not guessed or any(one.speaks_against(induced) for one in site.operations):
            return True
        convolves = any(operation.name.startswith("conv") for operation in site.operations)
        follows_shifts = induced.translation.any()  # for any channels
        permuted = "permuted" in self._channels
        return "mixed" not in self._channels and bool(not convolves or permuted or follows_shifts)
