"""A file that is being read: its errors, its notes, and the limits on its size."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

GIB = 2**30
# Each is far above real use, and is checked before the memory is taken.
MAX_TEXT_BYTES = 2 * GIB
MAX_ARRAY_BYTES = 8 * GIB
MAX_VALUES = 2**30
MAX_WEIGHT_BYTES = 32 * GIB
MAX_IMAGE_PIXELS = 80_000_000

_QUOTED = 40


class BadInput(Exception):
    """Something that the user can mend. The message is one line."""


@dataclass
class Source:
    """A path, and what the user should be told about how it was read."""

    path: Path
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        self.notes.append(f"{self.path}: {text}")

    def error(self, cause: str, place: str = "") -> BadInput:
        return BadInput(f"{self.path}{', ' if place else ''}{place}: {cause}")

    def start(self, count: int) -> bytes:
        """The first bytes of what must be a readable file with something in it."""
        try:
            if not self.path.is_file():
                if not self.path.exists():
                    raise self.error("there is no such file.")
                kind = "a folder" if self.path.is_dir() else "a pipe or a device"
                raise self.error(f"expected a file, got {kind}.")
            with self.path.open("rb") as file:
                start = file.read(count)
        except OSError as error:
            raise self.error(f"cannot be read ({error.strerror}).") from error
        if not start:
            raise self.error("the file is empty.")
        return start

    @contextmanager
    def reading(self, kind: str) -> Iterator[None]:
        """Libraries raise errors of any type for a damaged file."""
        try:
            yield
        except (BadInput, MemoryError):
            raise
        except Exception as error:
            detail = str(error).strip().partition("\n")[0].partition(". ")[0][:120]
            cause = f"it is damaged or cut short ({detail or type(error).__name__})"
            raise self.error(f"cannot be read as {kind}; {cause}.") from error

    def check_bytes(self, size: int, limit: int, what: str) -> None:
        if size > limit:
            raise self.error(
                f"{what} takes {size / GIB:,.1f} GiB, over the limit of {limit / GIB:g} GiB."
            )

    def check_shape(self, shape: tuple[int, ...], place: str = "") -> None:
        # An empty axis must not hide a huge one, which would still be looped over.
        if (count := math.prod(max(size, 1) for size in shape)) > MAX_VALUES:
            raise self.error(
                f"shape {shape} has {count:,} values, over the limit of {MAX_VALUES:,}.", place
            )

    def sample(self, total: int, count: int, noun: str) -> list[int]:
        """The places of `spread`, with a note if they leave some out."""
        if count < total:
            self.note(f"took {count} of {total:,} {noun}, evenly spread; see --count.")
        return spread(total, count)


def spread(total: int, count: int) -> list[int]:
    """At most `count` places, evenly apart, since data sets are often sorted by class."""
    return [place * total // min(count, total) for place in range(min(count, total))]


def quoted(text: str) -> str:
    """A piece of a user's file, short enough for a message."""
    return repr(text if len(text) <= _QUOTED else text[:_QUOTED] + "...")
