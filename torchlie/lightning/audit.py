"""Auditing a model while it trains."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from torch import nn

from torchlie._processes import Processes
from torchlie.auditing.api import audit
from torchlie.auditing.judge.verdicts import MIN_INPUTS
from torchlie.detection.request.options import whole_number
from torchlie.lightning import output
from torchlie.lightning.metrics import report_metrics
from torchlie.lightning.periodic import PeriodicCallback
from torchlie.models.batches import InputBatch, as_batch
from torchlie.models.geometric import input_type
from torchlie.models.modules import Layers, lasting, named_layers, select
from torchlie.report.queries import Reading, worst_error
from torchlie.report.report import AuditReport
from torchlie.symmetry.domains import ActionLike, Setup
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.planar import PlanarGroup, are_enough, read_angles
from torchlie.symmetry.statement import Symmetry, SymmetryLike, read_statement
from torchlie.symmetry.types.e2cnn import read_fields

# Equal steps around the circle: about half the forward passes of the audit's own default.
_ANGLES = 8
_RESPONSES = ("ignore", "warn", "stop")


class EquivarianceAudit(PeriodicCallback):
    """Audits the model during fit, validate and test, and logs "equivariance/error" and more.

    It changes neither the model nor any random state. The manual's page on training lists the keys.

    Args:
        images: Inputs as for `torchlie.audit`. By default the first of the validation data, or of
            the training data when there is none.
        group: The `Symmetry` or the group that the model should have. By default, what its layers
            declare, or else quarter turns.
        every_n_epochs, every_n_steps: One of the two; by default every epoch. The first epoch is
            always audited, so that its metrics can be monitored.
        on_break: When a layer breaks the group: "warn", "stop" training and warn, or "ignore".
            By default it warns if `group` is given.
        probe_size: The most inputs to use. By default 16, or all of `images`.
        name: The start of every key, and the name of the saved report.
        angles: As for `audit`, but by default 8 where those cover the group.
        orbits: Whether to compute orbit scores at all.
        details_every_n_audits: How often to compute them, from the first audit on, and to draw
            the figure, from the second on. Each costs nearly as much as the rest of an audit.
        layers, step, forward, action, input_types, output_types, perturb_weights, batch_size: As
            for `audit`, whose model is the LightningModule.

    Attributes:
        report: The latest `AuditReport`, on every rank; None before the first.

    Example:
        >>> import lightning, torch
        >>> from torchlie.lightning import EquivarianceAudit
        >>> class Model(lightning.LightningModule):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.pool = torch.nn.AvgPool2d(3, 2)
        ...
        ...     def forward(self, inputs):
        ...         return self.pool(inputs)
        ...
        ...     def validation_step(self, batch): ...
        >>> watch = EquivarianceAudit(group="C4", on_break="ignore", orbits=False)
        >>> trainer = lightning.Trainer(callbacks=watch, logger=False, enable_progress_bar=False)
        >>> data = torch.utils.data.DataLoader(torch.randn(16, 1, 12, 12), batch_size=8)
        >>> [metrics] = trainer.validate(Model(), data, verbose=False)
        >>> metrics["equivariance/broken_layers"], watch.report.faults()[0].kind
        (1.0, 'stride')
    """

    _default_name = "equivariance"
    _default_probe_size = 16
    _fewest_inputs = MIN_INPUTS

    def __init__(
        self,
        images: Any = None,
        group: SymmetryLike | None = None,
        *,
        every_n_epochs: int | None = None,
        every_n_steps: int | None = None,
        on_break: str | None = None,
        probe_size: int | None = None,
        name: str | None = None,
        layers: Layers = None,
        angles: int | Iterable[float] | None = None,
        step: int | None = None,
        forward: Callable[..., Any] | None = None,
        action: ActionLike = None,
        input_types: Any = None,
        output_types: Any = None,
        perturb_weights: bool = False,
        batch_size: int | None = None,
        orbits: bool = True,
        details_every_n_audits: int = 10,
    ) -> None:
        if isinstance(images, str | Symmetry | TransformGroup):
            raise TypeError(f"Expected images first, got {images!r}. Pass group={images!r}.")
        self._group, input_types, output_types = read_statement(
            group, input_types, output_types, step, angles
        )
        super().__init__(
            images, probe_size, every_n_epochs, every_n_steps, name, forward, input_types
        )
        self._output_types, self._perturb_weights = output_types, perturb_weights
        if on_break not in (None, *_RESPONSES):
            raise ValueError(f"Expected `on_break` to be one of {_RESPONSES}, got {on_break!r}.")
        self.group = group if step is None else str(self._group)
        self.on_break = on_break or ("ignore" if group is None else "warn")
        self._angles = None if angles is None else read_angles(angles)
        if self._group and self._angles and not are_enough(self._angles, self._group):
            raise ValueError(
                f"Expected `angles` that are enough to judge {self._group}, got {self._angles}. "
                "Leave them out."
            )
        self._layers, self._action, self._orbits = lasting(layers), action, orbits
        self._batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
        self._details_period = whole_number("details_every_n_audits", details_every_n_audits, 1)
        self._draw_now = False

    def _forget(self) -> None:
        super()._forget()
        self.report: AuditReport | None = None
        self._doubted = False

    def _begin(self, trainer: Any, module: nn.Module) -> None:
        super()._begin(trainer, module)
        select(named_layers(module), self._layers)  # a misspelt name should not cost an epoch

    def _measure(
        self, module: nn.Module, share: InputBatch, processes: Processes
    ) -> dict[str, float]:
        orbits = self._orbits and (not self._fitting or self._count % self._details_period == 0)
        # One audit after the orbit scores, so that no epoch pays for both.
        self._draw_now = self._fitting and (self._count - 1) % self._details_period == 0
        self.report = audit(
            module,
            iter([share.item]),
            self._group,
            layers=self._layers,
            angles=self._angles or self._default_angles(module, share),
            forward=self._forward,
            action=self._action,
            input_types=self._input_types,
            output_types=self._output_types,
            perturb_weights=self._perturb_weights,
            batch_size=self._batch_size,
            orbits=orbits,
            distributed=processes.several,
            progress=False,
        )
        return report_metrics(self.report, orbits)

    def _default_angles(self, module: nn.Module, share: InputBatch) -> int | None:
        """The few that are enough for the expected or declared group, or else the audit's own."""
        if self._group is not None:
            expected = self._group
        elif declared := read_fields(input_type(module)):
            expected = declared.group
        else:
            setup = Setup(input_types=self._input_types, action=self._action)
            usual = setup.settled(module, as_batch(share.item, self._input_types)).group
            return _ANGLES if isinstance(usual, PlanarGroup) else None
        return _ANGLES if are_enough(_ANGLES, expected) else None

    def _respond(self, trainer: Any) -> None:
        assert self.report is not None
        first = Reading(self.report).first_break
        broken = trainer.strategy.broadcast("" if first is None else first.label)
        stop = bool(broken) and self.on_break == "stop" and self._fitting
        trainer.should_stop |= stop
        news = broken != self._status or stop or not self._fitting
        if broken and news and self.on_break != "ignore":
            self._warn(trainer, ("Stopping. " if stop else "") + self.report.why_not())
        if self._fitting:
            self._status = broken
        if not self._doubted and (doubt := _doubt(self.report)):
            self._doubted = True
            self._warn(trainer, doubt)

    def _warn(self, trainer: Any, message: str) -> None:
        if trainer.is_global_zero:
            when = f"epoch {trainer.current_epoch}, step {trainer.global_step}"
            warnings.warn(f"{self.name}, at {when}: {message}", stacklevel=2)

    def _publish(self, trainer: Any, final: bool) -> None:
        if self.report is None:
            return
        output.save_in(self._folder, f"{self.name}.{'html' if final else 'json'}", self.report.save)
        # Each report at most once, and the last one always.
        if self._draw_now != final:
            output.log_figure(trainer, f"{self.name}/report", self.report.plot, self._logged_step)


def _doubt(report: AuditReport) -> str:
    """Why the logged error leaves layers out, if it does."""
    if report.problem:
        return f"Cannot tell: {report.problem}. The errors are logged as NaN."
    for layer in Reading(report).doubtful():
        if math.isnan(worst_error(layer, report.elements)):
            return f"Cannot tell for `{layer.label}`, whose errors are logged as NaN. {layer.cause}"
    return ""
