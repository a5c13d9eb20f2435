"""Watching a layer's embeddings for an orbit."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchlie._processes import Processes
from torchlie.auditing.trace.sites import module_of, standardise
from torchlie.detection import Fit, detect_batch
from torchlie.detection.options import whole_number
from torchlie.lightning import output
from torchlie.lightning.periodic import PeriodicCallback
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.models.modules import named_layers, select
from torchlie.models.preserve import leave_no_trace
from torchlie.models.pytrees import find_tensors
from torchlie.models.recorder import record_activations

_VERDICTS = ("none", "approximate", "orbit")


class OrbitDetection(PeriodicCallback):
    """Runs `detect` on one layer's outputs, one point for each input, and logs "orbit/formed".

    It also writes a line to Lightning's log when the verdict or the orbit changes.

    Args:
        layer: A name as in `named_modules()`; "pool#2" for a second call, "" for the output.
        group: As for `detect`. A group that is named always gets a distance to log.
        images: The inputs, which need not be images. By default from the validation data.
        probe_size: The most inputs to use. By default 256, or all of `images`.
        batch_size: The most inputs in one forward pass.
        every_n_epochs, every_n_steps, name, forward: As for `EquivarianceAudit`.
        options: For `detect`, such as `dim`.

    Attributes:
        fit: The latest `Fit`, on every rank; None before the first.
    """

    _default_name = "orbit"
    _default_probe_size = 256
    _fewest_inputs = 8

    def __init__(
        self,
        layer: str,
        group: str | Sequence[str] = "auto",
        *,
        images: Any = None,
        every_n_epochs: int | None = None,
        every_n_steps: int | None = None,
        probe_size: int | None = None,
        name: str | None = None,
        forward: Callable[..., Any] | None = None,
        batch_size: int = 64,
        **options: Any,
    ) -> None:
        super().__init__(images, probe_size, every_n_epochs, every_n_steps, name, forward)
        if not isinstance(layer, str):
            raise TypeError(f"Expected `layer` to be a layer's name, got {type(layer).__name__}.")
        self.layer, self.group = layer, group
        self._batch_size = whole_number("batch_size", batch_size, 1)
        self._options: dict[str, Any] = options | {"progress": False, "distributed": False}
        detect_batch([], group, **self._options)  # checks the options now, not an epoch later

    def _forget(self) -> None:
        super()._forget()
        self.fit: Fit | None = None

    def _begin(self, trainer: Any, module: nn.Module) -> None:
        super()._begin(trainer, module)
        self._call(module)

    def _call(self, module: nn.Module) -> str:
        """The layer's call, as `record_activations` names it."""
        names = select(named_layers(module), module_of(self.layer))
        if len(names) > 1:
            raise ValueError(f"Expected {self.layer!r} to name one layer, got {names}.")
        return names[0] + self.layer.removeprefix(module_of(self.layer))

    def _measure(
        self, module: nn.Module, share: InputBatch, processes: Processes
    ) -> dict[str, float]:
        with processes.failing_together(), leave_no_trace(module):
            starts = range(0, len(share), self._batch_size)
            chunks = [share.take(slice(start, start + self._batch_size)) for start in starts]
            own = [self._embed(module, chunk) for chunk in chunks]
        points = torch.cat([part for parts in processes.gather(own) for part in parts])
        # As a batch of one, a constant or diverged cloud gets the verdict "none", not an error.
        with torch.inference_mode(False):
            self.fit = fit = detect_batch([points], self.group, **self._options)[0]
        return {
            "formed": float(fit.verdict == "orbit"),
            "verdict": float(_VERDICTS.index(fit.verdict)),
            "hausdorff": fit.hausdorff,
            "hausdorff_reverse": fit.hausdorff_reverse,
        }

    def _embed(self, module: nn.Module, batch: InputBatch) -> Tensor:
        """(inputs, features), on the CPU."""
        call, runner = self._call(module), Runner(module, self._forward, batch)
        if not batch.inputs.is_floating_point():  # token ids, say
            runner.dtype = batch.inputs.dtype

        def forward() -> Any:
            with record_activations(module, module_of(call)) as activations:
                result = runner(runner.place(batch.inputs), batch)
            return activations.get(call) if call else result

        found = next(find_tensors(runner.first_accepted(forward)), None)
        if found is None or found.tensor.shape[:1] != (len(batch),):
            got = "no tensor" if found is None else f"shape {tuple(found.tensor.shape)}"
            raise ValueError(
                f"Expected the forward pass to call {self.layer!r}, with one row for each of "
                f"{len(batch)} inputs, got {got}."
            )
        points = standardise(found.tensor, 0).reshape(len(batch), -1).cpu()
        return points.to(torch.promote_types(points.dtype, torch.float32))

    def _respond(self, trainer: Any) -> None:
        assert self.fit is not None
        fit = self.fit
        status = "" if fit.verdict == "none" else f"{fit.verdict} {fit.group} {fit.representation}"
        if trainer.is_global_zero and (status != self._status if self._fitting else status):
            # The logger of the Trainer's own package, which is set up to show such lines.
            package = next(b for b in type(trainer).__mro__[::-1] if b.__name__ == "Trainer")
            when = f"epoch {trainer.current_epoch}, step {trainer.global_step}"
            line = f"{self.name}: `{self.layer or '(model)'}` at {when}. {fit}"
            logging.getLogger(package.__module__).info(line.partition("\n")[0])
        if self._fitting:
            self._status = status

    def _publish(self, trainer: Any, final: bool) -> None:
        if self.fit is None:
            return
        if not final:
            output.save_in(self._folder, f"{self.name}.json", self.fit.save)
        elif self.fit.group is not None:
            output.log_figure(trainer, f"{self.name}/fit", self.fit.plot, self._logged_step)
