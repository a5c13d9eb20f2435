"""Testing each layer on its own, to find a fault behind another.

Wherever a site is broken, its activation is replaced by noise that does follow the element. A site
that is broken even then has broken the symmetry itself.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from torchlie._batch import without_autocast
from torchlie.auditing.declared.base import act_on_channels
from torchlie.auditing.judge.verdicts import Verdict
from torchlie.auditing.measure.comparison import Comparison
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.measure.precision import rounding_error
from torchlie.auditing.measure.probes import CellProbes, probe_matrix, with_still
from torchlie.auditing.measure.sketch import Sketch, Table, mixing_matrix
from torchlie.auditing.spaces.trials import BASE, Trial
from torchlie.auditing.trace.operations import follow_grid
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.models.batches import InputBatch
from torchlie.report.findings import BROKEN, CONSTANT, HOLDS
from torchlie.symmetry.groups.elements import IDENTITY, Element

# A second fault must be plain: this far above rounding, and at least this large.
_ROUNDING_MARGIN, LEAST_ERROR = 2, 1e-3
_SLOTS = 4
# Inputs that get noise of their own; the rest of the batch repeats it.
_DISTINCT = 4


def second_faults(
    measurement: Measurement,
    batch: InputBatch,
    verdicts: Sequence[Verdict],
    suspects: Mapping[int, Sequence[Element]],
) -> dict[int, list[Element]]:
    """For each suspect site, those of its elements that it breaks on undamaged input."""
    if not suspects:
        return {}
    isolation = _Isolation(measurement, verdicts, suspects)
    for trial in isolation.trials:
        isolation.run(trial, batch)
    found = {}
    for site in measurement.subject.sites:
        if not isolation.poseless.isdisjoint(site.sources):
            isolation.poseless.add(site.index)
        elif site.index in suspects:
            found[site.index] = isolation.broken_alone(site.index, len(batch))
    return found


def overwrite(tensor: Tensor, values: Tensor) -> Tensor | None:
    """Write in place, so that all who hold the tensor see it.

    Where that would spoil a larger one, returns a substitute instead.
    """
    whole = tensor._base is None or tensor._base.numel() == tensor.numel()
    if whole and not (0 in tensor.stride() and not tensor.is_contiguous()):
        tensor.data.copy_(values)
        return None
    return values.contiguous()


def _stays_still(table: Table, trial: Trial, limit: float) -> bool:
    comparison = Comparison(table, BASE)
    return comparison.variance > 0 and comparison.under(trial).error() <= limit


class _Isolation:
    def __init__(
        self,
        measurement: Measurement,
        verdicts: Sequence[Verdict],
        suspects: Mapping[int, Sequence[Element]],
    ) -> None:
        self.subject, self.epsilon = measurement.subject, measurement.epsilon
        self.sites, self.verdicts, self.suspects = self.subject.sites, verdicts, suspects
        self.scores = [verdict.scores for verdict in verdicts]
        elements = dict.fromkeys(element for some in suspects.values() for element in some)
        self.trials = [BASE, *map(Trial, elements)]
        self.replaced = {
            index
            for index, verdict in enumerate(verdicts)
            if any(verdict.status[element] == BROKEN for element in elements)
        }
        # Replacements that could not be made, and those that only one call gets to see.
        self.failed: set[tuple[int, Element]] = set()
        self.private: set[int] = set()
        # Sites behind which nothing moves, so that noise which does is no fair input.
        self.poseless = {i for i, one in enumerate(self.scores) if one.layout.fit == "none"}
        self.sketches = {}
        for index in suspects:
            probes = CellProbes(self.scores[index].layout)
            slots = 1 if probes.count > _SLOTS else _SLOTS
            self.sketches[index] = Sketch(
                with_still(probes, True),
                self.trials,
                slots,
                self.sites[index],
            )

    def run(self, trial: Trial, batch: InputBatch) -> None:
        induced = self.subject.space.induced(trial.element)

        def visit(site: Site, tensor: Tensor) -> Tensor | None:
            with without_autocast(tensor.device):
                if sketch := self.sketches.get(site.index):
                    mixing = mixing_matrix(range(len(batch)), sketch.slots).to(sketch.sums)
                    probes = probe_matrix(sketch.readers, induced, trial.shift, sketch.sums.dtype)
                    sketch.add(
                        trial, induced, site.standardise(tensor), mixing, probes.to(site.device)
                    )
                return self._replace(site, tensor, trial) if site.index in self.replaced else None

        with without_autocast(batch.inputs.device):
            given = self.subject.arguments.transform(self.subject.runner.working_copy(batch), trial)
        # The model may reject made-up activations; what it did not reach stays untested.
        with suppress(RuntimeError, ValueError, AssertionError, IndexError):
            self.subject.run(given, visit)

    def _replace(self, site: Site, tensor: Tensor, trial: Trial) -> Tensor | None:
        layout, element = self.scores[site.index].layout, trial.element
        induced = self.subject.space.induced(element)
        declared = site.representation(induced)
        fits = site.standardise(tensor).shape[1:] == layout.shape_after(induced)
        understood = self._is_sure_of_layout(site) and tensor.is_floating_point()
        understood &= not layout.grid or induced.fits(layout.grid)
        if not (fits and understood) or (site.declared is not None and declared is None):
            self.failed.add((site.index, element))
            return None

        # With no declared type every channel is the same, which any permutation leaves alone.
        channels = 1 if declared is None else layout.channels
        generator = torch.Generator().manual_seed(site.index)
        noise = torch.randn(_DISTINCT, channels, layout.positions, generator=generator)
        noise = layout.move(noise.double(), induced)
        noise = (noise if declared is None else act_on_channels(declared, noise.mT).mT).to(
            tensor.dtype
        )
        axis = site.batch_axis or 0
        noise = noise[torch.arange(tensor.shape[axis]) % _DISTINCT].to(tensor.device)
        noise = layout.restore(noise.expand(-1, layout.channels, -1), induced)
        noise = noise.movedim(0, axis)
        if (substitute := overwrite(tensor, noise)) is not None and site.entering:
            self.private.add(site.index)
        return substitute

    def _is_sure_of_layout(self, site: Site) -> bool:
        """Noise that turns along the wrong axes would get the next layer blamed."""
        scores = self.scores[site.index]
        if scores.layout.fit != "channels":
            return False
        if len(site.layouts) == 1 or scores.held:
            return True
        space = self.subject.space
        return scores.layout.grid == follow_grid(site.windows, space.shape, space.dim)

    def _is_clean(self, source: int, site: Site, element: Element) -> bool:
        """Whether what `site` got from `source` followed the element."""
        if source not in self.replaced:
            return (
                self.verdicts[source].status[element] == HOLDS
                or self.scores[source].problem == CONSTANT
            )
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
        guessed = any(s in self.replaced and self.sites[s].declared is None for s in site.sources)
        table, *still = sketch.tables(count, mixing_matrix(range(count), sketch.slots).sum(1))
        if BASE not in table.rows:
            return []
        comparison = Comparison(table, BASE)
        if not comparison.has(BASE) or not math.isfinite(comparison.offset):
            return []
        rounding = rounding_error(self.epsilon) * comparison.offset
        broken = []
        for element in self.suspects[index]:
            trial = Trial(element)
            clean = all(self._is_clean(source, site, element) for source in site.sources)
            fair = not guessed or self._expects_permutations(site, element)
            if not (clean and fair and comparison.has(trial)):
                continue
            declared = site.representation(self.subject.space.induced(element))
            if declared is None or guessed:
                residual = comparison.fitted(trial)
            else:
                residual = comparison.under(trial, declared)
            limit = max(LEAST_ERROR, _ROUNDING_MARGIN * rounding)
            if any(_stays_still(one, trial, limit) for one in still):
                self.poseless.add(index)
            elif residual.error() > limit:
                broken.append(element)
        return broken
