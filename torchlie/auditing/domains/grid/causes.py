"""Why a site breaks a symmetry, and what to do about it. No remedy is given that is unsure."""

from collections.abc import Iterator, Sequence

from torchlie.auditing.domains.grid.sizes import SizeAdvice
from torchlie.auditing.judge.verdicts import Explanation, Verdict
from torchlie.auditing.measure.scores import Scores
from torchlie.auditing.trace.operations import Operation, size_text
from torchlie.auditing.trace.sites import INPUT, Site, module_of
from torchlie.auditing.trace.subject import Subject
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import Turn
from torchlie.symmetry.types.e2cnn import sample_count

# A break lies on the border when the interior's error is below this share of the border's.
_BORDER_ONLY = 0.1
_MAX_CAUSES = 2


class Causes:
    """Explains the faults of one audit."""

    def __init__(self, subject: Subject, verdicts: Sequence[Verdict], sizes: SizeAdvice) -> None:
        self._modules, self._verdicts, self._sizes = subject.network.modules, verdicts, sizes
        self._space, self._dim = subject.space, subject.space.rank

    def explain(self, site: Site, element: Element) -> Explanation:
        """The likeliest reason why `site` breaks `element`."""
        own = self._verdicts[site.index].scores
        sources = [self._verdicts[source].scores for source in site.sources]
        if site.typed:
            moves = _MOTIONS.get(sources[0].motion, "moves in another way")
            return Explanation("output type", f"It is declared {site.kind}, but it {moves}.")
        if by_design := self._by_design(site, element):
            return by_design
        if element not in own.exact:
            return Explanation(
                "off-grid",
                f"Its error off the pixel grid is well above the interpolation floor of "
                f"{own.floor:.2g}: its filters, pooling window or nonlinearity have fewer "
                "symmetries.",
            )
        # Slices that are put together again to a map of the old size are no crop.
        whole = any(source.layout.grid == own.layout.grid for source in sources)
        operations = [op for op in site.operations if not (whole and op.name == "slicing")]
        induced = self._space.induced(element)
        if induced.translation.any() or not (induced.axes and self._space.layout.moves):
            return _from_symptoms(own, sources, site, element)
        found = list(dict.fromkeys(one for op in operations for one in self._flaws(op, induced)))
        if not found:
            return _from_symptoms(own, sources, site, element)
        kinds, texts, remedies = zip(*found[:_MAX_CAUSES], strict=True)
        return Explanation(kinds[0], " ".join(texts), " ".join(dict.fromkeys(remedies)))

    def _by_design(self, site: Site, element: Element) -> Explanation | None:
        """Causes that lie in what the layer is built to do."""
        if (group := site.built_for) is not None and element not in group:
            built_for = "no symmetry" if group.is_trivial else group
            text = f"It is built for {built_for}, which by design does not include {element}."
            return Explanation("group", text, "Build the network on a group that does.")
        samples = None if site.entering else sample_count(self._modules[module_of(site.call)])
        if samples and isinstance(element, Turn) and not element.mirror:
            text = (
                f"It applies its nonlinearity at {samples} orientations, and {element} does not "
                "take those to one another."
            )
            exact = "Use a number of orientations, N, that is a multiple of 4."
            return Explanation("sampling", text, exact if element.on_grid else "")
        return None

    def _flaws(self, operation: Operation, element: Element) -> Iterator[Explanation]:
        if operation.kernel_breaks(element):
            yield _ORDINARY._replace(
                remedy=_ORDINARY.remedy.format(_STEERABLE.get(self._dim, "one with symmetric taps"))
            )
        sizes = (operation.window.extent, operation.window.stride) if operation.window else ()
        swaps_axes = any(element.fits(one) and element.grid_after(one) != one for one in sizes)
        if operation.flaw and (swaps_axes or operation.flaw != "oblong"):
            cause = _FLAWS[operation.flaw]
            yield cause._replace(text=cause.text.format(operation.detail))
        if (window := operation.window) is not None and window.misfits:
            text = (
                f"Its stride of {max(window.stride)} does not fit its {size_text(window.size)} "
                f"input: the {size_text(window.extent)} windows start at one edge and do not end "
                f"at the other, so a turned {_TURNED[min(self._dim, 3)]}."
            )
            yield Explanation("stride", text, self._sizes.remedy())


_STEERABLE = {2: "e2cnn's R2Conv", 3: "escnn's R3Conv"}
_TURNED = {
    1: "signal is sampled at other times",
    2: "image is sampled at other pixels",
    3: "volume is sampled at other voxels",
}
_ORDINARY = Explanation(
    "kernel",
    "It is an ordinary convolution: its filters are not turned copies of one another.",
    "Use a group convolution, such as {}.",
)
_FLAWS = {
    "oblong": Explanation(
        "kernel",
        "Its window treats the axes differently ({}).",
        "Use a square kernel, or a cubic one, and equal strides.",
    ),
    "padding": Explanation(
        "padding",
        "Its padding is uneven ({}), which moves the map off its centre.",
        "Pad all sides equally.",
    ),
    "crop": Explanation("crop", "It crops off centre: it keeps {}.", "Crop all sides equally."),
    "upsampling": Explanation(
        "upsampling",
        "Nearest-neighbour resizing from {} pixels favours the top left.",
        'Use mode="bilinear" ("trilinear" for volumes), or a whole scale factor.',
    ),
}
# By what the group does to the channels that come in.
_POOLINGS = {
    "fixed": "Pool over the whole map before the dense layer.",
    "permuted": "Pool over each field's orientations, and over the whole map, before the dense "
    "layer.",
    "mixed": "Take each field's norm, and pool over the whole map, before the dense layer.",
}
_MOTIONS = {
    "still": "stays as it is: the pose is removed, and is not put back",
    "invariant": "stays as it is",
    "image": "turns with the input",
    "vector": "turns as a vector does",
    "reversed vector": "turns the other way round, as (y, x) does, or (x, y) with y downwards",
    "permuted": "has channels that change places",
    "mixed": "has channels that mix in another way",
}


def _from_symptoms(
    own: Scores, sources: Sequence[Scores], site: Site, element: Element
) -> Explanation:
    names = {operation.name for operation in site.operations}
    actions = {source.channels for source in sources}
    permuted = actions <= {"permuted", "fixed"} and "permuted" in actions
    if element in own.misshapen:
        return Explanation("shape", "The shape of its output does not turn with the input.")
    if element in own.refitted and own.is_rounding(own.refitted[element]):
        text = "It does not obey its declared field type, though another representation would fit."
        if INPUT in site.sources and len(site.sources) > 1:
            return Explanation(
                "field type", f"{text} It holds an input that may need `input_types`."
            )
        return Explanation(
            "field type",
            text,
            "Declare the type that it really has, or put its channels in the declared order.",
        )
    maps = [source for source in sources if source.layout.has_positions]
    if "linear" in names and any(own.layout.positions < max(m.layout.positions, 2) for m in maps):
        return Explanation(
            "dense",
            "It is a dense layer on a flattened map, so each position has weights of its own.",
            _POOLINGS.get(maps[0].channels, "") if len(maps) == 1 and maps[0].layout.moves else "",
        )
    if own.interior.get(element, 1) < _BORDER_ONLY * own.border.get(element, 0):
        return Explanation(
            "border", "Its error lies on the border of the map, and the interior holds."
        )
    if element in own.biased or (own.residuals[element][0].is_offset and not own.refitted):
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
            "Share statistics and weights within each field, as e2cnn's InnerBatchNorm does."
            if permuted
            else "",
        )
    if names & {"linear", "conv2d", "conv3d"}:
        return Explanation(
            "mixing",
            "Its weights or biases treat channels apart that a rotation exchanges.",
            "Tie them across orientations, or pool over the group first." if permuted else "",
        )
    if not any(op.turns or op.name == "roll" for op in site.operations) and "mixed" in actions:
        return Explanation(
            "pointwise",
            "Its input holds vectors, and it probably treats their components one by one.",
            "Act on each vector's norm, with a norm or gated nonlinearity.",
        )
    return Explanation(
        "unknown",
        "It treats positions or channels apart that a rotation exchanges, as a shift, a flip, a "
        "mask, or a weight for each position or channel does.",
    )
