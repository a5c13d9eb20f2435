"""The calls that users make."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

from torch import nn

from torchlie._settings import cpu_by_default, full_float32
from torchlie.auditing.run import AuditOptions, run_audit
from torchlie.checking.run import Metric, require_options
from torchlie.models.modules import Layers, lasting
from torchlie.models.undo import undoes_all
from torchlie.report import conclusion
from torchlie.report.findings import CONSTANT
from torchlie.report.report import AuditReport
from torchlie.symmetry.domains import ActionLike, Setup
from torchlie.symmetry.groups.planar import are_enough
from torchlie.symmetry.statement import SymmetryLike, read_statement


def audit(
    model: nn.Module | Callable[..., Any],
    images: Any,
    group: SymmetryLike | None = None,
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
    tolerance: float | None = None,
    metric: Metric | None = None,
    seed: int = 0,
) -> AuditReport:
    """Find out, layer by layer, which transformations `model` is equivariant to.

    The model runs in evaluation mode and without TF32, and is left exactly as it was.

    Args:
        model: A module, or any callable. e2cnn and escnn inputs and outputs are wrapped and
            unwrapped for it.
        images: (B, C, H, W), or batches of them such as a DataLoader. All are used; 32 is plenty.
            With `input_types`, one batch of that structure, or a loader of them. Also point sets
            (B, N, 3), graphs, volumes (B, C, D, H, W), and for "shifts" signals (B, C, T).
        group: The symmetry that the model should have: a `Symmetry`, a group, or a name such as
            "C8", "E(3)" or "shifts". It decides what counts as a fault. By default, what the
            layers declare, or else the exact rotations.
        layers: Names, globs or types. "" is the model's own output. By default every layer.
        angles: Degrees, or a number of equal steps around the circle. By default 24, and those
            that the expected group needs.
        step: With "shifts", for a model that is meant to follow only multiples of so many pixels.
        forward: How to call the model: `forward(model, images)`, `forward(images)`, or
            `forward(model, images, batch)` with the loader's whole batch.
        action: "images", "points" for point sets (B, N, 2), or `function(inputs, degrees)`.
        input_types: What each input is, in a tuple or dict like the batch: "image", "points",
            "vectors", "pseudovectors", "invariant", "pairs", a type of `torchlie.symmetry`, a field
            type, irreps, or None for one that stays. A tuple is passed as `model(*batch)`, and a
            dict as `model(batch)`.
        output_types: The same for what the model returns. An output with no type may move in any
            way that mixes its channels orthogonally, as a layer may.
        perturb_weights: Audit with the parameters and running statistics disturbed, as training
            will disturb them. Without it, there is a warning if a pass rests on initial values.
        batch_size: The most inputs in one forward pass.
        orbits: False leaves out `orbit_score` and its forward passes.
        distributed: Every rank of torch.distributed calls this with its own share of the inputs,
            which may be empty, and gets the report for all shares in rank order.
        progress: Whether to show a progress bar. By default, in a terminal when it takes a while.
        tolerance, metric, seed: As for `torchlie.check`. With a tolerance, a model whose typed
            outputs stay within it passes, whatever its layers do.

    Returns:
        The report: each layer's symmetry and errors, the faults with their causes, and a finding in
        words. Print it, or save it as a page.

    Raises:
        ValueError: If the inputs, the types or the options do not suit the model or one another.

    Example:
        A stride of 2 does not fit 16 pixels, and so breaks the quarter turns.

        >>> import torch
        >>> import torchlie
        >>> from torch import nn
        >>> _ = torch.manual_seed(0)
        >>> model = nn.Sequential(nn.AvgPool2d(3, 1), nn.MaxPool2d(3, 2, 1), nn.ReLU())
        >>> report = torchlie.audit(model, torch.randn(8, 1, 18, 18), "C4", angles=4, orbits=False)
        >>> [layer.symmetry for layer in report]
        ['D4', 'none', 'none']
        >>> [(fault.layer, fault.kind) for fault in report.faults()]
        [('1', 'stride')]
    """
    return _audited(**locals(), asserts=False)


@undoes_all
def _audited(
    model: Any,
    images: Any,
    group: SymmetryLike | None,
    *,
    layers: Layers,
    step: int | None,
    forward: Callable[..., Any] | None,
    action: ActionLike,
    input_types: Any,
    output_types: Any,
    **options: Any,
) -> AuditReport:
    stated = read_statement(group, input_types, output_types, step, options["angles"])
    setup = Setup(*stated, forward, action)
    check = {name: options.pop(name) for name in ("tolerance", "metric", "seed")}
    require_options(**check)
    is_learned = check["tolerance"] is not None or check["metric"] is not None
    if is_learned and (setup.group is None or setup.output_types is None):
        raise ValueError("Expected a group and `output_types` with `tolerance` or `metric`.")
    with full_float32, cpu_by_default():
        report = run_audit(model, images, AuditOptions(setup, lasting(layers), check, **options))
    for warning in conclusion.fragility(report):
        warnings.warn(warning, stacklevel=4)
    return report


def assert_equivariant(
    model: nn.Module | Callable[..., Any],
    images: Any,
    group: SymmetryLike,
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
    tolerance: float | None = None,
    metric: Metric | None = None,
    seed: int = 0,
) -> AuditReport:
    """Raise `AssertionError` unless the model is shown to be equivariant to `group`.

    The message has the layer, the angle, the error and the cause. Being unable to tell is a
    failure too. The options are those of `audit`, which has more on each.

    Args:
        model: A module, or any callable.
        images: A batch of images, signals, volumes, point sets or graphs, or a loader of them.
        group: The `Symmetry` that it must have, or a group such as "C8", "E(3)" or "shifts".
        layers: Names, globs or types. "" is the model's own output. By default every layer.
        angles: Degrees, or a number of equal steps. By default only the half or quarter turns, if
            those cover `group`.
        step: With "shifts", only multiples of so many pixels must hold.
        forward: How to call the model, if not as `model(images)`.
        action: "images", "points" for point sets (B, N, 2), or `function(inputs, degrees)`.
        input_types: What each input is, such as `("image", "vectors")`.
        output_types: How the output must move, such as "invariant". Without it, any orthogonal
            mixing of its channels passes.
        perturb_weights: Test with disturbed weights, so that a pass will outlast training.
        batch_size: The most inputs in one forward pass.
        orbits: True adds `orbit_score` to the report.
        distributed: Every rank of torch.distributed calls this with its own share of the inputs.
        progress: Whether to show a progress bar. By default, in a terminal when it takes a while.
        tolerance: The largest error of the typed outputs that passes, for a learned symmetry.
        metric, seed: As for `torchlie.check`.

    Returns:
        The report of the audit that passed.

    Raises:
        AssertionError: If the model breaks `group`, or the audit cannot tell.

    Example:
        Subtracting the centroid follows every rigid motion. A ReLU on the coordinates does not.

        >>> import torch
        >>> import torchlie
        >>> _ = torch.manual_seed(0)
        >>> points = torch.randn(8, 20, 3)
        >>> def offsets(points):
        ...     return points - points.mean(1, keepdim=True)
        >>> report = torchlie.assert_equivariant(offsets, points, "E(3)", output_types="vectors")
        >>> report[""].irreps
        '1x1o'
        >>> try:
        ...     torchlie.assert_equivariant(torch.nn.ReLU(), points, "SO(3)")
        ... except AssertionError:
        ...     print("not equivariant")
        not equivariant
    """
    arguments = dict(locals())
    __tracebackhide__ = True  # pytest then shows the caller's line
    parsed = read_statement(group, step=step)[0]
    if angles is None and parsed is not None:
        arguments["angles"] = next((steps for steps in (2, 4) if are_enough(steps, parsed)), None)
    report = _audited(**arguments, asserts=True)
    if failure := report.why_not(parsed):
        raise AssertionError(failure)
    for note in report.notes:
        warnings.warn(note, stacklevel=2)
    if constant := [layer.label for layer in report.layers if layer.reason == CONSTANT]:
        warnings.warn(f"Constant layers were not judged: {', '.join(constant)}.", stacklevel=2)
    return report
