"""Each rule is tripped alone: it gives the verdict, and without it the verdict is better."""

import math

import numpy as np
import pytest
import torch

from tests import cases, orbits
from torchlie import detect
from torchlie.detection.judge import rules
from torchlie.detection.judge.rules import LOOP_RULES, RULE, RULES, VERDICTS
from torchlie.detection.prepare.clouds import shuffle
from torchlie.detection.prepare.reduction import reduce
from torchlie.detection.propose import cycles, rings, tours
from torchlie.detection.request.options import read_options
from torchlie.detection.search import loops


def curve(rng, weights, count=300, turn=1.0):
    return orbits.torus_points(weights, rng.uniform(0, 2 * np.pi * turn, (count, 1)))


def noisy(rng, points, noise):
    return points + noise * rng.normal(size=points.shape)


def on_sphere(points):
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def wavy(size):
    t = np.linspace(0, 2 * np.pi, 300, endpoint=False)[:, None]
    return orbits.torus_points([1, 3], t) + size * np.cos(7 * t)


def beside(rng, small, width):
    """A circle, and one small coordinate that is a function of its angle and of another."""
    own, other = rng.uniform(0, 2 * np.pi, (2, 400))
    points = np.stack([np.cos(own), np.sin(own), 0.05 * small(own, other)], 1)
    return orbits.embedded(points, rng, width, 1e-4)


def in_step(own, other):
    return np.cos(5 * own) ** 3


def band(rng):
    """A belt of a sphere in a wide space: its height tells how far a point is from the circle."""
    height = 0.15 * rng.normal(size=(400, 1))
    belt = np.hstack([curve(rng, [1], 400) * np.sqrt(1 - height**2), height])
    return orbits.embedded(belt, rng, 40, 1e-4)


def torus_with_a_hole(rng):
    grid = np.stack(np.meshgrid(*[np.arange(40) * np.pi / 20] * 2), -1).reshape(-1, 2)
    return orbits.torus_points(np.eye(2), grid[np.cos(4 * grid[:, 0]) < 0.1])


def clumped(rng, share):
    """A union of orbits, but for a share of the points, which keep to part of theirs."""
    strays = 0.6 * curve(rng, [1, 2], int(800 * share), turn=0.1)
    return np.vstack([curve(rng, [1, 2], 800 - len(strays)), strays, strays * [-1, -1, 1, 1]])


def two_lines(rng):
    return np.stack([rng.integers(2, size=100), rng.normal(size=100)], 1)


def ball(rng):
    return on_sphere(rng.normal(size=(300, 4))) * rng.random((300, 1)) ** 0.25


def beside_a_square(rng):
    return np.hstack([curve(rng, [1], 1000), rng.random((1000, 2))])


def circle_and_sphere(rng):
    points = np.hstack([4 * curve(rng, [1], 600), on_sphere(rng.normal(size=(600, 3)))])
    return noisy(rng, points, 0.2)


def faint_second_axis(rng):
    return noisy(rng, orbits.frames(rng, 2, 3, 1500).reshape(-1, 6) * np.repeat([6, 0.5], 3), 0.3)


def near_a_curve(rng):
    angles = rng.uniform(0, 2 * np.pi, (600, 1)) * [2, 5] + 0.2 * rng.normal(size=(600, 2))
    return orbits.torus_points(np.eye(2), angles)


UNION = {"transitive": False}
CLOUDS = {
    "far": (lambda rng: noisy(rng, curve(rng, [1, 2, 3, 4]), 0.105), "SO(2)", {}),
    "outliers": (lambda rng: orbits.with_outliers(curve(rng, [1, 2]), rng, 0.4), "SO(2)", {}),
    "diffuse": (ball, "SU(2)", {}),
    "filled": (beside_a_square, "T^2", {}),
    "crossing": (lambda rng: noisy(rng, cases.TORI[5].make(rng)[0], 0.03), "T^2", {}),
    "chance": (lambda rng: noisy(rng, curve(rng, [1, 2, 3], 30), 0.07), "SO(2)", {}),
    "rough_part": (lambda rng: wavy(0.03)[:200], "SO(2)", {}),
    "short_part": (two_lines, "SO(2)", {}),
    "thin_part": (lambda rng: curve(rng, [1, 2]), "T^2", {}),
    "subgroup": (near_a_curve, "T^2", {}),
    "few": (lambda rng: orbits.torus_orbit(rng, np.eye(2), 60), "T^2", {}),
    "blurred": (circle_and_sphere, "SO(2)xSU(2)", {}),
    "dropped_link": (band, "SO(2)", {}),
    "projection": (lambda rng: beside(rng, in_step, 3), "SO(2)", {}),
    "moved": (lambda rng: clumped(rng, 0.13), "SO(2)", UNION),
    "any_action": (lambda rng: rng.normal(size=(400, 4)), "SO(2)", UNION),
    "holes": (torus_with_a_hole, "T^2", {}),
    "dropped_pattern": (lambda rng: beside(rng, in_step, 40), "SO(2)", {}),
    "dropped_circle": (lambda rng: beside(rng, lambda _, t: np.cos(t), 40), "SO(2)", {}),
    "dropped_spread": (faint_second_axis, "SO(3)", {}),
    "pattern": (lambda rng: wavy(0.05), "SO(2)", {}),
    "tangential": (lambda rng: on_sphere(noisy(rng, curve(rng, [1, 2]), 0.03)), "SO(2)", {}),
    "strays": (lambda rng: clumped(rng, 0.05), "SO(2)", UNION),
}
# Residuals that large are always far as well, so this rule shows through that one.
CLOUDS["loose"] = CLOUDS["far"]


def silence(code, monkeypatch):
    for module, name in ((rules, "RULES"), (loops, "LOOP_RULES")):
        table = [r._replace(limit=math.nan) if r.code == code else r for r in getattr(module, name)]
        monkeypatch.setattr(module, name, table)


def regular(weights, count, turn=1.0):
    return orbits.torus_points(weights, np.arange(count)[:, None] * 2 * np.pi * turn / count)


def with_gaps(rng):
    angles = (rng.integers(12, size=(400, 1)) + 0.75 * rng.random((400, 1))) * np.pi / 6
    return noisy(rng, orbits.torus_points([1], angles), 1e-3)


def grid(side):
    return np.indices((side, side)).reshape(2, -1).T * [1, 1.3]


def beside_clutter(rng):
    waves = np.hstack([regular([1, 8, 17], 59), rng.choice([-0.6, 0.6], (59, 1))])
    return orbits.embedded(waves, rng, 30, 0.01)


def crowded_tokens(rng):
    tokens = np.r_[np.arange(59), rng.choice(59, 8, replace=False)]
    tokens = np.delete(tokens, rng.choice(59, 8, replace=False))
    waves = orbits.torus_points([1, 7, 11, 17, 26], tokens[:, None] * 2 * np.pi / 59)
    return orbits.embedded(waves, rng, 30, 0.01)


LOOP_CLOUDS = {
    "solid": (rings.around_ring, lambda rng: rng.uniform(size=(300, 2))),
    "skips": (tours.along_tour, lambda rng: regular([1], 300, 0.91)),
    "broken": (tours.along_tour, with_gaps),
    "uneven": (cycles.around_cycle, lambda rng: regular([1, 2, 3, 4], 80, 0.975)),
    "vacant": (cycles.around_cycle, crowded_tokens),
    "laps": (tours.along_tour, lambda rng: noisy(rng, grid(18), 0.01)),
    "locked": (rings.around_torus, lambda rng: noisy(rng, curve(rng, [4, 5]), 0.15)),
    "thick": (cycles.around_cycle, beside_clutter),
    "shell": (rings.around_ring, lambda rng: orbits.torus_orbit(rng, np.eye(4), 1000)),
}


@pytest.mark.parametrize("code", LOOP_CLOUDS)
def test_a_rule_for_loops_decides_alone(code, monkeypatch):
    way, make = LOOP_CLOUDS[code]
    monkeypatch.setattr(loops, "WAYS", [entry for entry in loops.WAYS if entry.guess is way])
    points = torch.tensor(make(np.random.default_rng(0)))[None]
    reduction = reduce(shuffle(points, torch.tensor([points.shape[1]]), 0), None, 32, 0)

    def believed():
        return list(loops.search_loops(reduction, torch.tensor([0]), read_options("auto"), 1, {}))

    assert not believed()
    silence(code, monkeypatch)
    assert believed()


@pytest.mark.parametrize("code", CLOUDS)
def test_a_rule_decides_alone(code, monkeypatch):
    make, group, options = CLOUDS[code]
    monkeypatch.setattr(loops, "WAYS", ())
    points, rule = make(np.random.default_rng(0)), RULE["far" if code == "loose" else code]
    fit = detect(points, group, **options)
    assert fit.verdict == rule.verdict
    assert fit.reason.startswith(rule.reason.split("{")[0])
    silence(code, monkeypatch)
    assert VERDICTS.index(detect(points, group, **options).verdict) > VERDICTS.index(fit.verdict)


def test_every_rule_has_a_cloud():
    assert set(CLOUDS) == {rule.code for rule in RULES[:-1]}
    assert set(LOOP_CLOUDS) == {rule.code for rule in LOOP_RULES[:-1]}
