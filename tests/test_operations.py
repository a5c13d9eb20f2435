"""Every operation that the public calls would send to a GPU, against those that GPUs lack."""

import numpy as np
import pytest
import torch
from torch import nn

import torchlie
from tests import orbits
from tests.auditing.models import pictures, strided
from tests.imitation import DeviceLog
from torchlie import _linalg, analysis
from torchlie.detection.prepare import clouds

# From the docstring of torch.use_deterministic_algorithms: these raise under it on CUDA.
NONDETERMINISTIC = ("median.dim", "nanmedian.dim", "kthvalue", "histc", "bincount", "put")
# From torch's native_functions.yaml: these have no kernel for MPS.
NOT_ON_MPS = (
    *("_linalg_eigh", "_linalg_svd", "linalg_matrix_exp", "linalg_eig", "linalg_lstsq"),
    *("linalg_pinv", "geqrf", "mode", "take", "_pdist_forward", "special_ndtri"),
)
MOST_MATRICES = 16_384
# One for each of a few hundred steps is what a GPU cannot afford.
MOST_QR_CALLS = 40


def objections(calls, device):
    def among(name, names):
        return any(f"{name}.".startswith(f"{listed}.") for listed in names)

    found = set()
    for name, tensors in calls:
        if among(name, NONDETERMINISTIC if device == "cuda" else NOT_ON_MPS):
            found.add(name)
        if device == "mps" and any(dtype == torch.float64 for _, dtype in tensors):
            found.add(f"{name} in float64")
        if among(name, ["_linalg_eigh"]) and tensors[0][0][:-2].numel() > MOST_MATRICES:
            found.add(f"{name} on too many matrices")
    if sum(among(name, ["linalg_qr"]) for name, _ in calls) > MOST_QR_CALLS:
        found.add("a QR at each step")
    return found


@pytest.fixture(params=["cuda", "mps"])
def device(request, monkeypatch):
    if request.param == "mps":
        monkeypatch.setattr(_linalg, "_HAVE_SOLVERS", ())
        monkeypatch.setattr(clouds, "_WITHOUT_FLOAT64", ("cpu",))
    return request.param


def cloud(make, *arguments):
    return torch.tensor(make(np.random.default_rng(0), *arguments), dtype=torch.float32)


def use(points, fit):
    fit.act(fit.coordinates(points), fit.project(fit.sample(len(points))))
    return fit.generators, fit.spectrum, fit.symmetry_dim, str(fit), fit.to_dict()


def circle(points):
    use(points, fit := torchlie.detect(points, "SO(2)"))
    analysis.HarmonicRegression(fit).fit(points, points[:, 0]).predict(points)
    analysis.OrbitDensity(fit, points).log_prob(points)
    analysis.sample(fit, points, 5)


def labelled(points):
    use(points, torchlie.detect(points, labels=torch.arange(len(points)), period=len(points)))


def modules(points):
    steps = torchlie.nn
    cost = steps.ClosestAlgebra("SO(2)", (1, 3))(steps.LiePCA()(steps.Orthonormalize()(points)))
    return cost + steps.OrbitLoss()(points)


def audit(images):
    model = strided("torch", 1, 2).append(nn.AdaptiveAvgPool2d(1))
    torchlie.audit(model, images, angles=8, orbits=False)
    torchlie.audit(model, images, "shifts")
    torchlie.nn.EquivarianceLoss(angles=[45, 90])(model, images)


WAVES = torch.arange(40.0)[:, None] * torch.tensor([1, 1, 3, 3]) * torch.pi / 20
CALLS = {
    "a circle, and its uses": (lambda: cloud(orbits.torus_orbit, [1, 3], 100), circle),
    "SO(3)": (
        lambda: cloud(orbits.spin_orbit, (5,), 200),
        lambda points: use(points, torchlie.detect(points, "SO(3)")),
    ),
    "no orbit": (lambda: torch.randn(40, 4), torchlie.detect),
    "a wide batch": (
        lambda: cloud(orbits.torus_orbit, [1, 2], 60) @ torch.randn(2, 4, 100),
        lambda points: torchlie.detect_batch(points, "SO(2)"),
    ),
    "labels": (lambda: (WAVES + torch.tensor([0, 1.57, 0, 1.57])).cos(), labelled),
    "modules": (lambda: cloud(orbits.torus_orbit, [1, 3], 60), modules),
    "audits and the loss": (lambda: pictures(12, count=4), audit),
}


@pytest.mark.parametrize("name", CALLS)
def test_no_public_call_needs_what_a_gpu_lacks(name, device):
    torch.manual_seed(0)
    make, call = CALLS[name]
    with DeviceLog(given := make()) as log:
        call(given)
    assert len(log.calls) > 50
    assert objections(log.calls, device) == set()


@pytest.mark.parametrize("inference", [False, True])
def test_the_check_objects_where_it_should(inference):
    matrices = torch.ones(MOST_MATRICES + 1, 2, 2)
    with DeviceLog(matrices) as log, torch.inference_mode(inference):
        torch.linalg.eigh(matrices).eigenvalues.nanmedian(1)
        torch.linalg.matrix_exp(matrices[:1].cpu())
        matrices.double()
    assert len(objections(log.calls, "cuda")) == 2
    assert objections(log.calls, "mps") >= {"_linalg_eigh.default", "_to_copy.default in float64"}
    assert "linalg_matrix_exp.default" not in objections(log.calls, "mps")


def test_a_large_batch_is_decomposed_in_parts():
    square = torch.randn(2, MOST_MATRICES + 5, 3, 3)
    with DeviceLog(matrices := square + square.mT) as log:
        values, vectors = _linalg.eigh(matrices)
    assert objections(log.calls, "cuda") == set()
    rebuilt = vectors * values[..., None, :] @ vectors.mT
    torch.testing.assert_close(rebuilt, matrices, atol=1e-4, rtol=0)


def test_wide_float32_clouds_are_not_multiplied_in_float64():
    with DeviceLog(points := cloud(orbits.torus_orbit, [1, 2], 80) @ torch.randn(4, 300)) as log:
        assert torchlie.detect(points, "SO(2)").representation == (1, 2)
    products = [tensors for name, tensors in log.calls if name.startswith(("mm", "bmm"))]
    assert not [one for some in products for one in some if one == ((1, 80, 300), torch.float64)]


def test_the_median_is_torchs():
    values = torch.randn(50, 7).masked_fill(torch.rand(50, 7) < 0.6, torch.nan)
    torch.testing.assert_close(_linalg.median(values), values.nanmedian(-1).values, equal_nan=True)
