"""Why a layer does not follow shifts, and what to do about it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlie.auditing.domains.lattice.alone import LayersAlone
from torchlie.auditing.domains.lattice.maps import slide
from torchlie.auditing.domains.lattice.survey import ShiftGeometry, survey
from torchlie.auditing.judge.remedies import REFITS, RETRAINS
from torchlie.auditing.judge.verdicts import Explanation
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.auditing.trace.subject import REJECTIONS, Subject
from torchlie.models.batches import InputBatch

# A layer is blurred already if the detail that aliases makes less of its output than this. On white
# noise that is 0.08 behind the filter [1, 2, 1] / 4, and 0.17 behind [1, 1] / 2.
_BLURRED = 0.1
# So many second differences in a row keep little but the frequency that aliases to a constant.
_DIFFERENCES = 4
_BLUR = (
    "Blur before subsampling: use a stride of 1 there, then a low-pass filter about twice as wide "
    "as the stride, such as [1, 4, 6, 4, 1] / 16 for a stride of 2, and then subsample. The step "
    f"stays, and the error between steps falls. {REFITS}"
)
_TESTED = {
    "dense": Explanation(
        "dense",
        "It is a dense layer on a map, so each position has weights of its own.",
        f"Pool over the whole map before the dense layer. {RETRAINS}",
    ),
    "resizing": Explanation(
        "resizing",
        "It resizes by a factor that takes no small shift to whole cells.",
        f"Use a whole scale factor, with align_corners=False. {REFITS}",
    ),
}
_CAUSE_OF = {"linear": "dense", "interpolate": "resizing"} | {f"conv{n}d": "dense" for n in "123"}


class ShiftCauses:
    """Explains the faults of one audit."""

    def __init__(
        self, subject: Subject, batch: InputBatch, geometry: Sequence[ShiftGeometry]
    ) -> None:
        self._subject, self._batch, self._geometry = subject, batch, geometry
        self._without: dict[str, list[ShiftGeometry]] = {}

    def explain(self, site: Site) -> Explanation:
        """The reason why a site that is at fault does not follow."""
        own, sources = self._geometry[site.index], [self._geometry[one] for one in site.sources]
        if site.typed:
            moves = (
                "moves with the input" if any(sources[0].cells) else "does not move with the input"
            )
            return Explanation("output type", f"It is declared {site.kind}, but it {moves}.")
        if not own.error:
            step = f"the step goes from {max(one.stride for one in sources)} to {own.stride}"
            coarsest = [max(cells) for cells in zip(*(one.cells for one in sources), strict=True)]
            if own.cells == coarsest or not any(own.cells):
                return Explanation("blocks", f"It works on fixed blocks or windows, so {step}.")
            text = (
                f"It subsamples, so {step}, and what lies between its samples is lost to aliasing."
            )
            if self._aliased.get(site.index, 1) < _BLURRED:
                blurred = "The finest detail hardly reaches those samples: it is blurred already."
                return Explanation("aliasing", f"{text} {blurred}")
            return Explanation("aliasing", text, _BLUR)
        for cause in dict.fromkeys(
            filter(None, (_CAUSE_OF.get(op.name) for op in site.operations))
        ):
            if cause not in self._without:
                self._without[cause] = []
                with suppress(*REJECTIONS), _Without(cause):
                    self._without[cause] = survey(self._subject, self._batch)
            tried = self._without[cause]
            if tried and not (tried[site.index].error or tried[site.index].unproven):
                return _TESTED[cause]
        text = "Even on its own it depends on position, as a position embedding or a mask would."
        if INPUT in site.sources and self._subject.space.inputs.unmoved:
            text += " If that comes from a second input, give it `input_types`."
        return Explanation("position", text)

    @cached_property
    def _aliased(self) -> dict[int, float]:
        """How much each site that subsamples changes, without the detail that a blur removes."""
        alone, found = LayersAlone(self._subject, self._batch), {}
        given = {}
        for site, own in zip(self._subject.sites, self._geometry, strict=True):
            for index in site.sources:
                source = self._geometry[index]
                if any(0 < a < b for a, b in zip(source.cells, own.cells, strict=True)):
                    given[index] = _without_detail(alone.base.get(index), source, own)

        def look(site: Site, activation: Tensor) -> Tensor | None:
            own, base = self._geometry[site.index], alone.base[site.index]
            if own.layout.grid and any(given.get(index) is not None for index in site.sources):
                before, after = (_middle(one, own) for one in (base, activation))
                spread = before - before.mean((0, 2), keepdim=True)
                found[site.index] = float((after - before).norm() / spread.norm())
            return base if given.get(site.index) is None else given[site.index]

        first, path = given.get(INPUT), alone.batch.path or ""
        alone.run(
            alone.batch.map(lambda at, x: first if at == path and first is not None else x), look
        )
        return found


def _without_detail(
    maps: Tensor | None, source: ShiftGeometry, own: ShiftGeometry
) -> Tensor | None:
    if maps is None or not maps.is_floating_point() or source.unread:
        return None
    arranged = source.layout.arrange(maps)
    for axis, (fine, coarse) in enumerate(zip(source.cells, own.cells, strict=True)):
        if fine and coarse > fine:
            lag = [max(1, coarse // fine // 2) if n == axis else 0 for n in range(len(own.cells))]
            detail = arranged
            for _ in range(_DIFFERENCES):
                sides = (slide(detail, source.layout, [way * n for n in lag]) for way in (1, -1))
                detail = detail / 2 - sum(sides) / 4
            arranged = arranged - detail
    return source.layout.restore(arranged)


def _middle(maps: Tensor, own: ShiftGeometry) -> Tensor:
    """Padding makes detail of its own at the border."""
    grid = own.layout.grid or ()
    cells = own.layout.arrange(maps)[..., own.layout.extra :].unflatten(-1, grid)
    return cells[(..., *(slice(n // 4, n - n // 4) for n in grid))].flatten(2).float()


class _Without(TorchFunctionMode):
    """Takes a cause away in all layers, which is safe since the survey runs each on its own."""

    def __init__(self, cause: str) -> None:
        super().__init__()
        self.cause = cause

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        result, name = func(*args, **kwargs or {}), getattr(func, "__name__", "")
        if _CAUSE_OF.get(name) != self.cause or not args:
            return result
        given = args[0]
        if name == "interpolate":  # repeated or cropped to the new size
            for axis, (new, old) in enumerate(zip(result.shape, given.shape, strict=True)):
                given = given.index_select(axis, torch.arange(new, device=given.device) % old)
            return given
        if name != "linear" and result.shape[2:].numel() > 1:
            return result
        # The length of all that it sums over is the same in any order.
        axes = [-1] if name == "linear" else list(range(1, given.ndim))
        return given.square().sum(axes, keepdim=True).sqrt().expand_as(result).clone()
