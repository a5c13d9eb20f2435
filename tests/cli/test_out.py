"""torchlie detect --out."""

from pathlib import Path

import numpy as np

from tests.cli.checks import refusal, strict_json

MONTHS = np.arange(24)


def save(name, frequency):
    angles = MONTHS * frequency * np.pi / 6
    np.savez(name, x=np.c_[np.cos(angles), np.sin(angles)], month=MONTHS)


def test_a_batch_goes_on_once_a_bad_file_is_mended(run):
    words = ["detect", "a.npz", "b.npz", "--labels", "month", "--period", 12, "--out", "fits"]
    save("a.npz", 1)
    Path("b.npz").write_bytes(b"PK\3\4 cut short")
    first = run(*words, "--json")
    sound, bad = strict_json(first.stdout)
    assert (first.exit_code, sound["representation"], bad["verdict"]) == (2, [1], "none")
    assert "b.npz" in bad["reason"] and list(Path("fits").iterdir())

    save("b.npz", 2)
    second = run(*words)
    assert second.exit_code == 0 and "SO(2) (2,)" in second.stdout

    assert "seed was 0, and is 1" in refusal(run(*words, "--seed", 1))
    save("a.npz", 3)
    assert "cloud 0 differs" in refusal(run(*words))


def test_a_file_in_the_place_of_the_folder_is_named(run):
    save("a.npz", 1)
    assert "a.npz" in refusal(run("detect", "a.npz", "--out", "a.npz"))
