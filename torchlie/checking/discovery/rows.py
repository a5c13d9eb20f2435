"""Discovery on vectors, point sets and graphs: which generators and mirrors hold, and how well."""

import math
from collections.abc import Iterator
from dataclasses import replace
from random import Random
from typing import NamedTuple

import torch
from torch import Tensor

from torchlie.checking.discovery import groups
from torchlie.checking.discovery.algebra import (
    conjugate,
    name_of,
    orthonormal,
    readable,
    sine,
    spell,
    split,
    square,
)
from torchlie.checking.discovery.result import Discovery
from torchlie.checking.discovery.search import Algebra, Spectrum
from torchlie.checking.discovery.slopes import CannotTell, Responses
from torchlie.models.batches import InputBatch
from torchlie.symmetry.groups import parse_transforms
from torchlie.symmetry.groups.base import TransformGroup
from torchlie.symmetry.groups.matrices import MatrixGroup

# The eigenproblem has d(d + 1) unknowns, and takes some seconds at this dimension.
_LARGEST_DIMENSION = 48
# One input in so many is held out. The others must give so many equations for each unknown:
# with fewer, the lowest error of a model with no symmetry comes near that of a learned one.
_HELD_OUT, _EQUATIONS = 4, 3
# Generators are tried up to the first error, and are learned if finite steps stay within the
# second. The first is wide, since a network's gradients are far rougher than its values.
_CANDIDATE, _LEARNED = 0.5, 0.15
# A built-in group, or a mirror, may have this many times the error of what was found.
_AS_GOOD = 2
# A group that changes the output by less than this share of its spread goes to `check`, with so
# many inputs, the worst among them.
_NEARLY_EXACT, _CHECKED = 0.02, 48


class _Finding(NamedTuple):
    algebra: Algebra
    group: TransformGroup
    generators: Tensor
    name: str | None
    exact: bool = False


def discover_on_rows(question: groups.Question) -> Discovery:
    """The continuous symmetry with its mirrors, or else the largest finite one."""
    search = _Search(question)
    spectrum, findings = search.spectrum, search.findings()
    if findings:
        prefers_exact = question.tolerance is None and findings[-1].exact
        return search.report(findings[-1 if prefers_exact else 0], findings[0])
    if search.is_saturated:
        raise CannotTell("the model is saturated: its output is mostly flat, and changes in steps")
    if spectrum.is_rough:
        raise CannotTell("the output is too rough: its differences do not add up, at any step")
    if spectrum.errors[0] <= search.limit or search.counts:
        lowest = ", ".join(f"{one:.2g}" for one in spectrum.errors[:12].tolist())
        reason = f"some errors are small, but no generators stand out and hold: {lowest}"
        return Discovery(errors=spectrum.errors, reason=reason, _details=(*search.remarks[:1],))
    return search.largest_finite()


class _Search:
    def __init__(self, question: groups.Question) -> None:
        given, self.question = question.given, question
        self.limit = _LEARNED if question.tolerance is None else question.tolerance
        self.dim, count = given[0].inputs.shape[-1], sum(map(len, given))
        if self.dim > _LARGEST_DIMENSION:
            raise CannotTell(f"it searches up to {_LARGEST_DIMENSION} coordinates, not {self.dim}")
        if not given[0].inputs.is_floating_point():
            raise CannotTell("the inputs are integers, which cannot move continuously")
        if count < _HELD_OUT:
            raise CannotTell(f"there are too few inputs, only {count}")
        self.lengths = list(map(len, given))
        is_held = torch.arange(count) % _HELD_OUT == _HELD_OUT - 1
        searched, held_out = self._take(~is_held), self._take(is_held)
        runner = question.setup.runner(question.model, given[0])
        responses = Responses(runner, question.setup, searched, question.seed)
        equations = min(responses.width * sum(map(len, searched)), responses.distinct)
        if equations < (needed := _EQUATIONS * self.dim * (self.dim + 1)):
            least = math.ceil(needed / responses.width) * _HELD_OUT // (_HELD_OUT - 1) + 1
            raise CannotTell(
                f"there are too few inputs for {self.dim} coordinates: give {least} that differ"
            )
        self.spectrum, self.whitening = Spectrum(responses), responses.whitening
        self.held_out, self.whole = responses.on(held_out), responses.on(given)
        self.counts = self.spectrum.gaps(max(self.limit, _CANDIDATE))
        self.is_saturated = self.spectrum.is_saturated or (
            bool(self.counts) and self.spectrum.changes_in_steps()
        )
        self.remarks: list[str] = []

    def _take(self, chosen: Tensor) -> list[InputBatch]:
        pairs = zip(self.question.given, chosen.split(self.lengths), strict=True)
        return [batch.take(own.nonzero()[:, 0]) for batch, own in pairs if own.any()]

    def _changes(self, group: TransformGroup) -> Tensor:
        """The largest change of each sample, under a few elements that generate a group."""
        frame, found = self.whole.inputs.frame, []
        for element in group.spanning(Random(self.question.seed), frame):
            placed = group.place(element, frame)
            linear = placed.matrix if group.dim == self.dim else placed.matrix * torch.eye(self.dim)
            offset = placed.translation.expand(self.dim)[:, None]
            motion = torch.cat([linear - torch.eye(self.dim), offset], 1)
            changes = self.whole.sizes(conjugate(motion[None], self.whitening)[0])
            found.append(changes / element.condition)
        return torch.stack(found).amax(0)

    def holds(self, group: TransformGroup, tolerance: float | None = None) -> bool:
        """Whether `check` passes it. For speed, only the worst inputs are checked for rounding."""
        changes = self._changes(group)
        if changes.nanmean() > _NEARLY_EXACT + 10 * self.whole.rounding + (tolerance or 0):
            return False
        if tolerance is not None:
            return bool(self.question.check(group, tolerance).holds)
        changes = changes.nan_to_num(torch.inf)
        pairs = zip(self.question.given, changes.split(self.lengths), strict=True)
        worst: list[InputBatch] = []
        for batch, own in sorted(pairs, key=lambda pair: -pair[1].max()):
            if (wanted := _CHECKED - sum(map(len, worst))) > 0:
                worst.append(batch.take(own.argsort(descending=True)[:wanted].sort().values))
        result = replace(self.question, given=worst).check(group)
        # Outputs that were given no type are of no concern.
        holds = all(result.leaf_holds[path] for path in result.leaf_errors)
        if not holds and changes.mean() < _NEARLY_EXACT / 10:
            self.remarks.append(f"It does not pass the check of {group}. {result.reason}")
        return holds

    def findings(self) -> list[_Finding]:
        """The algebras that hold under finite steps, from the largest down to one that is exact."""
        found: list[_Finding] = []
        for count in self.counts:
            algebra = self.spectrum.algebra(count, self.held_out)
            stated = list(self._statements(algebra))
            if exact := next((one for one in stated if self.holds(one.group)), None):
                return [*found, exact._replace(exact=True)]
            if algebra.finite_error <= self.limit and not self.is_saturated:
                found.append(stated[0])
            elif not found and algebra.finite_error < _CANDIDATE:
                self.remarks.append(
                    f"A space of dimension {count} stands out, but finite steps in it have an "
                    f"error of {algebra.finite_error:.2g}."
                )
        return found

    def _statements(self, algebra: Algebra) -> Iterator[_Finding]:
        """The groups that it may be: built-in ones, one in round numbers, and the one found."""
        error = max(algebra.error, self.whole.rounding)
        parts = split(algebra.basis, error)
        own, name = readable(*parts, self.whitening), name_of(*parts)
        candidates: list[tuple[TransformGroup | None, Tensor]] = [*groups.built_in(own)]
        if error < _NEARLY_EXACT / 10:
            candidates.append((None, (2 * own).round() / 2))
        for group, generators in (*candidates, (None, own)):
            whitened = conjugate(generators, self.whitening)
            if generators is own or self.spectrum.error(whitened) <= _AS_GOOD * error:
                # A MatrixGroup goes a few units along a translation, so the unit is the spread.
                members = square(generators / whitened.norm(dim=(1, 2), keepdim=True))
                matrices = MatrixGroup((), members, groups.title(name), affine=True)
                # A built-in group is named in its own frame, however lopsided the inputs are.
                named = name_of(*split(orthonormal(generators), error)) if group else name
                yield _Finding(algebra, group or matrices, generators, named)
                if sine(whitened, algebra.basis) < 100 * self.whole.rounding:
                    return  # the rest are the same group, which must not get a second chance

    def _mirrors(self, finding: _Finding | None) -> dict[str, Tensor]:
        """Those that hold about as well as the finding; or, with none, within the tolerance."""
        held: dict[str, Tensor] = {}
        for name, mirror in groups.mirrors(self.dim).items():
            if finding is not None and mirror.det() > 0:
                continue
            group = MatrixGroup([mirror], name=f"the mirror of {name}", affine=True)
            if finding is None or finding.exact:
                holds = self.holds(group, None if finding else self.question.tolerance)
            else:
                holds = bool(self._changes(group).nanmean() <= _AS_GOOD * finding.algebra.change)
            if holds and (name != groups.ALL or len(held) < self.dim):
                held[name] = mirror
        return held

    def report(self, finding: _Finding, largest: _Finding) -> Discovery:
        algebra, group, generators, name, exact = finding
        errors, count = self.spectrum.errors, len(generators)
        remarks = [] if exact else self.remarks[:1]
        spreads = self.whitening.inverse()[:-1, :-1].norm(dim=1)
        details = [f"  {spell(one, spreads)}" for one in generators]
        following = "".join(f", and the next is {one:.2g}" for one in errors[count:][:1])
        details.append(f"The generators' largest error is {algebra.error:.2g}{following}.")
        if count == len(errors):
            details.append("Every map holds, as for a model that only passes on its inputs.")
        if mirrors := self._mirrors(finding):
            details.append(f"It also holds under the mirror of {', of '.join(mirrors)}.")
            if type(group) is MatrixGroup:
                title = f"{group}, with mirrors"
                group = MatrixGroup(mirrors.values(), group.algebra, title, affine=True)
            elif str(group) in groups.WITH_MIRRORS:
                group = parse_transforms(groups.WITH_MIRRORS[str(group)])
        if largest is not finding:
            remarks = [
                f"It nearly has {largest.group}, of dimension {len(largest.generators)}, with an "
                f"error of {largest.algebra.error:.2g}. Pass tolerance={_LEARNED} for that."
            ]
        symmetry = self.question.symmetry(group)
        return Discovery(
            count, name, square(generators), errors, symmetry, exact, None, (*details, *remarks)
        )

    def largest_finite(self) -> Discovery:
        """A built-in finite group, or that of some mirrors."""
        errors, tolerance = self.spectrum.errors, self.question.tolerance
        lowest = f"The lowest error of a continuous generator is {errors[0]:.2g}."
        candidates = groups.finite_groups(self.dim, on_grid=False)
        group = next((one for one in candidates if self.holds(one, tolerance)), None)
        mirrors = self._mirrors(None)
        if 2 ** len(mirrors) - 1 > len((group and group.listed()) or ()):
            name = f"the mirror of {', of '.join(mirrors)}"
            group = MatrixGroup(mirrors.values(), name=name, affine=True)
        return Discovery(
            dimension=0,
            name=str(group) if group else None,
            generators=square(self.spectrum.directions[:0]),
            errors=errors,
            symmetry=self.question.symmetry(group) if group else None,
            exact=group is not None and (tolerance is None or self.holds(group)),
            _details=(lowest, *self.remarks[:1]),
        )
