"""A site's relative errors, and the part of its map that the border leaves alone."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch.nn.functional as F
from torch import Tensor

from torchlie.auditing.domains.lattice.maps import by_cell, by_slab
from torchlie.auditing.domains.lattice.measurement import ShiftMeasurement
from torchlie.auditing.measure.precision import least_variation, rounding_error
from torchlie.auditing.measure.probes import CELLS
from torchlie.auditing.measure.scores import JITTER_MARGIN, LARGEST_EXACT_ERROR
from torchlie.report.findings import CONSTANT, IRREGULAR, NOT_FINITE

# For each axis, the cells that are left out at its start and at its end.
Margins = list[tuple[int, int]]


class Errors:
    """Errors are relative to the spread of the activations about each channel's mean.

    Attributes:
        problem: The reason code for why nothing can be said; empty if something can.
        tolerance: The largest error that is put down to rounding.
        changes: For each shift, the share of inputs whose largest entry changes, in a vector.
    """

    def __init__(self, measurement: ShiftMeasurement, index: int) -> None:
        sums, self.geometry = measurement.sums[index], measurement.geometry[index]
        layout, count, shifts = sums.layout, measurement.count, measurement.shifts
        total, squares = sums.state["moments"] / (count * layout.positions)
        size, variance = float(squares.sum()), float((squares - total**2).sum())
        gaps = sums.state["gaps"].cpu().double()
        seen, changed = sums.state["counts"]
        self.problem, self.tolerance = self.geometry.problem, math.nan
        self.changes: dict[int, float] = {}
        if (seen != count).any() or index in measurement.bypassed:
            self.problem = IRREGULAR
        elif not (math.isfinite(size) and gaps.isfinite().all()):
            self.problem = NOT_FINITE
        elif variance <= size * least_variation(measurement.epsilon) ** 2:
            self.problem = self.problem or CONSTANT
        if self.problem:
            return
        scale = count * variance * (1 if layout.moves else layout.positions)
        *cells, jittered = (
            by_cell(row / scale, layout, len(measurement.space.grid)) for row in gaps
        )
        self._cells = dict(zip(shifts, cells, strict=True))
        rounding = rounding_error(measurement.epsilon) * math.sqrt(size / variance)
        self.tolerance = max(rounding, JITTER_MARGIN * math.sqrt(jittered.mean()))
        self.grid = tuple(jittered.shape)
        if sums.has_classes:
            self.changes = dict(zip(shifts, (changed / count).tolist(), strict=False))

    def is_rounding(self, error: float) -> bool:
        """Whether an error this small counts as none."""
        return error <= min(self.tolerance, LARGEST_EXACT_ERROR)

    def _part(self, pixels: int, margins: Margins | None = None) -> Tensor:
        """The cells that are inside the margins both before the shift and after it."""
        box = []
        for axis, distance in enumerate(self.geometry.distances(pixels)):
            low, high = margins[axis] if margins else (0, 0)
            # Interpolation reads one cell more on either side.
            more = bool(margins) and distance.denominator > 1
            start, stop = low + math.ceil(distance) + more, self.grid[axis] - high - more
            box.append(slice(start, max(start, stop)))
        return self._cells[pixels][tuple(box)]

    def within(self, pixels: int, margins: Margins | None = None) -> float:
        """The error inside the margins; NaN if they leave nothing."""
        return math.sqrt(self._part(pixels, margins).mean())

    def overall(self, pixels: int) -> float:
        """The error in all that stays in view, or in the whole map if nothing does."""
        error = self.within(pixels)
        return math.sqrt(self._cells[pixels].mean()) if math.isnan(error) else error

    def apart(self, pixels: int, margins: Margins) -> tuple[float | None, float | None]:
        """The errors in the interior and in the border, which is at least the outermost cells."""
        cells = zip(margins, self.geometry.cells, strict=True)
        wider = [(max(low, 1), max(high, 1)) if cell else (0, 0) for (low, high), cell in cells]
        inner, everything = self._part(pixels, wider), self._part(pixels)
        inner = inner if inner.numel() else self._part(pixels, margins)
        rest = everything.numel() - inner.numel()
        border = math.sqrt((everything.sum() - inner.sum()).clamp_min(0) / rest) if rest else None
        return math.sqrt(inner.mean()) if inner.numel() else None, border

    def middle(self, pixels: int) -> float:
        """The error in the middle half along each axis: the same part of the input in any layer."""
        error = self.within(pixels, [(size // 4, size // 4) for size in self.grid])
        return self.overall(pixels) if math.isnan(error) else error

    def interior(self, pixels: int) -> Margins | None:
        """The margins of a box in which it follows this shift exactly, if there is one."""
        part = self._part(pixels)
        spoiled = (part > min(self.tolerance, LARGEST_EXACT_ERROR) ** 2).double()
        box = [(0, size) for size in part.shape]
        while (inside := spoiled[tuple(slice(*ends) for ends in box)]).numel():
            if not inside.any():
                return [
                    (low, size - high) for (low, high), size in zip(box, part.shape, strict=True)
                ]
            shares = [by_slab(inside, axis) for axis in range(inside.ndim)]
            axis = max(range(inside.ndim), key=lambda one: shares[one].max() - shares[one].min())
            cut = (shares[axis].max() + shares[axis].min()) / 2
            start, stop = _longest_run((shares[axis] < cut).tolist())
            box[axis] = box[axis][0] + start, box[axis][0] + stop
        return None

    def picture(self, pixels: int) -> Tensor | None:
        """Where the error lies, on a coarse grid: along a signal, or through a volume's depth."""
        if math.prod(self.grid) == 1:
            return None
        cells = self._cells[pixels].reshape(-1, *(1, *self.grid)[-2:]).mean(0, keepdim=True)
        rows, columns = (min(size, CELLS) for size in cells.shape[1:])
        return F.adaptive_avg_pool2d(cells, (rows, columns))[0].sqrt()


def _longest_run(flags: Sequence[bool]) -> tuple[int, int]:
    gaps = [-1, *(index for index, flag in enumerate(flags) if not flag), len(flags)]
    before, after = max(pairwise(gaps), key=lambda pair: pair[1] - pair[0])
    return before + 1, after
