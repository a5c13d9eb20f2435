"""The built-in groups that a discovery may be stated as, and the search among those of a grid."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlie.checking.api import check
from torchlie.checking.discovery.result import Discovery
from torchlie.checking.result import CheckResult
from torchlie.liepca.operator import skew_basis
from torchlie.models.batches import InputBatch
from torchlie.symmetry import Flips, Symmetry, Turns
from torchlie.symmetry.domains import Setup
from torchlie.symmetry.groups import parse_transforms
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.matrices import lorentz_algebra
from torchlie.symmetry.groups.planar import PlanarGroup
from torchlie.symmetry.groups.solid import SolidGroup, X, Y, Z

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
        return check(self.model, data, self.symmetry(group), tolerance, seed=self.seed, **options)


def largest_on_grid(question: Question) -> Discovery:
    """The largest of the built-in groups that holds on images, volumes or signals."""
    results, refusals = {}, []
    for group in finite_groups(max(1, question.given[0].inputs.ndim - 2), on_grid=True):
        try:
            results[group] = question.check(group, question.tolerance)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:  # a turn has made an oblong input one that it cannot take
            refusals.append(error)
    if not results:
        raise refusals[0]
    held = next((group for group, result in results.items() if result.holds), None)
    doubt = next((one.reason for one in results.values() if one.holds is None and not held), None)
    ranked = sorted((result.error, group.describe()) for group, result in results.items())
    return Discovery(
        dimension=None if doubt else 0,
        name=str(held) if held else None,
        errors=torch.tensor([error for error, _ in ranked], dtype=torch.float64),
        symmetry=question.symmetry(held) if held else None,
        exact=held is not None and (question.tolerance is None or bool(question.check(held))),
        reason=doubt and doubt[0].lower() + doubt[1:].rstrip("."),
        _details=[f"  {error:<9.2g} {label}" for error, label in ranked],
        _labels=[label for _, label in ranked],
    )


def finite_groups(rank: int, *, on_grid: bool) -> list[TransformGroup]:
    """The built-in finite groups of grids with so many axes, or of points, the largest first."""
    if rank == 2:
        flips = map(parse_transforms, ("hflip", "vflip"))
        larger = PlanarGroup(4, 90), PlanarGroup(4), PlanarGroup(2, 90), PlanarGroup(2, 45)
        return [*larger, *flips, PlanarGroup(2), PlanarGroup(1, 45), PlanarGroup(1, 135)]
    groups = [*map(parse_transforms, ("full octahedral", "octahedral"))] if rank == 3 else []
    if on_grid:
        axes = range(-rank, 0)
        groups += [Turns(two, mirror) for two in combinations(axes, 2) for mirror in (True, False)]
        groups += [Flips(some) for count in range(rank) for some in combinations(axes, count + 1)]
    elif rank == 3:
        groups += [SolidGroup(axis=axis, order=order) for order in (4, 2) for axis in (X, Y, Z)]
    return sorted(groups, key=lambda group: -len(group.listed() or ()))


def built_in(generators: Tensor) -> Iterator[tuple[TransformGroup, str, Tensor]]:
    """The continuous groups of the same dimension as these generators, with names and their own."""
    count, dim = generators.shape[:2]
    identity = torch.eye(dim).to(generators)
    linear = {"scale": identity[None], "SO(1,3)": lorentz_algebra()}
    linear |= {f"SO({size})": skew_basis(size, identity).sign() for size in (2, 3)}
    algebras = {name: pad(one, (0, 1)) for name, one in linear.items() if len(one[0]) == dim}
    if dim in (2, 3):
        shifts = pad(identity[..., None], (dim, 0))
        algebras[f"SE({dim})"] = torch.cat([algebras[f"SO({dim})"], shifts])
    yield from ((parse_transforms(n), n, one) for n, one in algebras.items() if len(one) == count)
    skew = generators[0, :, :dim] - generators[0, :, :dim].T
    if (count, dim) == (1, 3) and skew.any():
        own = skew[[2, 0, 1], [1, 2, 0]]
        own = own / own[own.abs().argmax()]
        for axis in (X, Y, Z, tuple((own / own.norm()).tolist())):
            turn = torch.linalg.cross(identity, identity.new_tensor([axis]))
            yield SolidGroup(axis=axis), "SO(2)", pad(turn, (0, 1))[None]
