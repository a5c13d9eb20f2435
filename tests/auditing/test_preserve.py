"""An audit leaves no trace."""

import contextlib
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

import torchlie
from examples.networks import SteerableCNN, enn
from tests.auditing.models import blamed, chain, lift, pictures, quick_audit, strided


class Restless(nn.Module):
    """Changes all that it can on every call, and raises on call number `fail_at`."""

    def __init__(self, fail_at=None):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(1))
        self.register_buffer("counter", torch.zeros(1))
        self.register_buffer("latest", torch.zeros(1))
        self.calls, self.fail_at = 0, fail_at

    def forward(self, images):
        self.calls += 1
        self.counter += 1
        self.latest = images.mean()
        self.cached = self.weight * 2
        self.weight.data.add_(1)
        random.random(), np.random.rand(), torch.rand(1)
        if self.calls == self.fail_at:
            raise KeyError("the model's own error")
        return images.mul_(2)


def snapshot(model):
    modules = [
        (name, m.training, len(m._forward_hooks), len(m._forward_pre_hooks), sorted(vars(m)))
        for name, m in model.named_modules()
    ]
    tensors = [*model.named_parameters(), *model.named_buffers()]
    return (
        modules,
        [(name, id(tensor), tensor.tolist()) for name, tensor in tensors],
        random.getstate(),
        np.random.get_state()[1].tolist(),
        np.random.get_state()[2],
        torch.get_rng_state().tolist(),
        torch.is_grad_enabled(),
        torch.is_autocast_cache_enabled(),
    )


@pytest.mark.parametrize("fail_at", [None, 1, 7])
@pytest.mark.parametrize("training", [True, False])
def test_everything_is_as_it_was(training, fail_at):
    model = chain(
        first=Restless(fail_at), net=SteerableCNN("C4", (1, 1), (1, 2)), drop=nn.Dropout()
    )
    model.train(training).net.block1.train(not training)
    images = pictures(12)
    before = snapshot(model), images.tolist()
    with pytest.raises(KeyError, match="own error") if fail_at else contextlib.nullcontext():
        torchlie.audit(model, DataLoader(images, batch_size=8, shuffle=True), angles=8)
    assert (snapshot(model), images.tolist()) == before


def test_the_callers_tensor_survives_a_model_that_overwrites_its_input():
    images = pictures().requires_grad_()
    quick_audit(chain(relu=nn.ReLU(inplace=True), lift=lift()), images, orbits=True)
    assert torch.equal(images, pictures()) and images.grad is None


def test_an_e2cnn_checkpoint_written_afterwards_loads_strictly():
    model = SteerableCNN("C4", (1,), (1,))
    quick_audit(model, pictures())
    SteerableCNN("C4", (1,), (1,)).load_state_dict(model.state_dict(), strict=True)


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
@pytest.mark.parametrize("library", ["e2cnn", "torch"])
def test_it_works_in_any_mode_and_the_model_still_trains(mode, library):
    model = strided(library, 1, 2)
    with mode():
        assert blamed(quick_audit(model, pictures(16), orbits=True)) == ["conv2"]
        assert blamed(quick_audit(model, pictures(17))) == []
    images = pictures()
    if library == "e2cnn":
        model(enn.GeometricTensor(images, model.conv1.in_type)).tensor.sum().backward()
    else:
        model(images).sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in model.parameters())


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("when", ["before forward", "before backward"])
def test_gradients_are_bit_identical(when, autocast):
    def gradients(audit_when):
        torch.manual_seed(0)
        model = chain(net=SteerableCNN("C4", (1,), (1,)), drop=nn.Dropout())
        with torch.autocast("cpu", enabled=autocast):
            if audit_when == "before forward":
                quick_audit(model, pictures())
            loss = F.cross_entropy(model(pictures()), torch.arange(8))
            if audit_when == "before backward":
                quick_audit(model, pictures())
        loss.backward()
        return [parameter.grad.tolist() for parameter in model.parameters()]

    assert gradients(when) == gradients("never")


def test_a_model_without_weights_is_refused():
    with pytest.raises(ValueError, match="no values yet"):
        quick_audit(nn.LazyConv2d(2, 3), pictures())
