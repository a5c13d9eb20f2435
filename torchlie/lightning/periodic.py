"""What the callbacks share: when to measure, on what, and what a checkpoint keeps."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, ClassVar

import torch.distributed as dist
from torch import nn

from torchlie._processes import Processes
from torchlie.detection.request.options import whole_number
from torchlie.lightning import output
from torchlie.lightning.compat import Callback, is_a
from torchlie.lightning.model import check_strategy, default_forward, in_precision, shared_buffers
from torchlie.lightning.probe import ProbeSource
from torchlie.models.batches import InputBatch
from torchlie.models.calling import arity
from torchlie.models.preserve import preserved_randomness
from torchlie.models.pytrees import is_nested
from torchlie.models.undo import undoes_all

STATE_VERSION = 1


class PeriodicCallback(Callback, ABC):
    """Measures the model on a fixed probe, on a schedule, and logs the numbers under `name`."""

    _default_name: ClassVar[str]
    _default_probe_size: ClassVar[int]
    _fewest_inputs: ClassVar[int]

    def __init__(
        self,
        images: Any,
        probe_size: int | None,
        every_n_epochs: int | None,
        every_n_steps: int | None,
        name: str | None,
        forward: Callable[..., Any] | None,
        input_types: Any = None,
        whole: bool = False,
    ) -> None:
        super().__init__()
        if every_n_epochs is not None and every_n_steps is not None:
            raise ValueError("Expected either `every_n_epochs` or `every_n_steps`, got both.")
        if name is not None and not (isinstance(name, str) and name.strip("/. ")):
            raise ValueError(f"Expected `name` to be a word to start the keys with, got {name!r}.")
        if probe_size is not None:
            probe_size = whole_number("probe_size", probe_size, self._fewest_inputs)
        self._by_steps = every_n_steps is not None
        period = every_n_steps if self._by_steps else every_n_epochs
        unit = "every_n_steps" if self._by_steps else "every_n_epochs"
        self._period = 1 if period is None else whole_number(unit, period, 1)
        self.name = name or self._default_name
        self._chosen_name, self._name_is_settled = name, name is not None
        self._images, self._given_forward, self._forward = images, forward, forward
        self._input_types = input_types
        size = probe_size or (self._default_probe_size if images is None else None)
        whole |= is_nested(input_types) or (forward is not None and arity(forward) == 3)
        self._source = self._fit_source = ProbeSource(size, whole, input_types)
        self._folder, self._fitting, self._needs_autocast = "", False, False
        self._forget()

    # What a subclass fills in.

    @abstractmethod
    def _measure(
        self, module: nn.Module, share: InputBatch, processes: Processes
    ) -> dict[str, float]:
        """Metrics without the name, from this rank's share. Every rank calls it."""

    @abstractmethod
    def _respond(self, trainer: Any) -> None:
        """Act on the latest measurement. Every rank calls it."""

    @abstractmethod
    def _publish(self, trainer: Any, final: bool) -> None:
        """Write its files and figures, on rank 0; once more, as `final`, when a run ends."""

    def _forget(self) -> None:
        """Start a new fit."""
        self._metrics: dict[str, float] = {}
        self._count = self._step = self._logged_step = 0
        self._status = ""
        self._up_to_date = False

    # Lightning's hooks.

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._settle_name(trainer)
        _precede_weight_averaging(trainer)
        if stage == "predict":
            return
        check_strategy(trainer.strategy)
        self._fitting = stage == "fit"
        if self._fitting and not trainer.global_step:  # a checkpoint is loaded after this
            self._forget()
        if self._images is None:
            fresh = ProbeSource(self._source.size, self._source.whole, self._input_types)
            if self._fitting and not trainer.global_step:
                self._fit_source = fresh
            self._source = self._fit_source if self._fitting else fresh
        elif self._source.probe is None:
            with preserved_randomness(pl_module):
                self._source.take_from(self._images, _processes(trainer))

    def _settle_name(self, trainer: Any) -> None:
        """Unnamed callbacks of one kind are numbered, in the Trainer's order."""
        others = [one for one in trainer.callbacks if isinstance(one, PeriodicCallback)]
        taken = {one._chosen_name for one in others}
        for one in others:
            if one._chosen_name is None:
                numbered = (f"{one._default_name}_{n}" for n in range(2, len(others) + 2))
                one.name = next(n for n in (one._default_name, *numbered) if n not in taken)
                one._name_is_settled = True
                taken.add(one.name)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._begin(trainer, pl_module)
        output.hold(trainer, self._named(self._metrics))

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        self._begin(trainer, pl_module)
        self._source.start_evaluation(trainer.sanity_checking)

    on_test_start = on_validation_start

    def _begin(self, trainer: Any, module: nn.Module) -> None:
        # Not in `setup`, where `configure_model` has yet to build the layers.
        self._forward = self._given_forward or default_forward(module)
        self._folder = output.run_folder(trainer)

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        self._up_to_date = False
        self._source.see(batch, training=True)

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if dataloader_idx == 0:
            self._source.see(batch, training=False)

    on_test_batch_start = on_validation_batch_start

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._by_steps and trainer.global_step // self._period > self._step // self._period:
            metrics = self._run(trainer, pl_module, output.logged_step(trainer))
            output.log_now(trainer, metrics)

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if not trainer.sanity_checking:
            self._end_epoch(trainer, pl_module, output.logged_step(trainer))

    on_test_epoch_end = on_validation_epoch_end

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._end_epoch(trainer, pl_module, max(output.logged_step(trainer) - 1, 0))

    def _end_epoch(self, trainer: Any, module: Any, step: int) -> None:
        scheduled = not self._by_steps and (trainer.current_epoch + 1) % self._period == 0
        # The first chance is always taken, because EarlyStopping raises on a missing key.
        if not self._fitting or not self._metrics or (scheduled and not self._up_to_date):
            metrics = self._run(trainer, module, step)
            output.log_with_epoch(trainer, module, metrics, step)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if _writes(trainer):
            with preserved_randomness(pl_module):
                self._publish(trainer, final=True)

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        if not self._fitting:
            self.on_train_end(trainer, pl_module)

    on_test_end = on_validation_end

    @undoes_all
    def _run(self, trainer: Any, module: nn.Module, step: int) -> dict[str, float]:
        processes = _processes(trainer)
        with preserved_randomness(module):
            probe = self._source.settle(trainer, processes)
            if probe is None:  # resumed at the very end of an epoch
                return {}
            rank, ranks = processes.rank, processes.count
            probe = probe.take(slice(rank * len(probe) // ranks, (rank + 1) * len(probe) // ranks))
            with shared_buffers(module, trainer.strategy) if processes.several else nullcontext():
                # From rank 0, so that rounding cannot make ranks decide differently.
                metrics = processes.gather(self._measure_in(trainer, module, probe))[0]
            self._logged_step = step
            if self._fitting:
                self._metrics |= metrics
                self._count += 1
                self._step, self._up_to_date = trainer.global_step, True
            if _writes(trainer):
                self._publish(trainer, final=False)
            self._respond(trainer)
        return self._named(metrics)

    def _measure_in(self, trainer: Any, module: nn.Module, share: InputBatch) -> dict[str, float]:
        """Autocast would hide small errors, so it is used only if the model needs it to run."""
        is_mixed, plain = str(trainer.precision).endswith("-mixed"), self._forward
        try:
            if self._needs_autocast if is_mixed else trainer.precision != "32-true":
                self._forward = in_precision(plain, trainer.precision_plugin)
            return self._measure(module, share, _processes(trainer))
        except RuntimeError:
            if self._needs_autocast or not is_mixed:
                raise
        finally:
            self._forward = plain
        self._needs_autocast = True
        return self._measure_in(trainer, module, share)

    def _named(self, metrics: dict[str, float]) -> dict[str, float]:
        return {f"{self.name}/{key}": value for key, value in metrics.items()}

    # Checkpoints.

    @property
    def state_key(self) -> str:
        # A Trainer refuses equal keys when it is built, which is before names can be numbered.
        return f"{type(self).__name__}[{self.name if self._name_is_settled else id(self)}]"

    def state_dict(self) -> dict[str, Any]:
        return {
            "format_version": STATE_VERSION,
            "probe": self._fit_source.stored() if self._images is None else None,
            "metrics": dict(self._metrics),
            "count": self._count,
            "step": self._step,
            "status": self._status,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if (version := state_dict.get("format_version")) != STATE_VERSION:
            raise ValueError(
                f"Expected the state of {type(self).__name__} in format {STATE_VERSION}, got "
                f"format {version!r}. If a newer torchlie wrote the checkpoint, upgrade."
            )
        if self._images is None and state_dict["probe"] is not None:
            self._fit_source.probe = self._fit_source.read(state_dict["probe"])
        self._metrics, self._status = dict(state_dict["metrics"]), state_dict["status"]
        self._count, self._step = state_dict["count"], state_dict["step"]
        self._up_to_date = True


def _precede_weight_averaging(trainer: Any) -> None:
    """It takes its weights out again in the hook in which we measure the validated ones."""
    callbacks = trainer.callbacks
    first = next((i for i, one in enumerate(callbacks) if is_a(one, "WeightAveraging")), None)
    if first is not None:
        later = sorted(callbacks[first:], key=lambda one: not isinstance(one, PeriodicCallback))
        # A new list, because the Trainer is going through the old one.
        trainer.callbacks = callbacks[:first] + later


def _writes(trainer: Any) -> bool:
    return trainer.is_global_zero and not trainer.fast_dev_run


def _processes(trainer: Any) -> Processes:
    return Processes(trainer.world_size > 1 and dist.is_available() and dist.is_initialized())
