"""Families of random orbits, shared by the quick tests and the long benchmark."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tests import orbits


@dataclass(frozen=True)
class Case:
    name: str
    group: str
    make: Callable  # (rng, kappa=0) -> points, true representation

    def __str__(self):
        return self.name

    def matches(self, fit, truth, auto=False):
        if self.group == "SU(2)":
            named = "SO(3)" if auto and all(size % 2 for size in truth) else "SU(2)"
            return fit.group == named and fit.representation == truth
        if fit.group != self.group:
            return False
        if self.group.endswith("xSU(2)"):
            return fit.representation == truth
        if self.group == "SO(2)":
            weights = np.abs(truth[0])
            return fit.representation == tuple(sorted(weights // np.gcd.reduce(weights)))
        return orbits.same_torus(fit.representation, truth)


def torus(circles, dim, count, bound):
    group = "SO(2)" if circles == 1 else f"T^{circles}"

    def make(rng, kappa=0.0):
        if circles == 1:
            weights = 1 + rng.choice(bound, (1, dim // 2), replace=False)
        else:
            weights = orbits.random_weights(rng, circles, dim // 2, bound)
        return orbits.torus_orbit(rng, weights, count, kappa), weights

    return Case(f"{group}, n = {dim}, {count} points, weights to {bound}", group, make)


def spin(sizes, count):
    def make(rng, kappa=0.0):
        return orbits.spin_orbit(rng, sizes, count, kappa), sizes

    return Case(f"SU(2) {sizes}, {count} points".replace(",)", ")"), "SU(2)", make)


def product(irreps, count):
    *weights, sizes = zip(*irreps, strict=True)
    group = ("SO(2)" if len(weights) == 1 else f"T^{len(weights)}") + "xSU(2)"

    def make(rng, kappa=0.0):
        return orbits.spin_orbit(rng, sizes, count, kappa, weights), irreps

    return Case(f"{group} {irreps}, {count} points", group, make)


def stressed(case, name, change, kappa=0.0):
    def make(rng):
        points, truth = case.make(rng, kappa)
        return change(points, rng), truth

    return Case(f"{name}: {case.name}", case.group, make)


def half(case):
    """Half of the group: angles in [0, π) on the first circle, or a hemisphere of SU(2)."""

    def make(rng):
        points, truth = case.make(rng)
        if case.group == "SU(2)":
            a, b = orbits.random_spinors(rng, 2 * len(points))
            kept = abs(a) > abs(b)
            blocks = [orbits.irrep_points(rng, size, a[kept], b[kept]) for size in truth]
            return orbits.rotated(np.concatenate(blocks, 1), rng), truth
        angles = rng.uniform(0, 2 * np.pi, (len(points), len(truth)))
        angles[:, 0] /= 2
        # One plane shows that angle, so no symmetry hides it. It swaps with any that already does.
        truth, shown = truth.copy(), np.eye(len(truth))[:, :1]
        truth[:, (abs(truth) == shown).all(0)] = truth[:, :1]
        truth[:, :1] = shown
        return orbits.rotated(orbits.torus_points(truth, angles), rng), truth

    return Case(f"half of {case.name}", case.group, make)


CIRCLES = [torus(1, dim, 250, dim) for dim in (4, 6, 8, 10)]
TORI = [
    *(torus(2, dim, count, 2) for dim, count in [(6, 500), (8, 500), (10, 500), (12, 1000)]),
    *(torus(2, 16, 2000, 3), torus(3, 8, 1000, 1), torus(3, 10, 1000, 1)),
]
SPINS = [spin(sizes, 1000) for sizes in [(5,), (3, 4), (7,), (3, 5), (8,), (4, 5), (9,), (3, 7)]]
LARGE_SPINS = [spin(sizes, 5000) for sizes in [(3, 8), (4, 7), (11,), (3, 5, 7)]]
EXACT = CIRCLES + TORI + SPINS + LARGE_SPINS
PRODUCTS = [
    product(((1, 2), (0, 3)), 1000),
    product(((1, 6),), 2000),
    product(((1, 2), (0, 5)), 3000),
    product(((0, 3), (1, 6)), 3000),
    product(((1, 2), (0, 4)), 2000),
    product(((1, 8),), 4000),
    product(((1, 0, 2), (0, 1, 2), (0, 0, 3)), 3000),
    product(((1, 0, 2), (0, 1, 6)), 5000),
]

STRESSES = {
    "noise 0.03": (lambda x, rng: x + 0.03 * rng.normal(size=x.shape), 0.0),
    "10% outliers": (orbits.with_outliers, 0.0),
    "uneven, linear map, offset": (orbits.distorted, 1.0),
    "duplicated rows": (lambda x, rng: x[rng.integers(len(x), size=4 * len(x))], 0.0),
    "units 1e±9, float32": (lambda x, rng: (x * rng.choice([1e-9, 1e9])).astype("float32"), 0.0),
    "768 noisy dimensions": (lambda x, rng: orbits.embedded(x, rng, 768, 0.01), 0.0),
}
_UNDER_STRESS = [CIRCLES[2], TORI[1], TORI[5], SPINS[3], SPINS[2]]
STRESSED = [
    stressed(case, name, change, kappa)
    for name, (change, kappa) in STRESSES.items()
    for case in _UNDER_STRESS
]
HALVES = [half(case) for case in (torus(1, 2, 250, 1), CIRCLES[1], TORI[1], SPINS[1], SPINS[3])]


def _any_torus(circles, most_planes, bound):
    def choose(rng, count):
        return torus(circles, 2 * int(rng.integers(circles, most_planes + 1)), count, bound)

    return choose


def _one_of(kind, *representations):
    return lambda rng, count: kind(representations[rng.integers(len(representations))], count)


# Each group that "auto" searches, with how many of 20 clouds it gets.
EVERY_GROUP = {
    "SO(2)": (6, _any_torus(1, 4, 6)),
    "T^2": (3, _any_torus(2, 4, 2)),
    "T^3": (2, _any_torus(3, 4, 1)),
    "T^4": (1, _any_torus(4, 5, 1)),
    "T^5": (1, _any_torus(5, 5, 1)),
    "SO(3)": (3, _one_of(spin, (3,), (5,), (3, 3), (7,), (3, 5))),
    "SU(2)": (2, _one_of(spin, (4,), (3, 4), (8,))),
    "SO(2)xSU(2)": (1, _one_of(product, ((1, 2), (0, 3)), ((1, 2), (0, 4)), ((1, 6),))),
    "T^2xSU(2)": (1, _one_of(product, ((1, 0, 2), (0, 1, 2), (0, 0, 3)))),
}
_TURNS = [group for group, (share, _) in EVERY_GROUP.items() for _ in range(share)]


def recorded_orbit(seed, run):
    """An orbit as a user has it: under an affine map, with spare dimensions and noise.

    Returns its group, its case, the points, the true representation and the noise. A plane's
    circle has radius 1 before the map, which is Gaussian or stretches each axis by 1/2 to 2.
    """
    rng, group = np.random.default_rng([seed, run]), _TURNS[run % len(_TURNS)]
    case = EVERY_GROUP[group][1](rng, round(40 * 50 ** rng.random()))
    points, truth = case.make(rng)
    dim = points.shape[1]
    width, noise = dim + rng.integers(11), max(rng.uniform(-0.03, 0.3), 0.0)
    matrix = rng.normal(size=(dim, width))
    if rng.random() < 0.5:
        matrix = 2 ** rng.uniform(-1, 1, (dim, 1)) * np.linalg.qr(matrix.T)[0].T
    points = (dim / 2) ** 0.5 * points @ matrix + 5 * rng.normal(size=width)
    return group, case, points + noise * rng.normal(size=points.shape), truth, noise
