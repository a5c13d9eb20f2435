"""Sharing one piece of work among the processes of torch.distributed."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch.distributed as dist
from torch import Tensor


class Processes:
    """The default process group, or this process alone."""

    def __init__(self, distributed: bool) -> None:
        if distributed and not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "Expected a process group for distributed=True: "
                "call torch.distributed.init_process_group first."
            )
        self.rank = dist.get_rank() if distributed else 0
        self.count = dist.get_world_size() if distributed else 1
        self.several = self.count > 1

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, in rank order."""
        if not self.several:
            return [value]
        values: list[Any] = [None] * self.count
        dist.all_gather_object(values, value)
        return values

    def total(self, tensor: Tensor) -> Tensor:
        """The sum of `tensor` over all ranks."""
        # Such as "cuda:nccl", also where a bare `init_process_group()` leaves the backend unnamed.
        kinds = [part.partition(":")[0] for part in dist.get_backend_config().split(",")]
        summed = tensor.to("cpu" if "cpu" in kinds else kinds[0])
        dist.all_reduce(summed)
        return summed.to(tensor.device)

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """If the block raises on any rank it raises on all, so that none is left waiting."""
        try:
            yield
        except Exception as error:
            self.gather(f"{type(error).__name__}: {error}")
            raise
        for rank, failure in enumerate(self.gather(None)):
            if failure is not None:
                raise RuntimeError(f"The audit failed on rank {rank} with {failure}")
