"""An audit from start to end."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from torch import nn
from tqdm import tqdm

from torchlie._processes import Processes
from torchlie.auditing.circle.orbit_score import ORBIT_INPUTS, OrbitScore, fit_orbits
from torchlie.auditing.declared import e2cnn as fields
from torchlie.auditing.judge.assessment import Assessment, assess
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.spaces.base import ActionLike, CustomSpace, GridSpace, as_action
from torchlie.auditing.spaces.trials import plan_trials, read_angles
from torchlie.auditing.summary import summarise
from torchlie.auditing.trace.sites import INPUT
from torchlie.auditing.trace.tracer import trace
from torchlie.models.batches import InputBatch, batches, default_batch_size
from torchlie.models.calling import Runner
from torchlie.models.modules import Layers, unwrap
from torchlie.models.preserve import full_precision, leave_no_trace
from torchlie.models.pytrees import map_tensors
from torchlie.report.findings import Findings
from torchlie.transforms.planar import Element, PlanarGroup

# Seconds before a progress bar appears by itself.
_QUIET_TIME = 2
_ORBIT_BATCH = 16


@dataclass(frozen=True)
class AuditOptions:
    """The options of `torchlie.audit`, which describes them."""

    group: str | None = None
    layers: Layers = None
    angles: int | Iterable[float] | None = None
    forward: Callable[..., Any] | None = None
    action: ActionLike = None
    batch_size: int | None = None
    orbits: bool = True
    distributed: bool = False
    progress: bool | None = None


@dataclass(frozen=True)
class _Share:
    """This process's batches, the index of its first input, and the first batches of all."""

    batches: Iterator[InputBatch]
    start: int
    leading: list[InputBatch]


def run_audit(model: nn.Module, inputs: Any, options: AuditOptions) -> Findings:
    """Measure every layer of `model` on `inputs`."""
    model = unwrap(model)
    wanted = None if options.group is None else PlanarGroup.parse(options.group)
    processes = Processes(options.distributed)
    with leave_no_trace(model):
        share = _take_share(inputs, options, processes)
        first = share.leading[0]
        with processes.failing_together():
            measurement = _prepare(model, first, wanted, options)
            _measure(measurement, share, options.progress if processes.rank == 0 else False)
        if processes.several:
            measurement.add_across(processes.total)
            for refusals in processes.gather(measurement.refusals):
                measurement.refusals.update(refusals)

        assessment = assess(measurement, first, wanted)
        wants_orbits = options.orbits and not assessment.problem
        orbits = _orbits(measurement, assessment, share, options) if wants_orbits else {}
        return summarise(measurement, assessment, orbits)


def _orbits(
    measurement: Measurement, assessment: Assessment, share: _Share, options: AuditOptions
) -> dict[int, OrbitScore]:
    network, runner, action = measurement.network, measurement.runner, measurement.action
    # Vectors of a finite group turn in steps only, and so may a user's function.
    in_steps = not PlanarGroup(0).is_generated_by(assessment.trials)
    if (in_steps and isinstance(action, CustomSpace)) or not action.is_defined(Element(1)):
        return {}
    shown = sorted({output.site for output in network.outputs})
    sites = [network.sites[index] for index in shown if not assessment.scores[index].problem]
    rows = [(batch, row) for batch in share.leading for row in range(len(batch))]
    singles = [batch.take(slice(row, row + 1)) for batch, row in rows[:ORBIT_INPUTS]]
    # A fit to a poor curve magnifies rounding, which depends on the batch size: so fix that.
    size = min(_ORBIT_BATCH, options.batch_size or default_batch_size(singles[0].inputs.numel()))
    with suppress(RuntimeError, ValueError, AssertionError):
        if options.forward is None:
            return fit_orbits(network, sites, runner, action, singles, size)
    # A second input that comes from elsewhere ties the model to the batch size it was given.
    return fit_orbits(network, sites, runner, action, singles, len(share.leading[0]))


def _take_share(inputs: Any, options: AuditOptions, processes: Processes) -> _Share:
    with processes.failing_together():
        count = 0
        if processes.several:
            # A rank's first index needs the counts of those before it, and so a pass of its own.
            inputs = list(inputs) if isinstance(inputs, Iterator) else inputs
            count = sum(map(len, batches(inputs, options.batch_size)))
        stream, own = batches(inputs, options.batch_size), []
        for batch in stream:
            own.append(batch)
            if sum(map(len, own)) >= ORBIT_INPUTS:
                break
    leading, start = own, 0
    if processes.several:
        portable = [_portable(batch, keep_item=options.forward is not None) for batch in own]
        counts, others = zip(*processes.gather((count, portable)), strict=True)
        leading, start = list(chain(*others)), sum(counts[: processes.rank])
        if len(shapes := {tuple(batch.inputs.shape[1:]) for batch in leading}) > 1:
            raise ValueError(f"Expected inputs of one shape on all ranks, got {sorted(shapes)}.")
    if not leading:
        raise ValueError("Expected some inputs to audit, got none.")
    return _Share(chain(own, stream), start, leading)


def _portable(batch: InputBatch, keep_item: bool) -> InputBatch:
    """A batch that can be pickled, which field types cannot, and without the storage it is in."""
    keep_item = keep_item and batch.field_type is None
    item = map_tensors(batch.item, lambda _, t: t.to("cpu", copy=True)) if keep_item else None
    return replace(batch, inputs=batch.inputs.to("cpu", copy=True), field_type=None, item=item)


def _prepare(
    model: nn.Module, first: InputBatch, wanted: PlanarGroup | None, options: AuditOptions
) -> Measurement:
    runner = Runner(model, options.forward, first)
    with full_precision(first.inputs.device):
        action = as_action(options.action, runner.working_copy(first))
    network = trace(runner, first, action, options.layers)
    if isinstance(action, GridSpace):
        # Only now is it known whether the model reads its input channels as vectors.
        action = GridSpace(network.sites[INPUT].field_type)
    groups = [
        wanted,
        *(fields.declared_group(s.field_type or s.earlier_type) for s in network.sites),
    ]
    angles = read_angles(options.angles, [group for group in groups if group is not None])
    oblong = first.inputs.shape[-1] != first.inputs.shape[-2]
    with full_precision(first.inputs.device):
        trials = plan_trials(action, angles, oblong)
    return Measurement(network, runner, action, trials, first)


def _measure(measurement: Measurement, share: _Share, progress: bool | None) -> None:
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
