"""Finding a fault behind another in a model of point sets or graphs.

The first fault is mended: for the transformed inputs, its output is replaced by the transformed
output for the plain ones. A later site that is broken even then has broken the symmetry itself.
"""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torchlie.auditing.declared.base import Declaration, act_on_channels
from torchlie.auditing.declared.e3nn import Irreps
from torchlie.auditing.declared.values import Invariant, Vectors
from torchlie.auditing.judge.isolation import LEAST_ERROR, overwrite
from torchlie.auditing.judge.verdicts import Verdict, judge_exact
from torchlie.auditing.measure.precision import spacings
from torchlie.auditing.measure.scores import score_site
from torchlie.auditing.rows.measurement import RowMeasurement
from torchlie.auditing.rows.readings import FREE, Carrier, RowLayout, Rows
from torchlie.auditing.rows.scores import RowScorer
from torchlie.auditing.spaces.trials import BASE, Trial
from torchlie.auditing.trace.sites import Site
from torchlie.models.batches import InputBatch
from torchlie.report.findings import BROKEN, CANCELLED, CONSTANT, HOLDS
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.translations import Translation

# Each round finds the next fault on every path, and costs as much as a small audit.
_ROUNDS = 4


def faults_behind(
    measured: RowMeasurement,
    batch: InputBatch,
    verdicts: Sequence[Verdict],
    at_fault: set[int],
    suspects: Mapping[int, Sequence[Element]],
) -> Iterator[tuple[int, list[Element], Verdict]]:
    """Each suspect that breaks some of its elements on undamaged input, with that verdict."""
    sites, mended = measured.subject.sites, set(at_fault)
    elements = [e for e in measured.elements if any(e in some for some in suspects.values())]
    # A gradient runs back through the faulty layer itself, which no substitute mends.
    waiting = {i for i in suspects if all(op.name != "grad" for op in sites[i].operations)}
    carriers = _carriers(sites, verdicts, measured.arguments.dim)
    for _ in range(_ROUNDS):
        if not waiting:
            break
        mender = _Mender(measured, verdicts, carriers, frozenset(mended))
        for tested in dict.fromkeys([_generators(elements), tuple(elements)]):
            now = mender.verdicts_after([*tested], batch)
            found = {
                index: own
                for index in waiting
                if (
                    own := [e for e in suspects[index] if mender.breaks_alone(now, sites[index], e)]
                )
            }
            if not found:
                return
        yield from ((index, own, now[index]) for index, own in found.items())
        mended |= set(found)
        waiting = {index for index in waiting - set(found) if now[index].having(BROKEN)}


def _generators(elements: Sequence[Element]) -> tuple[Element, ...]:
    """The first two of each kind show whether there is a fault; the others only describe it."""
    kinds = [element.kind for element in elements]
    return tuple(e for at, e in enumerate(elements) if kinds[:at].count(e.kind) < 2)


def _declarations(sites: Sequence[Site], verdicts: Sequence[Verdict]) -> list[Declaration | None]:
    """Each site's type. One without, that has its source's width, means to keep its irreps."""
    found: list[Declaration | None] = []
    for site, verdict in zip(sites, verdicts, strict=True):
        shape = verdict.scores.layout.shape
        alike = {found[one] for one in site.sources if verdicts[one].scores.layout.shape == shape}
        kept = [one for one in alike if isinstance(one, Irreps)]
        found.append(site.declared or (kept[0] if len(kept) == 1 else None))
    return found


def _carriers(sites: Sequence[Site], verdicts: Sequence[Verdict], dim: int) -> list[Carrier | None]:
    """What each site holds, or is meant to: its `sign` is that under a mirror. None if unknown."""
    found: list[Carrier | None] = []
    for site, verdict in zip(sites, verdicts, strict=True):
        scores, layout = verdict.scores, verdict.scores.layout
        assert isinstance(layout, RowLayout)
        shape, before = layout.channel_shape, [found[source] for source in site.sources]
        turns = [e for e in verdict.status if e.mixes_channels and not e.reflects]
        mirrored = [one for e, one in scores.carriers.items() if e.reflects]
        signs = {one.sign for one in before if one is not None}
        sign = signs.pop() if len(signs) == 1 else 1
        axes = [axis for axis, size in enumerate(shape) if size == dim]
        if isinstance(site.declared, Vectors):
            found.append(
                Carrier(len(shape) - 1, -1 if site.declared.name == "pseudovectors" else 1)
            )
        elif scores.problem == CONSTANT or isinstance(site.declared, Invariant):
            found.append(Carrier())
        elif all(verdict.status[element] == HOLDS for element in turns):
            plain = next((scores.carriers.get(element) for element in turns), Carrier())
            found.append(plain and plain._replace(sign=mirrored[0].sign if mirrored else sign))
        elif all(one is not None and one.axis is None for one in before):
            found.append(Carrier(None, sign))
        elif axes:
            found.append(Carrier(axes[0], sign) if len(axes) == 1 else None)
        else:
            found.append(Carrier() if _is_scalar(site, shape, verdicts, before) else None)
    return found


def _is_scalar(
    site: Site, shape: tuple[int, ...], verdicts: Sequence[Verdict], before: list[Carrier | None]
) -> bool:
    """Whether channels without an axis of components are meant as scalars, and not flat irreps."""
    alike = [shape in ((), (1,)), any(op.name == "linear" for op in site.operations)]
    for source, carrier in zip(site.sources, before, strict=True):
        sizes = getattr(verdicts[source].scores.layout, "channel_shape", ())
        if carrier is not None:
            alike.append(shape == tuple(n for axis, n in enumerate(sizes) if axis != carrier.axis))
    return any(alike)


class _Mender:
    def __init__(
        self,
        measured: RowMeasurement,
        verdicts: Sequence[Verdict],
        carriers: Sequence[Carrier | None],
        mended: frozenset[int],
    ) -> None:
        self.subject, self.verdicts = measured.subject, verdicts
        self.carriers, self.mended = carriers, mended
        self.declarations = _declarations(self.subject.sites, verdicts)
        self.plain: dict[int, Tensor] = {}
        self.replaced: set[tuple[int, Element]] = set()
        # Substitutes that only one call gets to see.
        self.private: set[int] = set()

    def verdicts_after(self, elements: list[Element], batch: InputBatch) -> list[Verdict]:
        measurement = RowMeasurement(self.subject, elements, batch)
        measurement.substitute = self._substitute
        measurement.add(batch, 0, lambda: None)
        verdicts: list[Verdict] = []
        for site, spacing in zip(self.subject.sites, spacings(self.subject.sites), strict=True):
            scores = score_site(RowScorer, measurement, site, spacing, None).scores
            verdicts.append(judge_exact(site, scores, [], elements))
        return verdicts

    def breaks_alone(self, now: Sequence[Verdict], site: Site, element: Element) -> bool:
        def is_clean(source: int) -> bool:
            if (source, element) in self.replaced:
                call = self.subject.sites[source].call
                return source not in self.private or call in (*site.within, site.call)
            sound = now[source].status[element] == HOLDS or now[source].scores.problem == CONSTANT
            return (sound and source not in self.mended) or self._is_excused(source, element)

        verdict = now[site.index]
        broken = element in verdict.having(BROKEN) and verdict.scores.error(element) > LEAST_ERROR
        return broken and all(map(is_clean, site.sources))

    def _is_excused(self, index: int, element: Element) -> bool:
        """Whether a site needs no mending for this element."""
        status = self.verdicts[index].status
        turns = [one for e, one in status.items() if not e.optional and element.mixes_channels]
        return index in self.mended and {status[element], *turns} <= {HOLDS, CANCELLED}

    def _substitute(
        self, site: Site, tensor: Tensor, trial: Trial, rows: Rows, rechosen: bool
    ) -> Tensor | None:
        if site.index not in self.mended or not tensor.is_floating_point():
            return None
        if trial == BASE:
            self.plain[site.index] = tensor.clone()
        if not trial.tests or self._is_excused(site.index, trial.element):
            return None
        layout, plain = self.verdicts[site.index].scores.layout, self.plain.get(site.index)
        assert isinstance(layout, RowLayout)
        if plain is None or plain.shape != tensor.shape or (rechosen and FREE in layout.kinds):
            return None
        if (wanted := self._transformed(site, layout, plain, rows, trial.element)) is None:
            return None
        self.replaced.add((site.index, trial.element))
        real = None if FREE in layout.kinds else rows.without_padding(tensor, layout.kinds)
        if real is not None:
            wanted = torch.where(real, wanted, tensor)
        if (substitute := overwrite(tensor, wanted)) is not None and site.entering:
            self.private.add(site.index)
        return substitute

    def _transformed(
        self, site: Site, layout: RowLayout, plain: Tensor, rows: Rows, element: Element
    ) -> Tensor | None:
        scores, carrier = self.verdicts[site.index].scores, self.carriers[site.index]
        if layout.shuffled:
            return rows.shuffle(plain, layout.kinds, element)
        declared = self.declarations[site.index] if element.mixes_channels else None
        if (
            declared is not None
            and (representation := declared.representation(element)) is not None
        ):
            return act_on_channels(representation, plain)
        axes, last = layout.channel_axes, list(range(-len(layout.channel_axes), 0))
        channels = plain.movedim(axes, last)
        if isinstance(element, Translation):
            if scores.offset is None or carrier is None or carrier.axis is None:
                return plain
            added = scores.offset.view(layout.channel_shape).to(plain)
            return (channels + added).movedim(last, axes)
        if carrier is None:
            return None
        signed = carrier if element.reflects else carrier._replace(sign=1)
        return signed.apply(element, channels, plain.ndim - len(axes)).movedim(last, axes)
