"""The two streams: results on standard output, and all else on standard error."""

import json
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

import click

from torchlie._text import printable
from torchlie.cli.readers.source import Source


def plain(text: str) -> str:
    """One line, with nothing in it that a terminal would obey."""
    return printable(" ".join(part.strip() for part in text.splitlines()))


def note(text: str) -> None:
    click.echo(f"{click.style('note:', fg='cyan')} {plain(text)}", err=True)


def error(text: str) -> None:
    click.echo(f"{click.style('error:', fg='red', bold=True)} {plain(text)}", err=True)


def show_notes(source: Source) -> None:
    for text in dict.fromkeys(source.notes):
        note(text)


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, allow_nan=False))


@contextmanager
def keeping_stdout_clear() -> Iterator[None]:
    """Send all that a model prints to standard error, even from C code or a subprocess."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            # e2cnn indexes with uint8 masks, and torch warns of it for every layer.
            warnings.filterwarnings("ignore", message="indexing with dtype torch.uint8")
            yield
    finally:
        with suppress(AttributeError, ValueError):
            sys.__stdout__.flush()  # type: ignore[union-attr]
        os.dup2(saved, 1)
        os.close(saved)
