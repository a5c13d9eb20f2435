"""The metric against the error as it is worked out by hand, alone and on two ranks."""

import copy
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torchmetrics import MetricCollection

import torchlie
from torchlie._processes import Processes
from torchlie.checking.api import prepared, untyped
from torchlie.checking.run import check_batches
from torchlie.metrics import EquivarianceError

FLIPS = torchlie.Symmetry("hflip", "image", "image")
SPLITS = (13, 1, 0, 20)


def case():
    """The images differ in mean and size, so that no mean of the batches' errors is right."""
    torch.manual_seed(0)
    steps = torch.arange(20.0).view(-1, 1, 1, 1)
    return nn.Conv2d(1, 2, 3), steps + (1 + steps) * torch.randn(20, 1, 8, 8)


@torch.no_grad()
def by_hand(model, x):
    y = model(x)
    return float((model(x.flip(-1)) - y.flip(-1)).norm() / (y - y.mean((0, 2, 3), True)).norm())


def test_batches_pool_until_a_reset():
    model, x = case()
    metric = EquivarianceError(model, FLIPS)
    for batch in x.split(7):
        assert float(metric(batch)) == pytest.approx(by_hand(model, batch), rel=1e-5)
    assert float(metric.compute()) == pytest.approx(by_hand(model, x), rel=1e-5)
    metric.reset()
    with torch.inference_mode():
        metric.update((x[:5].clone(), torch.arange(5)))
    assert float(metric.compute()) == pytest.approx(by_hand(model, x[:5]), rel=1e-5)


def test_its_state_does_not_grow():
    model, x = case()
    metric, sizes = EquivarianceError(model, FLIPS), []
    for _ in range(6):
        metric.update(x)
        sizes.append(sum(map(len, metric.ledgers)))
    assert max(sizes) < 1.02 * sizes[0]


def test_copies_and_collections_watch_the_live_model():
    model, x = case()
    both = MetricCollection(
        {"conv": EquivarianceError(model, FLIPS), "relu": EquivarianceError(nn.ReLU(), FLIPS)}
    ).clone()
    nn.init.normal_(model.weight)
    for batch in x.split(10):
        both.update(batch)
    assert both.compute() == pytest.approx({"conv": by_hand(model, x), "relu": 0}, rel=1e-5)


def test_a_model_may_hold_its_own_metric():
    model, x = case()
    model.error = EquivarianceError(model, FLIPS)
    twin = copy.deepcopy(model)
    nn.init.normal_(twin.weight)
    for one in (model, twin):
        one.error.update(x)
        assert float(one.error.compute()) == pytest.approx(by_hand(one, x), rel=1e-5)
    assert list(model.state_dict()) == ["weight", "bias"] and model.training


def test_a_leaf_without_a_type_is_refused():
    metric = EquivarianceError(lambda x: (x, x), torchlie.Symmetry("C4", "image", ("image", None)))
    with pytest.raises(ValueError, match=r"output\[1\]"):
        metric.update(case()[1])


def on_a_rank(folder):
    dist.init_process_group()
    (model, x), rank, found = case(), dist.get_rank(), []
    for split in SPLITS:
        share = x[split:] if rank else x[:split]
        metric = EquivarianceError(model, FLIPS)
        for batch in share.split(6) if len(share) else ():
            metric.update(batch)
        with prepared(model, x, FLIPS, None, None) as (runner, inputs, (whole,)):
            own = [whole.take(slice(split, None) if rank else slice(split))] if len(share) else []
            options = {"start": rank * split, "processes": Processes(True)}
            result = check_batches(
                runner, inputs, own, untyped, output_types=FLIPS.outputs, **options
            )
        found.append([float(metric.compute()), result.to_dict()])
    Path(folder, f"{rank}.json").write_text(json.dumps(found))
    dist.destroy_process_group()


def test_two_ranks_get_what_one_process_does(tmp_path):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--no-python"]
    code = f"from tests.checking.test_metric import on_a_rank; on_a_rank({str(tmp_path)!r})"
    subprocess.run(
        [*torchrun, "--nproc-per-node=2", "--local-addr=127.0.0.1", sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        check=True,
        timeout=300,
    )
    alone = torchlie.check(*case(), FLIPS)
    for rank in (0, 1):
        found = json.loads((tmp_path / f"{rank}.json").read_text())
        assert len(found) == len(SPLITS)
        for error, stored in found:
            result = torchlie.CheckResult.from_dict(stored)
            assert error == pytest.approx(by_hand(*case()), rel=1e-5) and result.holds is False
            torch.testing.assert_close(result.sample_errors, alone.sample_errors)
