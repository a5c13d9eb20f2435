"""The irreps of e3nn, read from their spelling: the library is not imported."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from scipy.special import lpmv
from torch import Tensor, nn

from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.elements import Element, Frame, index_order
from torchlie.symmetry.types.base import Entries, Type
from torchlie.symmetry.types.fields import Field

_TERM = re.compile(r"(?:(\d{1,6})x)?(\d{1,2})([eoy])")
# A wider ρ is kept sparse.
_MOST_DENSE = 256


@dataclass(frozen=True, repr=False)
class Irreps(Entries):
    """Runs of channels along the last axis: (multiplicity, degree l, parity ±1) for each.

    In or beside a volume they are as e3nn's voxel convolution has them: on axis 1, with x along D,
    y along H and z along W.
    """

    terms: tuple[tuple[int, int, int], ...]

    @property
    def dim(self) -> int:
        return sum(count * (2 * degree + 1) for count, degree, _ in self.terms)

    def width(self, dim: int) -> int:
        return self.dim

    def settled(self, shape: tuple[int, ...], frame: Frame) -> Type:
        return Field(self) if len(frame.axes) == 3 and len(shape) == 5 else self

    def validate(self, group: TransformGroup) -> None:
        if group.is_rigid and group.dim != 3:
            raise ValueError(f"Expected a group in three dimensions for {self}, got {group}.")

    def representation(self, element: Element) -> Tensor:
        return _direct_sum(self.terms, element)

    def act(self, element: Element, x: Tensor) -> Tensor:
        # A scalar for each input may come without an axis of its own.
        bare = self.dim == 1 and x.ndim < 2
        return super().act(element, x[..., None] if bare else x).reshape(x.shape)

    def on_entries(self, element: Element, x: Tensor) -> Tensor:
        return super().on_entries(element, x) if element.source.mixes_channels else x

    def __repr__(self) -> str:
        return "+".join(f"{n}x{degree}{'e' if p > 0 else 'o'}" for n, degree, p in self.terms)


def read_irreps(given: Any) -> Irreps | None:
    """The irreps that a string or one of e3nn's objects spells; None for anything else."""
    if {"str", "Irreps", "Irrep"}.isdisjoint(base.__name__ for base in type(given).__mro__):
        return None
    terms = []
    for text in str(given).replace(" ", "").split("+"):
        if not (match := _TERM.fullmatch(text)):
            return None
        degree = int(match[2])
        terms.append((int(match[1] or 1), degree, {"e": 1, "o": -1}.get(match[3], (-1) ** degree)))
    return Irreps(tuple(term for term in terms if term[0]))


def declared_by(module: nn.Module, path: str, entering: bool, tensor: Tensor) -> Irreps | None:
    """What a module declares of its output, or of an argument, if that suits the tensor."""
    arguments = {"[0][0]": ("irreps_in", "irreps_in1"), "[0][1]": ("irreps_in2",)}
    for name in (arguments if entering else {"": ("irreps_out",)}).get(path, ()):
        irreps = read_irreps(getattr(module, name, None))
        if irreps is not None and tensor.ndim > 1 and tensor.shape[-1] == irreps.dim:
            return irreps
    return None


def input_irreps(model: nn.Module) -> Irreps | None:
    """What the model declares of its input, or else its first layer does."""
    while not hasattr(model, "irreps_in") and isinstance(model, nn.Sequential) and len(model):
        model = model[0]
    return read_irreps(getattr(model, "irreps_in", None))


def sphere_grids(model: nn.Module) -> set[tuple[int, int]]:
    """The sizes of the grids on which its modules sample spheres."""
    samplers = (one for one in model.modules() if type(one).__name__ == "ToS2Grid")
    return {(getattr(one, "res_beta", 0), getattr(one, "res_alpha", 0)) for one in samplers}


@lru_cache(maxsize=256)
def _direct_sum(terms: tuple[tuple[int, int, int], ...], element: Element) -> Tensor:
    places, values, start = [], [], 0
    for count, degree, parity in terms:
        size = 2 * degree + 1
        block = _wigner(degree, element) * (parity if element.reflects else 1)
        corners = start + size * torch.arange(count)
        cells = torch.cartesian_prod(torch.arange(size), torch.arange(size))
        places.append((corners[:, None, None] + cells).flatten(0, 1))
        values.append(block.flatten().repeat(count))
        start += count * size
    indices, entries = torch.cat(places).T, torch.cat(values)
    matrix = torch.sparse_coo_tensor(indices, entries, (start, start), check_invariants=False)
    return matrix.to_dense() if start <= _MOST_DENSE else matrix.coalesce()


@lru_cache(maxsize=256)
def _wigner(degree: int, element: Element) -> Tensor:
    """The D with Y(R·x) = D·Y(x), for the element's rotation R."""
    generator = torch.Generator().manual_seed(0)
    points = torch.randn(8 * degree + 4, 3, generator=generator, dtype=torch.float64)
    rotation = element.in_dimension(3) * (-1 if element.reflects else 1)
    rotation = index_order(rotation) if element.grid else rotation
    before, after = _harmonics(degree, points), _harmonics(degree, points @ rotation.T)
    return torch.linalg.lstsq(before, after).solution.T


def _harmonics(degree: int, points: Tensor) -> Tensor:
    """Real spherical harmonics as e3nn orders them: the pole is y, so that l = 1 is (x, y, z)."""
    x, y, z = (points / points.norm(dim=1, keepdim=True)).T
    azimuth, columns = torch.atan2(x, z), []
    for m in range(-degree, degree + 1):
        order = abs(m)
        norm = math.sqrt((2 if m else 1) / math.perm(degree + order, 2 * order))
        polar = (-1) ** order * norm * torch.from_numpy(lpmv(order, degree, y.numpy()))
        columns.append(polar * (torch.sin if m < 0 else torch.cos)(order * azimuth))
    return torch.stack(columns, 1)
