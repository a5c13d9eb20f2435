"""The frames of a cloud's principal axes (Puny et al., arXiv:2110.03336).

Each sample is moved into one of its frames. The others differ from that by the signs of the axes,
which form a finite group to average over.
"""

import re
import warnings
from collections.abc import Iterator, Mapping
from itertools import combinations, product
from typing import Any

import torch
from torch import Tensor

from torchlie.models.batches import GraphBatch, InputBatch
from torchlie.models.pytrees import map_tensors
from torchlie.symmetry.domains.rows import RowInputs
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Affine, Element
from torchlie.symmetry.types.base import POINTS, Sum, Type
from torchlie.symmetry.types.coordinates import Points
from torchlie.symmetry.types.entries import Scalars, Vectors

# Axes whose spreads differ by this share of the largest magnify rounding a hundredfold: they tie.
_TIED_AXES = 1e-2
# Lengths within this share are equal, even once a far translation has rounded the points.
_SAME_LENGTH = 1e-4


def has_frames(group: TransformGroup) -> bool:
    """Whether it has only rigid motions, with all rotations of a plane or of space."""
    return group.is_rigid and bool(re.fullmatch(r"S?[OE]\([23]\)( about .*)?", str(group)))


class Frames:
    """One frame for each sample or graph of a batch, differentiable in its points.

    Attributes:
        signs: The elements that lead from it to all frames.
    """

    def __init__(self, inputs: RowInputs, batch: InputBatch) -> None:
        self.inputs, self.batch, dim, name = inputs, batch, inputs.group.dim, str(inputs.group)
        # Under translations a lone point says nothing, so the rows of (N, d) must be one set.
        has_sets = inputs.is_dense or isinstance(batch, GraphBatch)
        self.one_set = "E" in name and not has_sets and inputs.types.get(inputs.path) == Points()
        self.count, mirrors = 1 if self.one_set else len(batch), "S" not in name
        # The columns of `plane` span what the group turns, and `still` keeps the rest.
        plane = identity = torch.eye(dim, dtype=torch.float64)
        if axis := getattr(inputs.group, "axis", None) if dim == 3 else None:
            plane = torch.linalg.svd(identity.new_tensor([axis])).Vh[1:].T
        still = identity - plane @ plane.T
        signs = identity.new_tensor(list(product((1, -1), repeat=plane.shape[1])))
        kept = (plane * one @ plane.T + still for one in signs if mirrors or one.prod() > 0)
        self.signs: list[Element] = [Affine(one, one.new_zeros(dim)) for one in kept]

        arrows, owners, is_point = self._gather()
        centres = arrows.new_zeros(self.count, dim)
        if "E" in name:
            counts = owners[is_point].bincount(minlength=self.count).clamp_min(1)
            centres = centres.index_add(0, owners[is_point], arrows[is_point]) / counts[:, None]
            arrows = torch.where(is_point[:, None], arrows - centres[owners], arrows)
        arrows = arrows.nan_to_num(0, 0, 0) @ plane  # a sample with NaN must not stop the others
        axes, self._on_a_line = _principal_axes(arrows, owners, self.count)
        if not mirrors:
            handedness = axes.detach().det().view(-1, 1, 1)
            axes = torch.cat([axes[..., :-1], axes[..., -1:] * handedness], 2)
        axes = plane @ axes @ plane.T + still
        last_row = torch.eye(dim + 1).to(axes)[-1:].expand(self.count, 1, -1)
        self._motions = torch.cat([torch.cat([axes, centres[..., None]], 2), last_row], 1)

    def _owners(self, x: Tensor, path: str | None) -> Tensor:
        if self.count == 1:
            return torch.zeros(len(x), dtype=torch.long)
        if (owners := self.inputs.owners(self.batch, x, path)) is None:
            name = "an output" if path is None else f"input{path}"
            raise ValueError(
                f"Expected {name} to have a row for each sample, node or edge, since each sample "
                f"has a frame of its own, got shape {tuple(x.shape)}."
            )
        return owners

    def _gather(self) -> tuple[Tensor, ...]:
        """All points and vectors but the padding, (M, d); their samples; and which are points."""
        found, tensors = [], self.batch.tensors()
        for path, kind in self.inputs.types.items():
            for part, x in _arrows(kind, tensors[path].cpu().double(), self.inputs.group.dim):
                owners = self._owners(x, path).view(-1, *[1] * (x.ndim - 2)).expand(x.shape[:-1])
                real = self.inputs.real_entries(self.batch, x)
                real = torch.ones((), dtype=torch.bool) if real is None else real[..., 0]
                real = real.expand(owners.shape)
                is_point = torch.full((int(real.sum()),), part.precedence == POINTS)
                found.append((x[real], owners[real], is_point))
        if not found:
            raise ValueError('Expected "points" or "vectors" among the inputs, to build frames on.')
        return tuple(map(torch.cat, zip(*found, strict=True)))

    def enter(self, path: str, x: Tensor) -> Tensor:
        """The input at `path`, in its frame."""
        motions = torch.linalg.inv_ex(self._motions).inverse
        return self._act(self.inputs.types[path], x, motions, path)

    def leave(self, output: Any, types: Mapping[str, Type]) -> Any:
        """The output, back in the user's coordinates."""
        return map_tensors(output, lambda path, x: self._act(types[path], x, self._motions, None))

    def _act(self, kind: Type, x: Tensor, motions: Tensor, path: str | None) -> Tensor:
        if kind.is_invariant:
            return x
        if self.count == 1 and x.ndim < 2:
            return self._act(kind, x[None], motions, path)[0]
        owners = self._owners(x, path)
        if kind in (Points(), Vectors()) and x.shape[-1] == self.inputs.group.dim and x.ndim > 1:
            rows = x.cpu().double().reshape(len(x), -1, x.shape[-1])
            rows = rows @ motions[owners, :-1, :-1].mT
            rows = rows + motions[owners, None, :-1, -1] if kind == Points() else rows
            return rows.view(x.shape).to(x.dtype if x.is_floating_point() else None).to(x.device)
        parts = kind.parts if isinstance(kind, Sum) else [kind]
        if self._on_a_line and not all(isinstance(p, Points | Vectors | Scalars) for p in parts):
            message = f"A cloud on one line has no frame, so {kind} may not be exact for it."
            warnings.warn(message, stacklevel=2)
        order = owners.argsort(stable=True).to(x.device)
        ends = owners.bincount(minlength=self.count).cumsum(0)[:-1].tolist()
        pairs = zip(motions.detach(), x[order].tensor_split(ends), strict=True)
        x = torch.cat([kind.act(_element(m), part) for m, part in pairs])[order.argsort()]
        return _with_derivatives(kind, x, motions[owners]) if motions.requires_grad else x


def _element(motion: Tensor) -> Element:
    return Affine(motion[:-1, :-1], motion[:-1, -1])


def _arrows(kind: Type, x: Tensor, dim: int) -> Iterator[tuple[Type, Tensor]]:
    """The points and vectors that a tensor holds, with their components last."""
    parts = kind.parts if isinstance(kind, Sum) else [kind]
    widths = [part.width(dim) if hasattr(part, "width") else None for part in parts]
    x = x.movedim(getattr(kind, "axis", None) or -1, -1)
    rest = x.shape[-1] - sum(filter(None, widths))
    for part, piece in zip(parts, x.split([one or rest for one in widths], -1), strict=True):
        if isinstance(part, Points | Vectors) and getattr(part, "y", "up") == "up":
            yield part, piece


def _principal_axes(arrows: Tensor, owners: Tensor, count: int) -> tuple[Tensor, bool]:
    """Each sample's axes as columns, the longest first; and whether any leaves a turn open."""
    dim = arrows.shape[1]
    moments = arrows.new_zeros(count, dim, dim)
    moments = moments.index_add(0, owners, arrows[:, :, None] * arrows[:, None])
    spreads = torch.linalg.eigvalsh(moments.detach()).clamp_min(0).sqrt()
    size = spreads[:, -1]
    tied = (spreads.diff().amin(1) <= _TIED_AXES * size).view(-1, 1, 1)
    # Equal eigenvalues would put NaN into the gradient, even where their axes go unused.
    distinct = torch.where(tied, torch.arange(dim).diag().to(moments), moments)
    axes = torch.linalg.eigh(distinct).eigenvectors.flip(2)
    if tied.any():
        axes = torch.where(tied, _farthest_axes(arrows, owners, size.where(size > 0, 1)), axes)
    return axes, bool((spreads[:, 1] <= _SAME_LENGTH * size).any())


def _farthest_axes(arrows: Tensor, owners: Tensor, size: Tensor) -> Tensor:
    """Gram-Schmidt on the farthest points. Of those equally far, the first row is taken."""
    count, dim = len(size), arrows.shape[1]
    # Short arrows along the coordinate axes fill the directions in which there are no others.
    short = _SAME_LENGTH * size.view(-1, 1, 1) * torch.eye(dim).to(size)
    arrows = torch.cat([arrows, short.flatten(0, 1)])
    owners, axes = torch.cat([owners, torch.arange(count).repeat_interleave(dim)]), []
    for _ in range(dim):
        lengths = arrows.detach().norm(dim=1)
        longest = size.new_zeros(count).scatter_reduce(0, owners, lengths, "amax")
        far = (lengths >= (1 - _SAME_LENGTH) * longest[owners]).nonzero()[:, 0]
        first = far.new_zeros(count).scatter_reduce(0, owners[far], far, "amin", include_self=False)
        axes.append(arrows[first] / arrows[first].norm(dim=1, keepdim=True))
        along = axes[-1][owners]
        arrows = arrows - (arrows * along).sum(1, keepdim=True) * along
    return torch.stack(axes, 2)


def _with_derivatives(kind: Type, x: Tensor, motions: Tensor) -> Tensor:
    """The same values, with their first two derivatives in the motion that each row has made.

    A type need not be differentiable in its element. So a further motion exp(δ) is applied, with
    δ = 0, whose generators are found by central differences.
    """
    dim, step = motions.shape[-1] - 1, torch.finfo(x.dtype).eps ** (1 / 3)
    change = (motions - motions.detach()) @ motions.detach().inverse()
    delta = (change - change @ change / 2).to(x.dtype).to(x.device)

    def velocity(at: Tensor) -> Tensor:
        total = torch.zeros_like(at)
        for i, j in combinations(range(dim + 1), 2):
            flow = motions.new_zeros(dim + 1, dim + 1)
            flow[i, j], flow[j, i] = step, -step if j < dim else 0
            ahead, behind = (kind.act(_element(one.matrix_exp()), at) for one in (flow, -flow))
            total = total + delta[:, i, j].view(-1, *[1] * (x.ndim - 1)) * (ahead - behind)
        return total / (2 * step)

    return x + velocity(x + velocity(x) / 2)
