"""Spaces of affine generators (k, d, d + 1): closing them, naming them and writing them down."""

import re

import numpy as np
import torch
from scipy.linalg import qr
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.functional import pad

from torchlie._batch import seeded_normal

# In an orthonormal basis and whitened coordinates, what is smaller than this is taken for 0.
# Learned algebras are good to about a third of it.
_NEGLIGIBLE = 0.1
# Terms that move the inputs by less than this share of what the largest does are not printed.
_UNSEEN = 0.03
# Brackets with so many random members stand for those with all.
_PARTNERS = 8


def square(generators: Tensor) -> Tensor:
    """With the row of zeros that makes them act on (x, 1)."""
    return pad(generators, (0, 0, 0, 1))


def conjugate(generators: Tensor, frame: Tensor) -> Tensor:
    """The same generators in the coordinates frame·(x, 1)."""
    return (frame @ square(generators) @ frame.inverse())[:, :-1]


def orthonormal(generators: Tensor) -> Tensor:
    return torch.linalg.qr(generators.flatten(1).T).Q.T.unflatten(1, generators.shape[1:])


def flow(generator: Tensor, time: float) -> Tensor:
    """The motion exp(time · generator) − I."""
    return (torch.linalg.matrix_exp(time * square(generator)) - torch.eye(len(generator) + 1))[:-1]


def closed(basis: Tensor) -> Tensor:
    """The nearest space that holds its own brackets. Both bases are orthonormal."""
    mixtures = orthonormal(seeded_normal((min(_PARTNERS, len(basis)), len(basis)), 0, basis))

    def outside(values: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            free = torch.tensor(values, requires_grad=True)
            members = orthonormal(free.view(basis.shape))
            partners, flat = torch.tensordot(mixtures, members, 1)[:, None], members.flatten(1)
            brackets = (partners @ square(members) - members @ square(partners)).flatten(2)
            loss = (brackets - brackets @ flat.T @ flat).square().sum()
            return loss.item(), torch.autograd.grad(loss, free)[0].numpy()

    options = {"maxiter": 200, "ftol": 0, "gtol": 1e-9}
    found = minimize(outside, basis.flatten().numpy(), jac=True, method="L-BFGS-B", options=options)
    return orthonormal(torch.from_numpy(found.x).view(basis.shape))


def _span(rows: Tensor, least: float = _NEGLIGIBLE) -> tuple[Tensor, Tensor]:
    """Orthonormal combinations of the rows: those that are longer than `least`, and the rest."""
    mixtures, sizes, _ = torch.linalg.svd(rows, full_matrices=len(rows) > rows.shape[1])
    rank = int((sizes > least).sum())
    return mixtures.T[:rank], mixtures.T[rank:]


def split(basis: Tensor, error: float) -> tuple[Tensor, Tensor]:
    """An orthonormal basis as members with a linear part, and pure translations.

    A turn about a distant point is nearly a translation, so `error` says what is too small to see.
    """
    mixtures = _span(basis[..., :-1].flatten(1), min(2 * error, _NEGLIGIBLE))
    turning, shifting = (torch.tensordot(one, basis, 1) for one in mixtures)
    shifting[..., :-1] = 0
    return turning, shifting


def name_of(turning: Tensor, shifting: Tensor) -> str | None:
    """The common name of the connected group, from its linear part on the space that this moves."""
    if not len(turning):
        return "translations"
    linear, shifts = orthonormal(turning[..., :-1]), shifting[..., -1]
    moved = _span(torch.cat(list(linear), 1))[0]
    size, block = len(moved), moved @ linear @ moved.T
    # Whatever is translated outside that space must be so freely: a screw is no rotation.
    reached = len(_span(torch.cat([moved, shifts]))[0])
    screws = len(_span(torch.cat([moved, shifts, turning[..., -1]]))[0]) > reached
    name = None if screws or len(_span(block.flatten(1))[1]) else _linear_name(block)
    if name is None or not len(shifts):
        return name
    usual = {f"SO({size})": f"SE({size})", f"SO({size}) × scale": f"Sim({size})"}
    usual |= {"SO(1,3)": "Poincaré", f"GL({size})": f"Aff({size})"}
    if len(shifts) == size == reached and name in usual:
        return usual[name]
    return f"{name} with {len(shifts)} translation{'s' if len(shifts) > 1 else ''}"


def _linear_name(linear: Tensor) -> str | None:
    count, size = linear.shape[:2]
    linear, identity = orthonormal(linear), torch.eye(size).to(linear) / size**0.5
    traces = (linear * identity).sum((1, 2))
    if count == size**2 > 1:
        return f"GL({size})"
    if 1 - traces.square().sum() < _NEGLIGIBLE**2:
        if count == 1:
            return "scale"
        rest = torch.tensordot(_span(traces[:, None])[1], linear, 1)
        return (name := _linear_name(rest)) and f"{name} × scale"
    if traces.norm() > _NEGLIGIBLE:
        return None
    if count == size**2 - 1:
        return f"SL({size})"
    # The trace form is a multiple of Killing's, and also tells a rotation from a boost.
    signature = torch.linalg.eigvalsh(torch.einsum("aij,bji->ab", linear, linear))
    if count != size * (size - 1) // 2 or signature.abs().min() < _NEGLIGIBLE / 4:
        return None
    names = {p * (size - p): f"SO({p},{size - p})" for p in range(1, size // 2 + 1)}
    return (names | {0: f"SO({size})"}).get(int((signature > 0).sum()))


def readable(turning: Tensor, shifting: Tensor, whitening: Tensor) -> Tensor:
    """In the user's coordinates and in echelon form, with the pure translations last."""
    turning, shifting = (conjugate(one, whitening.inverse()) for one in (turning, shifting))
    # Pivots are chosen as if every coordinate had the same spread.
    spreads = whitening.inverse()[:-1, :-1].norm(dim=1)
    shifting, places = _echelon(shifting, shifting[..., -1] / spreads, shifting[..., -1])
    turning = turning - torch.tensordot(turning[:, places, -1], shifting, 1)
    linear = turning[..., :-1]
    scaled = linear * spreads / spreads[:, None]
    return torch.cat([_echelon(turning, scaled.flatten(1), linear.flatten(1))[0], shifting])


def _echelon(basis: Tensor, scaled: Tensor, entries: Tensor) -> tuple[Tensor, list[int]]:
    """The basis in which each member has one of `entries` at 1 and the others' at 0."""
    if not len(basis):
        return basis, []
    # Of entries that are about as large, the first is taken.
    bias = torch.linspace(1.2, 1, scaled.shape[1])
    pivots = sorted(qr((orthonormal(scaled) * bias).numpy(), pivoting=True)[2][: len(basis)])
    return torch.tensordot(entries[:, pivots].inverse(), basis, 1), list(map(int, pivots))


def coordinate_names(dim: int) -> list[str]:
    return list("xyz"[:dim]) if dim <= 3 else [f"x{axis}" for axis in range(dim)]


def spell(generator: Tensor, spreads: Tensor) -> str:
    """Such as "dx = y, dy = −x". Terms that hardly move the inputs are left out."""
    names = coordinate_names(len(generator))
    effects = generator.abs() * pad(spreads, (0, 1), value=1.0) / spreads[:, None]
    effects /= effects[:, :-1].max() or effects.max()
    lines = []
    for name, row, sizes in zip(names, generator.tolist(), effects, strict=True):
        terms = zip(row, [*names, ""], sizes, strict=True)
        text = " + ".join(f"{value:.3g} {x}".strip() for value, x, size in terms if size > _UNSEEN)
        if text := re.sub(r"(?<![\w.])1 (?=[xyz])", "", text).replace("+ -", "- "):
            lines.append(f"d{name} = {text}")
    return ", ".join(lines)
