"""The picture of errors, by layer and transformation."""

from typing import Any

import numpy as np

from torchlie._extras import require
from torchlie._figures import new_figure
from torchlie._text import printable
from torchlie.report.queries import Reading, holds, worst_error
from torchlie.report.text import error_columns
from torchlie.report.wording import noun
from torchlie.symmetry.groups.planar import rotations

_INCHES_PER_LAYER = 0.22
_MOST_TICKS = 12


def plot_errors(reading: Reading, axes: Any = None) -> Any:
    """Draw each layer's error under each transformation, and return the figure."""
    colours = require("matplotlib.colors", "plot")
    findings, layers, by_angle = reading.findings, reading.layers, reading.by_angle
    columns = error_columns(reading)
    if by_angle:
        columns = {f"{turn.angle:.6g}°": [turn] for turn in rotations(findings.elements)}
    if axes is None:
        size = (9, 1.6 + _INCHES_PER_LAYER * max(len(layers), 4))
        axes = new_figure(size).subplots()
    errors = np.array([[worst_error(layer, some) for some in columns.values()] for layer in layers])
    palette = require("matplotlib", "plot").colormaps["YlOrRd"].with_extremes(bad="0.85")
    # A square-root scale keeps the interpolation floor apart from both zero and a break.
    image = axes.imshow(errors, palette, colours.PowerNorm(0.5, 0, 1), aspect="auto")
    held = np.array([[holds([layer], some) for some in columns.values()] for layer in layers])
    axes.scatter(*held.nonzero()[::-1], s=8, color="0.15", linewidths=0)

    ticks = list(range(len(columns)))
    if by_angle and len(ticks) > _MOST_TICKS:
        ticks = [i for i in ticks if findings.angles[i] % 45 == 0] or ticks[:: len(ticks) // 8]
    axes.set_xticks(ticks, [list(columns)[i] for i in ticks])
    element = "rotation" if by_angle else noun(reading)
    axes.set_xlabel(f"{element} of the input (a dot: equivariant)")
    # parse_math=False keeps a dollar sign in a name from starting a formula.
    names = [f"{printable(layer.label)}  ({layer.symmetry})" for layer in layers]
    axes.set_yticks(range(len(layers)), names, fontsize=8, parse_math=False)
    for tick, layer in zip(axes.get_yticklabels(), layers, strict=True):
        if layer.at_fault:
            tick.set(color="firebrick", fontweight="bold")
    at_fault = " (layers at fault in red)" if any(layer.at_fault for layer in layers) else ""
    axes.set_title(f"{printable(findings.model)}{at_fault}", parse_math=False)
    axes.figure.colorbar(image, ax=axes, label="relative error", extend="max")
    return axes.figure
