"""The quick, seeded part of scripts/benchmark_detection.py."""

import numpy as np
import pytest
import torch

from tests import cases, orbits
from torchlie import detect, detect_batch


@pytest.mark.parametrize("case", cases.CIRCLES, ids=str)
def test_a_hundred_exact_circles(case):
    made = [case.make(np.random.default_rng([7, run])) for run in range(100)]
    fits = detect_batch([points for points, _ in made], "SO(2)")
    for fit, (_, truth) in zip(fits, made, strict=True):
        assert case.matches(fit, truth)
        assert fit.verdict == "orbit"
        assert fit.hausdorff < 0.01


@pytest.mark.parametrize("auto", [False, True], ids=["named", "auto"])
@pytest.mark.parametrize(
    "case",
    [
        cases.CIRCLES[2],
        *cases.TORI,
        *cases.SPINS,
        cases.LARGE_SPINS[1],
        *cases.PRODUCTS[:2],
        cases.PRODUCTS[6],
    ],
    ids=str,
)
def test_exact_orbits(case, auto):
    points, truth = case.make(np.random.default_rng([8, auto]))
    fit = detect(points) if auto else detect(points, case.group)
    assert case.matches(fit, truth, auto)
    assert fit.verdict == "orbit"
    assert fit.hausdorff < 0.02
    assert not fit.outliers.any()


@pytest.mark.parametrize("case", [c for c in cases.STRESSED if "(7)" not in c.name], ids=str)
def test_stressed_orbits(case):
    points, truth = case.make(np.random.default_rng(9))
    fit = detect(points, case.group)
    assert case.matches(fit, truth)
    assert fit.verdict == "orbit"


@pytest.mark.parametrize(
    "case",
    [
        cases.torus(1, 8, 250, 60),
        cases.torus(1, 6, 40, 6),
        cases.torus(1, 64, 2000, 64),
        cases.torus(2, 8, 1000, 6),
        cases.torus(4, 10, 3000, 1),
    ],
    ids=str,
)
def test_sparse_tight_and_wide_orbits(case):
    points, truth = case.make(np.random.default_rng(10))
    assert case.matches(detect(points, case.group), truth)


@pytest.mark.parametrize("group", ["auto", "SO(2)", "T^2", "SU(2)"])
@pytest.mark.parametrize("kind", orbits.NO_ORBIT)
def test_clouds_without_an_orbit(kind, group):
    rng = np.random.default_rng(11)
    for size in (4, 7):
        fit = detect(orbits.NO_ORBIT[kind](rng, 200, size), group)
        if kind == "closed curve" and fit.verdict == "approximate":
            assert "a loop, and no more" in fit.reason
            assert fit.hausdorff > 0.35
        else:
            assert fit.verdict == "none"


@pytest.mark.parametrize("case", cases.HALVES[:4], ids=str)
def test_half_an_orbit_is_reported_as_a_part(case):
    points, truth = case.make(np.random.default_rng(12))
    fit = detect(points, case.group)
    assert fit.verdict == "approximate"
    assert case.matches(fit, truth)
    assert 0.45 < fit.coverage < 0.75
    assert not fit.ambiguous


@pytest.mark.parametrize("seed", [[100, 0], [100, 2], [500, 1], [500, 5]], ids=str)
def test_wrong_weights_on_a_noisy_half_of_a_torus_are_not_given_as_sure(seed):
    case, rng = cases.HALVES[2], np.random.default_rng(seed)
    points, truth = case.make(rng)
    fit = detect(points + 0.02 * rng.normal(size=points.shape), case.group)
    assert case.matches(fit, truth) or fit.ambiguous or fit.verdict == "none"


@pytest.mark.parametrize("objective", ["full", "bottom"])
@pytest.mark.parametrize("refine", [False, True])
def test_the_papers_objectives(objective, refine):
    rng = np.random.default_rng(13)
    options = {"objective": objective, "refine": refine}
    circle = detect(orbits.running_example(rng), "SO(2)", **options)
    assert circle.representation == (1, 4)
    weights = [[1, 1, 2], [1, 2, 1]]
    torus = detect(orbits.torus_orbit(rng, weights, 750), "T^2", **options)
    assert orbits.same_torus(torus.representation, weights)
    # Only the published algorithm inherits the error of the sample covariance.
    assert torus.hausdorff < 1e-3 if refine else 0.01 < torus.hausdorff < 0.35


def test_outliers_are_marked_and_do_not_move_the_orbit():
    rng = np.random.default_rng(14)
    clean = orbits.embedded(orbits.torus_orbit(rng, [2, 3, 7], 400), rng, 9, 0.0)
    fit = detect(np.concatenate([clean, 30 * rng.normal(size=(40, 9))]))
    assert fit.representation == (2, 3, 7)
    assert fit.outliers.tolist() == [False] * 400 + [True] * 40
    np.testing.assert_allclose(fit.project(clean), clean, atol=1e-4)
    assert "40 of 440 points are outliers" in str(fit)


def test_trivial_summands_and_repeated_weights_reduce_to_the_span():
    rng = np.random.default_rng(15)
    points = orbits.torus_points([2, -2, 6, 0], rng.uniform(0, 7, (200, 1)))[:, :7]
    fit = detect(orbits.rotated(points, rng))
    assert (fit.representation, fit.dim, fit.verdict) == ((1, 3), 4, "orbit")
    fit = detect(orbits.spin_orbit(rng, (5,), 600) @ np.eye(5, 6) + 1, ["T^3", "SU(2)"])
    assert (fit.group, fit.representation) == ("SU(2)", (5,))


def test_a_weak_plane_is_not_dropped_as_noise():
    rng = np.random.default_rng(16)
    points = orbits.torus_points([2, 3], rng.uniform(0, 7, (300, 1))) * [1, 1, 0.01, 0.01]
    assert detect(points).representation == (2, 3)
    points = orbits.torus_points(np.eye(2), rng.uniform(0, 2 * np.pi, (600, 2))) * [
        1,
        1,
        0.05,
        0.05,
    ]
    assert detect(points).group == "T^2"


def test_a_smooth_distortion_is_only_approximate():
    t = np.linspace(0, 2 * np.pi, 300, endpoint=False)[:, None]
    points = orbits.torus_points([1, 3], t) + 0.05 * np.cos(7 * t)
    fit = detect(points)
    assert (fit.representation, fit.verdict) == ((1, 3), "approximate")
    assert not fit.outliers.any()


def test_a_larger_symmetry_is_reported():
    rng = np.random.default_rng(17)
    fit = detect(orbits.torus_orbit(rng, np.eye(2), 1000), "SO(2)")
    assert (fit.verdict, fit.symmetry_dim) == ("none", 2)
    assert "larger than that of SO(2)" in str(fit)
    rotations = detect(orbits.frames(rng, 3, 3, 1000).reshape(-1, 9))
    assert (rotations.group, rotations.representation) == ("SO(3)", (3, 3, 3))
    assert rotations.symmetry_dim == 6
    assert detect(orbits.spin_orbit(rng, (3, 5), 600), "SO(3)").symmetry_dim == 3


def test_a_smaller_torus_that_winds_through_a_noisy_one_is_not_believed():
    for run in range(3):
        rng = np.random.default_rng([5, run])
        points, truth = cases.TORI[5].make(rng)
        points = points + 0.03 * rng.normal(size=points.shape)
        assert detect(points, "T^2").verdict == "none"
    assert cases.TORI[5].matches(detect(points), truth)


@pytest.mark.parametrize("spare", [2, 3, 4])
def test_directions_of_noise_earn_no_larger_group(spare):
    rng = np.random.default_rng([24, spare])
    circles = [orbits.torus_orbit(rng, [1, 2], 200) for _ in range(4)]
    clouds = [orbits.embedded(points * [2, 1, 1, 1], rng, 4 + spare, 0.06) for points in circles]
    for fit in detect_batch(clouds):
        assert (fit.verdict, fit.group, fit.representation) == ("orbit", "SO(2)", (1, 2))
        assert fit.p_value < 1e-4


def test_a_weak_circle_in_noise_earns_its_place():
    rng = np.random.default_rng(25)
    torus = orbits.torus_points(np.eye(2), rng.uniform(0, 2 * np.pi, (500, 2))) * [1, 1, 0.25, 0.25]
    fit = detect(orbits.embedded(torus, rng, 9, 0.04))
    assert (fit.verdict, fit.group) == ("orbit", "T^2")


@pytest.mark.parametrize("seed", range(3))
def test_a_torus_with_one_relation_between_its_planes_is_not_the_whole_one(seed):
    rng, weights = np.random.default_rng([26, seed]), [[1, 0, 0, 1], [0, 1, 0, 2], [0, 0, 1, -2]]
    points = orbits.embedded(orbits.torus_orbit(rng, weights, 150), rng, 12, 0.02)
    fit = detect(points, ["T^3", "T^4"])
    assert orbits.same_torus(fit.representation, weights)


def test_a_circle_that_winds_through_a_product_is_not_believed():
    rng = np.random.default_rng(27)
    points = cases.product(((1, 0, 2), (0, 1, 2), (0, 0, 3)), 600).make(rng)[0]
    assert detect(points + 0.02 * rng.normal(size=points.shape), "SO(2)xSU(2)").verdict == "none"


@pytest.mark.parametrize("run", [9, 12])
def test_half_of_su2_is_no_orbit_where_its_sheets_pass_close(run):
    rng = np.random.default_rng([600, run])
    points = cases.HALVES[4].make(rng)[0]
    fit = detect(points + 0.02 * rng.normal(size=points.shape), "SU(2)")
    assert (fit.verdict, fit.representation) == ("approximate", (3, 5))


def test_the_default_call_on_recorded_orbits():
    for run in range(0, 18, 2):
        _, case, points, truth, _ = cases.recorded_orbit(28, run)
        fit = detect(points)
        assert fit.verdict != "orbit" or (case.matches(fit, truth, True) and fit.p_value < 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_weak_circle_beside_a_direction_of_noise_is_no_sphere(seed):
    rng = np.random.default_rng([29, seed])
    torus = orbits.torus_points(np.eye(3), rng.uniform(0, 2 * np.pi, (600, 3)))
    fit = detect(orbits.embedded(torus * [4, 4, 3, 3, 1, 1], rng, 7, 0.12))
    assert (fit.verdict, fit.group) == ("orbit", "T^3")


@pytest.mark.parametrize("cloud", [(2601, 505), (2701, 100)], ids=["three-sphere", "longer curve"])
def test_the_first_orbit_near_a_noisy_curve_does_not_end_the_search(cloud):
    _, case, points, truth, _ = cases.recorded_orbit(*cloud)
    assert case.matches(detect(points), truth)


def test_a_later_stage_reads_weights_in_the_planes_that_an_earlier_one_found():
    rng = np.random.default_rng(6)
    phases = np.outer(rng.uniform(0, 2 * np.pi, 250), [1, 3])
    curve = np.hstack([np.cos(phases), np.sin(phases)]) @ rng.normal(size=(4, 7))
    assert detect(curve + rng.normal(scale=0.15, size=curve.shape)).representation == (1, 3)


def test_orbits_of_points_with_an_axis():
    axes = orbits.frames(np.random.default_rng(18), 1, 3, 500)[:, 0]
    for points, sizes in [(axes, (3,)), ((axes[:, None] * axes[..., None]).reshape(-1, 9), (5,))]:
        for noise in (0.0, 0.01):
            fit = detect(points + noise * np.random.default_rng(0).normal(size=points.shape))
            assert (fit.group, fit.representation, fit.orbit_dim) == ("SO(3)", sizes, 2)
            assert fit.verdict == "orbit"


def test_aliases_that_fit_alike_are_not_told_apart():
    def regular(weights, count):
        return orbits.torus_points(weights, np.arange(count)[:, None] * 2 * np.pi / count)

    assert not detect(regular([1, 3], 24), "SO(2)").ambiguous
    # 3 · (1, 4) is (3, −2) modulo 14, so these points lie on both orbits.
    fit = detect(regular([1, 4], 14), "SO(2)")
    assert fit.ambiguous
    assert fit.verdict == "approximate"
    assert {fit.representation, fit.candidates[0].representation} == {(1, 4), (2, 3)}


def test_an_exact_fit_with_as_many_parameters_as_data_is_not_believed():
    corners = np.stack(np.meshgrid(*[[0.0, 1.0]] * 3), -1).reshape(8, 3)
    fit = detect(corners)
    assert fit.verdict == "none"
    assert "so few points" in fit.reason


@pytest.mark.parametrize("transitive", [True, False])
def test_one_enormous_outlier(transitive):
    points = orbits.torus_orbit(np.random.default_rng(23), [1, 2], 200)
    fit = detect(np.vstack([points, np.full(4, 1e12)]), "SO(2)", transitive=transitive)
    assert (fit.representation, fit.verdict) == ((1, 2), "orbit")


def test_heavy_tails_are_no_orbit():
    clouds = np.random.default_rng(1).standard_cauchy((40, 80, 40))
    assert {fit.verdict for fit in detect_batch(clouds, "SO(2)")} == {"none"}


def test_max_weight_is_obeyed():
    points = orbits.torus_orbit(np.random.default_rng(19), [1, 9], 300)
    fit = detect(points, "SO(2)", max_weight=4)
    assert fit.verdict == "none"
    assert max(fit.representation) <= 4
    with pytest.raises(ValueError, match="max_weight to be at most 4096, got 100000"):
        detect(points, max_weight=100_000)


@pytest.mark.parametrize(
    "case", [cases.CIRCLES[1], cases.TORI[1], cases.SPINS[1], cases.PRODUCTS[1]], ids=str
)
def test_the_answer_ignores_order_frame_scale_and_shift(case):
    rng = np.random.default_rng(20)
    points, truth = case.make(rng)
    points = points + 0.005 * rng.normal(size=points.shape)
    first = detect(points, case.group)
    assert case.matches(first, truth)
    for moved in (
        rng.permutation(points),
        orbits.rotated(points, rng),
        points * 1e-200,
        points + 1e5,
    ):
        fit = detect(moved, case.group)
        assert (fit.representation, fit.verdict) == (first.representation, "orbit")
        assert fit.hausdorff == pytest.approx(first.hausdorff, rel=0.15)

    generators = first.generators
    torch.testing.assert_close(generators, -generators.mT)
    brackets = (generators[:, None] @ generators - generators @ generators[:, None]).flatten(0, 1)
    span = torch.linalg.qr(generators.flatten(1).T).Q
    torch.testing.assert_close(brackets.flatten(1) @ span @ span.T, brackets.flatten(1))


def test_unions_of_orbits():
    rng = np.random.default_rng(21)
    strip = orbits.mobius_strip(rng, 500)
    assert detect(strip, "SO(2)").verdict == "none"
    fit = detect(strip, "SO(2)", transitive=False)
    assert (fit.representation, fit.verdict) == ((1, 2), "orbit")
    moved = fit.act(1.0, strip).numpy()
    np.testing.assert_allclose(np.hypot(moved[:, 0], moved[:, 1]), 1, atol=0.05)
    with pytest.raises(ValueError, match="union of orbits"):
        fit.project(strip)

    t = rng.uniform(0, 2 * np.pi, 600)
    cylinder = np.stack([np.cos(t), np.sin(t), rng.uniform(-1, 1, 600)], 1)
    fit = detect(orbits.distorted(cylinder, rng), "SO(2)", transitive=False)
    assert (fit.representation, fit.verdict) == ((0, 1), "orbit")

    stiefel = detect(orbits.frames(rng, 2, 4, 2000).reshape(-1, 8), "SO(3)", transitive=False)
    assert (stiefel.representation, stiefel.verdict) == ((1, 1, 3, 3), "orbit")
    assert max(fit.p_value, stiefel.p_value) < 1e-4


@pytest.mark.parametrize("kind", orbits.NO_ORBIT)
def test_clouds_that_are_no_union_of_orbits(kind):
    points = orbits.NO_ORBIT[kind](np.random.default_rng(22), 400, 4)
    assert detect(points, "SO(2)", transitive=False).verdict == "none"
