"""Verdicts for rotations that need interpolation, and so never have an error of zero.

They are given group by group, against the layer's floor: its error under a small shift.
"""

from collections.abc import Mapping, Sequence

from torchlie.auditing.judge.verdicts import REGAINED, Verdict
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.report.findings import BROKEN, FINITE, HOLDS, UNKNOWN
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import PlanarGroup, Turn, cyclic_orders, order_of, rotations

# All of these were set on seeds below 400 of scripts/benchmark_audit_zoo.py, which reports on
# others. An error passes within the first number of floors, and fails beyond the second.
_NEAR_FLOOR, _FAR_FROM_FLOOR = 1.4, 2.0
# Added to both: the floor is itself an estimate.
_SLACK = 0.01
# Filters on a grid are only roughly turned copies of one another, which a shift does not show. That
# much more is allowed where something else speaks for a group: a declaration, or a dip.
_FILTER_ALLOWANCE = 0.05
# Floors added where the border, which follows no rotation, cannot be left out of the error.
_BORDER_ALLOWANCE = 1.0
# An error at most this many times that of the layer before has only accumulated.
_GRADUAL = 1.5
# Errors at a group's angles make a dip when they are below this share of those between them.
_DIP = 0.72
# No error above this passes, however high the floor; nor above the second, when no layer before
# it speaks for the group.
_LARGEST_ERROR, _LARGEST_UNSUPPORTED_ERROR = 0.6, 0.15


def judge_off_grid(site: Site, verdict: Verdict, sources: Sequence[Verdict]) -> dict[Element, str]:
    """The status of each rotation off the grid, given `verdict` on the exact elements."""
    judge = _Judge(site, verdict, sources)
    groups = [PlanarGroup(order) for order in (0, *cyclic_orders(judge.off_grid))]
    fitting = [group for group in groups if judge.passes(group)]
    passing = list(filter(judge.allows, fitting))
    # A dip shows that the angles between are worse than the grid makes them.
    dips = [group for group in passing if judge.dips(group)]
    ceiling = max(dips, key=lambda group: group.order, default=PlanarGroup(0))
    passing = [one for one in passing if ceiling.contains(one) or judge.claimed.contains(one)]
    held = {element for group in passing for element in group.members(judge.off_grid)}
    for group in fitting:
        doubted = (turn for turn in group.members(judge.off_grid) if turn not in held)
        verdict.scores.doubts |= {turn: FINITE for turn in doubted if not judge.allows(group)}
    return {
        element: HOLDS if element in held else BROKEN if judge.fails(element, ceiling) else UNKNOWN
        for element in judge.off_grid
    }


def defer_to_declarations(
    sites: Sequence[Site], verdicts: Sequence[Verdict], exact: Sequence[Element]
) -> None:
    """Keep a network that is built for C16, say, from passing as SO(2).

    The angles between its own can lie below the floor in every layer. Then, and only then, they
    count as broken on its own word.
    """
    judged = [
        (verdict, [e for e in verdict.status if e not in exact and e not in verdict.claimed])
        for site, verdict in zip(sites, verdicts, strict=True)
        if site.sources and verdict.group is not None and verdict.claimed is not None
    ]
    if not any(verdict.status[e] == BROKEN for verdict, outside in judged for e in outside):
        for verdict, outside in judged:
            verdict.status.update(dict.fromkeys(outside, BROKEN))


class _Judge:
    def __init__(self, site: Site, verdict: Verdict, sources: Sequence[Verdict]) -> None:
        self.site, self.scores, self.errors = site, verdict.scores, verdict.scores.smooth
        self.sources = [source for source in sources if source.group is not None]
        self.off_grid = [turn for turn in rotations(self.errors) if turn not in self.scores.exact]
        self.broken = rotations(verdict.having(BROKEN))
        if verdict.claimed is None:
            earlier = (source.shown for source in sources[::-1] if source.shown is not None)
            verdict.shown = next(earlier, None) or self._permuting_group()
        claimed = verdict.claimed or verdict.shown
        self.claimed = claimed if isinstance(claimed, PlanarGroup) else PlanarGroup(1)
        self.shown = verdict.shown and self.claimed

    def _permuting_group(self) -> PlanarGroup | None:
        """The largest group that permutes the channels, as it does a group convolution's.

        Small filters on smooth inputs fit some ρ at any angle. A permutation fits only at the
        angles of their copies, ten times better than between them, and is as good as a declaration.
        """
        errors = self.scores.permuted
        for group in map(PlanarGroup, cyclic_orders(self.off_grid) if errors else ()):
            worst = max(errors[turn] for turn in group.members(self.off_grid))
            fits = worst <= self._far(supported=False) and not group.members(self.broken)
            if fits and _dips(errors, group, self.off_grid, _DIP, self.scores.floor):
                return group
        exact = max(cyclic_orders(self.scores.held), default=1)
        return PlanarGroup(exact) if self.scores.channels == "permuted" and exact > 1 else None

    def allows(self, group: PlanarGroup) -> bool:
        """Whether it is built so that the group could hold, and not just come near."""
        if isinstance(self.shown, PlanarGroup):
            return self.shown.contains(group)
        copies = any(op.has_copies or op.kernel_breaks(Turn(90)) for op in self.site.operations)
        return bool(group.order) or self.claimed.order == 0 or not copies

    def _far(self, *, supported: bool) -> float:
        limit = _FAR_FROM_FLOOR * self.scores.floor + _SLACK
        if not supported:
            return limit
        has_border = not (self.scores.has_interior and self.scores.layout.moves)
        return (
            limit + _FILTER_ALLOWANCE + (_BORDER_ALLOWANCE * self.scores.floor if has_border else 0)
        )

    def fails(self, element: Turn, ceiling: PlanarGroup) -> bool:
        """Whether a rotation that is in no passing group is shown to be broken."""
        # If a rotation held, so would its multiples.
        if PlanarGroup(order_of(element.angle)).members(self.broken):
            return True
        claimed = element in self.claimed
        between_dips = element not in ceiling and not claimed
        too_large = self.errors[element] > self._far(supported=claimed)
        return self.scores.has_interior and (too_large or between_dips)

    def dips(self, group: PlanarGroup, depth: float = _DIP) -> bool:
        """Whether the error falls at the group's angles off the grid, and rises between them."""
        return _dips(self.errors, group, self.off_grid, depth, self.scores.floor)

    def passes(self, group: PlanarGroup) -> bool:
        """Whether all of the group's rotations hold."""
        members = group.members(self.off_grid)
        if not members or group.members([*self.broken, *self.scores.doubts]):
            return False
        worst = max(self.errors[element] for element in members)
        claimed = self.claimed.contains(group)
        # Pooling shrinks errors and raises floors, but it does not bring a lost symmetry back.
        acceptable = (HOLDS, UNKNOWN) if claimed else (HOLDS,)
        if any(source.status[e] not in acceptable for source in self.sources for e in members):
            # A nearly dead layer can have no error at a few angles by chance, but not at all.
            return not group.order and worst <= min(self.scores.rounding, REGAINED)

        # An error as large as at a quarter turn that breaks here is no pass, however small.
        breaking = [
            self.errors[element]
            for element in (self.claimed.members(self.broken) if claimed else self.broken)
            if element in self.errors and all(s.status[element] != BROKEN for s in self.sources)
        ]
        if breaking and worst > _DIP * min(breaking):
            return False
        return worst <= min(self._limit(group, members), _LARGEST_ERROR)

    def _limit(self, group: PlanarGroup, members: Sequence[Element]) -> float:
        if group.order == self.claimed.order or self.dips(group):
            return self._far(supported=True)
        # The grid's own error peaks at 45°, which must not make C12 of a network that is SO(2).
        known = any(getattr(source.group, "order", None) == group.order for source in self.sources)
        if group.order and not (known or self.dips(group, depth=1)):
            return 0

        near, moves = _NEAR_FLOOR * self.scores.floor + _SLACK, self.scores.layout.moves
        if self.scores.channels == "mixed" and any(op.window for op in self.site.operations):
            # Filters that make vectors are steerable ones, which a grid samples only roughly.
            near = self._far(supported=False)
        # The floor assumes that the layer follows shifts, which a dense layer on a map does not.
        flattens = not moves and any(source.scores.layout.moves for source in self.sources)
        dense = flattens and any(op.name == "linear" for op in self.site.operations)
        if dense or INPUT in self.site.sources:
            return min(near, _LARGEST_UNSUPPORTED_ERROR)
        if not moves:
            return self._far(supported=True)
        before = max((s.scores.smooth.get(e, 0) for s in self.sources for e in members), default=0)
        return max(near, min(_GRADUAL * before, self._far(supported=False)))


def _dips(
    errors: Mapping[Element, float],
    group: PlanarGroup,
    off_grid: Sequence[Turn],
    depth: float,
    floor: float,
) -> bool:
    members = [errors[element] for element in group.members(off_grid)]
    # The middle two fifths of the way from one of its angles to the next.
    between = [
        errors[t] for t in rotations(errors) if abs(t.angle * group.order / 360 % 1 - 0.5) < 0.2
    ]
    return bool(members and between) and floor < min(between) >= max(members) / depth
