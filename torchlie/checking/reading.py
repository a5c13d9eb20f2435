"""Keeping the first part of the user's data, for what has to go over it many times."""

import math
from typing import Any

from torchlie.models.batches import InputBatch, batches


def read_batches(
    data: Any, batch_size: int | None, types: Any, most_values: int, most_inputs: float = math.inf
) -> list[InputBatch]:
    """Its batches, until they hold so many values or so many inputs."""
    kept, inputs, values = [], 0, 0
    for batch in batches(data, batch_size, types):
        kept.append(batch)
        inputs, values = inputs + len(batch), values + batch.inputs.numel()
        if inputs >= most_inputs or values >= most_values:
            break
    if not kept:
        raise ValueError("Expected some inputs, got none.")
    return kept
