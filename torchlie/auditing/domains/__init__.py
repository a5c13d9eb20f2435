"""The kinds of input that an audit takes. The type of the leading input supplies the domain."""

from torch import nn

from torchlie._batch import without_autocast
from torchlie.auditing.domains.grid.domain import GridDomain
from torchlie.auditing.domains.lattice.domain import LatticeDomain
from torchlie.auditing.domains.rows.domain import RowDomain
from torchlie.auditing.judge.domain import Domain
from torchlie.auditing.trace.recording import Recording
from torchlie.models.batches import InputBatch
from torchlie.models.modules import Layers
from torchlie.symmetry.domains import Setup
from torchlie.symmetry.domains.rows import RowInputs


def open_domain(
    model: nn.Module,
    batch: InputBatch,
    setup: Setup,
    layers: Layers,
    *,
    training: bool = False,
    record: bool = False,
) -> Domain:
    """Trace the model on a batch, or in `training` on as few of its inputs as will do.

    With `record` it is the first batch that will be measured, so the trace can stand for a pass.
    """
    runner = setup.runner(model, batch)
    with without_autocast(batch.inputs.device):
        inputs = setup.inputs(runner.working_copy(batch))
    if isinstance(inputs, RowInputs):
        # In a part of a batch, the numbers of graphs, nodes and edges too easily coincide.
        return RowDomain(runner, setup, inputs, batch, layers)
    kind = LatticeDomain if inputs.group.has_border else GridDomain
    if training:
        return kind(runner, setup, inputs, batch.take(slice(2)), layers)
    return kind(runner, setup, inputs, batch, layers, Recording() if record else None)
