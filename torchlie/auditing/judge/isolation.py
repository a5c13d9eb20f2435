"""Testing each layer on its own, to find a fault behind another.

Wherever a site is broken, its activation is replaced by noise that does follow the element. A site
that is broken even then has broken the symmetry itself.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchlie.auditing.declared import e2cnn as fields
from torchlie.auditing.judge.verdicts import Verdict
from torchlie.auditing.measure.comparison import Comparison
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.measure.precision import rounding_error
from torchlie.auditing.measure.probes import CellProbes
from torchlie.auditing.measure.scores import Scores
from torchlie.auditing.measure.sketch import Sketch, mixing_matrix
from torchlie.auditing.spaces.trials import BASE, Trial
from torchlie.auditing.trace.operations import follow
from torchlie.auditing.trace.sites import INPUT, Site, Tap
from torchlie.models.batches import InputBatch
from torchlie.models.preserve import full_precision
from torchlie.report.findings import BROKEN, HOLDS
from torchlie.transforms.planar import IDENTITY, Element

# A second fault must be plain: this far above rounding, and at least this large.
_ROUNDING_MARGIN, _LEAST_ERROR = 2, 1e-3
_SLOTS = 4
# Inputs that get noise of their own; the rest of the batch repeats it.
_DISTINCT = 4


def second_faults(
    measurement: Measurement,
    batch: InputBatch,
    scores: Sequence[Scores],
    verdicts: Sequence[Verdict],
    suspects: Mapping[int, Sequence[Element]],
) -> dict[int, list[Element]]:
    """For each suspect site, those of its elements that it breaks on undamaged input."""
    if not suspects:
        return {}
    isolation = _Isolation(measurement, scores, verdicts, suspects)
    for trial in isolation.trials:
        isolation.run(trial, batch)
    return {index: isolation.broken_alone(index, len(batch)) for index in suspects}


class _Isolation:
    def __init__(
        self,
        measurement: Measurement,
        scores: Sequence[Scores],
        verdicts: Sequence[Verdict],
        suspects: Mapping[int, Sequence[Element]],
    ) -> None:
        self.measurement, self.scores, self.verdicts = measurement, scores, verdicts
        self.sites, self.suspects = measurement.network.sites, suspects
        elements = sorted({element for some in suspects.values() for element in some})
        self.trials = [BASE, *map(Trial, elements)]
        self.replaced = {
            index
            for index, verdict in enumerate(verdicts)
            if any(verdict.status[element] == BROKEN for element in elements)
        }
        # Replacements that could not be made, and those that only one call gets to see.
        self.failed: set[tuple[int, Element]] = set()
        self.private: set[int] = set()
        self.sketches = {}
        for index in suspects:
            probes = CellProbes(scores[index].layout)
            slots = 1 if probes.count > _SLOTS else _SLOTS
            self.sketches[index] = Sketch(probes, self.trials, slots, self.sites[index])

    def run(self, trial: Trial, batch: InputBatch) -> None:
        action, runner = self.measurement.action, self.measurement.runner
        on_maps = action.on_maps(trial.element)

        def visit(site: Site, tensor: Tensor) -> Tensor | None:
            with full_precision(tensor.device):
                if sketch := self.sketches.get(site.index):
                    mixing = mixing_matrix(range(len(batch)), sketch.slots).to(sketch.sums)
                    probes = sketch.probes.matrix(on_maps, trial.shift, sketch.sums.dtype)
                    sketch.add(trial, site.standardise(tensor), mixing, probes.to(site.device))
                return self._replace(site, tensor, trial) if site.index in self.replaced else None

        inputs = runner.working_copy(batch)
        with full_precision(inputs.device):
            inputs = inputs if trial == BASE else action.apply(inputs, trial.element)
        try:
            Tap(self.measurement.network).run(
                lambda placed: runner(placed, batch), runner.place(inputs), visit
            )
        except (RuntimeError, ValueError, AssertionError, IndexError):
            return  # The model rejects made-up activations; what it did not reach stays untested.

    def _replace(self, site: Site, tensor: Tensor, trial: Trial) -> Tensor | None:
        layout, element = self.scores[site.index].layout, trial.element
        on_maps = self.measurement.action.on_maps(element)
        declared = fields.representation(site.field_type, on_maps)
        fits = site.standardise(tensor).shape[1:] == layout.shape_after(trial.swaps_axes)
        understood = self._is_sure_of_layout(site) and not tensor.is_complex()
        if not (fits and understood) or (site.field_type is not None and declared is None):
            self.failed.add((site.index, element))
            return None

        # With no declared type every channel is the same, which any permutation leaves alone.
        channels = 1 if declared is None else layout.channels
        generator = torch.Generator().manual_seed(site.index)
        noise = torch.randn(_DISTINCT, channels, layout.positions, generator=generator)
        noise = layout.turn(noise.double(), on_maps)
        noise = (noise if declared is None else declared @ noise).to(tensor.dtype)
        noise = noise[torch.arange(tensor.shape[site.batch_axis]) % _DISTINCT].to(tensor.device)
        noise = layout.restore(noise.expand(-1, layout.channels, -1), trial.swaps_axes)
        noise = noise.movedim(0, site.batch_axis)
        # In place, so that all who hold the tensor see it, unless that would spoil a larger one.
        whole = tensor._base is None or tensor._base.numel() == tensor.numel()
        if whole and not (0 in tensor.stride() and not tensor.is_contiguous()):
            tensor.copy_(noise)
            return None
        if site.entering:
            self.private.add(site.index)
        return noise.contiguous()

    def _is_sure_of_layout(self, site: Site) -> bool:
        """Noise that turns along the wrong axes would get the next layer blamed."""
        scores, image = self.scores[site.index], self.sites[INPUT].layouts[0].shape[1:]
        if len(site.layouts) == 1 or scores.held:
            return True
        return scores.layout.grid == tuple(follow(site.windows, image[a], a) for a in (0, 1))

    def _is_clean(self, source: int, site: Site, element: Element) -> bool:
        """Whether what `site` got from `source` followed the element."""
        if source not in self.replaced:
            return self.verdicts[source].status[element] == HOLDS or self.scores[source].is_constant
        if {(source, element), (source, IDENTITY)} & self.failed:
            return False
        return source not in self.private or self.sites[source].call in (*site.within, site.call)

    def _expects_permutations(self, site: Site, element: Element) -> bool:
        """Whether equal channels are a fair input: they are not, for fields of vectors."""
        if any(operation.speaks_against(element) for operation in site.operations):
            return True
        clean = [scores for scores in self.scores[INPUT + 1 :] if scores.channels]
        if any(scores.channels == "mixed" for scores in clean):
            return False
        convolves = any(operation.name.startswith("conv") for operation in site.operations)
        return not convolves or any(scores.channels == "permuted" for scores in clean)

    def broken_alone(self, index: int, count: int) -> list[Element]:
        site, sketch = self.sites[index], self.sketches[index]
        guessed = any(s in self.replaced and self.sites[s].field_type is None for s in site.sources)
        table = sketch.table(count, mixing_matrix(range(count), sketch.slots).sum(1))
        if BASE not in table.rows:
            return []
        comparison = Comparison(table, BASE)
        if not comparison.has(BASE) or not math.isfinite(comparison.offset):
            return []
        rounding = rounding_error(self.measurement.epsilon) * comparison.offset
        broken = []
        for element in self.suspects[index]:
            trial = Trial(element)
            clean = all(self._is_clean(source, site, element) for source in site.sources)
            fair = not guessed or self._expects_permutations(site, element)
            if not (clean and fair and comparison.has(trial)):
                continue
            declared = fields.representation(
                site.field_type, self.measurement.action.on_maps(element)
            )
            if declared is None or guessed:
                residual = comparison.fitted(trial)
            else:
                residual = comparison.under(trial, declared)
            if residual.error() > max(_LEAST_ERROR, _ROUNDING_MARGIN * rounding):
                broken.append(element)
        return broken
