import pickle
import zipfile

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from tests.cli.checks import Trap, read
from torchlie.cli.readers import source as limits
from torchlie.cli.readers.source import BadInput

POINTS = np.random.default_rng(0).normal(size=(40, 4)).astype(np.float32)
TENSOR = torch.from_numpy(POINTS)
WRITERS = {
    "a.npy": lambda path: np.save(path, POINTS),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(POINTS.astype(">f8"))),
    "a.npz": lambda path: np.savez_compressed(path, x=POINTS, labels=np.arange(40)),
    "a.pt": lambda path: torch.save(torch.nn.Parameter(TENSOR), path),
    "nested.pt": lambda path: torch.save({"run": {"points": TENSOR}, "epoch": 3}, path),
    "sparse.pt": lambda path: torch.save(TENSOR.to_sparse(), path),
    "old.pth": lambda path: torch.save(TENSOR, path, _use_new_zipfile_serialization=False),
    "misnamed.csv": lambda path: torch.save(TENSOR, path),
    "a.safetensors": lambda path: save_file({"points": TENSOR}, path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_points(tmp_path, name):
    WRITERS[name](tmp_path / name)
    (cloud,), _ = read(tmp_path / name)
    np.testing.assert_array_equal(cloud.points, POINTS)


@pytest.mark.parametrize("share", [0.01, 0.5, 0.95])
@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt", "old.pth", "a.safetensors"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, name, share):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(BadInput, match=f"{name}: .*cut short"):
        read(path)


def test_bfloat16_is_widened(tmp_path):
    save_file({"x": TENSOR.bfloat16()}, path := tmp_path / "a.safetensors")
    np.testing.assert_array_equal(read(path)[0][0].points, TENSOR.bfloat16().float())


def test_several_arrays_need_a_key(tmp_path):
    np.savez(path := tmp_path / "a.npz", train=POINTS, test=POINTS[:20], y=np.arange(40))
    with pytest.raises(BadInput, match=r"'train' \(40, 4\), 'test' \(20, 4\). Choose with --key"):
        read(path)
    assert len(read(path, "test")[0][0].points) == 20
    assert [cloud.name for cloud in read(path, "*")[0]] == [f"{path}[train]", f"{path}[test]"]
    with pytest.raises(BadInput, match="no array 'valid'"):
        read(path, "valid")


def test_a_list_of_tensors_is_a_batch(tmp_path):
    torch.save([TENSOR, TENSOR[:10]], path := tmp_path / "a.pt")
    assert [len(cloud.points) for cloud in read(path)[0]] == [40, 10]


def test_an_index_in_an_array_is_noticed(tmp_path):
    np.save(path := tmp_path / "a.npy", np.c_[0:40, POINTS, np.arange(40) % 2])
    (cloud,), notes = read(path)
    assert cloud.points.shape == (40, 5)
    assert "left out column 1" in notes and "kept column 6" in notes
    np.testing.assert_array_equal(read(path, columns=("2-5",))[0][0].points, POINTS)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt", "a.pkl"])
def test_objects_are_never_unpickled(tmp_path, name):
    trap, path = Trap(tmp_path / "sprung"), tmp_path / name
    objects = np.full((10, 2), trap)
    {
        "a.npy": lambda: np.save(path, objects),
        "a.npz": lambda: np.savez(path, x=objects),
        "a.pt": lambda: torch.save({"x": TENSOR, "y": trap}, path),
        "a.pkl": lambda: path.write_bytes(pickle.dumps(trap)),
    }[name]()
    with pytest.raises(BadInput, match="never unpickled"):
        read(path)
    assert not trap.sprung


def test_a_size_past_the_limit_is_refused_from_its_header(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**3)}
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "x.npy")
    torch.save(torch.zeros(1, 1).expand(10**9, 10**3), tmp_path / "a.pt")
    for name in ("a.npy", "a.npz", "a.pt"):
        with pytest.raises(BadInput, match="over the limit"):
            read(tmp_path / name)


@pytest.mark.parametrize("name", ["a.npz", "a.pt", "a.safetensors"])
def test_the_limit_on_bytes_holds(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "MAX_ARRAY_BYTES", POINTS.nbytes - 1)
    WRITERS[name](tmp_path / name)
    with pytest.raises(BadInput, match="over the limit"):
        read(tmp_path / name)


def test_a_list_that_holds_itself_is_refused(tmp_path):
    loop = [TENSOR]
    loop.append(loop)
    torch.save(loop, tmp_path / "a.pt")
    with pytest.raises(BadInput, match="nested at most"):
        read(tmp_path / "a.pt")


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (POINTS[0], r"expected points \(N, n\).*shape \(4,\)"),
        (POINTS * 1j, "expected real numbers"),
        (POINTS.astype(str), "expected real numbers"),
        (POINTS[:0], "empty shape"),
    ],
)
def test_an_array_that_is_no_cloud_is_refused(tmp_path, values, cause):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(BadInput, match=cause):
        read(tmp_path / "a.npy")
