"""Which chunks are still to be fitted, by which process, and whether the others are this job's."""

import os
from collections.abc import Callable, Sequence
from hashlib import sha256
from inspect import signature
from itertools import chain, pairwise
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlie._processes import Processes
from torchlie.detection.labelled.labels import FEWEST_POINTS, as_array
from torchlie.detection.prepare.clouds import as_tensor, shape_problem
from torchlie.detection.request.progress import progress_bar
from torchlie.detection.result.collection import Fits
from torchlie.detection.result.fit import Fit, no_fit
from torchlie.detection.screening.folder import (
    CHUNKS,
    StoredFits,
    chunk_path,
    read_head,
    write_chunk,
)

# The bounds of blocks are the same in every run, and so then is the rounding within a batch. The
# first blocks are small, to show how long a cloud takes.
_FIRST_BOUNDS, _BLOCK = (0, 4, 8, 16, 32, 64, 128), 256
# A block is cut into chunks if it would take longer, which leaves room within a minute.
_SECONDS = 40
# The options that may have a set of values for each cloud.
_BY_POINT = ("labels", "objects")


class _Input(NamedTuple):
    points: Tensor
    options: dict[str, Any]  # those that it has to itself
    digest: str


def screen(
    detect: Callable[..., Sequence[Fit]],
    clouds: Any,
    out: str | os.PathLike[str],
    options: dict[str, Any],
    memory: int,
    distributed: bool,
    progress: bool,
) -> Fits:
    """Keep `detect(some_clouds, **options)` in the folder `out`, for all that it still lacks."""
    if not (hasattr(clouds, "__len__") and hasattr(clouds, "__getitem__")):
        kind = type(clouds).__name__
        raise TypeError(f"Expected clouds that can be counted and indexed with out=, got {kind}.")
    processes, job = Processes(distributed), _Job(detect, clouds, Path(out), options, memory)
    job.folder.mkdir(parents=True, exist_ok=True)
    # All that is there is checked before anything is written.
    for path in sorted(job.folder.glob(CHUNKS)):
        job.take_up(path)
    bounds = [n for n in (*_FIRST_BOUNDS, *range(_BLOCK, len(clouds), _BLOCK)) if n < len(clouds)]
    blocks = list(pairwise([*bounds, len(clouds)]))
    # A rank never waits: after its own blocks it takes up the others', from their far end.
    ranks, rank = processes.count, processes.rank
    others = (blocks[(rank + turn) % ranks :: ranks][::-1] for turn in range(1, ranks))
    starts = []
    with progress_bar(len(clouds), progress and rank == 0) as bar:
        for start, stop in chain(blocks[rank::ranks], *others):
            while start < stop:
                starts.append(start)
                count = job.finish(start, stop)
                bar.update(count)
                start += count
    return StoredFits(job.folder, sorted(starts), len(clouds))


class _Job:
    def __init__(
        self, detect: Callable[..., Any], clouds: Any, out: Path, options: dict, memory: int
    ) -> None:
        self.detect, self.clouds, self.folder, self.memory = detect, clouds, out.absolute(), memory
        self.own: dict[str, Any] = {
            name: values
            for name in _BY_POINT
            if _has_set_for_each(values := options.get(name), len(clouds))
        }
        self.shared = {name: value for name, value in options.items() if name not in self.own}
        self.identity = {"number of clouds": len(clouds)} | {
            name: _fingerprint(value) for name, value in self.shared.items() if value is not None
        }
        self.defaults = {name: one.default for name, one in signature(detect).parameters.items()}
        self.done: dict[Path, int] = {}  # the clouds in each chunk
        self.pace = 0.0  # seconds for a cloud, in the last chunk

    def read(self, row: int) -> _Input | str:
        """A cloud, or why it cannot be read."""
        try:
            if isinstance(given := self.clouds[row], Exception):
                return str(given)
            points = as_tensor(given)
            own = {name: values[row] for name, values in self.own.items()}
            if own and (problem := shape_problem(tuple(points.shape), FEWEST_POINTS)):
                return problem
            for name, values in own.items():
                if len(values) != len(points):
                    return f"Expected {name} for each of {len(points)} points, got {len(values)}."
            return _Input(points, own, _digest(points, *map(as_array, own.values())))
        except Exception as error:  # the user's own loader may raise anything
            return f"The cloud could not be read. {type(error).__name__}: {error}"

    def take_up(self, path: Path) -> None:
        """Count a chunk as done, unless it is damaged or a cloud in it has become readable."""
        if (head := read_head(path)) is None:
            return
        stored, start, self.pace = head["job"], head["start"], head["pace"]
        for name in self.identity | stored:
            default = self.defaults.get(name)  # for an option that is newer than the folder
            if (then := stored.get(name, default)) != (now := self.identity.get(name, default)):
                raise self.refusal(f"other options or data: {name} was {then!r}, and is {now!r}")
        digests = dict(enumerate(head["digests"], start))
        rows = [row for row, digest in digests.items() if digest]
        # Clouds that are loaded on demand may cost as much to read as to fit.
        at_hand = isinstance(self.clouds, list | tuple | np.ndarray | Tensor)
        for row in rows if at_hand else rows[-1:]:
            if isinstance(cloud := self.read(row), _Input) and cloud.digest != digests[row]:
                raise self.refusal(f"other data: cloud {row} differs")
        if not any(isinstance(self.read(row), _Input) for row in digests if not digests[row]):
            self.done[path] = len(digests)

    def refusal(self, cause: str) -> ValueError:
        return ValueError(f"{self.folder} was made with {cause}. Give another folder, or empty it.")

    def finish(self, start: int, stop: int) -> int:
        """See that there is a chunk from `start` on, and return its number of clouds."""
        if (path := chunk_path(self.folder, start)) not in self.done:
            self.take_up(path)  # another rank may have written it since
        if path in self.done:
            return self.done[path]
        began, size = monotonic(), 0
        inputs: list[_Input | str] = []
        while start + len(inputs) < stop and size < self.memory:
            inputs.append(cloud := self.read(start + len(inputs)))
            size += 0 if isinstance(cloud, str) else cloud.points.nbytes
            if len(inputs) * self.pace > _SECONDS:
                break
        sound = [cloud for cloud in inputs if isinstance(cloud, _Input)]
        own = {name: [cloud.options[name] for cloud in sound] for name in self.own}
        fitted = iter(self.detect([c.points for c in sound], **self.shared, **own) if sound else ())
        fits = [no_fit(cloud) if isinstance(cloud, str) else next(fitted) for cloud in inputs]
        self.pace = (monotonic() - began) / len(fits)
        digests = [None if isinstance(cloud, str) else cloud.digest for cloud in inputs]
        self.take_up(path)
        if path not in self.done:
            facts = {"job": self.identity, "start": start, "pace": self.pace, "digests": digests}
            write_chunk(path, facts, fits)
        return self.done.setdefault(path, len(fits))


def _has_set_for_each(values: Any, count: int) -> bool:
    """No single label is as long as the smallest cloud."""

    def length(value: Any) -> int:
        try:
            return 0 if isinstance(value, str | bytes) else len(value)
        except TypeError:
            return 0

    return length(values) == count > 0 and any(length(one) >= FEWEST_POINTS for one in values)


def _fingerprint(option: Any) -> Any:
    """A small option as it is, and a large one as its digest."""
    values = as_array(option)
    is_plain = values.size < FEWEST_POINTS and values.dtype.kind in "fiubU"
    return values.tolist() if is_plain else _digest(values)


def _digest(*arrays: Tensor | np.ndarray) -> str:
    digest = sha256()
    for array in arrays:
        digest.update(f"{array.dtype} {tuple(array.shape)}".encode())
        if isinstance(array, Tensor):
            array = array.cpu().contiguous().flatten().view(torch.uint8).numpy()
        digest.update(repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes())
    return digest.hexdigest()[:16]
