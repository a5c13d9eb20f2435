import io

import numpy as np
import pandas as pd
import pytest

from torchlie.cli.readers import source as limits
from torchlie.cli.readers.columns import TableOptions
from torchlie.cli.readers.source import BadInput, Source
from torchlie.cli.readers.table_body import read_table

RNG = np.random.default_rng(0)
POINTS = (RNG.normal(size=(30, 4)) * [1, 1, 1, 3000]).round(4)
FRAME = pd.DataFrame(POINTS, columns=list("xyzw"))
WORDS = [f"café {i}" for i in range(30)]


def csv(frame=FRAME, **options):
    return frame.to_csv(
        **{"index": False, "float_format": "%.4f", "lineterminator": "\n"} | options
    )


def savetxt(values=POINTS, **options):
    np.savetxt(buffer := io.StringIO(), values, **options)
    return buffer.getvalue()


def first(name, values):
    return pd.concat([pd.DataFrame({name: values}), FRAME], axis=1)


def with_line(number, line, text=None):
    lines = (text or csv()).splitlines()
    lines[number - 1] = line
    return "\n".join(lines) + "\n"


def grouped(thousands, decimal):
    marks = str.maketrans(",.", thousands + decimal)
    return csv(FRAME.map(lambda value: f"{value:,.4f}".translate(marks)), sep=";")


BARE = csv(header=False)
NAMED = first("name", WORDS)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        source = Source(tmp_path / "points.csv")
        source.path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(source, TableOptions(**options))[0], "\n".join(source.notes)

    return read


QUIET = {
    "header": csv(),
    "no header": BARE,
    "tabs": csv(sep="\t"),
    "bars": csv(sep="|"),
    "comma and space": csv().replace(",", ", "),
    "aligned": FRAME.to_string(index=False) + "\n",
    "doubled tabs": BARE.replace(",", "\t").replace("\t-", "\t\t-"),
    "savetxt": savetxt(header="x y z w"),
    "Fortran": savetxt().replace("e", "D"),
    "decimal commas": csv(sep=";", decimal=","),
    "decimal commas, tabs": csv(sep="\t", decimal=",", header=False),
    "decimal commas, spaces": csv(sep=" ", decimal=",", header=False),
    "decimal commas, quoted": csv(decimal=","),
    "all quoted": csv(quoting=1),
    "thousands commas": grouped(",", "."),
    "thousands points": grouped(".", ","),
    "thousands spaces": grouped("\xa0", ","),
    "typographic minus": csv().replace("-", "−"),
    "comments": "# one, two\n% three\n" + BARE.replace("\n", "  # checked\n// next\n", 3),
    "long preamble": 500 * "# sensor 12 is on\n" + csv(),
    "blank rows": "\n\n" + csv().replace("\n", "\n \n", 4) + "\n\n",
    "no last line end": csv().rstrip(),
    "Windows": csv().replace("\n", "\r\n"),
    "old Mac": csv().replace("\n", "\r"),
    "Excel's hint": "sep=;\n" + csv(sep=";"),
    "code fence": f"```csv\n{csv()}```\n",
    "UTF-8 mark": BARE.encode("utf-8-sig"),
    "UTF-16": csv(sep="\t").encode("utf-16"),
    "UTF-16, no mark": BARE.encode("utf-16-le"),
    "UTF-16, big-endian": BARE.encode("utf-16-be"),
    "UTF-32": BARE.encode("utf-32"),
}
NOTED = {
    "title": ("Run 3, noise 0.01\n\n" + csv(), "'Run 3 noise 0.01'"),
    "title, no header": ("Orbit with noise 0.01\n" + savetxt(), "Orbit with noise"),
    "comment like a header": ("# orbit of class A\n" + savetxt(), "kept column 3"),
    "label like a total": (csv(FRAME.assign(grade=["good", "average"] * 15)), "('grade'): text"),
    "title like a row": ("sigma 0.05 seed 3\n" + savetxt(), "'sigma 0.05 seed 3'"),
    "title and numbered": ("My four point coordinates\n0 1 2 3\n" + savetxt(), "line"),
    "padded title": ("Results,,,\nRows,30,,\n" + csv(), "skipped 2 lines above"),
    "count line": ("30 4\n" + savetxt(), "'30 4'"),
    "units": (csv().replace("\n", "\nm,m,-,kg\n", 1), "'m m - kg'"),
    "footer": (csv() + "End of export\n", "line 32"),
    "named total": (csv(first("name", WORDS)) + "Total,1,2,3,4\n", "line 32"),
    "bare total": (savetxt(np.vstack([POINTS, POINTS.sum(0)])), "line 31: a summary"),
    "mean and std": (csv(pd.concat([FRAME, FRAME.agg(["mean", "std"])]), index=True), "2 lines"),
    "described": (csv(pd.concat([FRAME, FRAME.describe()]), index=True), "8 lines, from line 32"),
    "described, no names": (csv(pd.concat([FRAME, FRAME.describe()])), "8 lines, from line 32"),
    "other statistics": (
        csv(pd.concat([FRAME, FRAME.agg(["skew", "mean"])]), index=True),
        "2 lines",
    ),
    "text described": (
        csv(pd.concat([NAMED, NAMED.describe(include="all")]), index=True),
        "11 lines, from line 32",
    ),
    "many rows commented out": (20 * ("#" + BARE.replace("\n", "\n#") + "\n") + BARE, "600 lines"),
    "described first": (csv(pd.concat([FRAME.describe(), FRAME]), index=True), "from line 2"),
    "words like summaries": (csv(first("token", [*WORDS[3:], "max", "std", "mean"])), "kept line"),
    "header again": (csv(FRAME[:9]) + csv(FRAME[9:]), "line 11: the header again"),
    "numbers again": (csv(pd.DataFrame(POINTS[:9])) + csv(pd.DataFrame(POINTS[9:])), "line 11"),
    "empty cells": (csv().replace("\n", "\n,,,\n", 4), "3 lines, from line 4: all cells"),
    "row commented out": (csv() + "#1.5,2.5,3.5,4.5\n# 1,2,3,4\n", "2 lines, from line 32"),
    "indexed row commented out": (csv(index=True) + "#30,1.5,2.5,3.5,4.5\n", "line 32: comments"),
    "comments with numbers": (savetxt().replace("\n", "\n# step 1 of 20.5\n# 1 2\n"), "60 lines"),
    "colours": (csv(first("c", [f"#{n:06x}" for n in range(30)]), header=False), "1: text"),
    "GloVe": (
        savetxt(first("", ['"', "#", "%", "//", "```", "a"] * 5), fmt="%s"),
        "column 1: text",
    ),
    "pandas index": (csv(index=True), "column 1: an unnamed index"),
    "pandas names": (csv(pd.DataFrame(POINTS)), "took line 1 as column names"),
    "pandas both": (csv(pd.DataFrame(POINTS), index=True), "column 1: an unnamed index"),
    "numbered and label": (csv(pd.DataFrame(POINTS).assign(label=[1, 2] * 15)), "'label'"),
    "wavelengths": ("400,410,425,500\n" + BARE, "took line 1 as column names"),
    "R": (csv(index=True, index_label=False, sep=" "), "column 1: an unnamed index"),
    "bare index": (csv(index=True, header=False), "column 1: it counts the rows"),
    "index as floats": (savetxt(np.c_[1:31, POINTS]), "column 1: it counts the rows"),
    "index last": (savetxt(np.c_[POINTS, 0:30]), "column 5: it counts the rows"),
    "shuffled index": (savetxt(np.c_[RNG.permutation(30), POINTS]), "it counts the rows"),
    "filtered index": (savetxt(np.c_[RNG.permutation(999)[:30], POINTS]), "like an index"),
    "bare label": (savetxt(np.c_[POINTS, RNG.integers(0, 3, 30)]), "column 5: whole numbers"),
    "label with gaps": (csv(FRAME.assign(label=[1, None] * 15)), "named as a label"),
    "even time": (savetxt(np.c_[np.linspace(0, 1, 30), POINTS]), "equal steps"),
    "uneven time": (csv(first("time (s)", np.sort(RNG.random(30)))), "('time (s)'): a time"),
    "dates": (csv(first("when", pd.date_range("2024", periods=30))), "('when'): text"),
    "file names": (csv(first("file", [f"{i}.png" for i in range(30)])), "('file'): text"),
    "quoted labels": (csv(first("name", ['a, "b"\nc'] * 30)), "('name'): text"),
    "labels, no header": (csv(first("name", WORDS), header=False), "column 1: text"),
    "trailing separator": (BARE.replace("\n", ",\n"), "column 5: empty"),
    "Markdown": (
        "|x|y|z|w|\n|---|---|---|---|\n|" + BARE.replace(",", "|").replace("\n", "|\n|")[:-1],
        "empty",
    ),
    "cp1252": (csv(first("größe", WORDS), sep=";", decimal=",").encode("cp1252"), "'größe'"),
    "cp1251": (csv(first("название", ["образец точки"] * 30)).encode("cp1251"), "'название'"),
    "GBK": (csv(first("名称", ["第一个样本数据"] * 30)).encode("gbk"), "not UTF-8"),
}


@pytest.mark.parametrize("case", QUIET)
def test_a_table_reads_as_the_clean_one(read, case):
    values, notes = read(QUIET[case])
    np.testing.assert_array_equal(values, POINTS)
    assert notes == ""


@pytest.mark.parametrize("case", NOTED)
def test_what_is_left_out_is_named(read, case):
    content, expected = NOTED[case]
    values, notes = read(content)
    np.testing.assert_array_equal(values, POINTS)
    assert expected in notes


REFUSED = {
    "missing": (with_line(9, "1.5,,2.5,3.5"), "line 9, column 2 ('y'): the value is missing"),
    "missing at the top": (with_line(1, "n/a,1.5,2.5,3.5", BARE), "line 1, column 1"),
    "missing under a header": (with_line(2, "1.5,2.5,3.5,"), "line 2, column 4"),
    "column that starts late": (
        with_line(9, "7,1,2,,", csv(FRAME.assign(loss=[None] * 20 + [0.5] * 10))),
        "line 2, column 5 ('loss'): the value is missing",
    ),
    "row of NaN": (with_line(2, "nan,nan,nan,nan"), "line 2, column 1"),
    "overflow": (with_line(4, "1e999,1,2,3"), "line 4, column 1 ('x'): expected a finite"),
    "spreadsheet error": (with_line(5, "#N/A,1.5,2.5,3.5"), "line 5, column 1"),
    "typo": (with_line(6, "1.5,2.5,3.O,4"), "'3.O' is not a number"),
    "underscore": (with_line(6, "1.5,2.5,3_0,4"), "'3_0' is not a number"),
    "typo in the last row": (with_line(31, "oops,2.5,3.5,4"), "line 31, column 1"),
    "short row": (with_line(7, "1.5,2.5"), "line 7: expected 4 cells"),
    "short first row": (with_line(1, "1.5,2.5", BARE), "line 1: expected 4 cells"),
    "long row": (with_line(7, "1,2,3,4,5"), "line 7: expected 4 cells"),
    "another header": (csv() + csv().upper(), "line 32, column 1"),
    "marked token, missing value": (
        csv(first("token", WORDS)) + "##ing,1.5,,2.5,3.5\n",
        "line 32, column 3 ('y'): the value is missing",
    ),
    "open quote in a comment": (with_line(7, '#note,"oops'), "line 7"),
    "words between rows": (with_line(7, "second run"), "line 7"),
    "cut between cells": (csv().rpartition(",")[0], "line 31: expected 4 cells"),
    "cut in a number": (csv()[:-3], "line 31, column 4 ('w'): the file seems cut short"),
    "cut in an exponent": (savetxt()[:-5], "line 30, column 4: the file seems cut short"),
    "cut after a label": (csv(first("name", WORDS)) + "caf", "line 32"),
    "open quote": (with_line(7, '"1.5,2.5,3.5,4.5'), "line 7"),
    "commas for both": (BARE.replace(".", ","), "may be one number or two"),
    "thousands or decimals": ("1,234;5,678\n2,345;6,789\n", "line 1: '1,234' may be 1234 or 1.234"),
    "decimals or thousands": ("1.234;567\n2.345;678\n", "'1.234' may be 1.234 or 1234"),
    "both marks": (with_line(8, "1,5;2;3;4", csv(sep=";")), "line 8, column 1 ('x'): '1,5' is not"),
    "units in cells": (csv(FRAME.assign(y=[f"{y} mm" for y in FRAME.y])), "line 2, column 2"),
    "printed lists": ("".join(f"{row}\n" for row in POINTS.tolist()), "line 1, column 1"),
    "empty": ("", "the file is empty"),
    "comments only": ("# nothing\n\n", "only comments"),
    "header only": ("x,y,z\n", "no numbers"),
    "one column": ("1.5\n2.5\n", "two or more numbers"),
    "binary": (RNG.bytes(2000), "not a text table"),
    "gzip": (b"\x1f\x8b\x08\x00\x00", "as gzip; it is damaged or cut short"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_bad_table_is_refused_with_its_place(read, case):
    content, expected = REFUSED[case]
    with pytest.raises(BadInput) as caught:
        read(content)
    assert expected in str(caught.value)
    assert "points.csv" in str(caught.value) and "\n" not in str(caught.value)


def test_options_settle_what_is_ambiguous(read):
    both = "1,234;5,678\n2,345;6,789\n"
    assert read(both, decimal=",")[0].tolist() == [[1.234, 5.678], [2.345, 6.789]]
    assert read(both, decimal=".")[0].tolist() == [[1234, 5678], [2345, 6789]]
    assert read("0,1\n2.5,3\n", header=False)[0].tolist() == [[0, 1], [2.5, 3]]
    assert read("0.5,9\n2.5,3\n", header=True)[0].tolist() == [[2.5, 3]]
    np.testing.assert_array_equal(read(csv(sep=":"), separator=":")[0], POINTS)


def test_columns_are_chosen_by_name_number_or_range(read):
    table = csv(index=True)
    np.testing.assert_array_equal(read(table, columns=("W", "2-3"))[0], POINTS[:, [3, 0, 1]])
    np.testing.assert_array_equal(read(table, drop=("y",))[0], POINTS[:, [0, 2, 3]])
    np.testing.assert_array_equal(read(table, columns=("1-",))[0], np.c_[0:30, POINTS])
    with pytest.raises(BadInput, match="no column 'v': there are 1 to 5"):
        read(table, columns=("v",))
    with pytest.raises(BadInput, match="no column is left"):
        read(table, columns=("x",), drop=("x",))


def test_a_column_of_nan_is_named_and_can_be_dropped(read):
    table = csv(FRAME.assign(loss=np.nan), na_rep="nan")
    with pytest.raises(BadInput, match=r"line 2, column 5 \('loss'\)"):
        read(table)
    np.testing.assert_array_equal(read(table, drop=("loss",))[0], POINTS)


def test_true_coordinates_are_kept(read):
    # The height of a Fibonacci sphere rises in equal steps, and pixels are whole numbers.
    height, turn = np.linspace(-0.99, 0.99, 50), np.arange(50) * np.pi * (3 - 5**0.5)
    sphere = np.c_[height, np.sqrt(1 - height**2)[:, None] * np.c_[np.cos(turn), np.sin(turn)]]
    values, notes = read(savetxt(sphere))
    assert values.shape == (50, 3) and "kept column 1" in notes
    pixels = RNG.integers(0, 99, (40, 6))
    np.testing.assert_array_equal(read(savetxt(pixels, fmt="%d", delimiter=","))[0], pixels)
    np.testing.assert_array_equal(read(savetxt(np.c_[0:40, pixels], fmt="%d"))[0], pixels)
    assert read(savetxt(np.c_[POINTS, np.zeros(30)]))[0].shape == (30, 5)


def test_a_point_that_is_the_others_deviation_or_maximum_is_kept(read):
    angles = np.roll(np.arange(1000) * np.pi / 500, -126)
    grid = np.mgrid[:6, :6].reshape(2, -1).T / 7
    for points in (np.c_[np.cos(angles), np.sin(angles)], grid):
        np.testing.assert_array_equal(read(savetxt(points))[0], points)


def test_rows_of_whole_numbers_among_fractions_are_kept_with_a_note(read):
    values, notes = read(BARE + "1,2,3,4\n2,3,4,5\n")
    assert len(values) == 32 and "kept 2 lines, from line 31: only whole numbers" in notes


def test_marks_among_tokens_that_are_numbers(read):
    table = csv(first("token", ["1", "2", "%", "##ing", "#"] * 6))
    np.testing.assert_array_equal(read(table, drop=("token",))[0], POINTS)


def test_a_fault_far_below_the_first_rows_is_found(read):
    text = savetxt(RNG.normal(size=(3000, 3)), delimiter=",")
    assert len(read(text)[0]) == 3000
    with pytest.raises(BadInput, match="line 2900, column 2"):
        read(with_line(2900, "1,nan,2", text))


def test_text_past_the_limit_is_refused(tmp_path):
    source = Source(tmp_path / "huge.csv")
    with source.path.open("w") as file:
        file.write(BARE * 200)
        file.truncate(limits.MAX_TEXT_BYTES + 1)
    with pytest.raises(BadInput, match="over the limit of 2 GiB"):
        read_table(source, TableOptions())
