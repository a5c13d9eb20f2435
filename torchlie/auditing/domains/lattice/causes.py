"""Why a layer does not follow shifts, and what to do about it."""

from collections.abc import Sequence

from torchlie.auditing.domains.lattice.survey import ShiftGeometry
from torchlie.auditing.judge.verdicts import Explanation
from torchlie.auditing.trace.sites import INPUT, Site

_BLUR = (
    "Blur before subsampling: use a stride of 1 there, then a low-pass filter about twice as wide "
    "as the stride, such as [1, 4, 6, 4, 1] / 16 for a stride of 2, and then subsample. The step "
    "stays, and the error between steps falls."
)


def explain(site: Site, geometry: Sequence[ShiftGeometry]) -> Explanation:
    """The reason why a site that is at fault does not follow."""
    own, sources = geometry[site.index], [geometry[source] for source in site.sources]
    names = {operation.name for operation in site.operations}
    if site.typed:
        moves = "moves with the input" if any(sources[0].cells) else "does not move with the input"
        return Explanation("output type", f"It is declared {site.kind}, but it {moves}.")
    if not own.error:
        before = max(source.stride for source in sources)
        step = f"the step goes from {before} to {own.stride}"
        coarsest = [max(cells) for cells in zip(*(one.cells for one in sources), strict=True)]
        if own.cells == coarsest or not any(own.cells):
            return Explanation("blocks", f"It works on fixed blocks or windows, so {step}.")
        text = f"It subsamples, so {step}, and what lies between its samples is lost to aliasing."
        return Explanation("aliasing", text, _BLUR)
    keeps_axes = all(own.cells) or not any(all(source.cells) for source in sources)
    if not keeps_axes and names & {"linear", "conv2d"}:
        return Explanation(
            "dense",
            "It is a dense layer on a map, so each position has weights of its own.",
            "Pool over the whole map before the dense layer.",
        )
    if not keeps_axes:
        return Explanation("position", "It picks out positions, or weighs each in its own way.")
    if "interpolate" in names:
        return Explanation(
            "resizing",
            "It resizes by a factor that takes no small shift to whole cells.",
            "Use a whole scale factor, with align_corners=False.",
        )
    if all(source.layout.grid != own.layout.grid for source in sources) and not names:
        return Explanation("position", "It resizes the map unevenly, or depends on position.")
    hint = (
        " If that comes from a second input, give it `input_types`."
        if INPUT in site.sources
        else ""
    )
    return Explanation(
        "position",
        "It depends on position, as a position embedding, a coordinate channel, a mask or a flip "
        f"does.{hint}",
        "Remove that term; a convolution can stand in for a position embedding.",
    )
