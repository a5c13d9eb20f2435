"""Which lines of a spectrum are harmonics of one period, and which have periods of their own."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

# A line is a harmonic of a period if it is within this many resolvable frequencies of one.
NEAR = 0.3
# The strongest line may be up to this harmonic of the period.
_HIGHEST = 12
# Any two lines are near harmonics of some long period. So if the fundamental is missing, and the
# strongest is above this harmonic, they must be within the second share of its frequency, or less.
_SIMPLE, _COINCIDENCE = 4, 0.005
# There, a fundamental that stands less high than this counts as missing: a drift can give it.
_ABOVE_DRIFT = 10
# A longer period must hold this many times as much as a shorter one, to be preferred to it.
LONGER_PAYS = 1.25
# A further period is listed if it holds this part of what the first does.
_FAINTEST = 0.01
# A phase that wanders a little gives a line a skirt, whose peaks hold up to this many times its
# share over their squared distance. None of them stands the second number above its neighbours.
_SKIRT, _ALONE = 5, 30


class Line(NamedTuple):
    """A peak that stands above its neighbours."""

    frequency: float
    share: float  # of the variance
    height: float  # over the median of the frequencies around it
    aliases: tuple[float, ...]  # periods that would do about as well


@dataclass(frozen=True)
class Families:
    """Its methods take lines with the strongest first."""

    length: float  # of the record, which resolves frequencies of its inverse
    allows: Callable[[float], bool]  # a period

    def root(self, lines: list[Line], among_them: bool) -> tuple[float, list[Line]]:
        """The frequency of which the strongest line is a harmonic, and the lines that are.

        It is lower than the line's own if that gains much, or more than any other line holds.
        """
        best, members = lines[0].frequency, self._harmonics(lines, lines[0].frequency)
        for harmonic in range(2, _HIGHEST + 1):
            root = lines[0].frequency / harmonic
            if root * self.length < 2 - NEAR or not self.allows(1 / root):
                break
            more = self._harmonics(lines, root)
            least = _ABOVE_DRIFT if harmonic > _SIMPLE else 0
            if not any(line.frequency < 1.5 * root and line.height > least for line in more):
                if among_them:
                    continue
                if harmonic > _SIMPLE:
                    near = min(_COINCIDENCE * root * self.length / harmonic, NEAR)
                    more = self._harmonics(lines, root, near)
            outside = max((line.share for line in lines if line not in more), default=0)
            if _share(more) - _share(members) > min((LONGER_PAYS - 1) * _share(members), outside):
                best, members = root, more
        return best, members

    def unrelated(self, lines: list[Line]) -> list[float]:
        """The periods of which the lines are harmonics, strongest first."""
        shares: dict[float, float] = {}
        lines = [line for n, line in enumerate(lines) if not self._in_skirt(line, lines[:n])]
        while lines:
            root, members = self.root(lines, among_them=True)
            # A fraction of a stronger line is left only if it was too faint to lengthen its period.
            if all(abs(math.remainder(1 / period, root)) * self.length > NEAR for period in shares):
                shares[1 / root] = _share(members)
            lines = [line for line in lines if line not in members]
        least = _FAINTEST * max(shares.values(), default=0)
        return sorted((p for p in shares if shares[p] > least), key=lambda p: -shares[p])

    def _harmonics(self, lines: list[Line], root: float, near: float = NEAR) -> list[Line]:
        offsets = (abs(math.remainder(line.frequency, root)) * self.length for line in lines)
        return [line for line, offset in zip(lines, offsets, strict=True) if offset < near]

    def _in_skirt(self, line: Line, stronger: list[Line]) -> bool:
        return line.height <= _ALONE and any(
            line.share * ((line.frequency - one.frequency) * self.length) ** 2 < _SKIRT * one.share
            for one in stronger
        )


def _share(lines: list[Line]) -> float:
    return sum(line.share for line in lines)
