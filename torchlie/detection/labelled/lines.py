"""Which lines of a spectrum are harmonics of one period, and which have periods of their own.

Lines come with the strongest first. A record of some `length` resolves frequencies of its inverse.
"""

import math
from typing import NamedTuple

# A line is a harmonic of a period if it is within this many resolvable frequencies of one.
NEAR = 0.3
# The strongest line may be up to this harmonic of the period.
_HIGHEST = 12
# Any two lines are near harmonics of some long period. So if the strongest is above this harmonic,
# they must be within the second share of its frequency, or less.
_SIMPLE, _COINCIDENCE = 4, 0.005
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


def roots(lines: list[Line], length: float) -> list[float]:
    """Frequencies of which the strongest line may be a harmonic, from its own downwards.

    Each takes in much more than the last, or more than any line that it leaves out.
    """
    found, held = list[float](), 0.0
    for harmonic in range(1, _HIGHEST + 1):
        root, near = lines[0].frequency / harmonic, NEAR / length
        if harmonic > _SIMPLE:
            near = min(_COINCIDENCE * root / harmonic, near)
        inside = [line for line in lines if abs(math.remainder(line.frequency, root)) < near]
        outside = max((line.share for line in lines if line not in inside), default=0)
        gain = sum(line.share for line in inside) - held
        if not found or (
            root * length > 2 - NEAR and gain > min((LONGER_PAYS - 1) * held, outside)
        ):
            found, held = [*found, root], held + gain
    return found


def distinct(lines: list[Line], length: float) -> list[Line]:
    """Without the faintest, and those in the skirt of a stronger one."""

    def is_skirt(line: Line, of: Line) -> bool:
        distance = (line.frequency - of.frequency) * length
        return line.height <= _ALONE and line.share * distance**2 < _SKIRT * of.share

    strong = [line for line in lines if line.share > _FAINTEST * lines[0].share]
    return [one for n, one in enumerate(strong) if not any(is_skirt(one, of) for of in strong[:n])]
