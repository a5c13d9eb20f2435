"""What each kind of layer does to shifts, beside a direct check."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchlie
from tests.auditing.models import Function, Wired, chain, strided
from tests.auditing.shifts.direct import (
    MAX_POOL,
    Embedding,
    blur,
    conv,
    faults,
    follows,
    inputs,
    pool,
    steps,
)

GRIDS = [(40,), (20, 24), (12, 12, 14)]


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("mode", ["zeros", "reflect", "circular"])
@pytest.mark.parametrize("grid", GRIDS, ids=len)
def test_a_stride_of_one_follows_every_shift_in_the_interior(grid, mode):
    model = chain(a=conv(1, len(grid), mode), relu=nn.ReLU(True), b=conv(1, len(grid), mode))
    given = inputs(*grid)
    assert follows(model, given, 1, 1, margin=2)
    assert follows(model, given, 1, 1) == (mode == "circular")
    report = torchlie.assert_equivariant(model, given, "shifts")
    assert steps(report) == {"a": 1, "relu": 1, "b": 1}
    assert report["b"].shift_error[1] == report["b"].interior_error[1] < 1e-5
    assert (report["b"].border_error[1] < 1e-5) == (mode == "circular")
    assert ("hold everywhere" in report.finding) == (mode == "circular")


@pytest.mark.parametrize("grid", [(48,), (32, 36), (20, 20, 24)], ids=len)
def test_steps_multiply(grid):
    rank = len(grid)
    model = chain(a=conv(2, rank), relu=nn.ReLU(), b=MAX_POOL[rank](2), c=nn.Tanh())
    given = inputs(*grid)
    assert follows(model, given, 4, 1, margin=1) and not follows(model, given, 2, 1, margin=1)
    report = torchlie.audit(model, given, "shifts")
    assert steps(report) == {"a": 2, "relu": 2, "b": 4, "c": 4}
    assert faults(report) == [("a", "aliasing"), ("b", "aliasing")]
    assert report.first_break().name == "a" and report["a"].remedy.startswith("Blur before")
    assert report.first_break("shifts by 2").name == "b" and report.why_not("shifts by 4") == ""
    assert faults(report, "shifts by 2") == [("b", "aliasing")]


def patches(maps):
    return maps.unflatten(2, (-1, 4)).unflatten(4, (-1, 4)).permute(0, 2, 4, 1, 3, 5).flatten(3)


SUBSAMPLERS = {
    "average": (lambda: nn.AvgPool2d(3), 3),
    "slice": (lambda: Function(lambda x: x[..., ::2, ::2]), 2),
    "rows only": (lambda: nn.Conv2d(2, 2, 3, (2, 1), 1), 2),
    "unequal": (lambda: nn.Conv2d(2, 2, 3, (2, 3), 1), 6),
    "patch embedding": (lambda: nn.Conv2d(2, 5, 6, 6), 6),
    "wide and unpadded": (lambda: nn.Conv2d(2, 2, 13, 2), 2),
    "dilated": (lambda: nn.Conv2d(2, 2, 3, 2, 3, 3), 2),
    "unshuffle": (lambda: nn.PixelUnshuffle(2), 2),
    "resize": (lambda: nn.Upsample(scale_factor=0.5, mode="bilinear"), 2),
    "adaptive": (lambda: nn.AdaptiveAvgPool2d(6), 4),
}


@pytest.mark.parametrize("name", SUBSAMPLERS)
def test_each_way_to_subsample(name):
    build, step = SUBSAMPLERS[name]
    report = torchlie.audit(chain(a=conv(), b=build(), c=nn.Tanh()), inputs(24, 24), "shifts")
    assert steps(report) == {"a": 1, "b": step, "c": step}
    assert faults(report) == [("b", "aliasing")]


@pytest.mark.parametrize(
    "cut", [patches, lambda x: F.unfold(x, 4, stride=4).mT], ids=["view", "unfold"]
)
def test_patches_that_are_cut_by_hand(cut):
    model = chain(cut=Function(cut), embed=nn.Linear(32, 7), act=nn.GELU())
    report = torchlie.audit(model, inputs(20, 24), "shifts")
    assert set(steps(report).values()) == {4} and faults(report) == [("cut", "aliasing")]


def test_windows_set_a_step_without_subsampling():
    centre = Function(lambda x: x - F.interpolate(F.avg_pool2d(x, 6), scale_factor=6))
    model, given = chain(a=conv(), b=centre), inputs(24, 24)
    assert follows(centre, given, 6, 6) and not follows(centre, given, 3, 3)
    report = torchlie.audit(model, given, "shifts")
    assert steps(report) == {"a": 1, "b": 6} and faults(report) == [("b", "blocks")]


def test_a_blur_keeps_the_step_and_lowers_the_error():
    given = inputs(40, 40)
    plain = torchlie.audit(chain(pool=nn.MaxPool2d(2)), given, "shifts")["pool"]
    model = chain(dense=nn.MaxPool2d(2, 1), pool=Function(blur))
    blurred = torchlie.audit(model, given, "shifts")["pool"]
    assert plain.shift_step == blurred.shift_step == 2
    assert blurred.shift_error[1] < plain.shift_error[1] / 3


@pytest.mark.parametrize("channels", [2, 64])
def test_the_error_between_steps_is_that_of_cubic_interpolation(channels):
    layer, given = conv(2, 1, "circular", 2, channels), inputs(400, count=8)
    with torch.no_grad():
        before, after = layer(given), layer(given.roll(1, 2))
    halfway = (9 * (before + before.roll(1, 2)) - before.roll(-1, 2) - before.roll(2, 2)) / 16
    error = ((after - halfway).square().mean() / before.var((0, 2)).mean()).sqrt()
    measured = torchlie.audit(layer, given, "shifts")[""].shift_error[1]
    assert measured == pytest.approx(float(error), rel=0.02 if channels == 2 else 0.1)


def unet(up, padding=1):
    def wiring(self, x):
        skip = self.first(x).relu()
        deep = self.up(self.middle(self.down(skip)).relu())
        cut = (skip.shape[-1] - deep.shape[-1]) // 2
        return self.last(torch.cat([F.pad(skip, [-cut] * 4), deep], 1))

    first, middle, last = (nn.Conv2d(n, 2, 3, padding=padding) for n in (2, 2, 4))
    return Wired(wiring, first=first, down=nn.MaxPool2d(4), middle=middle, up=up, last=last)


@pytest.mark.parametrize(
    "up",
    [lambda: nn.ConvTranspose2d(2, 2, 4, 4), lambda: nn.Upsample(scale_factor=4, mode="bilinear")],
    ids=["transposed", "bilinear"],
)
def test_a_unet_keeps_its_step_and_its_tiles_have_no_seams(up):
    model, given = unet(up()), inputs(48, 48)
    assert follows(model, given, 4, 4, margin=12) and not follows(model, given, 2, 2, margin=12)
    report = torchlie.assert_equivariant(model, given, "shifts", step=4)
    assert steps(report) == {"first": 1, "down": 4, "middle": 4, "up": 4, "last": 4}
    assert faults(report, "shifts") == [("down", "aliasing")]
    margin = report["last"].tile_margin
    overlap = -4 * (-2 * margin // 4)
    assert f"multiples of 4, overlap them by {overlap}," in report.finding

    def tile_agrees(offset, cut):
        large = inputs(48, 120)
        tile = model(large[..., offset : offset + 48])[..., cut:-cut]
        return torch.allclose(tile, model(large)[..., offset + cut : offset + 48 - cut], atol=1e-5)

    assert tile_agrees(48 - overlap, margin)
    assert not tile_agrees(48 - overlap, margin - 1) and not tile_agrees(50 - overlap, margin)


def test_an_unpadded_unet_has_no_border():
    report = torchlie.audit(unet(nn.Upsample(scale_factor=4), 0), inputs(42, 42), "shifts", step=4)
    assert report.why_not() == "" and report["last"].border_error[4] < 1e-5
    assert report["last"].tile_margin == (42 - 30) // 2


GLOBAL = {
    "pooling": lambda: nn.AdaptiveAvgPool2d(1),
    "maximum": lambda: Function(lambda x: x.amax((2, 3))),
    "instance norm": lambda: nn.InstanceNorm2d(2),
    "group norm": lambda: nn.GroupNorm(1, 2),
    "gate": lambda: Function(lambda x: x * x.mean((2, 3), keepdim=True).sigmoid()),
}


@pytest.mark.parametrize("name", GLOBAL)
def test_the_border_lets_position_in_and_no_layer_is_blamed(name):
    given = inputs(16, 16)
    for mode in ("zeros", "circular"):
        model = chain(a=conv(mode=mode), act=nn.Tanh(), whole=GLOBAL[name](), after=nn.Tanh())
        cells = int(name not in ("pooling", "maximum"))
        assert follows(model, given, 1, cells, margin=3) == (mode == "circular")
        report = torchlie.audit(model, given, "shifts")
        assert report.faults() == [] and not any(layer.at_fault for layer in report)
        assert report["after"].shift_step == (1 if mode == "circular" else None)
        assert ("`whole`" in report.why_not()) == (mode == "zeros")
        assert ("border lets position in" in report.finding) == (mode == "zeros")


def coordinates(weights):
    ramp = torch.linspace(-1, 1, 16)
    channel = weights[0] * ramp[:, None] + weights[1] * ramp
    return Function(lambda x: torch.cat([x, channel.expand(len(x), 1, 16, 16)], 1))


def corner(maps):
    return maps * (torch.arange(256).view(16, 16) != 17)


POSITIONAL = {
    "embedding": (lambda: Embedding(2, 16, 16), "position"),
    "faint embedding": (lambda: Embedding(2, 16, 16, scale=1e-3), "position"),
    "rows": (lambda: coordinates((1, 0)), "position"),
    "diagonal": (lambda: coordinates((1, -1)), "position"),
    "one pixel": (lambda: Function(corner), "position"),
    "flip": (lambda: Function(lambda x: x.flip(-1)), "position"),
    "transposition": (lambda: Function(lambda x: x.mT), "position"),
    "centre": (lambda: Function(lambda x: x[..., 8, 8]), "position"),
    "dense along rows": (lambda: nn.Linear(16, 16), "dense"),
    "whole kernel": (lambda: nn.Conv2d(2, 3, 16), "dense"),
    "aligned corners": (lambda: nn.UpsamplingBilinear2d(scale_factor=2), "resizing"),
}


@pytest.mark.parametrize("name", POSITIONAL)
def test_a_layer_that_depends_on_position_has_no_step(name):
    build, kind = POSITIONAL[name]
    report = torchlie.audit(chain(a=conv(), b=build(), c=nn.Tanh()), inputs(16, 16), "shifts")
    assert report["a"].shift_step == 1 and report["b"].shift_step is None
    assert faults(report) == [("b", kind)] and report.first_break().name == "b"
    assert report["b"].at_fault and report["b"].symmetry == "none" and not report["c"].at_fault


def test_a_dense_layer_is_blamed_behind_a_stride_and_its_remedy_works():
    body, given = chain(a=conv(2, mode="circular"), relu=nn.ReLU()), inputs(16, 16)
    model = chain(body=body, flat=nn.Flatten(), head=nn.Linear(128, 3))
    assert not follows(model, given, 2, 0)
    report = torchlie.audit(model, given, "shifts")
    assert faults(report) == [("body.a", "aliasing"), ("head", "dense")]
    assert report["flat"].shift_step == 2 and report["head"].shift_step is None
    mended = chain(body=body, pool=pool(), head=nn.Linear(2, 3))
    assert torchlie.assert_equivariant(mended, given, "shifts", step=2)["head"].invariant


@pytest.mark.parametrize("grid", [(12,), (12, 16)], ids=len)
def test_no_interior_is_no_pass_and_the_advised_size_leaves_one(grid):
    rank = len(grid)
    model = nn.Sequential(conv(2, rank), *(conv(1, rank) for _ in range(4)))
    with pytest.raises(AssertionError, match="No interior is left") as failure:
        torchlie.assert_equivariant(model, inputs(*grid), "shifts", step=2)
    report = torchlie.audit(model, inputs(*grid), "shifts", step=2)
    assert report.faults() == [] and report["4"].shift_step is None and report["4"].stride == 2
    assert f"size {'×'.join(map(str, report.size_needed))} would" in str(failure.value)
    assert follows(model, inputs(*report.size_needed), 2, 1, margin=5)
    torchlie.assert_equivariant(model, inputs(*report.size_needed), "shifts", step=2)


@pytest.mark.parametrize("size", [4, 7, 8, 16])
def test_maps_that_shrink_to_nothing_get_no_layer_blamed_for_position(size):
    model = nn.Sequential(conv(2), nn.Tanh(), conv(2), conv(), conv(2), conv(2), pool())
    report = torchlie.audit(model, inputs(size, size), "shifts")
    assert {kind for _, kind in faults(report)} == {"aliasing"} and report.why_not()
    assert {name for name, _ in faults(report)} <= {"0", "2", "4", "5"}


def test_causal_and_recurrent_layers():
    layers = [
        (nn.ConstantPad1d((2 * n, 0), 0.0), nn.Conv1d(2, 2, 3, dilation=n)) for n in (1, 4, 8)
    ]
    causal = nn.Sequential(*(layer for pair in layers for layer in pair))
    torchlie.assert_equivariant(causal, inputs(40), "shifts")
    summed = torchlie.audit(chain(total=Function(lambda x: x.cumsum(-1))), inputs(40), "shifts")
    assert summed.faults() == [] and summed.why_not()
    both_ways = Wired(
        lambda self, x: self.rnn(x.mT)[0], rnn=nn.GRU(2, 3, batch_first=True, bidirectional=True)
    )
    assert torchlie.audit(both_ways, inputs(12), "shifts", layers="").faults() == []


def transformer(position):
    def wiring(self, x):
        tokens = self.patches(x).flatten(2).mT
        tokens = self.position(torch.cat([self.start.values.expand(len(x), 1, 8), tokens], 1))
        return self.head(self.block(tokens)[:, 0])

    block = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
    parts = {"start": Embedding(8), "position": position, "block": block, "head": nn.Linear(8, 3)}
    return Wired(wiring, patches=nn.Conv2d(2, 8, 4, 4), **parts).eval()


def test_a_transformer_follows_its_patches_until_it_embeds_positions():
    given, plain, embedded = (
        inputs(16, 20),
        transformer(nn.Identity()),
        transformer(Embedding(21, 8)),
    )
    assert follows(plain, given, 4, 0) and not follows(embedded, given, 4, 0)
    report = torchlie.assert_equivariant(plain, given, "shifts", step=4)
    assert report["block.linear1"].layout == "tokens" and set(steps(report).values()) == {4}
    report = torchlie.audit(embedded, given, "shifts")
    assert faults(report) == [("patches", "aliasing"), ("position", "position")]


def test_an_embedding_that_starts_at_zero_is_warned_of():
    model, given = chain(a=conv(), position=Embedding(2, 12, 12, scale=0)), inputs(12, 12)
    with pytest.warns(UserWarning, match="`position` will break"):
        torchlie.assert_equivariant(model, given, "shifts")
    report = torchlie.audit(model, given, "shifts", perturb_weights=True)
    assert faults(report) == [("position", "position")] and not model.position.values.any()


@pytest.mark.parametrize("channels", [5, 8])
def test_channels_last_maps(channels):
    last = Function(lambda x: x.permute(0, 2, 3, 1))
    model = chain(
        a=conv(2, after=channels),
        last=last,
        norm=nn.LayerNorm(channels),
        mix=nn.Linear(channels, 8),
    )
    report = torchlie.assert_equivariant(model, inputs(16, 16), "shifts", step=2)
    assert report["mix"].layout == "channels-last map" and set(steps(report).values()) == {2}


def test_tokens_in_another_order_are_not_judged_and_not_blamed():
    order = torch.randperm(144)
    there = Function(lambda x: x.flatten(2).mT[:, order])
    back = Function(lambda x: x[:, order.argsort()].mT.unflatten(2, (12, 12)))
    report = torchlie.audit(
        chain(there=there, mix=nn.Linear(2, 2), back=back), inputs(12, 12), "shifts"
    )
    assert report.faults() == [] and report["back"].shift_step == 1
    assert report["mix"].reason == "unclear layout" and not report.why_not()


def test_an_e2cnn_network():
    report = torchlie.audit(strided("e2cnn", 1, 2), inputs(21, 21, channels=1), "shifts")
    assert steps(report) == {"conv1": 1, "relu1": 1, "conv2": 2, "relu2": 2}
    assert faults(report) == [("conv2", "aliasing")]
