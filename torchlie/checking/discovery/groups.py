"""The groups that a discovery is stated as: built-in ones where they fit, and else matrices."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlie.checking.api import check
from torchlie.checking.discovery.algebra import coordinate_names
from torchlie.checking.discovery.result import Discovery
from torchlie.checking.result import CheckResult
from torchlie.models.batches import InputBatch
from torchlie.symmetry.domains import Setup
from torchlie.symmetry.groups import parse_transforms
from torchlie.symmetry.groups.axes import Flips, Turns
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.matrices import MatrixGroup
from torchlie.symmetry.groups.planar import PlanarGroup
from torchlie.symmetry.groups.solid import SolidGroup, X, Y, Z
from torchlie.symmetry.statement import Symmetry

ALL = "all coordinates"
WITH_MIRRORS = {"SO(2)": "O(2)", "SE(2)": "E(2)", "SO(3)": "O(3)", "SE(3)": "E(3)"}


@dataclass(frozen=True)
class Question:
    """What the user has passed."""

    model: Any
    setup: Setup
    given: list[InputBatch]
    tolerance: float | None
    seed: int

    def symmetry(self, group: TransformGroup) -> Symmetry:
        return Symmetry(group, self.setup.input_types, self.setup.output_types)

    def check(self, group: TransformGroup, tolerance: float | None = None) -> CheckResult:
        data, size = (batch.item for batch in self.given), max(map(len, self.given))
        options: dict[str, Any] = {"forward": self.setup.forward, "batch_size": size}
        return check(self.model, data, self.symmetry(group), tolerance, None, self.seed, **options)


def largest_on_grid(question: Question) -> Discovery:
    """The largest of the built-in groups that holds on images, volumes or signals."""
    rank = max(1, question.given[0].inputs.ndim - 2)
    results, refusals = {}, []
    for group in finite_groups(rank, on_grid=True):
        try:
            results[group] = question.check(group, question.tolerance)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:  # a turn has made an oblong input one that it cannot take
            refusals.append(error)
    if not results:
        raise refusals[0]
    held = next((group for group, result in results.items() if result.holds), None)
    doubts = [result.reason for result in results.values() if result.holds is None]
    ranked = sorted(results, key=lambda group: results[group].error)
    return Discovery(
        dimension=None if doubts and not held else 0,
        name=str(held) if held else None,
        errors=torch.tensor([results[group].error for group in ranked], dtype=torch.float64),
        symmetry=question.symmetry(held) if held else None,
        exact=held is not None and (question.tolerance is None or bool(question.check(held).holds)),
        reason=doubts[0][0].lower() + doubts[0][1:].rstrip(".") if doubts and not held else None,
        _details=tuple(f"  {results[one].error:<9.2g} {one.describe()}" for one in ranked),
        _labels=tuple(group.describe() for group in ranked),
    )


def finite_groups(rank: int, *, on_grid: bool) -> list[TransformGroup]:
    """The built-in finite groups of grids with so many axes, or of points, the largest first."""
    if rank == 2:
        flips = map(parse_transforms, ("hflip", "vflip"))
        larger = PlanarGroup(4, 90), PlanarGroup(4), PlanarGroup(2, 90), PlanarGroup(2, 45)
        return [*larger, *flips, PlanarGroup(2), PlanarGroup(1, 45), PlanarGroup(1, 135)]
    groups: list[TransformGroup] = []
    if rank == 3:
        groups += [SolidGroup(mirrors, cube=True) for mirrors in (True, False)]
    if on_grid:
        axes = range(-rank, 0)
        groups += [Turns(two, mirror) for two in combinations(axes, 2) for mirror in (True, False)]
        groups += [Flips(some) for count in range(rank) for some in combinations(axes, count + 1)]
    elif rank == 3:
        groups += [SolidGroup(axis=axis, order=order) for order in (4, 2) for axis in (X, Y, Z)]
    return sorted(groups, key=lambda group: -len(group.listed() or ()))


def built_in(generators: Tensor) -> Iterator[tuple[TransformGroup, Tensor]]:
    """Those of the same dimension as these generators, each with its own generators."""
    count, dim = generators.shape[:2]
    identity = torch.eye(dim).to(generators)
    if count == 1:
        yield parse_transforms("scale"), pad(identity, (0, 1))[None]
    if dim in (2, 3):
        planes = [torch.outer(*pair) for pair in combinations(identity, 2)]
        turns = pad(torch.stack([plane.T - plane for plane in planes]), (0, 1))
        motions = torch.cat([turns, pad(identity[..., None], (dim, 0))])
        for name, algebra in ((f"SO({dim})", turns), (f"SE({dim})", motions)):
            if len(algebra) == count:
                yield parse_transforms(name), algebra
    if (count, dim) == (1, 3):
        skew = generators[0, :, :3] - generators[0, :, :3].T
        own = skew[[2, 0, 1], [1, 2, 0]]
        own = own / own[own.abs().argmax()]
        for axis in (X, Y, Z, tuple((own / own.norm()).tolist())) if skew.any() else ():
            turn = torch.linalg.cross(identity, identity.new_tensor([axis]))
            yield SolidGroup(axis=axis), pad(turn, (0, 1))[None]
    if (count, dim) == (6, 4):
        lorentz = parse_transforms("Lorentz")
        assert isinstance(lorentz, MatrixGroup)
        yield lorentz, pad(torch.stack(lorentz.algebra), (0, 1))


def title(name: str | None) -> str:
    """That of a group of matrices, which must not be taken for the built-in group of that name."""
    if name in (*WITH_MIRRORS, "SO(1,3)", "scale"):
        return f"{name} in a frame of its own"
    return name or "an unnamed group"


def mirrors(dim: int) -> dict[str, Tensor]:
    """The mirror of each coordinate, and x ↦ −x, as matrices on (x, 1)."""
    signs = dict(zip(coordinate_names(dim), 1 - 2 * torch.eye(dim), strict=True))
    if dim > 1:
        signs[ALL] = -torch.ones(dim)
    return {name: pad(one, (0, 1), value=1.0).diag() for name, one in signs.items()}
