"""Stand-ins for the rows of a faulty layer: its output for the plain inputs, transformed."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlie.auditing.domains.rows.measurement import RowMeasurement
from torchlie.auditing.domains.rows.readings import RowLayout
from torchlie.auditing.judge.mending import Mender
from torchlie.auditing.judge.verdicts import Verdict
from torchlie.auditing.measure.plain import PlainAction, nearest_offset
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.subject import Subject
from torchlie.auditing.trace.trials import BASE, Trial
from torchlie.report.findings import CANCELLED, CONSTANT, HOLDS
from torchlie.symmetry.domains.places import FREE
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.types.base import Type, act_on_channels
from torchlie.symmetry.types.coordinates import Points
from torchlie.symmetry.types.e3nn import Irreps
from torchlie.symmetry.types.entries import Vectors

# A layer with this much more of its entries unchanged than turned is meant to be invariant.
_MOSTLY_STILL = 0.1


class RowMender(Mender):
    """What a site is meant to hold is read off its type, its shape and its sources."""

    rounds = 4

    def __init__(self, subject: Subject, verdicts: Sequence[Verdict]) -> None:
        super().__init__(subject, verdicts)
        self._actions = _meant_actions(subject.sites, verdicts, subject.space.rank)
        self._declarations = _declarations(subject.sites, verdicts)
        self._plain: dict[int, Tensor] = {}
        self._is_still: dict[int, bool] = {}

    def measurement(self, elements: list[Element]) -> RowMeasurement:
        self._measurement = RowMeasurement(self.subject, elements, True)
        return self._measurement

    def spoiled_by(self, inherited: set[Element], broken: Sequence[Element]) -> set[Element]:
        # What an earlier fault leaves of the symmetry need not be in the form that it expects.
        turns_break = any(not element.optional for element in inherited)
        return {element for element in broken if turns_break and element.mixes_channels}

    def stand_in(self, site: Site, tensor: Tensor, trial: Trial) -> Tensor | None:
        verdict, element, rows = self.verdicts[site.index], trial.element, self._measurement.rows
        if trial == BASE:
            self._plain[site.index] = tensor.clone()
        turns = [
            one for e, one in verdict.status.items() if not e.optional and element.mixes_channels
        ]
        sound = {verdict.status.get(element), *turns} <= {HOLDS, CANCELLED}
        if not trial.tests or sound:
            return tensor
        layout, plain = verdict.scores.layout, self._plain.get(site.index)
        assert isinstance(layout, RowLayout)
        reordered = self._measurement.rechosen and FREE in layout.kinds
        if plain is None or plain.shape != tensor.shape or reordered:
            return None
        if layout.shuffled:
            wanted: Tensor | None = rows.shuffle(plain, layout.kinds, element)
        else:
            wanted = self._transformed(site, layout, plain, tensor, element)
        real = None if FREE in layout.kinds else rows.without_padding(tensor, layout.kinds)
        return wanted if wanted is None or real is None else torch.where(real, wanted, tensor)

    def _transformed(
        self, site: Site, layout: RowLayout, plain: Tensor, got: Tensor, element: Element
    ) -> Tensor | None:
        space, action = self.subject.space, self._actions[site.index]
        placed, declared = space.induced(element), self._declarations[site.index]
        if not space.inputs.group.is_rigid:  # nothing says what a user's group does to a layer
            return None
        if isinstance(declared, Irreps) and element.mixes_channels:
            return act_on_channels(declared.representation(placed), plain)
        axes, last = layout.channel_axes, list(range(-len(layout.channel_axes), 0))
        channels = plain.movedim(axes, last)
        if not element.mixes_channels:
            if self.verdicts[site.index].scores.offset is None or not action or action.axis is None:
                return plain
            change = (got - plain).movedim(axes, last).reshape(-1, layout.channels).mean(0)
            added = nearest_offset(change, placed.translation).view(layout.channel_shape)
            return (channels + added).movedim(last, axes)
        if action is None:
            return None
        signed = action if element.reflects else action._replace(sign=1)
        turned = signed.apply(placed, channels, plain.ndim - len(axes)).movedim(last, axes)
        if not element.reflects and site.index not in self._is_still:
            # Principal axes with arbitrary signs, for one, give invariants for some of the inputs.
            still, moved = (one.isclose(got, rtol=1e-3).float().mean() for one in (plain, turned))
            self._is_still[site.index] = bool(still > moved + _MOSTLY_STILL)
        return plain if self._is_still.get(site.index) else turned


def _declarations(sites: Sequence[Site], verdicts: Sequence[Verdict]) -> list[Type | None]:
    """Each site's type. One without, that has its source's width, means to keep its irreps."""
    found: list[Type | None] = []
    for site, verdict in zip(sites, verdicts, strict=True):
        shape = verdict.scores.layout.shape
        alike = {found[one] for one in site.sources if verdicts[one].scores.layout.shape == shape}
        kept = [one for one in alike if isinstance(one, Irreps)]
        found.append(site.declared or (kept[0] if len(kept) == 1 else None))
    return found


def _meant_actions(
    sites: Sequence[Site], verdicts: Sequence[Verdict], dim: int
) -> list[PlainAction | None]:
    """What each site holds, or is meant to: its `sign` is that under a mirror. None if unknown."""
    found: list[PlainAction | None] = []
    for site, verdict in zip(sites, verdicts, strict=True):
        scores, layout = verdict.scores, verdict.scores.layout
        assert isinstance(layout, RowLayout)
        shape, before = layout.channel_shape, [found[source] for source in site.sources]
        turns = [e for e in verdict.status if e.mixes_channels and not e.reflects]
        mirrored = [one for e, one in scores.actions.items() if e.reflects]
        signs = {one.sign for one in before if one is not None}
        sign = signs.pop() if len(signs) == 1 else 1
        axes = [axis for axis, size in enumerate(shape) if size == dim]
        if isinstance(site.declared, Points | Vectors):
            found.append(
                PlainAction(len(shape) - 1, -1 if site.declared == Vectors(pseudo=True) else 1)
            )
        elif scores.problem == CONSTANT:
            found.append(PlainAction())
        elif all(verdict.status[element] == HOLDS for element in turns):
            plain = next((scores.actions.get(element) for element in turns), PlainAction())
            found.append(plain and plain._replace(sign=mirrored[0].sign if mirrored else sign))
        elif all(one is not None and one.axis is None for one in before):
            found.append(PlainAction(None, sign))
        elif axes:
            found.append(PlainAction(axes[0], sign) if len(axes) == 1 else None)
        else:
            found.append(PlainAction() if _is_scalar(site, shape, verdicts, before) else None)
    return found


def _is_scalar(
    site: Site,
    shape: tuple[int, ...],
    verdicts: Sequence[Verdict],
    before: list[PlainAction | None],
) -> bool:
    """Whether channels without an axis of components are meant as scalars, and not flat irreps."""
    alike = [shape in ((), (1,)), any(op.name == "linear" for op in site.operations)]
    for source, action in zip(site.sources, before, strict=True):
        sizes = getattr(verdicts[source].scores.layout, "channel_shape", ())
        if action is not None:
            alike.append(shape == tuple(n for axis, n in enumerate(sizes) if axis != action.axis))
    return any(alike)
