"""An audit from start to end."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

from torch import nn
from tqdm import tqdm

from torchlie._processes import Processes
from torchlie.auditing.circle.orbit_score import ORBIT_INPUTS, OrbitScore, fit_orbits
from torchlie.auditing.judge.assessment import MIN_INPUTS, Assessment
from torchlie.auditing.judge.examination import examine
from torchlie.auditing.judge.fragile import fragile_sites
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.rows.arguments import RowArguments
from torchlie.auditing.rows.measurement import RowMeasurement, measurement_of
from torchlie.auditing.shifts.measurement import ShiftMeasurement
from torchlie.auditing.shifts.summary import summarise_shifts
from torchlie.auditing.spaces.custom import CustomSpace
from torchlie.auditing.summary import summarise
from torchlie.auditing.trace.subject import Subject, Wiring
from torchlie.models.batches import InputBatch, batches, default_batch_size
from torchlie.models.perturb import learned, perturbed
from torchlie.models.preserve import leave_no_trace, preserved_randomness, without_gradients
from torchlie.models.pytrees import map_tensors
from torchlie.report.report import AuditReport
from torchlie.symmetry.groups import parse_transforms
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import Angles, PlanarGroup, Turn
from torchlie.symmetry.groups.shifts import Shifts

# Seconds before a progress bar appears by itself.
_QUIET_TIME = 2
_ORBIT_BATCH = 16


@dataclass(frozen=True)
class AuditOptions:
    """The options of `torchlie.audit`, which describes them."""

    group: str | None
    wiring: Wiring
    angles: Angles
    batch_size: int | None
    orbits: bool
    perturb_weights: bool
    distributed: bool
    progress: bool | None


@dataclass(frozen=True)
class _Share:
    """This process's batches, the index of its first input, and the first batches of all."""

    batches: Iterable[InputBatch]
    start: int
    leading: list[InputBatch]


def run_audit(model: Any, inputs: Any, options: AuditOptions) -> AuditReport:
    """Measure every layer of `model` on `inputs`."""
    wanted = None if options.group is None else parse_transforms(options.group)
    processes = Processes(options.distributed)
    # A loader may draw random numbers.
    guard = model if isinstance(model, nn.Module) else nn.Identity()
    with preserved_randomness(guard), ExitStack() as stack:
        with without_gradients():
            share = _take_share(inputs, options, processes)
        first = share.leading[0]
        wiring = options.wiring.settled(wanted, model, first)
        assert wiring.group is not None
        ambient, model = wiring.group.ambient, wiring.module(model, first)
        stack.enter_context(leave_no_trace(model))
        if options.perturb_weights:
            stack.enter_context(perturbed(model, learned(model)))
        progress = options.progress if processes.rank == 0 else False
        if isinstance(wanted, Shifts):
            with processes.failing_together():
                shifts = ShiftMeasurement(model, first, options.wiring, wanted)
                _add_share(shifts, share, progress)
            if processes.several:
                shifts.add_across(processes.total)
            return summarise_shifts(shifts, options.perturb_weights)
        with processes.failing_together():
            subject = Subject(model, first, wiring, record=isinstance(ambient, PlanarGroup))
            groups = [one for one in {wanted, *(site.claimed for site in subject.sites)} if one]
            elements = ambient.elements(options.angles, groups)
            # Points and volumes are measured again if something breaks.
            if isinstance(subject.arguments, RowArguments) or ambient.finer():
                share = replace(share, batches=list(share.batches))

        measure = partial(_measure, subject, share, progress, processes)
        measurement, assessment = examine(subject, measure, elements, first, ambient, wanted)
        wants_orbits = options.orbits and not assessment.problem
        wants_orbits &= isinstance(ambient, PlanarGroup) and not isinstance(
            measurement, RowMeasurement
        )
        orbits = _orbits(measurement, assessment, share, options) if wants_orbits else {}
        fragile = None
        if not options.perturb_weights:
            fragile = fragile_sites(measurement, assessment, ambient, share.leading)
        return summarise(measurement, assessment, ambient, orbits, fragile)


def _orbits(
    measurement: Measurement, assessment: Assessment, share: _Share, options: AuditOptions
) -> dict[int, OrbitScore]:
    subject = measurement.subject
    # Vectors of a finite group turn in steps only, and so may a user's function.
    in_steps = not PlanarGroup(0).is_generated_by(measurement.elements)
    if (in_steps and isinstance(subject.space, CustomSpace)) or not subject.arguments.is_defined(
        Turn(1)
    ):
        return {}
    shown = sorted({output.site for output in subject.network.outputs})
    sites = [subject.sites[i] for i in shown if not assessment.verdicts[i].scores.problem]
    rows = [(batch, row) for batch in share.leading for row in range(len(batch))]
    singles = [batch.take(slice(row, row + 1)) for batch, row in rows[:ORBIT_INPUTS]]
    # A fit to a poor curve magnifies rounding, which depends on the batch size: so fix that.
    size = min(_ORBIT_BATCH, options.batch_size or default_batch_size(singles[0].inputs.numel()))
    with suppress(RuntimeError, ValueError, AssertionError):
        if options.wiring.forward is None:
            return fit_orbits(subject, sites, singles, size)
    # A second input that comes from elsewhere ties the model to the batch size it was given.
    return fit_orbits(subject, sites, singles, len(share.leading[0]))


def _take_share(inputs: Any, options: AuditOptions, processes: Processes) -> _Share:
    with processes.failing_together():
        count, types = 0, options.wiring.input_types
        if processes.several:
            # A rank's first index needs the counts of those before it, and so a pass of its own.
            # A list of tensors would be taken for one batch.
            inputs = deque(inputs) if isinstance(inputs, Iterator) else inputs
            count = sum(map(len, batches(inputs, options.batch_size, types)))
        stream, own = batches(inputs, options.batch_size, types), []
        for batch in stream:
            own.append(batch)
            if sum(map(len, own)) >= MIN_INPUTS:
                break
    leading, start = own, 0
    if processes.several:
        portable = [_portable(batch, options.wiring.forward is not None) for batch in own]
        counts, others = zip(*processes.gather((count, portable)), strict=True)
        leading, start = list(chain(*others)), sum(counts[: processes.rank])
        if len(shapes := {tuple(batch.inputs.shape[1:]) for batch in leading}) > 1:
            raise ValueError(f"Expected inputs of one shape on all ranks, got {sorted(shapes)}.")
    if not leading:
        raise ValueError("Expected some inputs to audit, got none.")
    return _Share(chain(own, stream), start, leading)


def _portable(batch: InputBatch, keep_item: bool) -> InputBatch:
    """A batch that can be pickled, which field types cannot, and without the storage it is in."""
    keep_item = batch.path is not None or (keep_item and batch.field_type is None)
    item = map_tensors(batch.item, lambda _, t: t.to("cpu", copy=True)) if keep_item else None
    return replace(batch, inputs=batch.inputs.to("cpu", copy=True), field_type=None, item=item)


def _measure(
    subject: Subject,
    share: _Share,
    progress: bool | None,
    processes: Processes,
    elements: list[Element],
    controls: bool = True,
    untie: bool = False,
) -> Measurement:
    if untie and isinstance(subject.arguments, RowArguments):
        share = replace(share, batches=map(subject.arguments.untied, share.batches))
    with processes.failing_together():
        measurement = measurement_of(subject, elements, share.leading[0], controls)
        _add_share(measurement, share, progress)
    if processes.several:
        measurement.add_across(processes.total)
        for refusals, strayed in processes.gather((measurement.refusals, measurement.strayed)):
            measurement.refusals.update(refusals)
            measurement.strayed |= strayed
    return measurement


def _add_share(
    measurement: Measurement | ShiftMeasurement, share: _Share, progress: bool | None
) -> None:
    start, passes = share.start, len(measurement.trials)
    with tqdm(
        desc="Auditing",
        total=0,
        unit="pass",
        leave=False,
        disable=None if progress is None else not progress,
        delay=_QUIET_TIME if progress is None else 0,
    ) as bar:
        for batch in share.batches:
            bar.total += passes
            measurement.add(batch, start, bar.update)
            start += len(batch)
