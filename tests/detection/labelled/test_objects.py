import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from tests.detection.labelled.clouds import DRIFTS, frame, waves
from torchlie import Fit, detect, detect_batch, nn

IDS, STEPS = np.divmod(np.arange(240), 8)
CROSSED = {"labels": STEPS, "period": 8, "objects": IDS}


@pytest.fixture
def rng():
    return np.random.default_rng(31)


def turn(angle):
    """Weights 1, 1, 2 and 3, and two directions that stay."""
    planes = (Rotation.from_euler("z", k * angle).as_matrix()[:2, :2] for k in (1, 1, 2, 3))
    return block_diag(*planes, np.eye(2))


def test_the_operator_is_the_true_one_for_objects_with_labels_of_their_own(rng, tmp_path):
    mixing, centre = rng.normal(size=(10, 10)) + 3 * np.eye(10), rng.normal(size=10)
    ids = rng.permutation(np.repeat(np.arange(30), rng.integers(3, 30, 30)))
    angles, bases = rng.uniform(0, 2 * np.pi, len(ids)), rng.normal(size=(30, 10))
    points = np.stack([mixing @ turn(a) @ bases[i] for a, i in zip(angles, ids, strict=True)])
    points += centre + 1e-3 * rng.normal(size=points.shape)
    detect(points, labels=angles, period=2 * np.pi, objects=[f"cat {i}" for i in ids]).save(
        tmp_path / "fit.json"
    )
    fit = Fit.load(tmp_path / "fit.json")
    assert (fit.verdict, fit.representation) == ("approximate", (1, 2, 3))
    assert fit.transfer > 0.999 and "One operator predicts" in str(fit)
    true, unseen = mixing @ turn(0.7) @ np.linalg.inv(mixing), rng.normal(size=(5, 10))
    np.testing.assert_allclose(fit.matrix(0.7), true, atol=0.02)
    np.testing.assert_allclose(fit.act(0.7, unseen + centre), unseen @ true.T + centre, atol=0.05)


@pytest.mark.parametrize("poses", [4, 8])
def test_shifted_signals_transfer_as_measured_directly(rng, poses):
    """No curve is common to them, and four labels are too few for shuffles."""
    signals = rng.normal(size=(100, 16))
    shifted = np.stack([np.roll(signals, step * 16 // poses, 1) for step in range(poses)], 1)
    shifted += 0.2 * rng.normal(size=shifted.shape)
    ids, steps = np.divmod(np.arange(60 * poses), poses)
    fit = detect(shifted[:60].reshape(-1, 16), labels=steps, period=poses, objects=ids)
    assert fit.verdict == "approximate" and "one operator" in fit.reason
    start, ends = shifted[60:, :1], shifted[60:, 1:]
    moved = fit.act(2 * np.pi * np.arange(1, poses) / poses, start).numpy()
    direct = 1 - ((moved - ends) ** 2).sum() / ((start - ends) ** 2).sum()
    assert fit.transfer == pytest.approx(direct, abs=0.02) and direct > 0.93


def test_rotations_of_objects(rng):
    turns, ids, axes = Rotation.random(300, rng), np.arange(300) % 10, frame(rng, 6, 9)
    pairs = rng.normal(size=(11, 2, 3))

    def seen(turns, ids):
        return np.c_[turns.apply(pairs[ids, 0]), turns.apply(pairs[ids, 1])] @ axes

    fit = detect(seen(turns, ids), labels=turns, objects=ids)
    moved = fit.act(turns[0], seen(turns, 10))
    np.testing.assert_allclose(moved, seen(turns[0] * turns, 10), atol=1e-2)


def test_offsets_do_not_count_in_any_order_of_the_rows(rng):
    within = waves(rng, STEPS / 8, [1], 40, 0.15)
    points = within + 5 * rng.normal(size=(30, 3))[IDS] @ frame(rng, 3, 40)
    assert detect(points, labels=STEPS, period=8).explained < 0.05
    for order in (np.arange(240), STEPS.argsort(kind="stable"), rng.permutation(240)):
        fit = detect(points[order], labels=STEPS[order], period=8, objects=IDS[order])
        # The circle lies 8/7 from the mean of the other labels. Noise keeps 7/8 within an object.
        assert fit.explained == pytest.approx(1 / (1 + 40 * 0.15**2 * (7 / 8) ** 3), abs=0.03)
        assert list(fit.harmonics) == [1]
    errors = np.angle(np.exp(1j * (fit.coordinates(points)[:, 0].numpy() - STEPS * np.pi / 4)))
    assert abs(errors).mean() < 0.2


@pytest.mark.parametrize("each", [2, 10])
def test_objects_that_were_seen_on_an_arc_each(rng, each):
    ids = np.arange(300) // each
    turns = (rng.random(300)[ids] + 0.3 * rng.random(300)) % 1
    points = waves(rng, turns, [1, 2], 12, 0.01) + rng.normal(size=(300, 12))[ids]
    fit = detect(points, labels=turns, period=1, objects=ids)
    assert fit.representation == (1, 2) and fit.explained > 0.99


def test_what_follows_no_cycle_is_not_accepted(rng):
    def words():  # Some operator turns them in any order.
        gains, prompts = rng.uniform(0.5, 2, (30, 1)), rng.normal(size=(30, 40))
        return rng.normal(size=(8, 40))[STEPS] * gains[IDS] + prompts[IDS]

    def walks():
        return np.concatenate([DRIFTS["random walk"](rng, 8, 40) for _ in range(30)])

    noise = rng.normal(size=(5, 240, 40))
    clouds = [*noise, *(make() for make in (words, walks) for _ in range(5))]
    fits = detect_batch(clouds, **CROSSED, progress=False)
    assert sum(fit.verdict != "none" for fit in fits) <= 1
    assert max(fit.transfer for fit in fits[:5]) < 0.1


def test_all_harmonics_steer_each_word_to_the_next(rng):
    words = waves(rng, np.arange(12) / 12, [1], 60, 0.08)
    usual, whole = (
        detect(words, labels=range(12), period=12, harmonics=h) for h in ("significant", "all")
    )
    assert (usual.representation, whole.representation) == ((1,), (1, 2, 3, 4, 5, 6))
    assert (whole.verdict, whole.explained) == (usual.verdict, usual.explained)
    assert sum(whole.harmonics.values()) == pytest.approx(1)
    np.testing.assert_allclose(whole.act(np.pi / 6, words), np.roll(words, -1, 0), atol=1e-6)
    assert abs(usual.act(np.pi / 6, words).numpy() - np.roll(words, -1, 0)).max() > 0.1


def test_batches_and_the_module_take_objects(rng):
    points = waves(rng, STEPS / 8, [1], 10, 0.02) + rng.normal(size=(30, 10))[IDS]
    clouds, order = np.stack([points, points[::-1]]), np.stack([IDS, IDS[::-1]])
    labels = np.stack([STEPS, STEPS[::-1]])
    fits = [
        *detect_batch(clouds, labels=labels, period=8, objects=order),
        *detect_batch(clouds, labels=STEPS, period=8, objects=[IDS, np.zeros(240)]),
        *nn.Detect(**CROSSED)(torch.tensor(clouds[:1])),
        *nn.Detect(period=8)(clouds[:1], STEPS, IDS),
    ]
    assert [fit.explained > 0.99 for fit in fits] == [True, True, True, False, True, True]
    assert fits[3].transfer is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"objects": IDS[1:]}, r"object for each of 240 points, got shape \(239,\)"),
        ({"objects": np.r_[IDS[1:], np.nan]}, "none in row 239"),
        ({"objects": STEPS}, "one label for each"),
        ({"labels": None, "period": None}, "labels with objects"),
        ({"harmonics": 3}, "'significant' or 'all', got 3"),
        ({"period_range": (2, 9)}, "got both"),
        ({"period": None, "period_range": (9, 2)}, "shortest and the longest"),
        ({"period": None, "period_range": (20, 30)}, "between .* and 8"),
        ({"period": None, "period_range": (1e-9, 3)}, "between .* and 8"),
    ],
)
def test_bad_options_are_named(rng, options, cause):
    with pytest.raises(ValueError, match=cause):
        detect(rng.normal(size=(240, 3)), **CROSSED | options)


def test_objects_that_never_move_are_named(rng):
    with pytest.raises(ValueError, match="constant within each object"):
        detect(rng.normal(size=(30, 3))[IDS], **CROSSED)


@pytest.mark.parametrize(("each", "step", "period"), [(2, 0.5, 1), (4, 0.25, 1), (3, 1, 12)])
def test_centring_makes_no_harmonic_out_of_noise(rng, each, step, period):
    """It leaves the harmonics that differ within the objects with more than their share."""
    ids, pose = np.divmod(np.arange(60), each)
    starts = rng.random(60) if period == 1 else rng.integers(period, size=60)
    options = {"labels": (starts[ids] + step * pose) % period, "period": period, "objects": ids}
    fits = detect_batch(rng.normal(size=(6, 60, 100)), **options, independent=True)
    assert sum(fit.verdict != "none" for fit in fits) <= 1


def test_transfer_with_three_labels_each_is_as_measured_directly(rng):
    ids, turns = np.arange(3000) // 3, rng.random(3000)
    points = waves(rng, turns, [1], 8, 0.02) + 0.7 * rng.normal(size=(1000, 8))[ids]
    fit = detect(points[:1500], labels=turns[:1500], period=1, objects=ids[:1500])
    start, end = points[1500::3], points[1501::3]
    moved = fit.act(2 * np.pi * (turns[1501::3] - turns[1500::3]), start).numpy()
    direct = 1 - ((moved - end) ** 2).sum() / ((start - end) ** 2).sum()
    assert fit.transfer == pytest.approx(direct, abs=0.1) and direct > 0.4
    with pytest.raises(ValueError, match="leading shapes broadcast"):
        fit.act(turns[:5], start)
