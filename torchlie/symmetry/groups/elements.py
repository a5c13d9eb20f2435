"""Elements of groups: what they do to vectors and to grids, and how they compose."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlie.symmetry.groups.resampling import resample

# A map within this factor of the input's size has been cropped or padded, and not resampled.
_SAME_CELLS = 1.5

# Each letter is a generator's number and ±1, or the coefficients of a member of the algebra.
Letter = tuple[int, int] | tuple[float, ...]
Word = tuple[tuple[str, Letter], ...]


class Frame(NamedTuple):
    """What an element has to know of the inputs that it acts on.

    Attributes:
        axes, sizes: The leading input's axes of positions, if it is a grid.
        ndim: That input's number of axes, the batch included.
        unit: The length in which translations of points are measured.
    """

    axes: tuple[int, ...] = ()
    sizes: tuple[int, ...] = ()
    ndim: int = 0
    unit: float = 1.0

    def place_of(self, axis: int) -> int:
        """Which of `axes` is this axis of the input."""
        return [one % self.ndim for one in self.axes].index(axis % self.ndim)


class Element:
    """One transformation. `str` gives a label for people, and `a @ b` is b followed by a.

    Attributes:
        matrix: Its linear part. Beside a grid, x runs along the last axis of positions, y against
            the one before it, and z against the one before that.
        translation: What it adds to a point after that.
        axes: The axes of a tensor that `move` moves; empty if it moves no pixels.
        grid: The sizes of those axes in the input that it acts on, where they are known.
        wraps: Whether what a shift pushes out of a grid belongs at the other edge.
        word: The generators that it is a product of, in a `MatrixGroup`.
        kind: The heading under which its error is logged, such as "quarter_turns".
        optional: Whether a model is held to it only on request, as to mirrors and translations.
        mixes_channels: Whether its ρ may be anything but the identity.

    Example:
        >>> from torchlie.symmetry import MatrixGroup
        >>> quarter = MatrixGroup([[[0, -1], [1, 0]]]).listed()[0]
        >>> (quarter @ quarter @ quarter.inverse()).matrix.int().tolist()
        [[0, -1], [1, 0]]
    """

    axes: tuple[int, ...] = ()
    grid: tuple[int, ...] = ()
    wraps: bool = False
    word: Word = ()
    kind: str = ""
    optional: bool = False
    mixes_channels: bool = True

    @property
    def key(self) -> str:
        """Its name in stored reports, which must never change."""
        return f"{self.kind}: {self}"

    @cached_property
    def matrix(self) -> Tensor:
        return torch.eye(0, dtype=torch.float64, device="cpu")

    @cached_property
    def translation(self) -> Tensor:
        return self.matrix.new_zeros(len(self.matrix))

    @cached_property
    def reflects(self) -> bool:
        """Whether it exchanges left and right."""
        return bool(self.matrix.cpu().double().det() < 0)

    @cached_property
    def is_orthogonal(self) -> bool:
        """Whether it keeps lengths."""
        matrix = self.matrix.cpu().double()
        return torch.allclose(matrix @ matrix.T, torch.eye(len(matrix)).to(matrix), atol=1e-5)

    @cached_property
    def on_grid(self) -> bool:
        """Whether it maps pixels to pixels."""
        return self.is_orthogonal and bool((self.matrix == self.matrix.round()).all())

    @cached_property
    def condition(self) -> float:
        """The factor by which it may magnify rounding, in a function of squares of its input."""
        if self.is_orthogonal:
            return 1.0
        sizes = torch.linalg.svdvals(self.matrix.cpu().double())
        return float(max(sizes[0] ** 2, sizes[0] / sizes[-1], 1))

    @property
    def source(self) -> "Element":
        """The element of the group that it stands for, before it was placed on some inputs."""
        return self

    def in_dimension(self, dim: int) -> Tensor:
        """Its matrix, cut to this size or with the identity beyond its own."""
        matrix = self.matrix[:dim, :dim]
        return torch.block_diag(matrix, torch.eye(dim - len(matrix)).to(matrix))

    def inverse(self) -> "Element":
        """The element that undoes it."""
        linear = self.matrix.T if self.is_orthogonal else self.matrix.cpu().inverse()
        linear = linear.to(self.matrix)
        word = tuple(
            (kind, (int(one[0]), -int(one[1])) if kind == "generator" else tuple(-c for c in one))
            for kind, one in self.word[::-1]
        )
        grid = self.grid_after(self.grid)
        return Affine(linear, -linear @ self.translation, self.axes, grid, self.wraps, word)

    def __matmul__(self, first: "Element") -> "Element":
        if not len(self.matrix) or not len(first.matrix):
            return self if len(self.matrix) else first
        linear = self.matrix.to(first.matrix)
        offset = linear @ first.translation + self.translation.to(linear)
        axes, word = first.axes or self.axes, self.word + first.word
        return Affine(linear @ first.matrix, offset, axes, first.grid, first.wraps, word)

    __mul__ = __matmul__

    def concrete(self, **changes: Any) -> "Affine":
        """The same as plain matrices, with these attributes changed."""
        same = self.matrix, self.translation, self.axes, self.grid, self.wraps, self.word
        return replace(Affine(*same, str(self), self.kind, self.source), **changes)

    def on(self, frame: Frame, matrix: Tensor, translation: Tensor) -> "Affine":
        """As it acts on inputs with this frame."""
        where = {"axes": frame.axes, "grid": frame.sizes}
        return self.concrete(matrix=matrix, translation=translation, **where)

    def to(self, like: Tensor) -> "Element":
        """The same, with `matrix` and `translation` in the precision and on the device of this."""
        like = like if like.is_floating_point() else like.new_empty(0, dtype=torch.float32)
        return self.concrete(matrix=self.matrix.to(like), translation=self.translation.to(like))

    @cached_property
    def _on_indices(self) -> tuple[list[int], list[int], list[float]]:
        """For each of `axes` afterwards: the one that it was, its direction, and its shift."""
        rows = index_order(self.in_dimension(len(self.axes)).cpu()).tolist()
        sources = [max(range(len(row)), key=lambda j: abs(row[j])) for row in rows]
        offset = [*self.translation.tolist(), *[0.0] * len(rows)][: len(rows)]
        shifts = [-one if place else one for place, one in enumerate(offset)][::-1]
        return sources, [round(sum(row)) for row in rows], shifts

    def grid_after(self, grid: tuple[int, ...]) -> tuple[int, ...]:
        """The sizes that it makes of a grid, whose last axes it moves."""
        if not (self.axes and self.on_grid) or len(grid) < len(self.axes):
            return grid
        start = len(grid) - len(self.axes)
        return (*grid[:start], *(grid[start + source] for source in self._on_indices[0]))

    def fits(self, grid: tuple[int, ...]) -> bool:
        """Whether `move` knows exactly what it does to a grid of these sizes."""
        if not self.axes or not self.on_grid or len(grid) < len(self.axes):
            return not self.axes
        sizes = zip(grid[::-1], self.grid[::-1], self._on_indices[2][::-1], strict=False)
        return all(max(new, old) % min(new, old) == 0 for new, old, shift in sizes if shift)

    def cells(self, x: Tensor) -> list[float]:
        """By how many of its own cells it shifts a grid, along each of `axes`."""
        sizes = [x.shape[axis] for axis in self.axes]
        scales = map(cells_for_a_pixel, sizes, self.grid or sizes)
        return [
            round(one * scale, 9) for one, scale in zip(self._on_indices[2], scales, strict=True)
        ]

    def move(self, x: Tensor) -> Tensor:
        """A grid with its positions moved, and its values as they are.

        An angle off the grid is interpolated. A shift wraps round, and on a map that is smaller or
        larger than the input it is scaled to that map's cells.
        """
        if not self.axes:
            return x
        if not self.on_grid:
            moved = resample(x.movedim(self.axes, (-2, -1)), self.matrix)
            return moved.movedim((-2, -1), self.axes)
        sources, directions, shifts = self._on_indices
        x = x.movedim([self.axes[source] for source in sources], self.axes)
        if flipped := [axis for axis, way in zip(self.axes, directions, strict=True) if way < 0]:
            x = x.flip(flipped)
        return x.roll([int(one) for one in self.cells(x)], self.axes) if any(shifts) else x


def cells_for_a_pixel(cells: int, pixels: int) -> float:
    """How far a map moves with each pixel of its input, going by their sizes along one axis."""
    factor = max(cells, pixels) / max(min(cells, pixels), 1)
    factor = round(factor) if factor >= _SAME_CELLS else 1
    return factor if cells > pixels else 1 / factor


def index_order(matrix: Tensor) -> Tensor:
    """A matrix on (x, y, z) as one on the indices of a grid, in the order of the tensor's axes."""
    return downwards(matrix).flip(0, 1)


def downwards(matrix: Tensor) -> Tensor:
    """Between coordinates with y and z against their axes, and coordinates with all along them."""
    signs = -torch.ones(len(matrix)).to(matrix)
    signs[:1] = 1
    return signs[:, None] * matrix * signs


@dataclass(frozen=True)
class Identity(Element):
    """Nothing moves."""

    @property
    def key(self) -> str:
        return "identity"

    def inverse(self) -> Element:
        return self

    def __str__(self) -> str:
        return "the identity"


IDENTITY = Identity()


@dataclass(frozen=True, eq=False, repr=False)
class Affine(Element):
    """x ↦ matrix·x + translation. Elements are of this class once they are placed on inputs."""

    matrix: Tensor = field()
    translation: Tensor = field()
    axes: tuple[int, ...] = ()
    grid: tuple[int, ...] = ()
    wraps: bool = False
    word: Word = ()
    label: str = "a transformation"
    kind: str = "transformations"
    origin: Element | None = None

    @property
    def source(self) -> Element:
        return self.origin or self

    @cached_property
    def _value(self) -> tuple[Any, ...]:
        numbers = (one.cpu().double().numpy().tobytes() for one in (self.matrix, self.translation))
        return *numbers, self.axes, self.grid, self.word, str(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Affine) and self._value == other._value

    def __hash__(self) -> int:
        return hash(self._value)

    def __str__(self) -> str:
        return self.label

    __repr__ = __str__


@dataclass(frozen=True)
class Named(Element):
    """All that a report keeps of an element that its key cannot rebuild."""

    kind: str = field()
    label: str

    def __str__(self) -> str:
        return self.label
