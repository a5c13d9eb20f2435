"""Parquet, Arrow, compressed tables and MATLAB files, as their own libraries write them."""

import gzip
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy import io, sparse

from tests.cli.checks import read, refusal
from torchlie.cli.readers import source as limits
from torchlie.cli.readers.source import BadInput

POINTS = np.random.default_rng(0).normal(size=(40, 4)).astype(np.float32)
LISTS = pd.DataFrame({"word": [f"w{i}" for i in range(40)], "id": range(40), "e": list(POINTS)})
PLAIN = pd.DataFrame(POINTS, columns=list("abcd"), index=np.arange(40) ** 2 % 17)
FIXED = pa.table({"e": pa.FixedSizeListArray.from_arrays(POINTS.ravel(), 4)})


def ipc(path, table, opener=pa.ipc.new_stream):
    with opener(str(path), table.schema) as writer:
        writer.write_table(table, max_chunksize=16)


def octave(path, **arrays):
    blocks = ["# Created by Octave 9.2.0\n# name: rate\n# type: scalar\n3\n"]
    for name, values in arrays.items():
        if values.dtype.kind == "i":
            head = f"int32 matrix\n# ndims: 2\n {' '.join(map(str, values.shape))}"
            values = values.reshape(-1, 1, order="F")
        else:
            head = "matrix\n# rows: {}\n# columns: {}".format(*values.shape)
        rows = "".join(f" {' '.join(map(str, row))}\n" for row in values)
        blocks.append(f"# name: {name}\n# type: {head}\n{rows}")
    path.write_text("\n\n".join(blocks))


WRITERS = {
    "octave.txt": lambda path: octave(path, X=POINTS),
    "index.parquet": PLAIN.set_index(pd.Index(POINTS[:, 0] ** 2, name="depth")).to_parquet,
    "described.parquet": lambda path: pd.concat(
        [PLAIN, PLAIN.describe()], ignore_index=True
    ).to_parquet(path),
    "captioned.parquet": pd.concat([PLAIN.rename(str), PLAIN.agg(["std", "max"])]).to_parquet,
    "gaps.parquet": PLAIN.assign(label=[1, None] * 20, loss=np.nan).to_parquet,
    "repeated.parquet": lambda path: parquet.write_table(
        pa.table([*POINTS.T[:2], list(map(str, range(40))), *POINTS.T[2:]], list("abaab")), path
    ),
    "repeated.arrow": lambda path: ipc(path, pa.table(list(POINTS.T), list("aaaa"))),
    "views.arrow": lambda path: ipc(
        path, pa.table({"e": pa.array(POINTS.tolist(), pa.large_list_view(pa.float64()))})
    ),
    "quick.csv.bz2": lambda path: PLAIN.to_csv(
        path, compression={"method": "bz2", "compresslevel": 1}
    ),
    "lists.parquet": LISTS.to_parquet,
    "groups.parquet": lambda path: parquet.write_table(FIXED, path, row_group_size=7),
    "plain.parquet": PLAIN.assign(id=np.arange(40) % 3, note="text").to_parquet,
    "misnamed.csv": LISTS.to_parquet,
    "lists.feather": LISTS.to_feather,
    "file.arrow": lambda path: ipc(path, FIXED, pa.ipc.new_file),
    "stream.arrows": lambda path: ipc(path, pa.Table.from_pandas(LISTS)),
    "large.arrow": lambda path: ipc(
        path, FIXED.cast(pa.schema({"e": pa.large_list(pa.float64())}))
    ),
    "tensors.arrow": lambda path: ipc(
        path, pa.table({"e": pa.FixedShapeTensorArray.from_numpy_ndarray(POINTS)})
    ),
    "a.csv.gz": lambda path: PLAIN.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "a.txt.gz": lambda path: np.savetxt(path, POINTS),
    "a.csv.bz2": PLAIN.to_csv,
    "a.csv.xz": PLAIN.to_csv,
    "a.mat": lambda path: io.savemat(path, {"X": POINTS, "y": np.arange(40), "rate": 3, "s": "a"}),
    "packed.mat": lambda path: io.savemat(path, {"run": {"X": POINTS}}, do_compression=True),
    "old.mat": lambda path: io.savemat(path, {"X": POINTS}, format="4"),
    "sparse.mat": lambda path: io.savemat(path, {"X": sparse.csc_array(POINTS.astype(float))}),
    "ascii.mat": lambda path: np.savetxt(path, POINTS),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_points(tmp_path, name):
    WRITERS[name](tmp_path / name)
    (cloud,), _ = read(tmp_path / name)
    np.testing.assert_allclose(cloud.points, POINTS, rtol=1e-6)


BINARY = ["lists.parquet", "lists.feather", "tensors.arrow", "a.csv.gz", "a.mat", "packed.mat"]


@pytest.mark.parametrize("share", [0.02, 0.5, 0.95])
@pytest.mark.parametrize("name", BINARY)
def test_a_file_that_is_cut_short_is_refused(tmp_path, name, share):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(BadInput, match=f"{name}: .*cut short"):
        read(path)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.parquet", lambda path: pd.DataFrame({"e": list(np.zeros((99, 99)))}).to_parquet(path)),
        ("a.feather", lambda path: pd.DataFrame({"e": list(np.zeros((99, 99)))}).to_feather(path)),
        ("a.mat", lambda path: io.savemat(path, {"X": np.zeros((99, 99))}, do_compression=True)),
        ("a.gz", lambda path: path.write_bytes(gzip.compress(b"0.5,0.5\n" * 9999))),
    ],
)
def test_limits_are_on_the_unpacked_size(tmp_path, monkeypatch, name, write):
    write(path := tmp_path / name)
    for limit in ("MAX_ARRAY_BYTES", "MAX_TEXT_BYTES"):
        monkeypatch.setattr(limits, limit, 2 * path.stat().st_size)
    with pytest.raises(BadInput, match="over the limit"):
        read(path)


def test_several_columns_of_lists_need_a_key(tmp_path):
    LISTS.assign(f=list(POINTS[:, :2])).to_parquet(path := tmp_path / "a.parquet")
    with pytest.raises(BadInput, match=r"column 3 \('e'\), column 4 \('f'\). Choose with --key"):
        read(path)
    for clouds, notes in (read(path, "f"), read(path, columns=("f",)), read(path, drop=("e",))):
        assert clouds[0].points.shape == (40, 2) and "left out column 1 ('word')" in notes
    assert [cloud.name for cloud in read(path, "*")[0]] == [f"{path}[e]", f"{path}[f]"]
    with pytest.raises(BadInput, match="no column of lists 'word'"):
        read(path, "word")


def test_lists_of_lists_and_cells_of_matrices_are_batches(tmp_path):
    parquet.write_table(pa.table({"e": POINTS.reshape(2, 20, 4).tolist()}), tmp_path / "a.parquet")
    assert [cloud.points.shape for cloud in read(tmp_path / "a.parquet")[0]] == [(20, 4)] * 2
    io.savemat(tmp_path / "a.mat", {"runs": np.array([POINTS, POINTS[:9]], object)})
    assert [len(cloud.points) for cloud in read(tmp_path / "a.mat", "runs.*")[0]] == [40, 9]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([[1.0, 2], [3.0, 4], [5.0]], r"row 3, column 1 \('e'\): expected 2 values .* got 1"),
        ([[1.0, 2], None], r"row 2, column 1 \('e'\): the value is missing"),
        ([[1.0, 2], [3.0, 4], [5.0, None]], r"row 3, column 1 \('e'\): the value is missing"),
        (pa.array([[], []], pa.list_(pa.float32())), "lists are empty"),
        (pa.array([], pa.list_(pa.float32())), "no rows"),
        (["[1.0, 2.0]"], "no column of numbers, nor of lists of them: it has 'e'"),
    ],
)
def test_a_bad_column_is_refused_with_its_place(tmp_path, rows, cause):
    parquet.write_table(pa.table({"e": rows}), tmp_path / "a.parquet")
    with pytest.raises(BadInput, match=cause):
        read(tmp_path / "a.parquet")


def test_a_token_that_is_spelled_like_a_summary_stays_a_point(tmp_path):
    tokens = [*map(str, range(37)), "mean", "std", "max"]
    PLAIN.set_axis(tokens).to_parquet(path := tmp_path / "a.parquet")
    np.testing.assert_array_equal(read(path)[0][0].points, POINTS)


def test_a_file_of_labels_may_have_a_header_and_several_columns(tmp_path):
    np.save(path := tmp_path / "a.npy", POINTS)
    np.savetxt(labels := tmp_path / "at.txt", POINTS[:, :3], header="x y z", comments="")
    (cloud,), notes = read(path, labels=(str(labels),))
    np.testing.assert_array_equal(cloud.labels.astype(float), POINTS[:, :3])
    assert "at.txt: took line 1 as a header" in notes
    labels.write_text("Mon\nTue\n" * 20 + "Wed\n")  # one too many, for detection to refuse
    assert len(read(path, labels=(str(labels),))[0][0].labels) == 41


def test_octaves_variables_are_kept_apart(tmp_path):
    counts = np.random.default_rng(1).integers(0, 99, (40, 3))
    octave(path := tmp_path / "a.mat", A=POINTS, B=counts, y=POINTS[:, :1])
    with pytest.raises(BadInput, match=r"'A' \(40, 4\), 'B' \(40, 3\). Choose with --key"):
        read(path)
    (cloud,), _ = read(path, "B", labels=("y",))
    np.testing.assert_array_equal(cloud.points, counts)
    np.testing.assert_allclose(cloud.labels, POINTS[:, 0], rtol=1e-6)
    path.write_text(path.read_text()[:-50])
    with pytest.raises(BadInput, match="cut short"):
        read(path, "B", labels=("y",))


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.npz", "a.npy"])
def test_objects_are_any_words_in_a_column_an_array_or_a_file(tmp_path, name):
    words, days = np.array(["##ing", "none", "12", "7"] * 10), np.arange(40) % 7
    table = PLAIN.assign(day=days, word=words)
    table.to_csv(tmp_path / "a.csv", index=False)
    table.to_parquet(tmp_path / "a.parquet")
    np.savez(tmp_path / "a.npz", x=POINTS, day=days, word=words)
    np.save(tmp_path / "a.npy", np.c_[days, POINTS])
    (tmp_path / "words.txt").write_text("\n".join(words))
    labels, objects = ("1", str(tmp_path / "words.txt")) if name == "a.npy" else ("day", "word")
    (cloud,), _ = read(tmp_path / name, labels=(labels,), objects=objects)
    np.testing.assert_allclose(cloud.points, POINTS, rtol=1e-6)
    assert (cloud.labels.tolist(), cloud.objects.tolist()) == (days.tolist(), words.tolist())


def test_labels_under_a_repeated_name_must_be_given_by_number(tmp_path):
    WRITERS["repeated.arrow"](path := tmp_path / "a.arrow")
    with pytest.raises(BadInput, match=r"'a' may be column 1 .* Give one by its number"):
        read(path, labels=("a",))
    np.testing.assert_array_equal(read(path, labels=("3",))[0][0].labels, POINTS[:, 2])


def test_matlabs_hdf5_format_says_how_to_save(tmp_path):
    (tmp_path / "a.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with pytest.raises(BadInput, match="Save it with -v7"):
        read(tmp_path / "a.mat")


def test_without_pyarrow_the_extra_is_named(run, monkeypatch):
    LISTS.to_parquet("a.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.delitem(sys.modules, "torchlie.cli.readers.arrow", raising=False)
    assert "torchlie-detect[arrow]" in refusal(run("detect", "a.parquet"))
