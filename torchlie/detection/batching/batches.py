"""Many clouds, taken in chunks of like shape that keep within a budget of memory."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Protocol

import torch

from torchlie.detection.batching.source import GivenCloud
from torchlie.detection.result.fit import Fit, no_fit

# A cloud that cannot be searched gets the error in place of a fit.
Outcome = Fit | Exception


class Detector(Protocol):
    """A search for an orbit, with labels or without."""

    def admit(self, cloud: GivenCloud) -> tuple[Hashable, GivenCloud]:
        """Its kind, which a chunk shares, and the cloud. A ValueError if it cannot be searched."""

    def chunk_size(self, size: int, width: int, device: torch.device) -> int:
        """How many such clouds to take at once."""

    def __call__(self, clouds: Sequence[GivenCloud], /) -> Sequence[Outcome]:
        """For admitted clouds of one kind, width, dtype and device."""


def detect_each(
    detector: Detector,
    clouds: Iterable[GivenCloud | Exception],
    advance: Callable[[int], object] = int,
) -> list[Fit]:
    """A fit for each cloud, with its error if it has one. `advance` is told as they finish."""
    outcomes: dict[int, Outcome] = {}
    waiting: dict[Hashable, dict[int, GivenCloud]] = defaultdict(dict)

    def finish(rows: Iterable[int], found: Sequence[Outcome]) -> None:
        outcomes.update(zip(rows, found, strict=True))
        advance(len(found))

    for row, given in enumerate(clouds):
        try:
            if isinstance(given, Exception):
                raise ValueError(str(given))
            kind, cloud = detector.admit(given)
        except ValueError as error:
            finish([row], [error])
            continue
        (size, width), device = cloud.points.shape, cloud.points.device
        members = waiting[key := (kind, width, cloud.points.dtype, device)]
        members[row] = cloud
        if len(members) >= detector.chunk_size(size, width, device):
            finish(members, detector(list(waiting.pop(key).values())))
    for members in waiting.values():
        finish(members, detector(list(members.values())))
    ordered = (outcomes[row] for row in range(len(outcomes)))
    return [one if isinstance(one, Fit) else no_fit(str(one)) for one in ordered]
