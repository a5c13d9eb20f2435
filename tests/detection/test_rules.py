"""Each rule is tripped alone: it gives the verdict, and without it the verdict is better."""

import math
import re
from pathlib import Path

import numpy as np
import pytest

from tests import cases, orbits
from torchlie import detect
from torchlie.detection.judge import rules
from torchlie.detection.judge.rules import RULE, RULES, VERDICTS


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


def torus_with_a_hole(rng):
    grid = np.stack(np.meshgrid(*[np.arange(40) * np.pi / 20] * 2), -1).reshape(-1, 2)
    return orbits.torus_points(np.eye(2), grid[np.cos(4 * grid[:, 0]) < 0.1])


def clumped(rng, share):
    """A union of orbits, but for a share of the points, which keep to part of theirs."""
    strays = 0.6 * curve(rng, [1, 2], int(800 * share), turn=0.1)
    return np.vstack([curve(rng, [1, 2], 800 - len(strays)), strays, strays * [-1, -1, 1, 1]])


UNION = {"transitive": False}
CLOUDS = {
    "far": (lambda rng: noisy(rng, curve(rng, [1, 2, 3, 4]), 0.12), "SO(2)", {}),
    "outliers": (lambda rng: orbits.with_outliers(curve(rng, [1, 2]), rng, 0.4), "SO(2)", {}),
    "diffuse": (lambda rng: rng.uniform(size=(300, 4)), "SU(2)", {}),
    "crossing": (lambda rng: noisy(rng, cases.TORI[5].make(rng)[0], 0.03), "T^2", {}),
    "chance": (lambda rng: noisy(rng, curve(rng, [1, 2, 3], 30), 0.07), "SO(2)", {}),
    "unchecked": (lambda rng: np.indices((2, 2, 2)).reshape(3, 8).T, "SO(3)", {}),
    "gaps": (lambda rng: curve(rng, [1], turn=0.5), "SO(2)", {}),
    "projection": (lambda rng: beside(rng, in_step, 3), "SO(2)", {}),
    "moved": (lambda rng: clumped(rng, 0.13), "SO(2)", UNION),
    "any_action": (lambda rng: rng.normal(size=(400, 4)), "SO(2)", UNION),
    "holes": (torus_with_a_hole, "T^2", {}),
    "dropped_pattern": (lambda rng: beside(rng, in_step, 40), "SO(2)", {}),
    "dropped_circle": (lambda rng: beside(rng, lambda _, t: np.cos(t), 40), "SO(2)", {}),
    "pattern": (lambda rng: wavy(0.05), "SO(2)", {}),
    "tangential": (lambda rng: on_sphere(noisy(rng, curve(rng, [1, 2]), 0.03)), "SO(2)", {}),
    "strays": (lambda rng: clumped(rng, 0.05), "SO(2)", UNION),
}
# Residuals that large are always far as well, so this rule shows through that one.
CLOUDS["loose"] = CLOUDS["far"]


@pytest.mark.parametrize("code", CLOUDS)
def test_a_rule_decides_alone(code, monkeypatch):
    make, group, options = CLOUDS[code]
    points, rule = make(np.random.default_rng(0)), RULE["far" if code == "loose" else code]
    fit = detect(points, group, **options)
    assert fit.verdict == rule.verdict
    assert fit.reason.startswith(rule.reason.split("{")[0])
    silenced = [rule._replace(limit=math.nan) if rule.code == code else rule for rule in RULES]
    monkeypatch.setattr(rules, "RULES", silenced)
    assert VERDICTS.index(detect(points, group, **options).verdict) > VERDICTS.index(fit.verdict)


def test_every_rule_has_a_cloud_and_a_row_in_the_manual():
    # test_accuracy.py trips "ambiguous", on aliases.
    assert {*CLOUDS, "ambiguous", "explained"} == set(RULE)
    manual = (Path(__file__).parents[2] / "docs" / "method.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \|.*\| (\w+) \|$", manual, re.MULTILINE)
    assert rows == [(rule.code, rule.verdict) for rule in RULES]
