"""The search without labels, as a detector of chunks."""

from collections.abc import Hashable, Sequence

import torch
from torch.nn.utils.rnn import pad_sequence

from torchlie.detection.batching.batches import Outcome
from torchlie.detection.batching.source import GivenCloud
from torchlie.detection.prepare.clouds import shape_problem
from torchlie.detection.prepare.reduction import SAMPLE
from torchlie.detection.propose import proposers
from torchlie.detection.request.options import Options
from torchlie.detection.search.finish import detect_padded

# Larger chunks leave a CPU's cache and get slower.
_CPU_CHUNK = 256


class Unlabelled:
    def __init__(self, options: Options, memory: int) -> None:
        proposers(options)  # Refuses a bad dim, even for an empty batch.
        self.options, self.memory = options, memory

    def admit(self, cloud: GivenCloud) -> tuple[Hashable, GivenCloud]:
        """Clouds go together if their sizes round up to one power of two."""
        if problem := shape_problem(tuple(cloud.points.shape)):
            raise ValueError(problem)
        return (len(cloud.points) - 1).bit_length(), cloud

    def chunk_size(self, size: int, width: int, device: torch.device) -> int:
        """From the copies that reduction makes: the input's, and several of the sample."""
        sample = min(size, SAMPLE)
        each = 16 * size * (width + 8) + 64 * (sample * width + min(sample, width, 512) ** 2)
        return max(1, min(self.memory // each, _CPU_CHUNK if device.type == "cpu" else 1 << 16))

    def __call__(self, clouds: Sequence[GivenCloud]) -> Sequence[Outcome]:
        given = [cloud.points for cloud in clouds]
        if len(set(sizes := list(map(len, given)))) > 1:
            points = pad_sequence(given, batch_first=True)
        else:
            points = torch.stack(given) if given[1:] else given[0][None]
        lengths = torch.tensor(sizes, device="cpu").to(points.device)
        return detect_padded(points, lengths, self.options, self.memory)
