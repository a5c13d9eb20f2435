"""torchlie audit. Heavy imports wait for their use, so that help and errors come at once."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import click

from torchlie.cli import terminal
from torchlie.cli.options import (
    PATH,
    PICTURES,
    check_outputs,
    json_option,
    list_option,
    numbers,
    output_option,
)
from torchlie.cli.readers.source import BadInput
from torchlie.cli.status import DONE, NOT_MET

_count_option = partial(click.option, type=click.IntRange(min=1), metavar="N")


def _size(_context: Any, _option: Any, value: str | None) -> tuple[int, int] | None:
    if value is None:
        return None
    if not (match := re.fullmatch(r"([1-9]\d{0,8})(?:[x×,]([1-9]\d{0,8}))?", value.lower())):
        raise click.BadParameter(f"expected a size such as 224 or 96x128, got {value!r}.")
    return int(match[1]), int(match[2] or match[1])


def _angles(context: Any, option: Any, value: str | None) -> int | tuple[float, ...] | None:
    if value is not None and value.isdecimal():
        return int(value)
    return numbers(context, option, value and value.removesuffix(",")) or None


def _types(_context: Any, _option: Any, value: str | None) -> Any:
    """One type, a list as in "image,vectors", or names as in "energy=invariant"."""
    if value is None:
        return None
    parts = [part.strip().rpartition("=") for part in value.removesuffix(",").split(",")]
    names, kinds = [part[0] for part in parts], [part[2] for part in parts]
    if not all(kinds) or (any(names) and not (all(names) and len(set(names)) == len(names))):
        raise click.BadParameter(f"expected TYPE, TYPE,TYPE or NAME=TYPE,NAME=TYPE, got {value!r}.")
    types = tuple(None if kind.lower() == "none" else kind for kind in kinds)
    return (
        dict(zip(names, types, strict=True)) if any(names) else types if "," in value else types[0]
    )


@click.command(short_help="Find the layer that breaks a network's equivariance.")
@click.argument("factory", metavar="MODULE:FACTORY")
@click.option(
    "--images", required=True, type=PATH, help="A folder of images, or a file with an array."
)
@click.option("--weights", type=PATH, help="A state dict, safetensors or Lightning checkpoint.")
@click.option("--weights-prefix", metavar="TEXT", help="Which weights, if there are several sets.")
@click.option(
    "--require",
    metavar="GROUP",
    help="Exit with 1 unless it holds: C4, ..., or a Symmetry's MODULE:NAME.",
)
@click.option("-g", "--group", metavar="GROUP", help="The group to expect, without requiring it.")
@_count_option("--step", help="With shifts: only multiples of N.")
@click.option("--all-rows", is_flag=True, help="Fold no layers in a long table.")
@json_option
@output_option("Save the report as .html, .json, .txt, .png, .pdf or .svg.")
@click.option("--size", callback=_size, metavar="N|HxW", help="The model's input size.")
@click.option(
    "--fit",
    type=click.Choice(["resize", "crop"]),
    default="resize",
    help="Reach that size by resizing (default), or by cropping and padding.",
)
@_count_option("--channels", help="By default, as the model takes.")
@click.option(
    "--normalize",
    type=click.Choice(["unit", "none", "imagenet", "standard"]),
    default="unit",
    help="unit (default) scales 8- and 16-bit pixels to [0, 1].",
)
@click.option("--mean", callback=numbers, metavar="LIST", help="Subtract this, by channel.")
@click.option("--std", callback=numbers, metavar="LIST", help="Then divide by this.")
@_count_option("--count", default=64, help="The most images to use. [default: 64]")
@click.option("--key", metavar="NAME", help="The array to read, if there are several.")
@click.option("--raw", is_flag=True, help="Take the array as it is: signals, points, volumes.")
@click.option(
    "--input-types", callback=_types, metavar="TYPES", help="Such as image,vectors or pos=points."
)
@click.option(
    "--output-types", callback=_types, metavar="TYPES", help="Such as invariant or image."
)
@click.option("--perturb-weights", is_flag=True, help="Disturb the weights, as training would.")
@list_option("--layers", help="Names or globs.")
@click.option(
    "--angles", callback=_angles, metavar="N|LIST", help="N equal steps, or degrees: 90,180,270."
)
@click.option("--forward", metavar="MODULE:FUNCTION", help="Call function(model, images) instead.")
@_count_option("--batch-size", help="Images in one pass.")
@click.option("--orbits/--no-orbits", default=True, help="--no-orbits skips the orbit scores.")
@click.option("--device", metavar="NAME", help="Move the model there, such as cuda.")
@click.option(
    "--seed",
    type=click.IntRange(0, 2**32 - 1),
    default=0,
    metavar="N",
    help="For the model's initial weights.",
)
def audit(
    require: str | None,
    group: str | None,
    step: int | None,
    all_rows: bool,
    as_json: bool,
    outputs: tuple[Path, ...],
    **options: Any,
) -> int:
    """Test a network, layer by layer, against rotations, shifts or permutations of its input.

    MODULE:FACTORY is a function or class that gives the model when called with no arguments, such
    as models:build or src/models.py:Net, or a function that is the model. What is done to the
    images is said on stderr.

    \b
    Examples:
      torchlie audit models:build --images photos/ --size 65 -o audit.html
      torchlie audit models:build --images x.npy --weights last.ckpt --require C4
      torchlie audit models:build --images sounds.npy --raw --require shifts --step 4
      torchlie audit models:build --images clouds.npy --require "E(3)"
      torchlie audit models:build --images photos/ --require models:pose_symmetry
    """
    inputs, preset = (options["images"], options["weights"]), options["normalize"]
    check_outputs(outputs, (".html", ".htm", ".json", ".txt", *PICTURES), inputs)
    if preset in ("imagenet", "standard") and (options["mean"] or options["std"]):
        raise BadInput(f"--normalize {preset} sets the mean and std: drop it, or --mean and --std.")
    if any(value <= 0 for value in options["std"]):
        raise BadInput("Expected --std to be positive.")
    for path in filter(None, inputs):
        if not path.exists():
            raise BadInput(f"{path}: there is no such file or folder.")

    from torchlie.cli.display import show_report
    from torchlie.cli.run_audit import run_audit, stated_symmetry

    with terminal.keeping_stdout_clear():
        stated = stated_symmetry(require, group, step, options["angles"])
        report = run_audit(stated, **options)
    # Files first, since a pipe may close early, but one that fails must not cost the result.
    try:
        for path in outputs:
            report.save(path)
            terminal.note(f"wrote {path}")
    finally:
        if as_json:
            terminal.print_json(report.to_dict())
        else:
            show_report(report, all_rows)
    if not require:
        return DONE
    try:
        failure = report.why_not(stated)
    except ValueError as error:
        raise BadInput(f"--angles does not cover --require {stated.group}. {error}") from error
    verdict = f"not met. {failure}" if failure else "met."
    click.echo(terminal.plain(f"Requirement {stated.group} {verdict}"), err=True)
    return NOT_MET if failure else DONE
