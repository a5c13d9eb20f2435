"""Types, disturbed weights and the orbit fit, in the callback."""

import pytest
import torch
from lightning.pytorch import LightningModule
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.auditing.models import chain, lift, pictures
from tests.auditing.test_types import Critic
from tests.lightning.runs import CHEAP, ERROR, classifier, loader, trainer
from torchlie.lightning import EquivarianceAudit


class Holder(LightningModule):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def validation_step(self, batch, index):
        pass


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize(("second", "holds"), [("vectors", True), (None, False)])
def test_a_second_input(tmp_path, second, holds, given):
    batch = (pictures(7, count=20), torch.randn(20, 2))
    types = {"input_types": ("image", second), "output_types": "invariant"}
    run = trainer(tmp_path, EquivarianceAudit(batch if given else None, **types, **CHEAP))
    [logged] = run.validate(Holder(Critic()), DataLoader(TensorDataset(*batch), 6), verbose=False)
    assert (logged[ERROR] < 1e-4) == holds


@pytest.mark.parametrize("perturb", [False, True])
def test_disturbed_weights(tmp_path, perturb, recwarn):
    model = Holder(chain(lift=lift(), norm=nn.BatchNorm2d(8)))
    run = trainer(tmp_path, EquivarianceAudit(perturb_weights=perturb, **CHEAP))
    assert (run.validate(model, loader(), verbose=False)[0][ERROR] > 0.01) == perturb
    assert any("perturb_weights=True" in str(one.message) for one in recwarn) != perturb


def test_the_orbit_fit_is_logged(tmp_path):
    callback = EquivarianceAudit(orbits=False)
    [logged] = trainer(tmp_path, callback).validate(classifier(), loader(), verbose=False)
    fits = {layer.label: layer.orbit_fit for layer in callback.report}
    assert logged["equivariance/orbit_fit"] == pytest.approx(min(fits.values()))
    assert logged["equivariance/orbit_fit/net.conv"] == pytest.approx(fits["net.conv"])
