"""Audits that need processes of their own: two ranks, and a second device."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader

import torchlie
from tests.auditing.models import Function, blamed, pictures, quick_audit, strided
from tests.auditing.solids import Potential, clouds, graphs, vector_network

SPLITS = (13, 1, 0, 20)


def _case():
    torch.manual_seed(0)
    return strided("e2cnn", 1, 2, 2), pictures(16, count=20)


def _solid_cases():
    """Each is a model, its batches, a group and the layers at fault."""
    torch.manual_seed(0)
    molecules = [graphs((5, 7), seed) for seed in range(3)]
    summed = Function(lambda features: features.cumsum(0))
    return [
        (vector_network(), clouds(9).split(3), "E(3)", []),
        (
            vector_network(nn.Tanh(), nn.Linear(3, 3)),
            clouds(9).split(3),
            "E(3)",
            ["middle", "later"],
        ),
        (Potential(), molecules, "E(3)", []),
        (Potential(node=summed), molecules, "permutations", ["node"]),
    ]


def _check_solids(rank):
    for (model, batches, group, faults), split in zip(_solid_cases(), (1, 2, 0, 1), strict=True):
        share = batches[split:] if rank else batches[:split]
        report = torchlie.audit(model, iter(share), group, distributed=True)
        alone = torchlie.audit(model, iter(batches), group)
        assert (blamed(report, group), report.inputs) == (faults, alone.inputs)
        assert bool(report.why_not()) == bool(faults)
        assert [(one.symmetry, one.irreps) for one in report] == [
            (one.symmetry, one.irreps) for one in alone
        ]


def _rank(folder):
    dist.init_process_group()
    rank = dist.get_rank()
    model, images = _case()
    model = torch.nn.parallel.DistributedDataParallel(model)
    results = []
    for split in SPLITS:
        share = images[split:] if dist.get_rank() else images[:split]
        report = torchlie.audit(model, DataLoader(share, 6), angles=8, distributed=True)
        results.append(report.to_dict())
    try:
        quick_audit(model, images / (1 - dist.get_rank()), distributed=True)
    except (ValueError, RuntimeError) as error:
        results.append(str(error))
    _check_solids(rank)
    if dist.get_rank() == 0:  # alone, which must not wait for the other
        assert blamed(quick_audit(model, images)) == ["conv2", "conv3"]
    Path(folder, f"{rank}.json").write_text(json.dumps(results))
    dist.destroy_process_group()


def _other_device():
    import torch._lazy.ts_backend

    torch._lazy.ts_backend.init()
    model = torch.nn.Sequential(torch.nn.AvgPool2d(3, 1), torch.nn.Conv2d(1, 2, 3))
    wanted = quick_audit(model, pictures(13), angles=[45, 90])
    got = quick_audit(model.to("lazy"), pictures(13), angles=[45, 90], orbits=True)
    assert blamed(got) == ["1"]
    assert got["1"].error == pytest.approx(wanted["1"].error, rel=1e-3)


def _run(call, *launcher):
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    script = f"from tests.auditing.test_processes import _other_device, _rank; {call}"
    command = [*launcher, sys.executable, "-c", script]
    subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], check=True, timeout=400)


def test_two_ranks_of_torchrun_get_the_report_of_one_process(tmp_path):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--no-python"]
    _run(f"_rank({str(tmp_path)!r})", *torchrun, "--nproc-per-node=2", "--local-addr=127.0.0.1")
    wanted = torchlie.audit(*_case(), angles=8)
    for rank in (0, 1):
        *reports, failure = json.loads((tmp_path / f"{rank}.json").read_text())
        assert "Expected finite inputs" in failure
        assert len(reports) == len(SPLITS)
        for got in map(torchlie.AuditReport.from_dict, reports):
            assert (got.inputs, got.finding) == (20, wanted.finding)
            for ours, theirs in zip(got.layers, wanted.layers, strict=True):
                assert ours.error == pytest.approx(theirs.error, rel=1e-3, abs=1e-5)
                assert ours.orbit_score == pytest.approx(theirs.orbit_score, abs=1e-2)


def test_a_model_on_another_device_than_the_images():
    _run("_other_device()")
