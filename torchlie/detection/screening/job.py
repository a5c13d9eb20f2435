"""Which chunks are still to be fitted, by which process, and whether the others are this job's."""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, pairwise
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
from torch import Tensor

from torchlie._processes import Processes
from torchlie.detection.batching.batches import Detector, detect_each
from torchlie.detection.batching.source import CloudSource, GivenCloud, as_array, digest
from torchlie.detection.request.progress import progress_bar
from torchlie.detection.screening import folder

# The bounds of blocks are the same in every run, and so then is the rounding within a batch. The
# first blocks are small, to show how long a cloud takes.
_FIRST_BOUNDS, _BLOCK = (0, 4, 8, 16, 32, 64, 128), 256
# A block is cut into chunks if it would take longer, which leaves room within a minute.
_SECONDS = 40


def screen(
    source: CloudSource,
    detector: Detector,
    out: str | os.PathLike[str],
    options: dict[str, Any],
    defaults: dict[str, Any],
    memory: int,
    processes: Processes,
    progress: bool,
) -> folder.StoredFits:
    """Keep in the folder `out` the fits that it still lacks. `options` are all that change them."""
    count, ranks, rank = len(source), processes.count, processes.rank
    identity = {"number of clouds": count} | {
        name: _fingerprint(value)
        for name, value in options.items()
        if value is not None and name not in source.own
    }
    job = _Job(source, detector, Path(out).absolute(), identity, defaults, memory)
    job.folder.mkdir(parents=True, exist_ok=True)
    # All that is there is checked before anything is written.
    for path in sorted(job.folder.glob(folder.CHUNKS)):
        job.take_up(path)
    bounds = [bound for bound in (*_FIRST_BOUNDS, *range(_BLOCK, count, _BLOCK)) if bound < count]
    blocks, starts = list(pairwise([*bounds, count])), []
    # A rank never waits: after its own blocks it takes up the others', from their far end.
    others = (blocks[(rank + turn) % ranks :: ranks][::-1] for turn in range(1, ranks))
    with progress_bar(count, progress and rank == 0) as bar:
        for start, stop in chain(blocks[rank::ranks], *others):
            while start < stop:
                starts.append(start)
                start += job.finish(start, stop)
                bar.update(start - starts[-1])
    return folder.StoredFits(job.folder, sorted(starts), count)


@dataclass
class _Job:
    source: CloudSource
    detector: Detector
    folder: Path
    identity: dict[str, Any]
    defaults: dict[str, Any]  # for options that are newer than the folder
    memory: int
    done: dict[Path, int] = field(default_factory=dict)  # the clouds in each chunk
    pace: float = 0.0  # seconds for a cloud, in the last chunk

    def digest(self, cloud: GivenCloud | Exception) -> str | None:
        """None for a cloud that could not be read, or whose labels do not go with it."""
        with suppress(ValueError):
            if isinstance(cloud, GivenCloud):
                own = [as_array(getattr(cloud, name)) for name in self.source.own]
                if all(values.shape[:1] == cloud.points.shape[:1] for values in own):
                    return digest(cloud.points, *own)
        return None

    def take_up(self, path: Path) -> None:
        """Count a chunk as done, unless it is damaged or a cloud in it has become readable."""
        if (head := folder.read_head(path)) is None:
            return
        stored, start, self.pace = head["job"], head["start"], head["pace"]
        for name in self.identity | stored:
            default = self.defaults.get(name)
            if (then := stored.get(name, default)) != (now := self.identity.get(name, default)):
                raise self.refusal(f"other options or data: {name} was {then!r}, and is {now!r}")
        digests = dict(enumerate(head["digests"], start))
        rows = [row for row in digests if digests[row]]
        # Clouds that are loaded on demand may cost as much to read as to fit.
        at_hand = isinstance(self.source.clouds, list | tuple | np.ndarray | Tensor)
        for row in rows if at_hand else rows[-1:]:
            if self.digest(self.source.read(row)) not in (None, digests[row]):
                raise self.refusal(f"other data: cloud {row} differs")
        if not any(self.digest(self.source.read(row)) for row in digests if not digests[row]):
            self.done[path] = len(digests)

    def refusal(self, cause: str) -> ValueError:
        return ValueError(f"{self.folder} was made with {cause}. Give another folder, or empty it.")

    def finish(self, start: int, stop: int) -> int:
        """See that there is a chunk from `start` on, and return its number of clouds."""
        if (path := folder.chunk_path(self.folder, start)) not in self.done:
            self.take_up(path)  # another rank may have written it since
        if path in self.done:
            return self.done[path]
        began, size, clouds = monotonic(), 0, list[GivenCloud | Exception]()
        while start + len(clouds) < stop and size < self.memory:
            clouds.append(cloud := self.source.read(start + len(clouds)))
            size += cloud.points.nbytes if isinstance(cloud, GivenCloud) else 0
            if len(clouds) * self.pace > _SECONDS:
                break
        fits = detect_each(self.detector, clouds)
        self.pace = (monotonic() - began) / len(fits)
        self.take_up(path)
        if path not in self.done:
            facts = {"job": self.identity, "start": start, "pace": self.pace}
            folder.write_chunk(path, facts | {"digests": list(map(self.digest, clouds))}, fits)
        return self.done.setdefault(path, len(fits))


def _fingerprint(option: Any) -> Any:
    """A small option as it is, and a large one as its digest."""
    values = as_array(option)
    return values.tolist() if values.size < 5 and values.dtype.kind in "fiubU" else digest(values)
