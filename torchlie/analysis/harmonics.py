"""An orthonormal basis of functions on an orbit: Fourier waves, Wigner matrices, their products.

The orbit is G/H, with H the stabiliser of the base point. By Peter and Weyl, its functions are
spanned by the entries of ρ(g)·v, for each irrep ρ and each v that H fixes. They take one value on
all the coordinates of a point.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import torch
from torch import Tensor

from torchlie import _linalg
from torchlie._batch import identity, seeded_normal, unit
from torchlie.analysis.irreps import Irrep, irreps_between
from torchlie.detection import Fit
from torchlie.detection.prepare.clouds import widest_dtype
from torchlie.groups import Action, Group

# The mean of ρ over this many elements of H is about 1 / √count on what H does not fix.
_STABILIZER_SAMPLES = 256
# That mean is 1 on what H fixes, less the blur that noise causes.
_FIXED = 0.5
# Even on exact data the base point is symmetric only to within the fit's convergence.
_LEAST_NOISE = 2e-3
# Noise this many times larger than a movement hides it.
_DROWNING = 3
# Every orbit has harmonics in any span of degrees this wide, unless noise has erased them. The
# widest gap, 6, is that of the icosahedron's orbit.
_WIDEST_GAP = 7
# A degree such as √2 is reached by 1.4142.
_TYPED = 1e-4


@dataclass(frozen=True)
class Term:
    """The entries of ρ(g)·v for one irrep ρ."""

    degree: float
    action: Action
    vectors: Tensor  # (count, size): the v

    def __call__(self, elements: Tensor) -> Tensor:
        """(N, count, size) at elements (N, ·)."""
        return self.action.apply(elements[None], self.vectors[None, None])[0]


@dataclass(frozen=True)
class Harmonics:
    """Functions of mean square 1 under the uniform measure, in order of degree."""

    group: Group
    terms: tuple[Term, ...]

    @classmethod
    def up_to(cls, fit: Fit, degree: float, most: int) -> tuple["Harmonics", bool]:
        """The degrees up to `degree` that fit whole into `most` functions; and whether all did."""
        group, count = fit._fitted.group, 0
        terms: list[Term] = []
        for _, equals in groupby(_terms(fit, degree + _TYPED), key=lambda term: term.degree):
            added = list(equals)
            count += sum(term.vectors.numel() for term in added)
            if count > most:
                return cls(group, tuple(terms)), False
            terms += added
        return cls(group, tuple(terms)), True

    @property
    def counts(self) -> dict[float, int]:
        """How many functions there are up to each degree."""
        counts, total = {}, 0
        for term in self.terms:
            counts[term.degree] = total = total + term.vectors.numel()
        return counts

    def truncated(self, degree: float) -> "Harmonics":
        return Harmonics(self.group, tuple(term for term in self.terms if term.degree <= degree))

    def __call__(self, elements: Tensor) -> Tensor:
        """The values (N, functions) at elements (N, ·)."""
        return torch.cat([term(elements).flatten(1) for term in self.terms], 1)


def _terms(fit: Fit, degree: float) -> Iterator[Term]:
    group, (sizes, weights) = fit._fitted.group, fit._fitted.blocks
    # Otherwise −1 is in H, and it fixes nothing of a half-integer spin.
    has_half_spins = any(size % 4 == 0 for size in sizes)
    stabilizer = stabilizer_sample(fit)
    low, high, last = -1.0, 0.0, 0.0
    while low < min(degree, last + _WIDEST_GAP):
        for irrep in irreps_between(weights, group.spin, low, high):
            if irrep.twice_spin % 2 and not has_half_spins:
                continue
            column = tuple((weight,) for weight in irrep.frequency)
            action = Action.single(group, (irrep.size,), column, stabilizer)
            mean = action.matrices(stabilizer[None])[0].mean(0)
            values, vectors = _linalg.eigh((mean + mean.T) / 2)
            if (fixed := vectors[:, values > _FIXED]).numel():
                last = irrep.degree
                yield Term(last, action, _without_repeats(irrep, action, fixed) * irrep.size**0.5)
        low, high = high, min(degree, high + max(0.5, high // 8))


def stabilizer_sample(fit: Fit) -> Tensor:
    """Elements spread over H, or over what the fit's noise cannot tell from H.

    For a uniform g, g⁻¹ · coordinates(g · base point) is uniform on H, whichever of the right
    answers `coordinates` gives. So H needs no classification, be it finite or not.
    """
    geometry = fit._fitted
    group, base = geometry.group, geometry.orbit.base[0]
    along = int(geometry.orbit.dimension)
    noise = float(fit.distances[~fit.outliers].square().mean() / max(len(base) - along, 1)) ** 0.5
    # An axis that the fit counts as fixing the base point may still move it a little.
    wobble = float(_linalg.svd(geometry.orbit.action.generators[0] @ base)[1][along:].sum())
    noise = max(noise, _DROWNING * wobble, _LEAST_NOISE)
    # Not `spread`: the search for coordinates starts from those elements, and would return them.
    elements = group.haar(_STABILIZER_SAMPLES, torch.Generator().manual_seed(1))
    elements = elements.to(base.dtype).to(base.device)
    points = geometry.move(elements, base)
    points = points + noise * seeded_normal(points.shape, 0, points)
    found = geometry.locate(geometry.from_canonical(points))
    return group.multiply(group.inverse(elements), found).to(widest_dtype(base.device))


def _without_repeats(irrep: Irrep, action: Action, fixed: Tensor) -> Tensor:
    """A basis of `fixed` over the matrices that commute with ρ: v and i·v give equal functions."""
    scalars = [identity(irrep.size, fixed)]
    if irrep.size % 2 == 0:
        scalars.append(action.pairing[0])
    if irrep.twice_spin % 2 and not any(irrep.frequency):
        # Conjugation followed by a half-turn about y is the quaternion j.
        half_turn = fixed.new_tensor([0.0] * action.group.circles + [0, 0, 1, 0])
        conjugation = fixed.new_tensor([1.0, -1.0] * (irrep.size // 2))
        j = action.matrices(half_turn[None, None])[0, 0] * conjugation
        scalars += [j, scalars[1] @ j]
    commutant, chosen = torch.stack(scalars), []
    for _ in range(math.ceil(fixed.shape[1] / len(scalars))):
        chosen.append(unit(fixed[:, fixed.square().sum(0).argmax()]))
        multiples = commutant @ chosen[-1]
        fixed = fixed - multiples.T @ (multiples @ fixed)
    return torch.stack(chosen)
