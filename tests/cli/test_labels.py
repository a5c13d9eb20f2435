from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import io
from scipy.spatial.transform import Rotation

from tests.cli.checks import refusal, strict_json
from tests.detection.labelled.clouds import waves

RNG = np.random.default_rng(0)
DAYS = RNG.permutation(28)
POINTS = waves(RNG, DAYS / 7, [1, 2], 6, 0.01)
DATES = pd.Timestamp("2024-02-19") + pd.to_timedelta(DAYS, "D")
TABLE = pd.DataFrame(POINTS, columns=list("abcdef")).assign(day=DAYS, date=DATES)
LISTS = pd.DataFrame({"e": list(POINTS), "day": DAYS, "date": DATES})
CASES = {
    "a.csv --labels day": TABLE.to_csv,
    "a.csv --labels DATE --drop day": TABLE.to_csv,
    "a.csv --labels day --period 3.5": lambda path: TABLE.assign(day=DAYS / 2).to_csv(
        path, sep=";", decimal=","
    ),
    "a.csv --labels date --drop day": TABLE.assign(date=DATES.strftime("%d-%b-%y")).to_csv,
    "a.csv --labels 9 --drop day": TABLE.assign(date=DATES.strftime("%Y%m%d")).to_csv,
    "a.tsv.gz --labels 1": lambda path: np.savetxt(path, np.c_[DAYS, POINTS], delimiter="\t"),
    "a.parquet --labels day": LISTS.to_parquet,
    "a.parquet --labels date": LISTS.assign(date=DATES.date).to_parquet,
    "a.feather --labels date --period 7": TABLE.to_feather,
    "a.npy --labels 7": lambda path: np.save(path, np.c_[POINTS, DAYS]),
    "a.npz --labels y": lambda path: np.savez(path, x=POINTS, y=DAYS[:, None]),
    "a.pt --labels y": lambda path: torch.save(
        {"x": torch.tensor(POINTS), "y": torch.tensor(DAYS)}, path
    ),
    "a.mat --labels y": lambda path: io.savemat(path, {"x": POINTS, "y": DAYS}),
    "a.npy --labels y.npy": lambda path: (np.save(path, POINTS), np.save("y.npy", DAYS)),
    "a.npy --labels y.txt": lambda path: (np.save(path, POINTS), np.savetxt("y.txt", DAYS)),
}


def fit_of(run, words):
    result = run("detect", *words.split(), "--json")
    assert result.exit_code == 0, result.stderr
    return strict_json(result.stdout)


@pytest.mark.parametrize("words", CASES)
def test_labels_come_from_a_column_an_array_or_a_file(run, words):
    CASES[words](words.split()[0])
    fit = fit_of(run, words)
    assert (fit["verdict"], fit["representation"], fit["order"]) == ("orbit", [1, 2], 7)
    assert fit["period"] == (3.5 if "3.5" in words else 7)
    assert dict(fit["harmonics"]) == pytest.approx({1: 0.5, 2: 0.5}, abs=0.01)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.mat"])
def test_five_weekdays_by_name(run, name):
    names = np.array(["Monday", "Friday", "Wednesday", "Tuesday", "Thursday"], object)
    points = waves(RNG, np.array([0, 4, 2, 1, 3]) / 7, [1], 3)
    table = pd.DataFrame(points, columns=list("xyz")).assign(day=pd.Categorical(names))
    table.to_csv("a.csv", index=False)
    table.to_parquet("a.parquet")
    io.savemat("a.mat", {"x": points, "day": names})
    fit = fit_of(run, f"{name} --labels day")
    assert (fit["verdict"], fit["period"], fit["representation"]) == ("approximate", 7, [1])
    assert fit["coverage"] == pytest.approx(5 / 7)


def test_two_columns_are_a_torus_and_nine_a_rotation(run):
    angles = 360 * RNG.random((100, 2))
    np.savetxt("a.txt", np.c_[angles, waves(RNG, angles / 360, [(1, 0), (1, 1)], 4)])
    assert fit_of(run, "a.txt --labels 1,2 --period 360")["representation"] == [[1, 1], [0, 1]]
    turns = Rotation.random(100, RNG).as_matrix()
    np.savetxt("a.txt", np.c_[turns[:, :, 0] + 1, turns.reshape(-1, 9)])
    io.savemat("a.mat", {"x": turns[:, :, 0], "R": turns.transpose(1, 2, 0)})
    for words in ("a.txt --labels 4-12", "a.mat --labels R"):
        assert fit_of(run, words)["representation"] == [3]


def test_a_batch_shows_its_grades_and_names_bad_labels(run):
    np.savez("a.npz", x=np.stack([POINTS, RNG.normal(size=POINTS.shape)]), y=DAYS)
    np.savez("b.npz", x=POINTS, y=DAYS[1:])
    result = run("detect", "a.npz", "b.npz", "--labels", "y")
    header, _, first, second, *_ = (line.split() for line in result.stdout.splitlines())
    assert header[-4:] == ["explained", "p-value", "coverage", "period"]
    assert first[-2:] == ["100%", "7"] and float(first[-3]) < 0.01 < float(second[-2])
    assert result.exit_code == 2 and "b.npz: Expected one label for each of 28" in result.stderr


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("a.csv --period 7", "name them with --labels"),
        ("a.csv --labels week", "no column 'week'"),
        ("a.csv --labels word", "got 'cat' in row 0"),
        ("a.csv --labels day --period 0", "positive number"),
        ("gap.csv --labels day", "line 4, column 7 ('day'): the value is missing"),
        ("a.npy --labels day", "no array or file 'day' of labels"),
    ],
)
def test_bad_labels_get_one_line(run, words, cause):
    TABLE.assign(word="cat").to_csv("a.csv", index=False)
    Path("gap.csv").write_text(TABLE.assign(day=np.r_[0, 1, np.nan, DAYS[3:]]).to_csv(index=False))
    np.save("a.npy", POINTS)
    assert cause in refusal(run("detect", *words.split()))


def test_what_the_user_knows_reaches_the_search(run):
    prompts = DAYS // 7
    table = pd.DataFrame(POINTS + RNG.normal(size=(4, 6))[prompts])
    table.assign(day=DAYS % 7, prompt=np.array(list("wxyz"))[prompts]).to_csv("a.csv")
    fit = fit_of(run, "a.csv --labels day --period 7 --objects prompt --harmonics all")
    assert fit["representation"] == [1, 2, 3] and fit["explained"] > 0.99
    assert 0 <= fit["transfer"] <= 1
    TABLE.to_csv("b.csv")
    fit = fit_of(run, "b.csv --labels day --period-range 3,4 --independent --background 0.1")
    assert fit["periods"] == pytest.approx([3.5], rel=1e-3)
    assert "--objects goes with labels" in refusal(run("detect", "a.csv", "--objects", "prompt"))


def test_directions_are_no_torus(run):
    directions = Rotation.random(60, RNG).apply([0, 0, 1])
    pd.DataFrame(np.c_[directions @ RNG.normal(size=(3, 4)), directions]).to_csv(
        "a.csv", index=False, header=list("abcdxyz")
    )
    assert fit_of(run, "a.csv --labels x,y,z")["group"] == "SO(3)"
