"""Where a callback's probe comes from: the user, the validation data, or the training data."""

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any

from torch import Tensor

from torchlie._processes import Processes
from torchlie.lightning.probe import Collector, borrowed, can_borrow, read_item
from torchlie.models.batches import InputBatch, batches
from torchlie.models.pytrees import find_tensors

# A larger probe would swell every checkpoint, and is collected again after resuming instead.
_MAX_STORED_BYTES = 2**24


class ProbeSource:
    """Watches a run's batches go by until a probe is first needed, and then keeps that probe.

    Reading a loader itself could change the run, by moving its generator or starting its workers.
    """

    def __init__(self, size: int | None, whole: bool, types: Any = None) -> None:
        self.size, self.whole, self.types = size, whole, types
        self.probe: InputBatch | None = None
        self._training = self._collector()
        self._evaluation = self._collector()
        self._saw_all = False

    def _collector(self) -> Collector:
        return Collector(self.size, self.whole, self.types)

    def take_from(self, images: Any, processes: Processes) -> None:
        """Make the probe of the user's own inputs."""
        collector = self._collector()
        with (
            processes.failing_together(),
            borrowed(images) if can_borrow(images) else nullcontext(images) as source,
        ):
            _fill(collector, (batch.item for batch in batches(source, types=self.types)))
        self.probe = collector.probe(processes)
        if self.probe is None:
            raise ValueError("Expected `images` to hold some inputs, got none.")

    def start_evaluation(self, sanity_check: bool) -> None:
        """A pass over the validation or test data begins."""
        self._evaluation, self._saw_all = self._collector(), not sanity_check

    def see(self, item: Any, training: bool) -> None:
        """A batch is about to go through the model."""
        if self.probe is None:
            (self._training if training else self._evaluation).add(item)

    def settle(self, trainer: Any, processes: Processes) -> InputBatch | None:
        """The probe; None only if no batch has been seen yet. Every rank must call this."""
        if self.probe is None:
            with processes.failing_together():
                if trainer.enable_validation and not (self._evaluation.full or self._saw_all):
                    self._read_ahead(trainer)
            self.probe = self._evaluation.probe(processes) or self._training.probe(processes)
            self._training, self._evaluation = self._collector(), self._collector()
        return self.probe

    def _read_ahead(self, trainer: Any) -> None:
        """Get validation batches as the loop would, when they are needed before it has run."""
        loop, module = trainer.fit_loop.epoch_loop.val_loop, trainer.lightning_module
        loaders = trainer.val_dataloaders or loop._data_source.dataloader()
        if isinstance(loaders, dict):
            loaders = list(loaders.values())
        loader = loaders[0] if isinstance(loaders, list | tuple) and loaders else loaders
        if not can_borrow(loader):
            return

        def transfer(item: Any) -> Any:
            item = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(item))
            return trainer.strategy.batch_to_device(item)

        # The transfer hooks may augment, and ask the trainer whether it is training.
        stage, trainer.validating = trainer.state.stage, True
        try:
            with borrowed(loader) as items:
                self._evaluation = self._collector()
                _fill(self._evaluation, map(transfer, items))
        finally:
            trainer.state.stage = stage

    def stored(self) -> Any:
        """The probe for a checkpoint; None if it is too large, or not plain enough to load."""
        if self.probe is None or not _is_plain(self.probe.item):
            return None
        size = sum(found.tensor.nbytes for found in find_tensors(self.probe.item))
        return self.probe.item if size <= _MAX_STORED_BYTES else None

    def restore(self, stored: Any) -> None:
        """The inverse of `stored`."""
        if stored is not None:
            self.probe = read_item(stored, self.types)


def _fill(collector: Collector, items: Iterable[Any]) -> None:
    for item in items:
        collector.add(item)
        if collector.full:
            break


def _is_plain(value: Any) -> bool:
    """Whether `torch.load(weights_only=True)` accepts it."""
    if type(value) is dict:
        return _is_plain(list(value.items()))
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return type(value) in (Tensor, str, int, float, bool, type(None))
