"""Loops, cycles and noisy tori without labels: the quick part of scripts/benchmark_loops.py."""

import numpy as np
import pytest
import torch

from tests import cases, loops, orbits
from torchlie import Fit, detect, detect_batch
from torchlie.detection.judge.grades import linkage
from torchlie.detection.search import cascade
from torchlie.detection.search import loops as search
from torchlie.liepca.neighbors import nearest


def shuffled(make, seed, *sizes):
    rng = np.random.default_rng([40, seed])
    points, truth = make(rng, *sizes)
    order = rng.permutation(len(points))
    return points[order], truth[order]


@pytest.mark.parametrize("kind", loops.LOOPS)
def test_the_angle_of_a_loop(kind):
    points, truth = shuffled(loops.LOOPS[kind], 0)
    fit = detect(points, "SO(2)")
    assert fit.verdict == "approximate" or (fit.verdict, fit.representation) == ("orbit", (1,))
    assert loops.angle_error(fit.coordinates(points).numpy(), truth) < 12
    assert fit.p_value < 1e-3
    assert fit.coverage > 0.9
    assert sum(fit.harmonics.values()) == pytest.approx(fit.explained)


def test_a_ring_in_heavy_noise_has_one_harmonic_and_its_share(tmp_path):
    rng = np.random.default_rng(41)
    points = orbits.embedded(orbits.torus_orbit(rng, [1], 1000), rng, 50, 0.25) * 1e-9 + 1e-7
    fit = detect(points)
    assert (fit.verdict, fit.group, fit.representation) == ("approximate", "SO(2)", (1,))
    # One of the noise's 50 dimensions lies along the ring.
    assert fit.explained == pytest.approx(1 - 49 * 0.25**2 / (1 + 50 * 0.25**2), abs=0.02)
    radii = (fit.project(points) - fit.project(points).mean(0)).norm(dim=1)
    np.testing.assert_allclose(radii * 1e9, 1, atol=0.15)
    fit.save(tmp_path / "fit.json")
    loaded = Fit.load(tmp_path / "fit.json")
    assert loaded.to_dict() == fit.to_dict()
    torch.testing.assert_close(loaded.coordinates(points), fit.coordinates(points))
    assert fit.plot().axes


def test_a_ring_may_be_thin_at_one_place_but_not_at_two():
    def linked(share, *places):
        rng = np.random.default_rng(61)
        angles = rng.uniform(0, loops.TURN, 500)
        inside = np.any([np.cos(angles - place) > 0.98 for place in places], 0)
        angles = angles[~inside | (rng.random(500) < share)]
        ring = orbits.embedded(orbits.torus_points([1], angles[:, None]), rng, 5, 0.05)
        ring = torch.tensor(ring).float()[None]
        near = nearest(ring, ring, 24, skip_self=True)
        return linkage(torch.tensor(angles).float()[None], near).item()

    assert linked(1, 0) == 1
    assert linked(0.1, 0) > 0.7 > 0.4 > linked(0.1, 0, 3)


def test_a_loop_survives_gross_outliers():
    points, truth = shuffled(loops.tuned_cells, 1, 1000)
    strays = 1e3 * np.random.default_rng(42).normal(size=(10, points.shape[1]))
    fit = detect(np.vstack([points, strays]), "SO(2)")
    assert loops.angle_error(fit.coordinates(points).numpy(), truth) < 12


def test_an_angle_that_winds_twice_is_not_the_answer():
    angles = np.arange(72) * 2 * np.pi / 72
    waves = orbits.torus_points([2, 1, 3, 5, 7], angles[:, None]) * np.repeat([3, 1, 1, 1, 1], 2)
    points = orbits.embedded(waves, np.random.default_rng(43), 200, 0.01)
    fit = detect(points, "SO(2)")
    assert loops.angle_error(fit.coordinates(points).numpy(), angles) < 1
    assert fit.order == 72


@pytest.mark.parametrize("order", [47, 97])
def test_a_finite_cycle_in_a_wide_space(order):
    points, tokens = shuffled(loops.fourier_tokens, 2, order)
    fit = detect(points, "SO(2)")
    assert fit.order == order
    assert loops.multiplier_error(fit.coordinates(points).numpy(), tokens, order) < 1
    spectrum = (abs(np.fft.rfft(points[tokens.argsort()] - points.mean(0), axis=0)) ** 2).sum(1)
    shares = np.sort(spectrum / spectrum.sum())[::-1]
    assert list(fit.harmonics.values())[:3] == pytest.approx(shares[:3], abs=0.03)


def test_a_finite_cycle_beside_clutter_as_strong_as_its_frequencies():
    rng, tokens = np.random.default_rng(58), np.arange(97)
    waves = orbits.torus_points(
        rng.choice(48, 5, replace=False) + 1, tokens[:, None] * loops.TURN / 97
    )
    clutter = rng.normal(size=(97, 10)) * 0.4 * 0.8 ** np.arange(10)
    points = orbits.embedded(np.hstack([waves, clutter]), rng, 128, 0.02)
    fit = detect(points, "SO(2)")
    assert fit.order == 97
    assert loops.multiplier_error(fit.coordinates(points).numpy(), tokens, 97) < 1


def test_a_cycle_is_not_called_the_torus_that_it_lies_on():
    steps = np.arange(59)[:, None] * 2 * np.pi / 59
    points = orbits.embedded(
        orbits.torus_points([1, 8, 17], steps), np.random.default_rng(44), 64, 2e-3
    )
    fit = detect(points, ["SO(2)", "T^2"])
    assert (fit.group, fit.order) == ("SO(2)", 59)
    assert detect(points, "T^2").verdict != "orbit"


def test_grid_cells_in_short_bins():
    points, truth = shuffled(loops.grid_cells, 3, 1500, 3)
    fit = detect(points, ["SO(2)", "T^2"])
    assert (fit.verdict, fit.group) == ("approximate", "T^2")
    assert orbits.same_torus(fit.representation, [[1, 0, 1], [0, 1, 1]])
    assert loops.torus_error(fit.coordinates(points).numpy(), truth) < 15


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_limit_cycle_in_delay_coordinates(dtype):
    points, time = loops.van_der_pol(400, delays=20, lag=0.3, mu=1.0)
    fit = detect(points.astype(dtype))
    assert (fit.verdict, fit.group) == ("approximate", "SO(2)")
    # Half a period later the oscillator has the opposite sign, so even harmonics vanish.
    assert list(fit.harmonics)[:2] == [1, 3]
    assert loops.angle_error(fit.coordinates(points).numpy(), time) < 5
    if dtype == "float64":
        assert detect(points, "SO(2)").representation == fit.representation


@pytest.mark.parametrize(("side", "group"), [(1.5, "SU(2)"), (1.0, "auto")])
def test_a_part_of_the_three_sphere_is_no_orbit(side, group):
    vectors = np.random.default_rng(45).uniform(-side, side, (1000, 3))
    angles = np.linalg.norm(vectors, axis=1, keepdims=True)
    fit = detect(np.hstack([np.cos(angles), np.sin(angles) * vectors / angles]), group)
    assert (fit.verdict, fit.group, fit.representation) == ("approximate", "SU(2)", (4,))
    # The exponential shrinks volumes by sinc², and the sphere measures 2π².
    share = (2 * side) ** 3 * np.mean((np.sin(angles) / angles) ** 2) / (2 * np.pi**2)
    assert share - 0.02 < fit.coverage < share + 0.2


@pytest.mark.parametrize("weights", [[1], [1, 2], [2, 3]], ids=str)
def test_a_noisy_part_of_a_circle(weights):
    rng = np.random.default_rng(52)
    part = orbits.torus_points(weights, rng.uniform(0, 0.65 * loops.TURN, (300, 1)))
    fit = detect(orbits.embedded(part, rng, 12, 0.02))
    assert (fit.verdict, fit.group, fit.representation) == ("approximate", "SO(2)", tuple(weights))
    assert fit.coverage == pytest.approx(0.65, abs=0.07)


def half_circle(weights, count, noise, seed):
    rng = np.random.default_rng([59, seed])
    part = orbits.torus_points(weights, rng.uniform(0, np.pi, (count, 1)))
    return orbits.embedded(part, rng, part.shape[1], noise)


def test_a_noisy_half_is_not_taken_for_more_of_a_shorter_orbit():
    for fit in detect_batch([half_circle([1, 3], 250, 0.03, seed) for seed in range(4)], "SO(2)"):
        assert (fit.verdict, fit.representation) == ("approximate", (1, 3))
        assert fit.coverage == pytest.approx(0.5, abs=0.05)


def test_a_part_that_leaves_the_weights_open_says_so():
    fits = detect_batch([half_circle([1, 3, 4], 100, 0.02, seed) for seed in range(4)], "SO(2)")
    assert any(fit.ambiguous for fit in fits)
    assert all(f.ambiguous or f.verdict == "none" or f.representation == (1, 3, 4) for f in fits)


def test_a_half_orbit_of_su2_is_not_given_to_a_product():
    rng = np.random.default_rng([1, 1])
    points = cases.half(cases.spin((3, 4), 1000)).make(rng)[0]
    fit = detect(points + 0.02 * rng.normal(size=points.shape))
    assert (fit.verdict, fit.group, fit.representation) == ("approximate", "SU(2)", (3, 4))


def test_leading_planes_that_wind_twice_are_not_called_an_orbit():
    # The first plane is an orbit in noise, and the rest has too many planes to show in any one.
    rng = np.random.default_rng(53)
    angles = np.arange(200) * loops.TURN / 200
    waves = orbits.torus_points([2, *range(1, 24, 2)], angles[:, None])
    points = orbits.embedded(waves * np.repeat([6] + [1] * 12, 2), rng, 100, 0.01)
    assert loops.angle_error(detect(points, "SO(2)").coordinates(points).numpy(), angles) < 1
    assert detect(points, "SO(2)", dim=2).representation == (1,)


def test_a_loop_spares_the_larger_groups_and_flat_noise_the_loops(monkeypatch):
    steps = []
    for module in (cascade, search):
        monkeypatch.setattr(module, "announce", steps.append)
    assert detect(shuffled(loops.fourier_tokens, 2, 59)[0]).order == 59
    assert {step.split()[0] for step in steps} <= {"SO(2)", "loops"}
    steps.clear()
    rng = np.random.default_rng(54)
    fit = detect(orbits.embedded(orbits.torus_orbit(rng, [1, 2], 300), rng, 400, 0.03), "SO(2)")
    assert (fit.verdict, fit.explained < 0.8) == ("orbit", True)
    assert {step.split()[0] for step in steps} == {"SO(2)"}


def test_round_clouds_that_are_too_thin_or_too_few_spare_the_larger_groups(monkeypatch):
    monkeypatch.setattr(cascade, "announce", (steps := []).append)
    rng = np.random.default_rng(56)
    simplex = np.eye(6)[rng.integers(6, size=300)] + 0.01 * rng.normal(size=(300, 6))
    sparse = orbits.embedded(rng.normal(size=(30, 13)), rng, 30, 0)
    assert [detect(points).verdict for points in (simplex, sparse)] == ["none"] * 2
    assert steps
    assert not any("SU(2)" in step for step in steps)


def test_auto_finds_a_sparse_orbit_that_naming_its_group_finds():
    points = orbits.spin_orbit(np.random.default_rng(57), (3, 4), 32)
    assert detect(points).representation == (3, 4)


@pytest.mark.parametrize("second", [0.3, 0.05])
def test_a_ring_does_not_hide_the_torus_that_it_is(second):
    angles = np.random.default_rng(55).uniform(0, loops.TURN, (200, 2))
    points = orbits.torus_points(np.eye(2), angles) * [1, 1, second, second]
    fit = detect(points)
    assert (fit.verdict, fit.group) == ("orbit", "T^2")


def test_repeated_points_on_a_few_places():
    rng = np.random.default_rng(46)
    months = orbits.torus_points([1], rng.integers(12, size=(240, 1)) * np.pi / 6)
    fit = detect(orbits.embedded(months, rng, 10, 0.02), "SO(2)")
    assert (fit.representation, fit.order, fit.coverage) == ((1,), 12, 1)
    assert fit.verdict != "none"


@pytest.mark.parametrize("kind", [kind for kind in loops.NO_LOOP if kind != "bent sheets"])
def test_clouds_with_no_loop(kind):
    rng = np.random.default_rng(47)
    clouds = [loops.NO_LOOP[kind](rng, *shape) for shape in [(20, 128), (50, 3), (200, 10)]]
    for fit in detect_batch(clouds, "SO(2)"):
        assert fit.verdict == "none" or (kind == "arcs" and fit.coverage < 0.85)


def test_noise_in_many_columns_does_not_link_clusters_into_a_ring():
    rng = np.random.default_rng(63)
    clouds = [loops.NO_LOOP["touching clusters"](rng, 256, 768) for _ in range(16)]
    assert {fit.verdict for fit in detect_batch(clouds, "SO(2)")} == {"none"}


def test_two_classes_of_digits_are_no_loop():
    from sklearn.datasets import load_digits

    points, digit = load_digits(return_X_y=True)
    pairs = [points[np.isin(digit, pair)] for pair in [(0, 4), (1, 9), (2, 5), (4, 9), (6, 9)]]
    assert {fit.verdict for fit in detect_batch(pairs, "SO(2)")} == {"none"}


@pytest.mark.parametrize("side", [5, 10, 18])
def test_a_grid_is_no_loop(side):
    assert detect(np.indices((side, side)).reshape(2, -1).T * [1, 1.3], "SO(2)").verdict == "none"


@pytest.mark.parametrize("seed", range(3))
def test_an_object_with_two_like_sides_goes_round_once(seed):
    # Half a turn changes only the odd harmonics, which have under 1% of the variance.
    rng, angles = np.random.default_rng([60, seed]), np.arange(72) * loops.TURN / 72
    weights = np.arange(1, 13)
    sizes = np.repeat(np.where(weights % 2, 0.04, 1) / weights**0.5, 2)
    points = orbits.embedded(orbits.torus_points(weights, angles[:, None]) * sizes, rng, 200, 1e-4)
    assert loops.angle_error(detect(points, "SO(2)").coordinates(points).numpy(), angles) < 2


def test_a_short_walk_in_a_wide_space_is_no_half_orbit():
    # Its principal components are the cosines of half a turn.
    walks = np.random.default_rng(51).normal(size=(12, 20, 512)).cumsum(1)
    assert {fit.verdict for fit in detect_batch(walks, "SO(2)")} == {"none"}


def test_none_says_what_to_try_and_names_no_group():
    fit = detect(orbits.mobius_strip(np.random.default_rng(48), 150))
    assert (fit.verdict, fit.group) == ("none", None)
    assert "labels=" in fit.reason
    assert "transitive=False" in fit.reason


def test_a_batch_of_loops_gives_what_detect_gives():
    clouds = [shuffled(loops.clock_genes, seed)[0][:, :8] for seed in range(3)]
    clouds += [
        np.random.default_rng(49).normal(size=(48, 8)),
        loops.turntable(np.random.default_rng(50), 48)[0][:, 300:700:50],
    ]
    for cloud, fit in zip(clouds, detect_batch(np.stack(clouds), "SO(2)"), strict=True):
        alone = detect(cloud, "SO(2)")
        assert fit.verdict == alone.verdict
        if fit.verdict != "none":
            assert fit.harmonics == pytest.approx(alone.harmonics, abs=1e-3)
