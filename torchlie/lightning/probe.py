"""The fixed inputs that a callback measures on: the user's own, or the first of the run's data."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from hashlib import sha1
from itertools import chain, zip_longest
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torchlie._processes import Processes
from torchlie.models.batches import GraphBatch, InputBatch, as_batch, batches
from torchlie.models.pytrees import find_tensors, is_nested, map_tensors

# A larger probe would swell every checkpoint, and is collected again after resuming instead.
_MAX_STORED_BYTES = 2**24

# Single inputs, by their fingerprints.
Rows = dict[bytes, InputBatch]


class ProbeSource:
    """Watches a run's batches go by until a probe is first needed, and then keeps that probe.

    Reading a loader itself could change the run, by moving its generator or starting its workers.

    Args:
        size: How many distinct inputs to keep; None for all.
        whole: Whether to keep what comes with each input too, such as its label.
        types: The user's `input_types`.
    """

    def __init__(self, size: int | None, whole: bool, types: Any) -> None:
        self.size, self.whole, self.types = size, whole, types
        self.probe: InputBatch | None = None
        self._training: Rows = {}
        self.start_evaluation(sanity_check=True)

    def start_evaluation(self, sanity_check: bool) -> None:
        """A pass over the validation or test data begins."""
        self._evaluation: Rows = {}
        self._saw_all = not sanity_check

    def see(self, item: Any, training: bool) -> None:
        """A batch is about to go through the model."""
        if self.probe is None and item is not None:
            self._collect([item], self._training if training else self._evaluation)

    def take_from(self, images: Any, processes: Processes) -> None:
        """Make the probe of the user's own inputs."""
        loan = _borrowed(images) if _can_borrow(images) else nullcontext(images)
        with processes.failing_together(), loan as source:
            rows = self._collect((one.item for one in batches(source, types=self.types)), {})
        self.probe = self._joined(rows, processes)
        if self.probe is None:
            raise ValueError("Expected `images` to hold some inputs, got none.")

    def settle(self, trainer: Any, processes: Processes) -> InputBatch | None:
        """The probe; None only if no batch has been seen yet. Every rank must call this."""
        if self.probe is None:
            with processes.failing_together():
                is_short = not self._saw_all and len(self._evaluation) != self.size
                if trainer.enable_validation and is_short:
                    self._read_ahead(trainer)
            self.probe = self._joined(self._evaluation, processes)
            self.probe = self.probe or self._joined(self._training, processes)
            self._training, self._evaluation = {}, {}
        return self.probe

    def stored(self) -> Any:
        """The probe for a checkpoint; None if it is too large, or not plain enough to load."""
        if self.probe is None or not _is_plain(self.probe.item):
            return None
        size = sum(found.tensor.nbytes for found in find_tensors(self.probe.item))
        return self.probe.item if size <= _MAX_STORED_BYTES else None

    def read(self, item: Any) -> InputBatch:
        """A loader's item as a batch. Only its types can show that a tuple holds graphs."""
        with suppress(ValueError):  # the audit will say what is wrong with them
            if is_nested(self.types) and isinstance(
                typed := as_batch(item, self.types), GraphBatch
            ):
                return typed
        return as_batch(item)

    def _collect(self, items: Iterable[Any], rows: Rows) -> Rows:
        """Copy inputs from a loader's items into `rows`, until there are enough."""
        singles = self._singles(items)
        while len(rows) != self.size and (row := next(singles, None)) is not None:
            _keep(row, rows)
        return rows

    def _singles(self, items: Iterable[Any]) -> Iterator[InputBatch]:
        for batch in (self.read(item) for item in items if item is not None):
            if not self.whole and not isinstance(batch, GraphBatch):
                batch = InputBatch(batch.inputs, None, batch.inputs)
            for index in range(len(batch)):
                with torch.inference_mode(False):
                    item = batch.take(slice(index, index + 1)).item
                    row = self.read(map_tensors(item, lambda _, t: t.detach().to("cpu", copy=True)))
                yield row

    def _joined(self, own: Rows, processes: Processes) -> InputBatch | None:
        """One batch from what all ranks kept, the same on each; None if they kept nothing.

        A DistributedSampler deals the inputs out in turn, and repeats some to even the shares.
        Taking them back in turn, without the repeats, gives what one process would have kept.
        """
        merged: Rows = {}
        for row in filter(None, chain(*zip_longest(*processes.gather(list(own.values()))))):
            _keep(row, merged)
        if not (rows := list(merged.values())[: self.size]):
            return None
        try:
            with torch.inference_mode(False):
                return replace(rows[0].join(rows[1:]), field_type=None)
        except ValueError as error:
            raise ValueError(f"{error} Pass one whole batch as `images`.") from error

    def _read_ahead(self, trainer: Any) -> None:
        """Get validation batches as the loop would, when they are needed before it has run."""
        loop, module = trainer.fit_loop.epoch_loop.val_loop, trainer.lightning_module
        loaders = trainer.val_dataloaders or loop._data_source.dataloader()
        if isinstance(loaders, dict):
            loaders = list(loaders.values())
        loader = loaders[0] if isinstance(loaders, list | tuple) and loaders else loaders
        if not _can_borrow(loader):
            return

        def transfer(item: Any) -> Any:
            item = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(item))
            return trainer.strategy.batch_to_device(item)

        # The transfer hooks may augment, and ask the trainer whether it is training.
        stage, trainer.validating = trainer.state.stage, True
        try:
            with _borrowed(loader) as items:
                self._evaluation = self._collect(map(transfer, items), {})
        finally:
            trainer.state.stage = stage


def fingerprint(tensor: Tensor) -> bytes:
    """What equal inputs share. A probe keeps the first of them."""
    dense = tensor.detach().cpu().flatten().clone(memory_format=torch.contiguous_format)
    return sha1(dense.view(torch.uint8).numpy().tobytes(), usedforsecurity=False).digest()


def _keep(row: InputBatch, rows: Rows) -> None:
    first = next(iter(rows.values()), row)
    joins = first is row or not isinstance(row, GraphBatch) or row.graphs.can_join
    if joins and row.inputs.shape[1:] == first.inputs.shape[1:]:
        rows.setdefault(fingerprint(row.inputs), row)


def _is_plain(value: Any) -> bool:
    """Whether `torch.load(weights_only=True)` accepts it."""
    if type(value) in (dict, list, tuple):
        return all(map(_is_plain, value.items() if type(value) is dict else value))
    return type(value) in (Tensor, str, int, float, bool, type(None))


def _can_borrow(loader: Any) -> bool:
    """Whether it can be read without using any of it up."""
    is_indexed = isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)
    return is_indexed and loader.batch_sampler is not None


@contextmanager
def _borrowed(loader: DataLoader) -> Iterator[DataLoader]:
    """The same batches, read in this process: the loader's workers and generators do not move."""
    samplers = (loader.sampler, getattr(loader.batch_sampler, "sampler", None))
    generators = [getattr(sampler, "generator", None) for sampler in samplers]
    states = [(one, one.get_state()) for one in generators if isinstance(one, torch.Generator)]
    try:
        yield DataLoader(
            loader.dataset, batch_sampler=loader.batch_sampler, collate_fn=loader.collate_fn
        )
    finally:
        for generator, state in states:
            generator.set_state(state)
