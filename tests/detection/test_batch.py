import json
import os
import socket
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests import cases, orbits
from torchlie import detect, detect_batch, nn
from torchlie.liepca import neighbors


def mixed_clouds():
    rng = np.random.default_rng(0)
    return [
        orbits.torus_orbit(rng, [1, 3, 4], 200),
        np.full((50, 6), np.nan),
        orbits.torus_orbit(rng, [2, 5, 6], 140) + 0.01 * rng.normal(size=(140, 6)),
        orbits.torus_orbit(rng, [[1, 0, 1], [0, 1, 2]], 250),
        rng.normal(size=(150, 6)),
        orbits.spin_orbit(rng, (5,), 400),
        np.ones((200, 6)),
        orbits.with_outliers(orbits.torus_orbit(rng, [1, 2, 7], 200), rng),
        np.zeros(3),
    ]


def test_a_batch_gives_what_detect_gives_and_survives_bad_clouds():
    clouds = mixed_clouds()
    fits = detect_batch(clouds)
    groups = ["SO(2)", None, "SO(2)", "T^2", None, "SO(3)", None, "SO(2)", None]
    assert [fit.group for fit in fits] == groups
    for cloud, fit in zip(clouds, fits, strict=True):
        try:
            alone = detect(cloud)
        except ValueError as error:
            assert (fit.verdict, fit.reason) == ("none", str(error))
            continue
        assert (fit.representation, fit.verdict) == (alone.representation, alone.verdict)
        assert fit.hausdorff == pytest.approx(alone.hausdorff, abs=1e-4, nan_ok=True)
        if fit.group:
            assert fit.hausdorff_reverse == pytest.approx(alone.hausdorff_reverse, abs=0.03)
            assert torch.equal(fit.outliers, alone.outliers)
    assert fits.to_dataframe()["verdict"].value_counts().to_dict() == {"orbit": 5, "none": 4}
    assert "9 clouds: 5 orbit, 4 none" in str(fits)


@pytest.mark.parametrize("case", [cases.TORI[1], cases.SPINS[1], cases.PRODUCTS[1]], ids=str)
def test_every_kind_of_group_in_a_batch(case):
    made = [case.make(np.random.default_rng(run)) for run in range(3)]
    fits = nn.Detect(case.group)(torch.tensor(np.stack([points for points, _ in made])))
    assert all(case.matches(fit, truth) for fit, (_, truth) in zip(fits, made, strict=True))


def test_wide_half_precision_clouds_from_a_mapped_file_in_small_chunks(tmp_path):
    rng = np.random.default_rng(1)
    clouds = [
        orbits.embedded(orbits.torus_orbit(rng, [1, k], 128), rng, 768, 0.005) for k in (2, 3, 4)
    ]
    np.save(tmp_path / "clouds.npy", np.stack(clouds).astype(np.float16))
    fits = detect_batch(np.load(tmp_path / "clouds.npy", mmap_mode="r"), "SO(2)", max_memory=1)
    assert [(fit.representation, fit.verdict) for fit in fits] == [
        ((1, k), "orbit") for k in (2, 3, 4)
    ]
    assert fits[0].generators.dtype == torch.float32


def test_the_number_of_operations_does_not_grow_with_the_batch(monkeypatch):
    # Only a CPU takes distances in pieces that fit its cache.
    monkeypatch.setattr(neighbors, "_CPU_CHUNK", neighbors._DEVICE_CHUNK)

    class Count(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            if not operation.is_view:
                seen[operation.__name__] += 1
            return operation(*args, **(kwargs or {}))

    cloud = torch.tensor(orbits.torus_orbit(np.random.default_rng(2), [1, 3], 100))
    detect(cloud, "SO(2)")
    totals = []
    for count in (2, 20):
        seen = Counter()
        with Count():
            detect_batch(cloud.expand(count, -1, -1), "SO(2)")
        totals.append(seen)
    assert totals[0] == totals[1]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: detect_batch(np.zeros((30, 4))), ValueError, "use detect"),
        (lambda: detect_batch("clouds.npy"), TypeError, "got str"),
        (lambda: detect_batch([], distributed=True), RuntimeError, "init_process_group"),
        (lambda: nn.Detect("E8"), ValueError, "got 'E8'"),
    ],
)
def test_bad_batches_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


WORKER = """
import json, sys, torch.distributed as dist, torchlie
from tests.detection.test_batch import mixed_clouds

dist.init_process_group("gloo")
clouds = mixed_clouds()[:3]
fits = torchlie.detect_batch(clouds, "SO(2)", distributed=True)
error = float((fits[0].project(clouds[0]).numpy() - clouds[0]).max())
lone = torchlie.detect_batch(clouds[:1], "SO(2)", distributed=True)
own = [range(len(cloud)) for cloud in clouds]
shared, alone = (torchlie.detect_batch(clouds, labels=own, distributed=d) for d in (True, False))
assert [fit.to_dict() for fit in shared] == [fit.to_dict() for fit in alone]
with open(f"{sys.argv[1]}/{dist.get_rank()}.json", "w") as file:
    json.dump([[fit.representation for fit in [*fits, *lone]], error], file)
dist.destroy_process_group()
"""


def test_two_processes_share_a_batch_and_gather_it_in_order(tmp_path):
    (tmp_path / "worker.py").write_text(WORKER)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = {"GLOO_SOCKET_IFNAME": loopback, "PYTHONPATH": str(Path(__file__).parents[2])}
    command = [*launch, *address, tmp_path / "worker.py", tmp_path]
    subprocess.run(command, env=os.environ | environment, check=True, timeout=240)
    for rank in (0, 1):
        found, error = json.loads((tmp_path / f"{rank}.json").read_text())
        assert found == [[1, 3, 4], None, [2, 5, 6], [1, 3, 4]]
        assert error < 1e-4


def test_a_cloud_that_cannot_be_read_loses_no_other():
    class Damaged:
        def __array__(self, *arguments, **options):
            raise OSError("bad sector")

    circle = orbits.torus_orbit(np.random.default_rng(0), [1], 60)
    fits = detect_batch([circle, Damaged(), circle], "SO(2)")
    assert [fit.verdict for fit in fits] == ["orbit", "none", "orbit"]
    assert "bad sector" in str(fits[1])
