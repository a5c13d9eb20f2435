"""Progress on standard error, for searches that take long while somebody is watching."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

# Seconds before a bar appears, and between its redrawings.
_PATIENCE, _REDRAW = 3.0, 0.5

_shown: ContextVar[tqdm | None] = ContextVar("shown", default=None)


@contextmanager
def progress_bar(clouds: int | None, wanted: bool = True) -> Iterator[tqdm]:
    """A bar over so many clouds; for None, a line with the time and the present step."""
    layout = "Detecting [{elapsed}{postfix}]" if clouds is None else None
    watched = wanted and _is_watched()
    with tqdm(
        total=clouds,
        unit="cloud",
        bar_format=layout,
        delay=_PATIENCE,
        miniters=0,
        smoothing=0,
        leave=clouds is not None,
        disable=not watched,
    ) as bar:
        if not watched:
            yield bar
            return
        done = threading.Event()

        def redraw() -> None:  # One step can take longer than the patience.
            while not done.wait(_REDRAW):
                bar.update(0)

        clock, token = threading.Thread(target=redraw, daemon=True), _shown.set(bar)
        clock.start()
        try:
            yield bar
        finally:
            done.set()
            clock.join()
            _shown.reset(token)


def announce(step: str) -> None:
    """Name the present step beside the bar, if there is one."""
    if (bar := _shown.get()) is not None:
        bar.set_postfix_str(step, refresh=False)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell, and so no log."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or getattr(sys.stderr, "isatty", bool)()
