"""Why a site breaks a symmetry, and what to do about it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchlie.auditing.measure.scores import Scores
from torchlie.auditing.trace.operations import Operation, Window, follow
from torchlie.auditing.trace.sites import INPUT, Network, Site
from torchlie.transforms.base import Element
from torchlie.transforms.planar import Turn

# How far from the image's size to look for one that fits.
_SIZE_SEARCH = 128
# A break lies on the border when the interior's error is below this share of the border's.
_BORDER_ONLY = 0.1
_MAX_CAUSES = 2


class Explanation(NamedTuple):
    """`kind` is one word for programs; the others are sentences."""

    kind: str
    text: str
    remedy: str = ""


def explain(
    network: Network, scores: Sequence[Scores], site: Site, element: Element
) -> Explanation:
    """The likeliest reason why `site` breaks `element`."""
    own = scores[site.index]
    declared = site.built_for
    if declared is not None and element not in declared:
        built_for = "no symmetry" if declared.is_trivial else declared
        return Explanation(
            "group",
            f"It is built for {built_for}, which does not include {element}.",
            "Build the network on a group that does.",
        )
    if element not in own.exact:
        return Explanation(
            "off-grid",
            f"Its error off the pixel grid is well above the interpolation floor of "
            f"{own.floor:.2g}: its filters, pooling window or nonlinearity have fewer symmetries.",
            "Use more orientations, filters of 5×5 or more, and round, anti-aliased pooling.",
        )
    sources = [scores[source] for source in site.sources]
    # Slices that are put together again to a map of the old size are no crop.
    whole = any(source.layout.grid == own.layout.grid for source in sources)
    operations = [op for op in site.operations if not (whole and op.name == "slicing")]
    found = list(dict.fromkeys(c for op in operations for c in _flaws(network, op, element)))
    if not found:
        return _from_symptoms(own, sources, site, element)
    kinds, texts, remedies = zip(*found[:_MAX_CAUSES], strict=True)
    return Explanation(kinds[0], " ".join(texts), " ".join(dict.fromkeys(remedies)))


_ORDINARY = Explanation(
    "kernel",
    "It is an ordinary convolution: its filters are not turned copies of one another.",
    "Use a group convolution, such as e2cnn's R2Conv.",
)
_FLAWS = {
    "oblong": Explanation(
        "kernel",
        "Its convolution treats height and width differently ({}).",
        "Use a square kernel and equal strides.",
    ),
    "padding": Explanation(
        "padding",
        "Its padding is uneven ({}), which moves the map off its centre.",
        "Pad all four sides equally.",
    ),
    "crop": Explanation(
        "crop", "It crops off centre: it keeps {}.", "Crop all four sides equally."
    ),
    "upsampling": Explanation(
        "upsampling",
        "Nearest-neighbour resizing from {} pixels favours the top left.",
        'Use mode="nearest-exact" or "bilinear", or a whole scale factor.',
    ),
}


def _flaws(network: Network, operation: Operation, element: Element) -> Iterator[Explanation]:
    if element in operation.kernel_breaks:
        yield _ORDINARY
    swaps_axes = isinstance(element, Turn) and element.swaps_axes
    if operation.flaw and (swaps_axes or operation.flaw != "oblong"):
        cause = _FLAWS[operation.flaw]
        yield cause._replace(text=cause.text.format(operation.detail))
    window = operation.window
    if window is not None and window.misfits:
        text = (
            f"Its stride of {max(window.stride)} does not fit its {_size(window.size)} input: the "
            f"{_size(window.extent)} windows start at one edge and do not end at the other, so a "
            "turned image is sampled at other pixels."
        )
        image = network.sites[INPUT].layouts[0].grid
        yield Explanation("stride", text, _stride_remedy(network, operation, window, image))


def _size(pair: Sequence[int]) -> str:
    return f"{pair[0]}×{pair[1]}"


def _nearest_sizes(chains: Sequence[tuple[Window, ...]], size: int, axis: int) -> list[int]:
    """The nearest sizes below and above, at which each chain's last window fits."""

    def works(candidate: int) -> bool:
        return all(one[-1].fits(follow(one[:-1], candidate, axis), axis) for one in chains)

    if works(size):
        return [size]
    sides = range(size - 1, max(size - _SIZE_SEARCH, 0), -1), range(size + 1, size + _SIZE_SEARCH)
    return [found for side in sides if (found := next(filter(works, side), None))]


def _stride_remedy(
    network: Network, operation: Operation, window: Window, image: Sequence[int] | None
) -> str:
    def is_traceable(one: Operation) -> bool:
        return (
            image is not None
            and one.window is not None
            and all(follow(one.earlier, image[a], a) == one.window.size[a] for a in (0, 1))
        )

    every = [op for site in network.sites for op in site.operations if is_traceable(op)]
    rule = "size + 2·padding − kernel must be a multiple of the stride"
    options = [
        ("Use an input of size", every),
        ("For this layer, use an input of size", [operation]),
    ]
    for advice, operations in options if image and is_traceable(operation) else []:
        chains = [(*op.earlier, op.window) for op in operations if op.window is not None]
        if sizes := _describe_sizes(chains, image or window.size):
            return f"{advice} {sizes}, or change the kernel or padding: {rule}."
    sizes = _describe_sizes([(window,)], window.size)
    return f"Give this layer maps of size {sizes}, or change the kernel or padding: {rule}."


def _describe_sizes(chains: Sequence[tuple[Window, ...]], size: Sequence[int]) -> str:
    heights, widths = (_nearest_sizes(chains, size[axis], axis) for axis in (0, 1))
    if size[0] == size[1] and heights == widths:
        return " or ".join(map(str, heights))
    return " or ".join(_size((height, width)) for height in heights for width in widths)


def _from_symptoms(
    own: Scores, sources: Sequence[Scores], site: Site, element: Element
) -> Explanation:
    names = {operation.name for operation in site.operations}
    actions = {source.channels for source in sources}
    if element in own.misshapen:
        return Explanation(
            "shape",
            "The shape of its output does not turn with the input.",
            "Treat height and width alike.",
        )
    if element in own.refitted and own.is_rounding(own.refitted[element]):
        return Explanation(
            "field type",
            "It does not obey its declared field type, though another representation would fit.",
            "Declare the type that it really has, or put its channels in the declared order.",
        )
    if "linear" in names and not own.layout.moves and any(s.layout.moves for s in sources):
        return Explanation(
            "dense",
            "It is a dense layer on a flattened map, so each position has weights of its own.",
            "Pool over the whole map before the dense layer.",
        )
    if own.interior.get(element, 1) < _BORDER_ONLY * own.border.get(element, 0):
        return Explanation(
            "border",
            "Its error lies on the border of the map, and the interior holds.",
            "Treat the four edges alike.",
        )
    if own.residuals[element][0].is_offset and not own.refitted:
        return Explanation(
            "offset",
            "It adds something that does not turn with the input, such as a position embedding "
            "or a bias for each channel.",
            "Remove that term, or make it symmetric.",
        )
    if names & {"batch_norm", "layer_norm", "group_norm", "instance_norm", "prelu"}:
        return Explanation(
            "normalisation",
            "It scales or shifts channels apart that a rotation exchanges.",
            "Share statistics and weights within each field, as e2cnn's InnerBatchNorm does.",
        )
    if "linear" in names or "conv2d" in names:
        return Explanation(
            "mixing",
            "Its weights or biases treat channels apart that a rotation exchanges.",
            "Tie them across orientations, or pool over the group first.",
        )
    if "roll" not in names and "mixed" in actions:
        return Explanation(
            "pointwise",
            "Its input holds vectors, and it probably treats their components one by one.",
            "Act on each vector's norm, with a norm or gated nonlinearity.",
        )
    return Explanation(
        "unknown",
        "It treats positions or channels apart that a rotation exchanges.",
        "Look for a shift, a flip, a mask, or a weight for each position or channel.",
    )
