"""Passes that are left out once the quarter turns hold must change no finding."""

import pytest
import torch
from torch import nn

import torchlie
from examples.networks import SteerableCNN, enn, plain_c4_cnn
from tests.auditing.models import Function, Wired, chain, lift, pictures, quick_audit, types
from tests.auditing.solids import clouds, rotation, vector_network
from torchlie.auditing.domains.grid import domain as measurement


def counted(model, *arguments, **options):
    """The report, and the inputs that the model was given for it."""
    sizes = []
    with model.register_forward_pre_hook(lambda _, given: sizes.append(len(given[0]))):
        return torchlie.audit(model, *arguments, **{"orbits": False, **options}), sum(sizes)


MODELS = {
    "C8": lambda: SteerableCNN("C8", (2, 2), (1, 2)),
    "SO(2)": lambda: SteerableCNN("SO(2)", (1, 2), (1, 1)),
    "undeclared": lambda: plain_c4_cnn((2, 3), (1, 1)),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_report_is_that_of_running_every_pass(name, monkeypatch):
    model, images = MODELS[name](), pictures(21)
    quick, few = counted(model, images, batch_size=5)
    monkeypatch.setattr(measurement, "implied_trials", lambda *_: {})
    full, many = counted(model, images, batch_size=5)
    assert few < many / 2
    for ours, theirs in zip(quick, full, strict=True):
        assert (ours.symmetry, ours.status) == (theirs.symmetry, theirs.status)
        assert (ours.frequencies, ours.mirror_status) == (theirs.frequencies, theirs.mirror_status)
        assert ours.error == pytest.approx(theirs.error, rel=1e-2, abs=1e-4)
        assert ours.mirror_error == pytest.approx(theirs.mirror_error, rel=1e-2, abs=1e-4)


def test_a_break_in_a_later_batch_is_measured_in_full(monkeypatch):
    def when_bright(maps):
        return torch.where(maps.mean((1, 2, 3), keepdim=True) > 2, maps.roll(1, -1), maps)

    model = chain(rare=Function(when_bright), lift=lift())
    images = torch.cat([pictures(), pictures(seed=1) + 9])
    quick = torchlie.audit(model, images, "C4", angles=8, batch_size=8, orbits=False)
    monkeypatch.setattr(measurement, "implied_trials", lambda *_: {})
    full = torchlie.audit(model, images, "C4", angles=8, batch_size=8, orbits=False)
    assert [fault.layer for fault in quick.faults()] == ["rare"]
    for ours, theirs in zip(quick, full, strict=True):
        assert ours.error == pytest.approx(theirs.error, rel=1e-2)
        assert ours.mirror_error == pytest.approx(theirs.mirror_error, rel=1e-2, abs=1e-4)


def test_noise_that_every_turn_would_share_is_still_seen():
    noisy = Function(lambda maps: maps * torch.rand(len(maps), 1, 1, 1))
    assert quick_audit(chain(lift=lift(), noisy=noisy), pictures())["noisy"].reason == "random"


def test_a_random_turn_of_all_points_is_not_taken_for_a_representation():
    def spin(points):
        return points @ rotation(int(torch.randint(1000, ()))).T

    assert torchlie.audit(Function(spin), clouds(), "SO(3)")[""].reason == "random"


def test_a_sound_model_of_points_takes_one_pass_for_each_element_two_more_and_those_of_the_check():
    report, inputs = counted(vector_network(), clouds(), "E(3)")
    assert inputs <= len(clouds()) * (len(report.elements) + 2 + 12)


def test_a_model_that_takes_one_batch_size_only():
    fixed = Function(lambda maps: maps.view(8, 1, 17, 17).tanh())
    assert quick_audit(chain(fixed=fixed, pool=nn.AvgPool2d(3, 1)), pictures()).why_not("D4") == ""


def test_a_type_that_says_nothing_of_quarter_turns_is_held_to_its_own_angles():
    scalar, regular = types("C3", 1)

    def three_scalars(maps):
        values = torch.cat([maps.tensor, maps.tensor.sin(), maps.tensor.square()], 1)
        return enn.GeometricTensor(values, regular)

    model = chain(wrap=Function(lambda x: enn.GeometricTensor(x, scalar)))
    model.add_module("mistyped", Function(three_scalars))
    # 120° must shift its channels, though 30° and 90° may leave them as they are.
    assert (
        torchlie.audit(model, pictures(25), "C3", orbits=False)["mistyped"].status[120] != "holds"
    )


@pytest.mark.parametrize("stride", [1, 2])
def test_a_model_that_takes_another_path_on_a_larger_batch(stride):
    def in_pieces(self, images):
        return torch.cat([self.lift(piece) for piece in images.split(6)])

    report = quick_audit(Wired(in_pieces, lift=lift(stride)), iter(pictures(16, count=16).split(8)))
    assert (report.inputs, bool(report.why_not("C4"))) == (16, stride == 2)
    assert "lift" in report.skipped


def sometimes(condition):
    def wiring(self, images):
        maps = self.lift(images)
        return self.plain(maps) if condition(images) else maps

    return Wired(wiring, lift=lift(), plain=nn.Conv2d(8, 8, 3, padding=1))


def test_a_layer_that_runs_on_large_batches_only_is_found():
    report = quick_audit(sometimes(lambda images: len(images) > 6), pictures())
    assert [fault.layer for fault in report.faults("C4")] == ["plain"]


@pytest.mark.parametrize("group", ["C4", "shifts"])
def test_a_layer_that_the_trace_did_not_meet_is_no_pass(group):
    images = pictures()
    model = sometimes(lambda given: given[0, 0, 0, 0] != images[0, 0, 0, 0])
    with pytest.raises(AssertionError, match="same way on every"):
        torchlie.assert_equivariant(model, images, group)


def test_a_model_that_sets_itself_up_in_its_first_pass_is_not_random():
    def scaled(self, images):
        scale, self.scale = getattr(self, "scale", 1.0), 2.0
        return scale * self.lift(images)

    assert quick_audit(Wired(scaled, lift=lift()), pictures()).why_not("C4") == ""


def test_angles_that_only_describe_a_broken_model_are_run_on_16_inputs():
    model, images = nn.Sequential(nn.Conv2d(1, 3, 3), nn.Tanh()), pictures(count=160)
    report, inputs = counted(model, images, batch_size=40)
    assert report.inputs == 160 and inputs < 14 * 160
    first = torchlie.audit(model, images[:16], orbits=False)
    assert report["1"].error[45] == pytest.approx(first["1"].error[45], rel=1e-3)
    assert report["1"].error[90] != pytest.approx(first["1"].error[90], rel=1e-3)
    assert counted(model, images, "C8", batch_size=40)[1] > 30 * 160
