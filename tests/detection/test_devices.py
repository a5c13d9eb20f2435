"""The lazy device computes real values on the CPU, and raises when devices are mixed."""

import contextlib

import numpy as np
import pytest
import torch

from tests import orbits
from torchlie import detect, detect_batch, nn

AVAILABLE = {
    "lazy": True,
    "cuda": torch.cuda.is_available(),
    "mps": torch.backends.mps.is_available(),
}


@pytest.fixture(params=AVAILABLE)
def device(request):
    if not AVAILABLE[request.param]:
        pytest.skip(f"no {request.param} device")
    if request.param == "lazy":
        from torch._lazy import ts_backend

        with contextlib.suppress(RuntimeError):  # It starts only once in a process.
            ts_backend.init()
    # Optimising each of the lazy device's graphs takes far longer than running it.
    with torch.jit.optimized_execution(False):
        yield request.param


def on(device, array):
    return torch.tensor(array, dtype=torch.float32).to(device)


@pytest.mark.parametrize(
    ("group", "representation", "make"),
    [
        ("SO(2)", (1, 3), lambda rng: orbits.torus_orbit(rng, [1, 3], 100)),
        (
            "T^2",
            ((1, 0, 1), (0, 1, 1)),
            lambda rng: orbits.torus_orbit(rng, [[1, 0, 1], [0, 1, 1]], 200),
        ),
        ("SO(3)", (5,), lambda rng: orbits.spin_orbit(rng, (5,), 300)),
    ],
)
def test_results_stay_on_the_device(device, group, representation, make):
    points = on(device, make(np.random.default_rng(0)))
    fit = detect(points, group)
    assert (fit.representation, fit.verdict) == (representation, "orbit")
    projected = fit.project(points)
    results = [projected, fit.generators, fit.sample(3), fit.outliers, fit.spectrum]
    results.append(fit.act(fit.coordinates(points), fit.base_point))
    assert {result.device.type for result in results} == {device}
    torch.testing.assert_close(projected.cpu(), points.cpu(), atol=1e-3, rtol=0)
    assert 0 < fit.wasserstein(samples=200) < 1


def test_every_stage_runs_on_the_device(device):
    rng = np.random.default_rng(1)
    clouds = [orbits.with_outliers(orbits.torus_orbit(rng, [1, 2], 36), rng), np.ones((40, 4))]
    fits = detect_batch([on(device, cloud) for cloud in clouds], "SO(2)")
    assert [fit.representation for fit in fits] == [(1, 2), None]


def test_modules_follow_the_device(device):
    points = orbits.running_example(np.random.default_rng(2), count=60)
    steps = torch.nn.Sequential(
        nn.Orthonormalize(), nn.LiePCA(), nn.ClosestAlgebra("SO(2)", (1, 4))
    )
    expected = steps(on("cpu", points)).detach()
    cost = steps.to(device)(on(device, points))
    assert cost.device.type == device
    torch.testing.assert_close(cost.detach().cpu(), expected, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(("count", "period"), [(12, 12), (90, None)])
def test_labels_work_on_the_device(device, count, period):
    labels = np.random.default_rng(3).permutation(count).repeat(2)
    phases = labels[:, None] * np.array([1, 2]) * np.pi / 6
    points = on(device, np.c_[np.cos(phases), np.sin(phases)])
    fit = detect(points, labels=labels, period=period)
    assert (fit.verdict, fit.period, fit.representation) == ("orbit", 12, (1, 2))
    projected = fit.project(points)
    assert {projected.device.type, fit.sample(3).device.type} == {device}
    torch.testing.assert_close(projected.cpu(), points.cpu(), atol=1e-3, rtol=0)
