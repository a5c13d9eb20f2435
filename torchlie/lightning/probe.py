"""The fixed inputs that a callback measures on."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from hashlib import sha1
from itertools import chain, zip_longest
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torchlie._processes import Processes
from torchlie.models.batches import GraphBatch, InputBatch, as_batch
from torchlie.models.pytrees import find_tensors, is_nested, map_tensors


class Collector:
    """Keeps the first distinct inputs of the batches that it is shown.

    Args:
        size: How many to keep; None for all.
        whole: Whether to keep what comes with each input too, such as its label.
        types: The user's `input_types`.
    """

    def __init__(self, size: int | None, whole: bool, types: Any = None) -> None:
        self.size, self.whole, self.types = size, whole, types
        self._rows: dict[bytes, InputBatch] = {}

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def full(self) -> bool:
        return self.size is not None and len(self) >= self.size

    def add(self, item: Any) -> None:
        """Copy inputs from a loader's item, until there are enough."""
        if self.full or item is None:
            return
        batch = read_item(item, self.types)
        if not self.whole and not isinstance(batch, GraphBatch):
            batch = InputBatch(batch.inputs, None, batch.inputs)
        with torch.inference_mode(False):
            for index in range(len(batch)):
                if self.full:
                    break
                row = batch.take(slice(index, index + 1))
                copy = map_tensors(row.item, lambda _, t: t.detach().to("cpu", copy=True))
                self._keep(read_item(copy, self.types))

    def _keep(self, row: InputBatch) -> None:
        first = next(iter(self._rows.values()), row)
        alike = row.inputs.shape[1:] == first.inputs.shape[1:]
        joins = first is row or not isinstance(row, GraphBatch) or row.graphs.can_join
        if not self.full and alike and joins:
            content = row.inputs.flatten().contiguous().view(torch.uint8).numpy().tobytes()
            self._rows.setdefault(sha1(content, usedforsecurity=False).digest(), row)

    def probe(self, processes: Processes) -> InputBatch | None:
        """One batch from what all ranks kept, the same on each; None if they kept nothing.

        A DistributedSampler deals the inputs out in turn, and repeats some to even the shares.
        Taking them back in turn, without the repeats, gives what one process would have kept.
        """
        merged = Collector(self.size, self.whole)
        for row in chain(*zip_longest(*processes.gather(list(self._rows.values())))):
            if row is not None:
                merged._keep(row)
        return _concatenate(list(merged._rows.values())) if len(merged) else None


def read_item(item: Any, types: Any) -> InputBatch:
    """A loader's item as a batch. Only its types can show that a tuple holds graphs."""
    with suppress(ValueError):  # the audit will say what is wrong with them
        if is_nested(types) and isinstance(typed := as_batch(item, types), GraphBatch):
            return typed
    return as_batch(item)


def _concatenate(rows: list[InputBatch]) -> InputBatch:
    if isinstance(rows[0], GraphBatch):
        with torch.inference_mode(False):
            return rows[0].join(rows[1:])
    parts = [{found.path: found.tensor for found in find_tensors(row.item)} for row in rows]

    def join(path: str, first: Tensor) -> Tensor:
        if first.shape[:1] != (1,):  # shared by the whole batch
            return first
        if any(path not in part or part[path].shape != first.shape for part in parts):
            raise ValueError(
                f"Expected batch{path} to have one shape for all inputs of the probe. "
                "Pass one whole batch as `images`."
            )
        return torch.cat([part[path] for part in parts])

    with torch.inference_mode(False):
        item = map_tensors(rows[0].item, join)
        return replace(as_batch(item), field_type=None)


def share_of(probe: InputBatch, rank: int, ranks: int) -> InputBatch:
    """One rank's rows. In rank order, the shares make up the probe."""
    return probe.take(slice(rank * len(probe) // ranks, (rank + 1) * len(probe) // ranks))


def can_borrow(loader: Any) -> bool:
    """Whether `borrowed` can read it without using any of it up."""
    return (
        isinstance(loader, DataLoader)
        and loader.batch_sampler is not None
        and not isinstance(loader.dataset, IterableDataset)
    )


@contextmanager
def borrowed(loader: DataLoader) -> Iterator[DataLoader]:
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
