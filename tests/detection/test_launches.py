"""A batch without labels keeps a GPU busy: its launches and waits do not grow with the clouds."""

import numpy as np
import pytest
import torch

from tests import loops, orbits
from tests.detection.launches import DEVICE, count
from torchlie import detect_batch

SIZE, WIDTH = 120, 16


def curve(rng, weights, turn=1.0):
    return orbits.torus_points(weights, rng.uniform(0, turn * loops.TURN, (SIZE, 1)))


def rough_loop(rng):
    waves = curve(rng, np.arange(1, 13)) / np.repeat(np.arange(1, 13), 2) ** 1.5
    return waves @ rng.normal(size=(24, WIDTH)) + 0.03 * rng.normal(size=(SIZE, WIDTH))


KINDS = {
    "circles": (lambda rng: orbits.embedded(curve(rng, [1, 2]), rng, WIDTH, 0), "orbit"),
    "arcs": (lambda rng: orbits.embedded(curve(rng, [1, 2], 0.6), rng, WIDTH, 0), "approximate"),
    "loops": (rough_loop, "approximate"),
    "cycles": (lambda rng: loops.fourier_tokens(rng, 47)[0], "approximate"),
    "blobs": (lambda rng: rng.normal(size=(SIZE, WIDTH)), "none"),
    "clusters": (lambda rng: orbits.clusters(rng, SIZE, WIDTH), "none"),
}


def counted(clouds, verdict):
    fits, batch = [], torch.tensor(np.stack(clouds), dtype=torch.float32)
    counts = count(lambda: fits.extend(detect_batch(batch.to(DEVICE))))
    assert {fit.verdict for fit in fits} == {verdict}
    return counts


@pytest.mark.parametrize("kind", KINDS)
def test_more_clouds_cost_no_launch_and_no_wait(kind):
    make, verdict = KINDS[kind]
    cloud = make(np.random.default_rng(0))
    launches, waits = counted([cloud] * 2, verdict)
    assert counted([cloud] * 7, verdict) == (launches, waits)
    # So that a batch of 128 has at most 800 launches and 4 waits for each cloud, in two chunks.
    assert launches <= 64 * 800 and waits <= 64 * 4


def test_the_counter_sees_a_loop_over_rows():
    def rows(number):
        return count(lambda: [float(row.sum()) for row in torch.ones(number, 3).to(DEVICE)])

    assert (rows(2), rows(5)) == ((5, 2), (11, 5))
