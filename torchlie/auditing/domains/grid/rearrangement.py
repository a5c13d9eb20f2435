"""A permutation of the input's positions, carried over to grids of other sizes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlie.symmetry.groups.elements import Element


@dataclass(frozen=True, eq=False)
class Rearrangement(Element):
    """What a user's own type does to positions, under one element.

    Attributes:
        grid: The sizes of the input's axes of positions.
        sources: (axes, *grid afterwards): the coordinates that each position's value came from.
            None if the action does not just move values about.
    """

    grid: tuple[int, ...] = ()
    sources: Tensor | None = None

    def grid_after(self, grid: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self.move(torch.empty(grid, dtype=torch.bool, device="cpu")).shape)

    def fits(self, grid: tuple[int, ...]) -> bool:
        return self.sources is not None and (grid == self.grid or self._lines(grid) is not None)

    def move(self, maps: Tensor) -> Tensor:
        rank = len(self.grid)
        grid = tuple(maps.shape[-rank:])
        if self.sources is not None and grid == self.grid:
            return maps[(..., *self.sources.to(maps.device))]
        if (lines := self._lines(grid)) is None:
            return maps
        for axis, (_, line) in enumerate(lines):
            maps = maps.index_select(axis - rank, line.to(maps.device))
        return maps.movedim(list(range(-rank, 0)), [target - rank for target, _ in lines])

    def _lines(self, grid: tuple[int, ...]) -> list[tuple[int, Tensor]] | None:
        """For each axis, the one that it becomes and the order of its cells, if axes stay apart."""
        lines = []
        for source, size in zip(() if self.sources is None else self.sources, grid, strict=False):
            varying = [axis for axis in range(source.ndim) if source.diff(dim=axis).any()]
            if len(varying) != 1:
                return None
            line = source.movedim(varying[0], 0).reshape(source.shape[varying[0]], -1)[:, 0]
            if (resized := _resize(line, size)) is None:
                return None
            lines.append((varying[0], resized))
        return lines or None


def _resize(line: Tensor, size: int) -> Tensor | None:
    """The permutation of `size` cells that corresponds to that of the input's `line`."""
    cells, pixels = torch.arange(size), torch.arange(len(line))
    if torch.equal(line, pixels) or torch.equal(line, pixels.flip(0)):
        return cells.flip(0) if line[0] else cells
    if size % len(line) == 0:
        return (line[:, None] * (size // len(line)) + cells[: size // len(line)]).flatten()
    if len(line) % size:
        return None
    blocks = (line // (len(line) // size)).view(size, -1)
    # Where it tears cells apart no move of them can follow, and only an invariant layer holds.
    return blocks[:, 0] if (blocks == blocks[:, :1]).all() else cells
