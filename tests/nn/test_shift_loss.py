import pytest
import torch
from torch import nn

import torchlie
from tests.auditing.models import chain
from tests.auditing.shifts.direct import Embedding, conv, inputs
from torchlie.nn import EquivarianceLoss


@pytest.mark.parametrize("grid", [(40,), (24, 28)], ids=len)
def test_only_what_does_not_follow_costs_anything(grid):
    torch.manual_seed(0)
    rank = len(grid)
    model = chain(a=conv(1, rank), relu=nn.ReLU(True), b=conv(2, rank))
    every, even = EquivarianceLoss(group="shifts"), EquivarianceLoss(group="shifts", step=2)
    draws = [every.by_layer(model, inputs(*grid)) for _ in range(8)]
    assert max(one["relu"] for one in draws) < 1e-6 < 0.01 < max(one["b"] for one in draws)
    assert max(even(model, inputs(*grid)) for _ in range(4)) < 1e-6


def test_an_invariant_layer_may_not_move():
    loss = EquivarianceLoss("a", "shifts", invariant="a")
    assert loss(chain(a=conv()), inputs(16, 16)) > 0.1


@pytest.mark.parametrize("layer", [lambda: conv(2), lambda: Embedding(2, 24, 24, scale=0.5)])
def test_training_lowers_the_audits_error_on_other_inputs(layer):
    torch.manual_seed(0)
    model, loss = chain(a=conv(), b=layer()), EquivarianceLoss("b", "shifts")
    optimiser = torch.optim.Adam(model.parameters(), 0.04)

    def error():
        return torchlie.audit(model, inputs(24, 24, seed=99), "shifts")["b"].shift_error[1]

    before = error()
    for seed in range(50):
        optimiser.zero_grad()
        loss(model, inputs(24, 24, seed=seed)).backward()
        optimiser.step()
    assert error() < 0.6 * before
