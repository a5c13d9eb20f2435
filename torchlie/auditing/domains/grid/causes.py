"""Why a site breaks a symmetry, and what to do about it: by what was declared, tested or seen."""

from collections.abc import Iterator

from torch import Tensor

from torchlie.auditing.domains.grid.sizes import SizeAdvice
from torchlie.auditing.domains.grid.windows import CENTRING, window_suspects
from torchlie.auditing.judge.ablation import (
    CHANNEL_CAUSES,
    UNTESTED,
    Ablation,
    Call,
    Suspect,
    channel_suspects,
)
from torchlie.auditing.judge.domain import Assessment
from torchlie.auditing.judge.mending import Mender
from torchlie.auditing.judge.remedies import REFITS, RETRAINS
from torchlie.auditing.judge.verdicts import Explanation
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.models.modules import module_of
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import Turn
from torchlie.symmetry.types.e2cnn import sample_count

# A break lies on the border when the interior's error is below this share of the border's.
_BORDER_ONLY = 0.1
# The interior must be this share of the map: the centre alone stays in place, and so holds anyway.
_INTERIOR = 0.25
_MAX_CAUSES = 2
# An oblong window comes last: it is taken away whole, with its stride and kernel.
_ORDER = [*CENTRING, "kernel", *CHANNEL_CAUSES, "oblong"]

_OFFSET = Explanation(
    "offset",
    "It adds something that does not turn with the input, such as a position embedding or a bias "
    "for each channel.",
    f"Remove that term, or make it symmetric. {REFITS}",
)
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


class Causes:
    """Explains the faults of one audit."""

    def __init__(self, found: Assessment, mender: Mender, sizes: SizeAdvice) -> None:
        self._space, self._modules = mender.subject.space, mender.subject.network.modules
        self._verdicts, self._blames, self._sizes = found.verdicts, found.blames, sizes
        self._ablation = Ablation(found, mender, self._suspects, _ORDER)

    def explain(self, site: Site, element: Element) -> Explanation:
        """Why `site` breaks `element`."""
        own = self._verdicts[site.index].scores
        if site.typed:
            before = self._verdicts[site.sources[0]].scores
            moves = _MOTIONS.get(before.motion, "moves in another way")
            if before.seen is not None and before.channels != "fixed":
                moves += f": its type is {before.seen!r}"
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
        if own.is_rounding(own.refitted.get(element, 1)):
            text = (
                "It does not obey its declared field type, though another representation would fit."
            )
            if INPUT in site.sources and len(site.sources) > 1:
                return Explanation(
                    "field type", f"{text} It holds an input that may need `input_types`."
                )
            remedy = (
                "Declare the type that it really has, or put its channels in the declared order."
            )
            return Explanation("field type", text, f"{remedy} {REFITS}")
        blame = self._blames[site.index]
        is_alike = (Turn(90) in blame.expected) == (element in blame.expected)
        # A half turn shows only some of the causes that a quarter turn does.
        telling = (
            Turn(90) if element == Turn(180) and Turn(90) in blame.own and is_alike else element
        )
        if tested := [one.why for one in self._ablation.causes(site, telling)]:
            # No change of size helps while the kernel is an ordinary one.
            tested = sorted(tested, key=lambda why: why.kind != "kernel")[:_MAX_CAUSES]
            remedies = (
                self._sizes.remedy() if why.kind == "stride" else why.remedy for why in tested
            )
            text = " ".join(why.text for why in tested)
            return Explanation(tested[0].kind, text, " ".join(filter(None, remedies)))
        # What is left is read off the error itself, which goes without its border or its mean.
        if element in own.misshapen:
            return Explanation("shape", "The shape of its output does not turn with the input.")
        residual, probes = own.residuals[element]
        if element in own.biased or residual.is_offset:
            return _OFFSET
        holds_inside = own.interior.get(element, 1) < _BORDER_ONLY * own.border.get(element, 0)
        if holds_inside and probes.areas[probes.interior].sum() > _INTERIOR * probes.areas.sum():
            return Explanation(
                "border", "Its error lies on the border of the map, and the interior holds."
            )
        return UNTESTED

    def _by_design(self, site: Site, element: Element) -> Explanation | None:
        """Causes that lie in what the layer is built to do."""
        if (group := site.built_for) is not None and element not in group:
            built_for = "no symmetry" if group.is_trivial else group
            text = f"It is built for {built_for}, which by design does not include {element}."
            return Explanation("group", text, f"Build the network on a group that does. {RETRAINS}")
        samples = None if site.entering else sample_count(self._modules[module_of(site.call)])
        if samples and isinstance(element, Turn) and not element.mirror:
            text = (
                f"It applies its nonlinearity at {samples} orientations, and {element} does not "
                "take those to one another."
            )
            exact = f"Use a number of orientations, N, that is a multiple of 4. {REFITS}"
            return Explanation("sampling", text, exact if element.on_grid else "")
        return None

    def _suspects(
        self, site: Site, call: Call, result: Tensor, element: Element
    ) -> Iterator[Suspect]:
        # Several slices make a stencil or a roll, which centring them would wipe out.
        stencil = len({one.detail for one in site.operations if one.flaw == "crop"}) > 1
        if self._space.layout.moves and not (stencil and call.name == "__getitem__"):
            yield from window_suspects(self._space, call, result, element)
        sources = [self._verdicts[source].scores for source in site.sources]
        actions = {source.channels for source in sources}
        permuted = actions <= {"permuted", "fixed"} and "permuted" in actions
        tie = f"Tie them across orientations, or pool over the group first. {RETRAINS}"
        share = "Share statistics and weights within each field, as e2cnn's InnerBatchNorm does."
        whys = {
            "bias": _OFFSET,
            "norm": Explanation(
                "normalisation",
                "It scales or shifts channels apart that a rotation exchanges.",
                f"{share} {RETRAINS}" if permuted else "",
            ),
            "pointwise": Explanation(
                "pointwise",
                "It applies a nonlinearity to the components of vectors, one by one.",
                f"Act on each vector's norm, with a norm or gated nonlinearity. {REFITS}",
            ),
            "weights": Explanation(
                "mixing",
                "Its weights treat channels apart that a rotation exchanges.",
                tie if permuted else "",
            ),
        }
        own = self._verdicts[site.index].scores.layout
        maps = [source for source in sources if source.layout.has_positions]
        flattens = any(own.positions < max(one.layout.positions, 2) for one in maps)
        if call.name == "linear" and (flattens or (own.moves and own.name == "map")):
            pooling = flattens and len(maps) == 1 and maps[0].layout.moves and maps[0].channels
            whys["weights"] = Explanation(
                "dense",
                "It is a dense layer on a flattened map, so each position has weights of its own.",
                f"{_POOLINGS[pooling]} {RETRAINS}" if pooling else "",
            )
        yield from channel_suspects(call, result, whys, axis=1)
