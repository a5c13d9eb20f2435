"""What `torchlie audit` does once its options are read."""

import random
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchlie._text import listed
from torchlie.auditing.api import audit
from torchlie.cli import models, terminal
from torchlie.cli.readers.arrays import ArrayFile
from torchlie.cli.readers.formats import array_format
from torchlie.cli.readers.images import ImageOptions, read_images
from torchlie.cli.readers.source import BadInput, Source
from torchlie.cli.weights import load_weights
from torchlie.models.batches import GraphBatch, as_batch
from torchlie.models.pytrees import find_tensors, is_nested, map_tensors
from torchlie.report.report import AuditReport
from torchlie.symmetry.groups.axes import AlongAxes
from torchlie.symmetry.statement import Symmetry, read_statement
from torchlie.symmetry.types import IMAGE, read_types


def stated_symmetry(require: str | None, group: str | None, step: int | None, angles: Any) -> Any:
    """A group by its name, or a `Symmetry` or a group by its place, as MODULE:NAME."""
    given = [name for name in (require, group) if name is not None]
    found = [models.find(name) if ":" in name else name for name in given]
    try:
        stated = [read_statement(one, step=step, angles=angles) for one in found or [None]]
    except ValueError as error:
        raise BadInput(str(error)) from error
    if len({str(one[0]) for one in stated}) > 1:
        raise BadInput(f"--require {require} and --group {group} differ: pass one of them.")
    return Symmetry(*stated[0]) if given else None


def run_audit(
    stated: Symmetry | None,
    factory: str,
    images: Path,
    raw: bool,
    forward: str | None,
    layers: tuple[str, ...],
    **options: Any,
) -> AuditReport:
    """`options` are those of the model, of the images, and of `audit` itself."""
    model = _model(factory, *map(options.pop, ("seed", "weights", "weights_prefix", "device")))
    preparation = ImageOptions(**{one.name: options.pop(one.name) for one in fields(ImageOptions)})
    call, source = models.find(forward) if forward else None, Source(images)
    with models.running("Reading the types"):
        group, types, _ = read_statement(stated, options["input_types"])
    on_images = group is None or group.grid_rank == 2 or isinstance(group, AlongAxes)
    if on_images and types in (None, IMAGE) and not raw:
        # A forward function may well convert the channels itself.
        batch = read_images(source, preparation, None if call else models.input_channels(model))
    else:
        batch = _read_as_they_are(source, preparation, types or IMAGE)
    terminal.show_notes(source)
    shapes = " and ".join(str(tuple(found.tensor.shape)) for found in find_tensors(batch))
    with models.running(f"Auditing {factory} on inputs of shape {shapes}"):
        return audit(model, batch, stated, layers=list(layers) or None, forward=call, **options)


def _model(
    factory: str, seed: int, weights: Path | None, prefix: str | None, device: str | None
) -> Any:
    for set_seed in (random.seed, np.random.seed, torch.manual_seed):
        set_seed(seed)
    model = models.build(factory)
    if (weights or device) and not isinstance(model, torch.nn.Module):
        raise BadInput(f"--weights and --device need a module, but {factory} is a function.")
    if weights is not None:
        with models.running(f"Loading {weights}"):
            load_weights(model, source := Source(weights), prefix)
        terminal.show_notes(source)
    if device:
        with models.running(f"Moving the model to {device}"):
            model.to(device)
    return model


def _read_as_they_are(source: Source, options: ImageOptions, types: Any) -> Any:
    """A tensor, a tuple or a dict, as `types` is. A dict's names are those of the arrays."""
    if replace(options, count=1, key=None) != ImageOptions(count=1):
        raise BadInput("These inputs are read as they are: drop the options for images.")
    if source.path.is_dir() or (kind := array_format(source)) is None:
        raise source.error("inputs that are read as they are need a file of arrays, such as .npz.")
    file, count = ArrayFile(source, kind, "an input"), len(types) if is_nested(types) else 1
    is_named, found = isinstance(types, Mapping), file.entries
    keys = list(types if is_named else filter(None, (options.key or "").split(",")))
    if keys or not is_nested(types):
        found = file.choose(keys, range(8))
    if len(found) != count:
        raise source.error(
            f"expected {count} of its arrays, one for each of --input-types, got "
            f"{listed(map(str, found))}. Name them in order with --key."
        )
    source.note(f"read {listed(map(str, found))}, as they are.")
    values = tuple(torch.from_numpy(file.load(entry).copy()) for entry in found)
    batch = dict(zip(types, values, strict=True)) if is_named else values
    # Arrays of unequal length, and the nodes of graphs, cannot be cut alike.
    is_even = len({one.shape[:1] for one in values}) == 1 and values[0].ndim
    given = batch if is_nested(types) else values[0]
    if not is_even or _is_graph(given, types):
        return given
    rows = source.sample(len(values[0]), options.count, "inputs")
    return map_tensors(given, lambda _, one: one[rows])


def _is_graph(batch: Any, types: Any) -> bool:
    try:
        return isinstance(as_batch(batch, read_types(types)), GraphBatch)
    except ValueError:  # the audit will say what is wrong
        return False
