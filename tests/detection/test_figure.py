import numpy as np
import pytest

import torchlie
from tests import orbits

CASES = {
    "curve": (lambda rng: orbits.running_example(rng), "SO(2)", {}),
    "torus": (lambda rng: orbits.torus_orbit(rng, [[1, 0], [0, 1]], 300), "T^2", {}),
    "sphere": (lambda rng: orbits.spin_orbit(rng, (3,), 300), "SO(3)", {}),
    "union": (lambda rng: orbits.mobius_strip(rng, 300), "SO(2)", {"transitive": False}),
    "blob": (lambda rng: rng.normal(size=(100, 4)), "SO(2)", {}),
    "flat": (lambda rng: orbits.embedded(orbits.torus_orbit(rng, [1], 50), rng, 3, 0), "SO(2)", {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_figure_has_the_verdict_the_spectrum_and_the_rivals(case):
    make, group, options = CASES[case]
    fit = torchlie.detect(make(np.random.default_rng(3)), group, **options)
    figure = fit.plot()
    _, spectrum, rivals, *_ = figure.axes

    assert fit.reason in " ".join(figure.get_suptitle().split())
    assert figure.get_suptitle().startswith("No ") == (case == "blob")
    dots = np.concatenate([dots.get_offsets() for dots in spectrum.collections[1::2]])
    np.testing.assert_allclose(dots[:, 1], fit.spectrum, atol=1e-6)
    assert spectrum.get_ylim()[1] >= 1
    assert [bar.get_width() for bar in rivals.patches[1:]] == [c.score for c in fit.candidates]
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_plane_cloud_is_drawn_in_its_own_coordinates():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 80)
    ellipse = np.stack([10 + 3 * np.cos(angles), np.sin(angles)], 1)
    cloud = torchlie.detect(ellipse, "SO(2)").plot().axes[0]

    x, y = cloud.lines[0].get_data()
    np.testing.assert_allclose(((x - 10) / 3) ** 2 + y**2, 1, atol=1e-3)
    drawn = np.asarray(cloud.collections[0].get_offsets())
    np.testing.assert_allclose(np.sort(drawn, 0), np.sort(ellipse, 0), atol=1e-4)


def test_outliers_are_drawn_apart():
    rng = np.random.default_rng(1)
    fit = torchlie.detect(orbits.with_outliers(orbits.running_example(rng), rng), "SO(2)")
    drawn = {dots.get_label(): len(dots.get_offsets()) for dots in fit.plot().axes[0].collections}
    assert drawn["outliers"] == fit.outliers.sum() > 0
    assert drawn["points, coloured by angle"] + drawn["outliers"] == 330
