"""The flaws that a window, a padding or a resizing may have, and the same call without each."""

from collections.abc import Callable, Iterator

import torch.nn.functional as F
from torch import Tensor

from torchlie.auditing.judge.ablation import Call, Suspect
from torchlie.auditing.judge.remedies import REFITS, RETRAINS
from torchlie.auditing.judge.verdicts import Explanation
from torchlie.auditing.trace.operations import read_operation, size_text
from torchlie.auditing.trace.space import Space
from torchlie.symmetry.groups.elements import Element

CENTRING = ("seam", "stride", "padding", "crop", "upsampling")
_LINEAR = {1: "linear", 2: "bilinear", 3: "trilinear"}
_STEERABLE = {1: "one with symmetric taps", 2: "e2cnn's R2Conv", 3: "escnn's R3Conv"}
_TURNED = {
    1: "signal is sampled at other times",
    2: "image is sampled at other pixels",
    3: "volume is sampled at other voxels",
}
_SEAM = Explanation(
    "padding",
    "Its padding makes an edge where the action wraps round.",
    f'Pad with mode="circular" along the axes that wrap. {REFITS}',
)
_FLAWS = {
    "oblong": Explanation(
        "kernel",
        "Its window treats the axes differently ({}).",
        f"Use a square kernel, or a cubic one, and equal strides. {RETRAINS}",
    ),
    "padding": Explanation(
        "padding",
        "Its padding is uneven ({}), which moves the map off its centre.",
        f"Pad all sides equally. {REFITS}",
    ),
    "crop": Explanation(
        "crop", "It crops off centre: it keeps {}.", f"Crop all sides equally. {REFITS}"
    ),
    "upsampling": Explanation(
        "upsampling",
        "Nearest-neighbour resizing from {} pixels favours the top left.",
        f'Use mode="bilinear" ("trilinear" for volumes), or a whole scale factor. {REFITS}',
    ),
}


def window_suspects(
    space: Space, call: Call, result: Tensor, element: Element
) -> Iterator[Suspect]:
    """Those that the arguments of a call on maps leave possible."""
    rank, grid = space.rank, tuple(result.shape[-space.rank :])
    operation = read_operation(call.name, call.args, call.kwargs, rank)
    if operation is None or rank not in _LINEAR or result.ndim <= rank:
        return

    def centred(change: Callable[[Call], Call]) -> Callable[[Call], Call]:
        """Linear interpolation, which favours no side, gives the result its size back."""
        return lambda one: change(one).then(
            lambda maps: _resized(maps, space.induced(one.element).grid_after(grid))
        )

    window, induced = operation.window, space.induced(element)
    may_wrap = induced.translation.any() or not induced.axes
    if may_wrap and window and any(window.padding) and call.name.startswith(("pad", "conv")):
        sides = [side for total in window.padding[::-1] for side in (total // 2, -(-total // 2))]
        yield Suspect("seam", _SEAM, lambda one: _wrapped(one, sides))
    if window is not None and window.misfits:
        text = (
            f"Its stride of {max(window.stride)} does not fit its {size_text(window.size)} "
            f"input: the {size_text(window.extent)} windows start at one edge and do not end "
            f"at the other, so a turned {_TURNED[rank]}."
        )
        yield Suspect("stride", Explanation("stride", text), centred(_unstrided))
    if call.name.startswith("conv") and call.given(1, "weight").shape[2:].numel() > 1:
        text = "It is an ordinary convolution: its filters are not turned copies of one another."
        remedy = f"Use a group convolution, such as {_STEERABLE[rank]}. {RETRAINS}"
        yield Suspect("kernel", Explanation("kernel", text, remedy), _with_flat_kernel, blunt=True)
    if flaw := operation.flaw:
        why = _FLAWS[flaw]._replace(text=_FLAWS[flaw].text.format(operation.detail))
        yield Suspect(flaw, why, centred(_windowless if flaw == "oblong" else _unpadded))


def _resized(maps: Tensor, grid: tuple[int, ...]) -> Tensor:
    rank = len(grid)
    each = F.interpolate(maps.reshape(-1, 1, *maps.shape[-rank:]), grid, mode=_LINEAR[rank])
    return each.view(*maps.shape[:-rank], *grid)


def _wrapped(call: Call, sides: list[int]) -> Call:
    if call.name == "pad":
        return call.having(2, "mode", "circular").having(3, "value", None)
    return call.having(0, "input", F.pad(call.args[0], sides, "circular")).having(4, "padding", 0)


def _unstrided(call: Call) -> Call:
    if call.name == "__getitem__":
        return call.bypassed()
    return call.having(3 if call.name.startswith("conv") else 2, "stride", 1)


def _unpadded(call: Call) -> Call:
    if call.name.startswith("conv_transpose"):
        return call.having(5, "output_padding", 0)
    return call.having(4, "padding", 0) if call.name.startswith("conv") else call.bypassed()


def _mean_tap(call: Call) -> Tensor:
    weight = call.given(1, "weight")
    return weight.mean(list(range(2, weight.ndim)), keepdim=True)


def _with_flat_kernel(call: Call) -> Call:
    return call.having(1, "weight", _mean_tap(call).expand_as(call.given(1, "weight")).contiguous())


def _windowless(call: Call) -> Call:
    if not call.name.startswith("conv"):
        return call.bypassed()
    return _unpadded(_unstrided(call)).having(1, "weight", _mean_tap(call))
