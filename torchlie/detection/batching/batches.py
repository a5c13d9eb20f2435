"""Many clouds, taken in chunks of like shape that keep within a budget of memory."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchlie.detection.prepare.clouds import as_tensor
from torchlie.detection.result.fit import Fit

# A cloud that cannot be searched gets the error in place of a fit.
Outcome = Fit | ValueError | TypeError
Outcomes = Mapping[int, Outcome]


class Detector(Protocol):
    """A search for an orbit, with labels or without."""

    def problem(self, shape: tuple[int, ...]) -> str | None:
        """Why a cloud of this shape cannot be searched."""

    def chunk_size(self, size: int, width: int, device: torch.device) -> int:
        """How many such clouds to take at once."""

    def __call__(self, points: Tensor, lengths: Tensor, /) -> Sequence[Outcome]:
        """For clouds (B, N, D), of which the first `lengths` rows count."""


def in_chunks(detector: Detector, clouds: Any, rows: range) -> Iterator[Outcomes]:
    """The outcomes for these rows of a list or an array of clouds, some at a time."""
    return (_listed if isinstance(clouds, list) else _stacked)(detector, clouds, rows)


def _stacked(detector: Detector, clouds: Any, rows: range) -> Iterator[Outcomes]:
    size, width = clouds.shape[1:]
    if problem := detector.problem((size, width)):
        yield dict.fromkeys(rows, ValueError(problem))
        return
    step = detector.chunk_size(size, width, as_tensor(clouds[:0]).device)
    for some in (rows[start : start + step] for start in range(0, len(rows), step)):
        points = as_tensor(clouds[some.start : some.stop])
        lengths = torch.full((len(points),), size, device=points.device)
        yield dict(zip(some, detector(points, lengths), strict=True))


def _listed(detector: Detector, clouds: list[Any], rows: range) -> Iterator[Outcomes]:
    """Clouds of like size, width, dtype and device are padded into one chunk."""

    def outcomes(members: dict[int, Tensor]) -> Outcomes:
        given = list(members.values())
        points = pad_sequence(given, batch_first=True) if given[1:] else given[0][None]
        lengths = torch.tensor(list(map(len, given)), device="cpu").to(points.device)
        return dict(zip(members, detector(points, lengths), strict=True))

    waiting: dict[tuple[Any, ...], dict[int, Tensor]] = defaultdict(dict)
    for row in rows:
        try:
            cloud = as_tensor(clouds[row])
        except TypeError as error:
            yield {row: error}
            continue
        except Exception as error:  # an array on disk may raise anything
            yield {row: ValueError(f"The cloud could not be read. {type(error).__name__}: {error}")}
            continue
        if problem := detector.problem(tuple(cloud.shape)):
            yield {row: ValueError(problem)}
            continue
        size, width = 1 << (len(cloud) - 1).bit_length(), cloud.shape[1]
        kind = (size, width, cloud.dtype, cloud.device)
        waiting[kind][row] = cloud
        if len(waiting[kind]) == detector.chunk_size(size, width, cloud.device):
            yield outcomes(waiting.pop(kind))
    yield from map(outcomes, waiting.values())
