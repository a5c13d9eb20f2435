"""The layer-by-angle picture."""

from typing import Any

import numpy as np

from torchlie._extras import require
from torchlie._figures import new_figure
from torchlie.report.findings import HOLDS, Findings

_INCHES_PER_LAYER = 0.22


def plot_errors(findings: Findings, axes: Any = None) -> Any:
    """Draw each layer's error at each angle, and return the figure."""
    colours = require("matplotlib.colors", "plot")
    layers, angles = findings.layers, findings.angles
    if axes is None:
        size = (9, 1.6 + _INCHES_PER_LAYER * max(len(layers), 4))
        axes = new_figure(size).subplots()
    errors = np.array([[layer.error[angle] for angle in angles] for layer in layers])
    palette = require("matplotlib", "plot").colormaps["YlOrRd"].with_extremes(bad="0.85")
    # A square-root scale keeps the interpolation floor apart from both zero and a break.
    image = axes.imshow(errors, palette, colours.PowerNorm(0.5, 0, 1), aspect="auto")
    holds = np.array([[layer.status[angle] == HOLDS for angle in angles] for layer in layers])
    axes.scatter(*holds.nonzero()[::-1], s=8, color="0.15", linewidths=0)

    ticks = [i for i, angle in enumerate(angles) if len(angles) <= 12 or angle % 45 == 0]
    ticks = ticks or list(range(0, len(angles), len(angles) // 8))
    axes.set_xticks(ticks, [f"{angles[i]:.4g}°" for i in ticks])
    axes.set_xlabel("rotation of the input (a dot: equivariant)")
    # parse_math=False keeps a dollar sign in a name from starting a formula.
    names = [f"{layer.label}  ({layer.symmetry})" for layer in layers]
    axes.set_yticks(range(len(layers)), names, fontsize=8, parse_math=False)
    for tick, layer in zip(axes.get_yticklabels(), layers, strict=True):
        if layer.at_fault:
            tick.set(color="firebrick", fontweight="bold")
    at_fault = " (layers at fault in red)" * any(layer.at_fault for layer in layers)
    axes.set_title(f"{findings.model}{at_fault}", parse_math=False)
    axes.figure.colorbar(image, ax=axes, label="relative error", extend="max")
    return axes.figure
