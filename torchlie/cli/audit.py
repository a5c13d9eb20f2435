"""torchlie audit. Heavy imports wait for their use, so that help and errors come at once."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
from torchlie.cli.readers.source import BadInput, Source
from torchlie.cli.status import DONE, NOT_MET

if TYPE_CHECKING:
    from torchlie.report.report import AuditReport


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
@click.option(
    "--step", type=click.IntRange(min=1), metavar="N", help="With shifts: only multiples of N."
)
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
@click.option(
    "--channels", type=click.IntRange(min=1), metavar="N", help="By default, as the model takes."
)
@click.option(
    "--normalize",
    type=click.Choice(["unit", "none", "imagenet", "standard"]),
    default="unit",
    help="unit (default) scales 8- and 16-bit pixels to [0, 1].",
)
@click.option("--mean", callback=numbers, metavar="LIST", help="Subtract this, by channel.")
@click.option("--std", callback=numbers, metavar="LIST", help="Then divide by this.")
@click.option(
    "--count",
    type=click.IntRange(min=1),
    default=64,
    metavar="N",
    help="The most images to use. [default: 64]",
)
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
@click.option("--batch-size", type=click.IntRange(min=1), metavar="N", help="Images in one pass.")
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
    factory: str,
    images: Path,
    weights: Path | None,
    weights_prefix: str | None,
    require: str | None,
    group: str | None,
    step: int | None,
    all_rows: bool,
    as_json: bool,
    outputs: tuple[Path, ...],
    raw: bool,
    input_types: Any,
    output_types: Any,
    perturb_weights: bool,
    layers: tuple[str, ...],
    angles: int | tuple[float, ...] | None,
    forward: str | None,
    batch_size: int | None,
    orbits: bool,
    device: str | None,
    seed: int,
    **preparation: Any,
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
    check_outputs(outputs, (".html", ".htm", ".json", ".txt", *PICTURES), (images, weights))
    _check_normalisation(preparation)
    for path in filter(None, (images, weights)):
        if not path.exists():
            raise BadInput(f"{path}: there is no such file or folder.")

    import torchlie
    from torchlie.cli import models
    from torchlie.cli.readers.images import ImageOptions, read_images
    from torchlie.cli.typed_inputs import read_typed
    from torchlie.models.pytrees import find_tensors

    with terminal.keeping_stdout_clear():
        stated = _expected_symmetry(require, group, step, angles)
        model = _model(factory, seed, weights, weights_prefix, device)
        call = models.find(forward) if forward else None
        source = Source(images)
        with models.running("Reading the types"):
            takes_pictures = not raw and _takes_pictures(stated, input_types)
        if takes_pictures:
            # A forward function may well convert the channels itself.
            channels = None if call else models.input_channels(model)
            batch = read_images(source, ImageOptions(**preparation), channels)
        else:
            types = input_types or (stated and stated.inputs) or "image"
            batch = read_typed(source, ImageOptions(**preparation), types)
        terminal.show_notes(source)
        shapes = " and ".join(str(tuple(found.tensor.shape)) for found in find_tensors(batch))
        with models.running(f"Auditing {factory} on inputs of shape {shapes}"):
            report = torchlie.audit(
                model,
                batch,
                stated,
                layers=list(layers) or None,
                angles=angles,
                forward=call,
                input_types=input_types,
                output_types=output_types,
                perturb_weights=perturb_weights,
                batch_size=batch_size,
                orbits=orbits,
            )
    _hand_over(report, as_json, all_rows, outputs)
    return _judge(report, str(stated.group)) if require else DONE


def _takes_pictures(stated: Any, input_types: Any) -> bool:
    from torchlie.symmetry.groups.axes import AlongAxes
    from torchlie.symmetry.statement import read_statement
    from torchlie.symmetry.types import IMAGE

    group, types, _ = read_statement(stated, input_types)
    on_images = group is None or group.grid_rank == 2 or isinstance(group, AlongAxes)
    return types in (None, IMAGE) and on_images


def _check_normalisation(preparation: dict[str, Any]) -> None:
    preset = preparation["normalize"]
    if preset in ("imagenet", "standard") and (preparation["mean"] or preparation["std"]):
        raise BadInput(f"--normalize {preset} sets the mean and std: drop it, or --mean and --std.")
    if any(value <= 0 for value in preparation["std"]):
        raise BadInput("Expected --std to be positive.")


def _expected_symmetry(
    require: str | None, group: str | None, step: int | None, angles: Any
) -> Any:
    """A group by its name, or a `Symmetry` or a group by its place, as MODULE:NAME."""
    from torchlie.cli import models
    from torchlie.symmetry.statement import Symmetry, read_statement

    given = [name for name in (require, group) if name is not None]
    found = [models.find(name) if ":" in name else name for name in given]
    try:
        stated = [read_statement(one, step=step, angles=angles) for one in found or [None]]
    except ValueError as error:
        raise BadInput(str(error)) from error
    if len({str(one[0]) for one in stated}) > 1:
        raise BadInput(f"--require {require} and --group {group} differ: pass one of them.")
    return Symmetry(*stated[0]) if given else None


def _model(
    factory: str, seed: int, weights: Path | None, prefix: str | None, device: str | None
) -> Any:
    import random

    import numpy as np
    import torch

    from torchlie.cli import models
    from torchlie.cli.weights import load_weights

    for set_seed in (random.seed, np.random.seed, torch.manual_seed):
        set_seed(seed)
    model = models.build(factory)
    if not isinstance(model, torch.nn.Module):
        if weights is not None or device is not None:
            raise BadInput(f"--weights and --device need a module, but {factory} is a function.")
        return model
    if weights is not None:
        source = Source(weights)
        with models.running(f"Loading {weights}"):
            load_weights(model, source, prefix)
        terminal.show_notes(source)
    if device is not None:
        with models.running(f"Moving the model to {device}"):
            model.to(device)
    return model


def _hand_over(
    report: "AuditReport", as_json: bool, all_rows: bool, outputs: tuple[Path, ...]
) -> None:
    from torchlie.cli.display import show_report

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


def _judge(report: "AuditReport", group: str) -> int:
    try:
        failure = report.why_not(group)
    except ValueError as error:
        raise BadInput(f"--angles does not cover --require {group}. {error}") from error
    verdict = f"not met. {failure}" if failure else "met."
    click.echo(terminal.plain(f"Requirement {group} {verdict}"), err=True)
    return NOT_MET if failure else DONE
