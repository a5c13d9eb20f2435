"""Which rows of a long table say nothing new, and can give way to a count."""

from collections import Counter
from itertools import groupby
from typing import NamedTuple

from torchlie.report import faults, queries
from torchlie.report.findings import Findings

# So many rows are read at a glance, and so many need no scrolling. Damaged rows are folded in a
# table longer than the first. The others say more, and are folded past the second.
_GLANCE, _SCREEN = 12, 40
# A shorter run would save hardly a line.
_SHORTEST_RUN = 3
_DAMAGED = ("fault", "inherits")
_VERBS = {
    "fault": "at fault",
    "inherits": "inherit",
    "unknown": "cannot tell",
    "holds": "hold",
    "free": "not judged",
}


class Run(NamedTuple):
    """Layers that follow each other, by their places, and what they do."""

    places: list[int]
    summary: str


def fold(findings: Findings) -> list[int | Run]:
    """The place of each layer that keeps its row, and runs for the others.

    A row stays if it is the first or the last, an output, a fault, or where the verdict changes. Of
    many faults, only those that the finding names keep their rows.
    """
    layers = findings.layers
    if len(layers) <= _GLANCE:
        return list(range(len(layers)))
    by_row = queries.faults_by_row(findings)
    states = [queries.state(findings, layer, by_row) for layer in layers]
    shown = by_row if len(by_row) <= _GLANCE else map(queries.row_of, faults.named(findings))
    kept = {*findings.outputs, layers[-1].name, *shown}
    verdicts = [
        _DAMAGED if state in _DAMAGED else (state, one.symmetry, one.stride, one.reason, one.irreps)
        for one, state in zip(layers, states, strict=True)
    ]

    def is_repeat(place: int) -> bool:
        same = place > 0 and verdicts[place] == verdicts[place - 1]
        crowded = states[place] in _DAMAGED or len(layers) > _SCREEN
        return same and crowded and layers[place].name not in kept

    rows: list[int | Run] = []
    for repeats, run in groupby(range(len(layers)), is_repeat):
        places = list(run)
        if repeats and len(places) >= _SHORTEST_RUN:
            counts = Counter(states[place] for place in places)
            parts = [
                f"{n} {_VERBS[s]}" if len(counts) > 1 else _VERBS[s] for s, n in counts.items()
            ]
            rows.append(Run(places, ", ".join(parts)))
        else:
            rows += places
    return rows
