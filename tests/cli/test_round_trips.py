"""Whatever pandas, polars and NumPy write, with odd names and text, reads back whole."""

import csv
import os

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.cli.checks import read

# Set ROUND_TRIPS for a longer search.
SEEDS = range(int(os.environ.get("ROUND_TRIPS", "25")))
PLAIN_WORDS = [
    *("##ing", "#ff00aa", "#", "#1", "%", "%d", "//", "//host/a", "```", "---", "===", "sep=;"),
    *("mean", "max", "count", "25%", "nan", "None", "N/A", "-", "?", "naïve", "東京", "😀", "Ġthe"),
    *("the", "cat", "'", "\\", "=A1", "x", "1st", "\x1b[31m"),
]
WORDS = [*PLAIN_WORDS, "# note", "a # b", "a, b", "a;b", "a|b", "a\tb", '"', 'a "b"', "a\n# b", ""]
NAMES = [
    *("#x", "% share", "//", "a b", "a,b", "a;b", 'a "b"', "größe", "名称", "x.1", "e-5", "mean"),
    *("a", "b", "A", "(m)", "a\nb", "x # y", "f0", "[1]", "value%", "1st"),
]


def table(rng, words):
    """Points, and the columns of a table with one or two of text among them."""
    count, width = rng.integers(12, 80), rng.integers(2, 6)
    points = rng.normal(size=(count, width)) * 10.0 ** rng.integers(-6, 7) + rng.choice([0, 0, 50])
    columns = list(points.T)
    for _ in range(rng.integers(1, 3)):
        # Few words, so that some tables have nothing but odd ones.
        vocabulary = [*rng.choice(words, rng.choice([1, 3, 20])), "##ing"]
        place = rng.choice([0, 0, len(columns), rng.integers(len(columns))])
        columns.insert(place, ["##ing", "##s", *map(str, rng.choice(vocabulary, count - 2))])
    return points, dict(zip(map(str, rng.permutation(NAMES)), columns, strict=False))


def pandas_text(rng, path):
    points, columns = table(rng, WORDS)
    frame, separator = pd.DataFrame(columns), str(rng.choice(list(",;\t|")))
    frame.columns = range(len(columns)) if rng.random() < 0.2 else frame.columns
    frame.to_csv(
        path,
        sep=separator,
        index=rng.random() < 0.3,
        header=rng.random() < 0.8,
        decimal="," if separator == ";" else ".",
        quoting=int(rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        lineterminator=str(rng.choice(["\n", "\r\n"])),
        encoding=str(rng.choice(["utf-8", "utf-8-sig", "utf-16-le"])),
        compression=rng.choice([None, "gzip", {"method": "bz2", "compresslevel": 3}]),
    )
    return points


def pandas_binary(rng, path):
    points, columns = table(rng, WORDS)
    levels = [rng.normal(size=len(points)) for _ in range(rng.integers(1, 3))]
    index = pd.MultiIndex.from_arrays(
        levels, names=rng.choice(["depth", None], 2, False)[: len(levels)]
    )
    frame = pd.DataFrame(columns, index)
    (frame.to_parquet if rng.random() < 0.5 else frame.to_feather)(path)
    return points


def polars_text(rng, path):
    points, columns = table(rng, WORDS)
    pl.DataFrame(columns).write_csv(
        path,
        separator=str(rng.choice(list(",;\t"))),
        include_header=bool(rng.random() < 0.8),
        quote_style=str(rng.choice(["necessary", "non_numeric"])),
    )
    return points


def polars_binary(rng, path):
    points, columns = table(rng, WORDS)
    frame = pl.DataFrame(columns)
    if rng.random() < 0.5:
        lists = pl.Series("e", points).cast(pl.List(pl.Float64)) if rng.random() < 0.5 else points
        frame = frame.with_columns(pl.Series("e", lists))
    [frame.write_parquet, frame.write_ipc, frame.write_ipc_stream][rng.integers(3)](path)
    return points


def numpy_text(rng, path):
    points, columns = table(rng, PLAIN_WORDS)
    cells = np.array(list(columns.values()), object).T if rng.random() < 0.7 else points
    separator = str(rng.choice([" ", ",", "\t"]))
    header = separator.join(f"c{n}" for n in range(cells.shape[1])) if rng.random() < 0.5 else ""
    marker = str(rng.choice(["# ", "#", "% ", ""]))
    np.savetxt(path, cells, "%s", separator, header=header, comments=marker, encoding="utf-8")
    return points


@pytest.mark.parametrize(
    "write", [pandas_text, pandas_binary, polars_text, polars_binary, numpy_text]
)
def test_the_same_points_come_back(tmp_path, write):
    for seed in SEEDS:
        points = write(np.random.default_rng(seed), path := tmp_path / str(seed))
        (cloud,), _ = read(path)
        np.testing.assert_array_equal(cloud.points, points, err_msg=f"seed {seed}")


@pytest.mark.parametrize(
    "kind", [pl.String, pl.Categorical, pl.Enum(["Mon", "Tue"]), pl.Date, pl.Time]
)
@pytest.mark.parametrize("method", ["write_parquet", "write_ipc"])
def test_labels_of_each_of_polars_types(tmp_path, kind, method):
    cells = {pl.Date: ["2024-01-31", "2024-02-01"], pl.Time: ["13:30:00", "01:00:00"]}
    labels = pl.Series("at", cells.get(kind, ["Tue", "Mon"]) * 6)
    typed = labels.str.strptime(kind) if kind in cells else labels.cast(kind)
    frame = pl.DataFrame(np.random.default_rng(0).normal(size=(12, 2))).with_columns(typed)
    getattr(frame, method)(tmp_path / "table")
    (cloud,), _ = read(tmp_path / "table", labels=("at",))
    assert list(map(str, cloud.labels)) == labels.to_list()
