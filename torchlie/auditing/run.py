"""An audit from start to end: trace, measure, judge, check the outputs, blame, explain, report."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

from torch import nn
from tqdm import tqdm

from torchlie._processes import Processes
from torchlie.auditing.circle.orbit_score import ORBIT_INPUTS, OrbitScore, fit_orbits
from torchlie.auditing.domains import open_domain
from torchlie.auditing.judge.direct import DirectCheck
from torchlie.auditing.judge.domain import Assessment, Domain
from torchlie.auditing.judge.examination import examine, fragile_sites
from torchlie.auditing.judge.verdicts import MIN_INPUTS
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.summary import summarise
from torchlie.auditing.trace.recording import portable
from torchlie.auditing.trace.subject import REJECTIONS
from torchlie.models.batches import InputBatch, batches, default_batch_size
from torchlie.models.modules import Layers
from torchlie.models.perturb import learned, perturbed
from torchlie.models.preserve import leave_no_trace, preserved_randomness, without_gradients
from torchlie.report.report import AuditReport
from torchlie.symmetry.domains import Setup
from torchlie.symmetry.groups.planar import Angles

# Seconds before a progress bar appears by itself.
_QUIET_TIME = 2
_ORBIT_BATCH = 16


@dataclass(frozen=True)
class AuditOptions:
    """The options of `torchlie.audit`, which describes them. `check` has those of the check."""

    setup: Setup
    layers: Layers
    check: dict[str, Any]
    angles: Angles
    batch_size: int | None
    orbits: bool
    perturb_weights: bool
    distributed: bool
    progress: bool | None
    asserts: bool


@dataclass(frozen=True)
class _Share:
    """This process's batches, the index of its first input, and the first batches of all.

    Inputs that can be read only `once` give just their first batches from then on.
    """

    batches: Callable[[], Iterable[InputBatch]]
    start: int
    leading: list[InputBatch]
    once: bool = False


def run_audit(model: Any, inputs: Any, options: AuditOptions) -> AuditReport:
    """Measure every layer of `model` on `inputs`."""
    wanted, processes = options.setup.group, Processes(options.distributed)
    # A loader may draw random numbers.
    guard = model if isinstance(model, nn.Module) else nn.Identity()
    with preserved_randomness(guard), ExitStack() as stack:
        with without_gradients():
            share = _take_share(inputs, options, processes)
        first = share.leading[0]
        setup = options.setup.settled(model, first)
        model = setup.module(model, first)
        stack.enter_context(leave_no_trace(model))
        if options.perturb_weights:
            stack.enter_context(perturbed(model, learned(model)))
        with processes.failing_together():
            domain = open_domain(model, first, setup, options.layers, record=not processes.several)
            domain.verdict_only = options.asserts and options.check["tolerance"] is None
            groups = {wanted, *(site.claimed for site in domain.subject.sites)}
            elements = domain.elements(options.angles, list(filter(None, groups)))
            reads_again = setup.output_types is not None or domain.may_measure_again
            if share.once and reads_again:
                share = replace(share, batches=list(share.batches()).copy)
            elif share.once and domain.recording is not None:
                domain.recording.most_batches = len(share.leading)

        fill = partial(_fill, share, processes, options.progress if processes.rank == 0 else False)
        check = DirectCheck(share.batches, share.start, processes, options.check)
        found = examine(domain, elements, wanted, fill, check, _enough(share.leading, setup))
        wants_orbits = options.orbits and domain.turns_freely(found) and not found.problem
        orbits = _orbits(domain, found, share, options) if wants_orbits else {}
        # Every rank has the leading batches, and so gets the same result on its own.
        alone = partial(_fill, _Share(lambda: share.leading, 0, []), Processes(False), False)
        fragile = None if options.perturb_weights else fragile_sites(domain, found, alone)
        return summarise(domain, found, orbits, fragile)


def _enough(leading: list[InputBatch], setup: Setup) -> InputBatch:
    """The first batch, joined with the next if it has too few inputs to tell them apart."""
    first, *others = leading
    # Shapes may differ, and a second input from elsewhere ties the model to one batch size.
    with suppress(*REJECTIONS):
        if len(first.inputs) < MIN_INPUTS and setup.forward is None:
            return first.join(others)
    return first


def _orbits(
    domain: Domain, found: Assessment, share: _Share, options: AuditOptions
) -> dict[int, OrbitScore]:
    subject = domain.subject
    shown = sorted({output.site for output in subject.network.outputs})
    sites = [subject.sites[i] for i in shown if not found.verdicts[i].scores.problem]
    rows = [(batch, row) for batch in share.leading for row in range(len(batch))]
    singles = [batch.take(slice(row, row + 1)) for batch, row in rows[:ORBIT_INPUTS]]
    # A fit to a poor curve magnifies rounding, which depends on the batch size: so fix that.
    size = min(_ORBIT_BATCH, options.batch_size or default_batch_size(singles[0].inputs.numel()))
    with suppress(*REJECTIONS):
        if options.setup.forward is None:
            return fit_orbits(subject, sites, singles, size)
    # A second input that comes from elsewhere ties the model to the batch size it was given.
    return fit_orbits(subject, sites, singles, len(share.leading[0]))


def _take_share(inputs: Any, options: AuditOptions, processes: Processes) -> _Share:
    with processes.failing_together():
        once = isinstance(inputs, Iterator) and not processes.several
        # A list of tensors would be taken for one batch.
        inputs = deque(inputs) if isinstance(inputs, Iterator) and not once else inputs
        read = partial(batches, inputs, options.batch_size, options.setup.input_types)
        # A rank's first index needs the counts of those before it, and so a pass of its own.
        count = sum(map(len, read())) if processes.several else 0
        stream, own = read(), []
        for batch in stream:
            own.append(batch)
            if sum(map(len, own)) >= MIN_INPUTS:
                break
    leading, start = own, 0
    if processes.several:
        copies = [portable(batch, options.setup.forward is not None) for batch in own]
        counts, others = zip(*processes.gather((count, copies)), strict=True)
        leading, start = list(chain(*others)), sum(counts[: processes.rank])
        if len(shapes := {tuple(batch.inputs.shape[1:]) for batch in leading}) > 1:
            raise ValueError(f"Expected inputs of one shape on all ranks, got {sorted(shapes)}.")
    if not leading:
        raise ValueError("Expected some inputs to audit, got none.")
    begun = [chain(own, stream)]
    return _Share(lambda: begun.pop() if begun else own if once else read(), start, leading, once)


def _fill(
    share: _Share,
    processes: Processes,
    progress: bool | None,
    measurement: Measurement,
    change: Callable[[InputBatch], InputBatch] | None = None,
) -> None:
    start = share.start
    bar = tqdm(
        desc="Auditing",
        total=0,
        unit="pass",
        leave=False,
        disable=None if progress is None else not progress,
        delay=_QUIET_TIME if progress is None else 0,
    )
    with bar, processes.failing_together():
        for batch in share.batches():
            bar.total += len(measurement.trials)
            measurement.add(change(batch) if change else batch, start, bar.update)
            start += len(batch)
    if processes.several:
        measurement.add_across(processes)
