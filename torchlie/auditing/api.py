"""The calls that users make."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

from torch import nn

from torchlie._settings import cpu_by_default, full_float32
from torchlie.auditing.run import AuditOptions, run_audit
from torchlie.auditing.spaces.arguments import ActionLike
from torchlie.auditing.trace.subject import Wiring
from torchlie.models.modules import Layers
from torchlie.report import conclusion
from torchlie.report.findings import CONSTANT
from torchlie.report.report import AuditReport
from torchlie.transforms import parse_transforms
from torchlie.transforms.planar import are_enough
from torchlie.transforms.shifts import with_step


def audit(
    model: nn.Module | Callable[..., Any],
    images: Any,
    group: str | None = None,
    *,
    layers: Layers = None,
    angles: int | Iterable[float] | None = None,
    step: int | None = None,
    forward: Callable[..., Any] | None = None,
    action: ActionLike = None,
    input_types: Any = None,
    output_types: Any = None,
    perturb_weights: bool = False,
    batch_size: int | None = None,
    orbits: bool = True,
    distributed: bool = False,
    progress: bool | None = None,
) -> AuditReport:
    """Find out, layer by layer, which transformations `model` is equivariant to.

    The model runs in evaluation mode and without TF32, and is left exactly as it was.

    Args:
        model: A module, or any callable. e2cnn and escnn inputs and outputs are wrapped and
            unwrapped for it.
        images: (B, C, H, W), or batches of them such as a DataLoader. All are used; 32 is plenty.
            With `input_types`, one batch of that structure, or a loader of them. Also point sets
            (B, N, 3), graphs, volumes (B, C, D, H, W), and for "shifts" signals (B, C, T).
        group: The symmetry that the model should have, such as "C8", "E(3)" or "shifts". It
            decides what counts as a fault. By default, what the layers declare, or else the exact
            rotations.
        layers: Names, globs or types. "" is the model's own output. By default every layer.
        angles: Degrees, or a number of equal steps around the circle. By default 24, and those
            that the expected group needs.
        step: With "shifts", for a model that is meant to follow only multiples of so many pixels.
        forward: How to call the model: `forward(model, images)`, `forward(images)`, or
            `forward(model, images, batch)` with the loader's whole batch.
        action: "images", "points" for point sets (B, N, 2), or `function(inputs, degrees)`.
        input_types: What each input is, in a tuple or dict like the batch: "image", "points",
            "vectors", "pseudovectors", "invariant", a field type, irreps, or None for one that
            stays. A tuple is passed as `model(*batch)`, and a dict as `model(batch)`.
        output_types: The same for what the model returns. An output with no type may move in any
            way that mixes its channels orthogonally, as a layer may.
        perturb_weights: Audit with the parameters and running statistics disturbed, as training
            will disturb them. Without it, there is a warning if a pass rests on initial values.
        batch_size: The most inputs in one forward pass.
        orbits: False leaves out `orbit_score` and its forward passes.
        distributed: Every rank of torch.distributed calls this with its own share of the inputs,
            which may be empty, and gets the report for all shares in rank order.
        progress: Whether to show a progress bar. By default, in a terminal when it takes a while.
    """
    group = with_step(group, step, angles)
    wiring = Wiring(layers, forward, action, input_types, output_types)
    options = AuditOptions(
        group, wiring, angles, batch_size, orbits, perturb_weights, distributed, progress
    )
    with full_float32, cpu_by_default():
        report = run_audit(model, images, options)
    for warning in conclusion.fragility(report):
        warnings.warn(warning, stacklevel=2)
    return report


def assert_equivariant(
    model: nn.Module | Callable[..., Any],
    images: Any,
    group: str,
    *,
    layers: Layers = None,
    angles: int | Iterable[float] | None = None,
    step: int | None = None,
    forward: Callable[..., Any] | None = None,
    action: ActionLike = None,
    input_types: Any = None,
    output_types: Any = None,
    perturb_weights: bool = False,
    batch_size: int | None = None,
    orbits: bool = False,
    distributed: bool = False,
    progress: bool | None = None,
) -> AuditReport:
    """Raise AssertionError unless every layer is shown to be equivariant to `group`.

    The message has the layer, the angle, the error and the cause. Being unable to tell is a
    failure too. Takes the options of `audit`, and returns the report.
    """
    __tracebackhide__ = True  # pytest then shows the caller's line
    parsed = parse_transforms(group)
    if angles is None:
        angles = next((steps for steps in (2, 4) if are_enough(steps, parsed)), None)
    report = audit(
        model,
        images,
        group,
        layers=layers,
        angles=angles,
        step=step,
        forward=forward,
        action=action,
        input_types=input_types,
        output_types=output_types,
        perturb_weights=perturb_weights,
        batch_size=batch_size,
        orbits=orbits,
        distributed=distributed,
        progress=progress,
    )
    if failure := report.why_not(with_step(group, step)):
        raise AssertionError(failure)
    if constant := [layer.label for layer in report.layers if layer.reason == CONSTANT]:
        warnings.warn(f"Constant layers were not judged: {', '.join(constant)}.", stacklevel=2)
    return report
