"""Telling the sites that break a symmetry from those that inherit the damage."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, combinations

from torchlie.auditing.judge.isolation import second_faults
from torchlie.auditing.judge.verdicts import Verdict
from torchlie.auditing.measure.measurement import Measurement
from torchlie.auditing.rows.measurement import RowMeasurement
from torchlie.auditing.rows.mending import faults_behind
from torchlie.auditing.trace.sites import INPUT, Network, module_of
from torchlie.models.batches import InputBatch
from torchlie.report.findings import BROKEN, CANCELLED, CONSTANT, HOLDS, UNKNOWN
from torchlie.symmetry.groups.elements import Element


@dataclass(frozen=True)
class Blame:
    """For one site: the elements that ought to hold, and the ones that it breaks itself.

    `alone` is the verdict on it once the faults before it are mended, if it took that to find it.
    """

    expected: list[Element]
    own: list[Element]
    alone: Verdict | None = None


def excuse_shared_branches(network: Network, verdicts: Sequence[Verdict]) -> None:
    """Mark as cancelled the breaks in a module that its parent runs on several turned copies.

    One ordinary convolution applied to four rotations of the input is a sound lifting layer, and
    any network is equivariant once it is averaged over the group. If such a parent breaks the
    symmetry, the fault is in how it makes or combines the copies.
    """
    results: dict[str, list[int]] = {}
    for output in network.outputs:
        results.setdefault(output.call, []).append(output.site)
    # For each site, the pairs of a call and a call inside it that the site lies in.
    pairs = [list(combinations((*site.within, site.call), 2)) for site in network.sites]
    repeats = Counter((outer, module_of(call)) for outer, call in set(chain(*pairs)))
    turned = {
        (outer, module_of(call))
        for site, some in zip(network.sites, pairs, strict=True)
        for outer, call in some
        if site.entering and call == site.call and any(op.turns for op in site.operations)
    }
    for site, some, verdict in zip(network.sites, pairs, verdicts, strict=True):
        shared = {(outer, module_of(c)) for outer, c in some if repeats[outer, module_of(c)] > 1}
        for element in verdict.having(BROKEN):
            after = any(verdicts[source].status[element] == CANCELLED for source in site.sources)
            parents = site.within if after else [outer for outer, _ in shared]
            if shared & turned or any(
                all(verdicts[index].status[element] == HOLDS for index in results[outer])
                for outer in parents
                if outer in results
            ):
                verdict.status[element] = CANCELLED


def assign_blame(
    measurement: Measurement,
    batch: InputBatch,
    verdicts: Sequence[Verdict],
    expected: Sequence[list[Element]],
) -> list[Blame]:
    """The blame of every site."""
    sites = measurement.subject.sites
    mirrored = any(e.reflects for verdict in verdicts[INPUT + 1 :] for e in verdict.having(HOLDS))
    has_rows = isinstance(measurement, RowMeasurement)
    blames: list[Blame] = []
    damage: list[set[Element]] = []
    suspects: dict[int, list[Element]] = {}
    for site, verdict, wanted in zip(sites, verdicts, expected, strict=True):
        inherited = set().union(*(damage[source] for source in site.sources))
        broken = verdict.having(BROKEN)
        if has_rows and any(not element.optional for element in inherited.intersection(wanted)):
            # What an earlier fault leaves of the symmetry need not be in the form that it expects.
            inherited |= {element for element in broken if element.mixes_channels}
        # An exact break spoils the angles off the grid too, even where it is too small to show.
        spoiled = any(element in verdict.scores.exact for element in broken if element in wanted)
        hidden = [
            element
            for element in verdict.having(UNKNOWN)
            if verdict.scores.problem != CONSTANT and (spoiled or element in inherited)
        ]
        damage.append({*broken, *hidden, *inherited.intersection(verdict.having(CANCELLED))})
        blames.append(Blame(wanted, [element for element in broken if element not in inherited]))
        doubtful = [
            element
            for element in broken
            if element in inherited
            and element in verdict.scores.exact
            and (
                element in wanted
                or (not has_rows and verdict.claimed is None and (mirrored or not element.reflects))
            )
        ]
        if doubtful and not site.typed and (has_rows or measurement.subject.space.layout.moves):
            suspects[site.index] = doubtful

    if isinstance(measurement, RowMeasurement):
        first = {
            index for index, blame in enumerate(blames) if set(blame.own) & set(blame.expected)
        }
        for index, own, alone in faults_behind(measurement, batch, verdicts, first, suspects):
            blames[index] = Blame(expected[index], [*blames[index].own, *own], alone)
        return blames
    for index, elements in second_faults(measurement, batch, verdicts, suspects).items():
        blames[index].own.extend(elements)
    return blames
