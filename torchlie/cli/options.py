"""Option values that both commands, or more than one option, need checked."""

import math
import os
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

from torchlie._extras import require
from torchlie._files import PICTURES
from torchlie.cli.readers.source import BadInput

PATH = click.Path(path_type=Path, readable=False)

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print strict JSON, and nothing else, on stdout."
)


def output_option(description: str) -> Any:
    flags = ("-o", "--output", "outputs")
    return click.option(*flags, multiple=True, type=PATH, metavar="FILE", help=description)


def comma_separated(_context: Any, _option: Any, values: Iterable[str]) -> tuple[str, ...]:
    """For options that may be repeated, or given as a list."""
    return tuple(word.strip() for value in values for word in value.split(",") if word.strip())


list_option = partial(click.option, multiple=True, callback=comma_separated, metavar="LIST")


def numbers(_context: Any, _option: Any, value: str | None) -> tuple[float, ...]:
    try:
        found = () if value is None else tuple(map(float, value.split(",")))
    except ValueError:
        found = (math.nan,)
    if not all(map(math.isfinite, found)):
        raise click.BadParameter(f"expected numbers with commas between them, got {value!r}.")
    return found


def check_outputs(
    outputs: Sequence[Path], suffixes: Sequence[str], inputs: Iterable[Path | None]
) -> None:
    """Refuse now what could not be written once the work is done."""
    taken = {path.resolve() for path in inputs if path is not None}
    for path in outputs:
        if path.suffix.lower() not in suffixes:
            cause = f"expected a name ending in {', '.join(suffixes)}"
        elif not path.parent.is_dir():
            cause = f"there is no folder {path.parent}"
        elif path.is_dir():
            cause = "it is a folder"
        elif path.resolve() in taken:
            cause = "it is an input"
        elif not os.access(path.resolve().parent, os.W_OK):
            cause = "its folder is read-only"
        else:
            if path.suffix.lower() in PICTURES:
                require("matplotlib", "plot")
            continue
        raise BadInput(f"Cannot write {path}: {cause}.")
