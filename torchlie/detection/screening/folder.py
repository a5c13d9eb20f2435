"""The chunks in a job's folder, whose format docs/screening.md describes, and their fits."""

import json
from bisect import bisect_right
from copy import copy
from pathlib import Path
from typing import Any

import torch

from torchlie._files import write_atomically
from torchlie.detection.result import storage
from torchlie.detection.result.collection import Fits
from torchlie.detection.result.fit import Fit

_FORMAT = {"format": "torchlie.chunk", "format_version": 1, "fit_version": storage.VERSION}
CHUNKS = "fits-*[0-9].jsonl"


def chunk_path(folder: Path, start: int) -> Path:
    return folder / f"fits-{start:09d}.jsonl"


def write_chunk(path: Path, facts: dict[str, Any], fits: list[Fit]) -> None:
    """A line with the facts and the fits' summaries, then a line with each one's geometry."""
    states = [fit._state() | {"dim": fit.dim} for fit in fits]
    body = "".join(json.dumps(storage.to_json(state.pop("geometry"))) + "\n" for state in states)
    head = _FORMAT | facts | {"bytes": len(body), "fits": storage.to_json(states)}
    try:
        write_atomically(path, f"{json.dumps(head)}\n{body}")
    except OSError as error:
        cause = f"Cannot write {path}: {error.strerror or error}. The chunks written so far are "
        raise OSError(error.errno, f"{cause}whole. Mend that, and run again to go on.") from error


def read_head(path: Path) -> dict[str, Any] | None:
    """A chunk's first line; None if the file is missing, or was cut short in copying."""
    try:
        with path.open("rb") as file:
            head = json.loads(file.readline())
            size = file.tell()
            is_whole = file.seek(0, 2) == size + head["bytes"]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    if any(head.get(key) != value for key, value in _FORMAT.items()):
        raise ValueError(f"{path} is in a format that this torchlie does not read. Upgrade it.")
    return head if is_whole else None


class StoredFits(Fits):
    """Fits that are read from their folder when they are asked for, onto the CPU."""

    def __init__(self, folder: Path, starts: list[int], count: int) -> None:
        self._folder, self._starts, self._rows = folder, starts, range(count)
        self._with_geometry = True
        self._open: tuple[int, list[dict[str, Any]], list[bytes]] = (-1, [], [])

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            (part := copy(self))._rows = self._rows[index]
            return part
        return Fit._from_state(self._state(self._rows[index]), torch.device("cpu"))

    def _state(self, row: int) -> dict[str, Any]:
        start = self._starts[bisect_right(self._starts, row) - 1]
        if (opened := self._open)[0] != start:
            head = read_head(path := chunk_path(self._folder, start))
            if head is None or row - start >= len(head["fits"]):
                raise OSError(f"{path} is missing or damaged. Run the job again to mend it.")
            lines = path.read_bytes().splitlines()[1:] if self._with_geometry else []
            self._open = opened = (start, head["fits"], lines)
        _, states, lines = opened
        return states[row - start] | {"geometry": json.loads(lines[row - start]) if lines else None}

    def _summaries(self) -> "StoredFits":
        light = copy(self)
        light._with_geometry = False
        return light

    def to_records(self) -> list[dict[str, Any]]:
        """As for `Fits`, from the summaries alone."""
        light = self._summaries()
        return [
            Fits([light[place]]).to_records()[0] | {"dim": light._state(row)["dim"]}
            for place, row in enumerate(self._rows)
        ]

    def __repr__(self) -> str:
        return Fits.__repr__(self._summaries())
