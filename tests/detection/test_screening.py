"""Jobs that keep their fits in a folder: kills, ranks, other data, and a full disk."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

from torchlie import detect_batch
from torchlie.detection.screening import job

ROOT = Path(__file__).parents[2]
MONTHS = np.arange(24)
OPTIONS = {"labels": MONTHS, "period": 12}


class Clouds:
    """Loaded on demand. Two in three are circles, of a frequency that tells them apart."""

    def __init__(self, count, before_reading=lambda row: None):
        self.count, self.before_reading, self.read = count, before_reading, []

    def __len__(self):
        return self.count

    def __getitem__(self, row):
        self.read.append(row)
        self.before_reading(row)
        angles = MONTHS * (row % 3) * np.pi / 6
        noise = np.random.default_rng(row).normal(size=(24, 2))
        return np.stack([np.cos(angles), np.sin(angles)], 1) + 0.02 * noise


def in_memory(count):
    return np.stack([Clouds(count)[row] for row in range(count)])


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def assert_right(fits):
    found = [None if fit.verdict == "none" else fit.representation for fit in fits]
    assert found == [(row % 3,) if row % 3 else None for row in range(len(fits))]


@pytest.mark.parametrize("options", [OPTIONS, {"group": "SO(2)"}])
def test_the_fits_are_whole_and_as_without_a_folder(tmp_path, options):
    clouds = in_memory(4)
    stored = detect_batch(clouds, out=tmp_path / "new" / "fits", **options)
    plain = detect_batch(clouds, **options)
    assert repr(stored.to_records()) == repr(plain.to_records()) and str(stored) == str(plain)
    assert [fit.to_dict() for fit in stored[::-1]] == [fit.to_dict() for fit in plain[::-1]]
    torch.testing.assert_close(stored[-3].project(clouds[1]), plain[1].project(clouds[1]))
    assert len(detect_batch([], out=tmp_path / "empty", **options)) == 0


def test_it_goes_on_after_ctrl_c_and_reads_only_what_it_must(tmp_path):
    def interrupt(row):
        if row == 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        detect_batch(Clouds(40, interrupt), out=tmp_path, **OPTIONS)
    before, clouds = contents(tmp_path), Clouds(40)
    assert_right(detect_batch(clouds, out=tmp_path, **OPTIONS))
    assert clouds.read == [3, 7, 15, *range(16, 40)]
    assert before.items() < contents(tmp_path).items()


def test_a_table_loads_no_geometry_and_a_damaged_chunk_is_made_again(tmp_path):
    fits = detect_batch(Clouds(12), out=tmp_path, **OPTIONS)
    head, body = (path := tmp_path / "fits-000000004.jsonl").read_text().split("\n", 1)
    path.write_text(f"{head}\n{body.replace('{', '?')}")
    assert fits.to_dataframe()["dim"][4] == 2 and "12 clouds" in str(fits)
    with pytest.raises(json.JSONDecodeError):
        fits[4]
    path.write_text(f"{head}\n{body[:-9]}")
    with pytest.raises(OSError, match="Run the job again"):
        fits[0], fits[4]
    assert_right(detect_batch(Clouds(12), out=tmp_path, **OPTIONS))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"period": 6}, "period was 12, and is 6"),
        ({"seed": 1}, "seed was 0, and is 1"),
        ({"max_weight": 3}, "max_weight was None, and is 3"),
        ({"labels": MONTHS[::-1]}, "labels was"),
        ({"clouds": in_memory(11)}, "number of clouds was 10, and is 11"),
        ({"clouds": in_memory(10) + (np.arange(10) == 5)[:, None, None]}, "cloud 5 differs"),
        ({"clouds": Clouds(10), "labels": [MONTHS] * 10}, "labels was"),
    ],
)
def test_a_folder_of_other_options_or_data_is_refused_untouched(tmp_path, change, cause):
    detect_batch(in_memory(10), out=tmp_path, **OPTIONS)
    (tmp_path / "fits-000000000.jsonl").unlink()
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=cause):
        detect_batch(**{"clouds": in_memory(10), "out": tmp_path} | OPTIONS | change)
    assert contents(tmp_path) == before


def test_each_cloud_may_have_its_own_labels(tmp_path):
    orders = [np.random.default_rng(row).permutation(24) for row in range(9)]
    clouds = [cloud[order] for cloud, order in zip(in_memory(9), orders, strict=True)]
    orders[8] = orders[8][:-1]  # alone in its chunk
    fits = detect_batch(clouds, labels=orders, period=12, out=tmp_path)
    assert_right(fits[:8])
    assert "one label for each of 24 points, got 23" in fits[8].reason
    orders[8] = np.random.default_rng(8).permutation(24)
    assert_right(detect_batch(clouds, labels=orders, period=12, out=tmp_path))
    orders[2] = MONTHS
    with pytest.raises(ValueError, match="cloud 2 differs"):
        detect_batch(clouds, labels=orders, period=12, out=tmp_path)


def test_an_unreadable_cloud_gets_its_error_and_another_try(tmp_path):
    def lose(row):
        if row in (4, 8):
            np.load(tmp_path / "gone.npy")

    fits = detect_batch(Clouds(9, lose), out=tmp_path, **OPTIONS)
    assert [fit.verdict for fit in fits[4:6]] == ["none", "orbit"]
    assert all("FileNotFoundError" in fits[row].reason for row in (4, 8))
    assert_right(detect_batch(Clouds(9), out=tmp_path, **OPTIONS))
    with pytest.raises(TypeError, match="counted and indexed"):
        detect_batch(iter(in_memory(2)), out=tmp_path)


def test_chunks_stay_within_the_time_and_the_memory(tmp_path, monkeypatch):
    def sizes(folder):
        return [content.count(b"\n") - 1 for _, content in sorted(contents(folder).items())]

    assert_right(detect_batch(Clouds(16), max_memory=3 * 24 * 16, out=tmp_path / "a", **OPTIONS))
    assert sizes(tmp_path / "a") == [3, 1, 3, 1, 3, 3, 2]
    clouds = Clouds(32)
    monkeypatch.setattr(job, "monotonic", lambda: 7.0 * len(clouds.read))
    assert_right(detect_batch(clouds, out=tmp_path / "b", **OPTIONS))
    assert sizes(tmp_path / "b") == [4, 4, 6, 2, 6, 6, 4]


def test_a_full_disk_is_named_and_leaves_whole_chunks(tmp_path):
    detect_batch(Clouds(16), out=tmp_path / "trial", **OPTIONS)
    room = (tmp_path / "trial" / "fits-000000008.jsonl").stat().st_size - 999
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match=r"Cannot write .*8\.jsonl: File too large.*run again"):
            detect_batch(Clouds(16), out=tmp_path / "fits", **OPTIONS)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert sorted(contents(tmp_path / "fits")) == ["fits-000000000.jsonl", "fits-000000004.jsonl"]
    assert_right(detect_batch(Clouds(16), out=tmp_path / "fits", **OPTIONS))


def test_a_stored_folder_of_format_1_opens(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "samples" / "screening-v1", tmp_path / "fits")
    before = contents(folder)
    fits = detect_batch(np.load(folder / "clouds.npy"), out=folder, **OPTIONS)
    assert_right(fits)
    assert np.linalg.norm(fits[1].sample(9, seed=0), axis=1) == pytest.approx(1, abs=0.05)
    assert contents(folder) == before
    path = folder / "fits-000000000.jsonl"
    path.write_text(path.read_text().replace('"format_version": 1', '"format_version": 9'))
    with pytest.raises(ValueError, match="Upgrade"):
        detect_batch(np.load(folder / "clouds.npy"), out=folder, **OPTIONS)


def _rank(folder):
    """Runs two jobs. In the second, rank 1 is killed, and rank 0 is stopped by torchrun."""
    torch.distributed.init_process_group("gloo")
    rank = torch.distributed.get_rank()
    assert_right(detect_batch(Clouds(40), out=folder / "whole", distributed=True, **OPTIONS))
    torch.distributed.barrier()

    def fail(row):
        if rank == 0 and row >= 32:
            time.sleep(300)
        if rank == 1 and row == 20:
            os.kill(os.getpid(), signal.SIGKILL)

    detect_batch(Clouds(40, fail), out=folder / "killed", distributed=True, **OPTIONS)


def test_one_rank_of_two_is_killed_and_one_process_goes_on(tmp_path):
    launch = ["--nproc-per-node=2", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    command = [sys.executable, "-m", "torch.distributed.run", *launch, "--local-addr=127.0.0.1"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
    done = subprocess.run(
        [*command, __file__, tmp_path], env=environment, capture_output=True, text=True, timeout=280
    )
    assert done.returncode and "SIGKILL" in done.stderr, done.stderr
    assert 0 < len(list(tmp_path.glob("killed/fits-*"))) < len(list(tmp_path.glob("whole/fits-*")))
    unbroken, *others = (
        [fit.to_dict() for fit in detect_batch(Clouds(40), out=tmp_path / name, **OPTIONS)]
        for name in ("unbroken", "whole", "killed")
    )
    assert others == [unbroken, unbroken]


if __name__ == "__main__":
    _rank(Path(sys.argv[1]))
