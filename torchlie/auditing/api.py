"""The calls that users make."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

from torch import nn

from torchlie.auditing.run import AuditOptions, run_audit
from torchlie.auditing.spaces import ActionLike
from torchlie.auditing.trace.subject import Wiring
from torchlie.models.modules import Layers
from torchlie.report.findings import UNDETERMINED
from torchlie.report.report import AuditReport
from torchlie.transforms import parse_transforms
from torchlie.transforms.planar import are_enough


def audit(
    model: nn.Module,
    images: Any,
    group: str | None = None,
    *,
    layers: Layers = None,
    angles: int | Iterable[float] | None = None,
    forward: Callable[..., Any] | None = None,
    action: ActionLike = None,
    batch_size: int | None = None,
    orbits: bool = True,
    distributed: bool = False,
    progress: bool | None = None,
) -> AuditReport:
    """Find out, layer by layer, which rotations and mirrors `model` is equivariant to.

    The model runs in evaluation mode, and is left exactly as it was.

    Args:
        model: Any module. e2cnn and escnn inputs and outputs are wrapped and unwrapped for it.
        images: (B, C, H, W), or batches of them such as a DataLoader. All are used; 32 is plenty.
        group: The symmetry that the model should have, such as "C8", "D4" or "SO(2)". It decides
            what counts as a fault. By default, what the layers declare, or else quarter turns.
        layers: Names, globs or types. "" is the model's own output. By default every layer.
        angles: Degrees, or a number of equal steps around the circle. By default 24, and those
            that the expected group needs.
        forward: How to call the model: `forward(model, images)`, `forward(images)`, or
            `forward(model, images, batch)` with the loader's whole batch.
        action: "images", "points" for point sets (B, N, 2), or `function(inputs, degrees)`.
        batch_size: The most inputs in one forward pass.
        orbits: False leaves out `orbit_score` and its forward passes.
        distributed: Every rank of torch.distributed calls this with its own share of the inputs,
            which may be empty, and gets the report for all shares in rank order.
        progress: Whether to show a progress bar. By default, in a terminal when it takes a while.
    """
    wiring = Wiring(layers, forward, action)
    options = AuditOptions(group, wiring, angles, batch_size, orbits, distributed, progress)
    return run_audit(model, images, options)


def assert_equivariant(model: nn.Module, images: Any, group: str, **options: Any) -> AuditReport:
    """Raise AssertionError unless every layer is shown to be equivariant to `group`.

    The message has the layer, the angle, the error and the cause. Being unable to tell is a
    failure too. Takes the options of `audit`, and returns the report.
    """
    __tracebackhide__ = True  # pytest then shows the caller's line
    parsed = parse_transforms(group)
    options.setdefault("orbits", False)
    if options.get("angles") is None:
        options["angles"] = next((steps for steps in (2, 4) if are_enough(steps, parsed)), None)
    report = audit(model, images, group, **options)
    if failure := report.why_not(group):
        raise AssertionError(failure)
    if constant := [layer.label for layer in report.layers if layer.symmetry == UNDETERMINED]:
        warnings.warn(f"Constant layers were not judged: {', '.join(constant)}.", stacklevel=2)
    return report
