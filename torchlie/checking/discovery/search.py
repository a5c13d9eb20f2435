"""Discovery on vectors, point sets and graphs: which generators and mirrors hold, and how well."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise
from random import Random
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlie.checking.discovery import algebra as lie
from torchlie.checking.discovery.groups import WITH_MIRRORS, Question, built_in, finite_groups
from torchlie.checking.discovery.responses import CannotTell, Responses
from torchlie.checking.discovery.result import Discovery
from torchlie.checking.discovery.spectrum import Algebra, Spectrum
from torchlie.symmetry import MatrixGroup
from torchlie.symmetry.groups import parse_transforms
from torchlie.symmetry.groups.base import TransformGroup

# Generators are tried up to the first error, and are learned if finite steps stay within the
# second. The first is wide, since a network's gradients are far rougher than its values.
_CANDIDATE, _LEARNED = 0.5, 0.15
# A smooth function may nearly keep one or two directions by chance, but not so many more that
# close under brackets. Those are learned up to this error, if their slopes have foretold it.
_MANY, _LEARNED_TOGETHER = 3, 0.25
# A built-in group, or a mirror, may change the output this many times as much as what was found.
_AS_GOOD = 2
# A group that changes the output by less than this share of its spread goes to `check`, with so
# many inputs, the worst among them.
_NEARLY_EXACT, _CHECKED = 0.02, 48
# A finite group is listed, and doubles with each mirror.
_MOST_MIRRORS = 10


class _Finding(NamedTuple):
    algebra: Algebra
    group: TransformGroup
    generators: Tensor
    name: str | None
    exact: bool


class RowSearch:
    """The continuous symmetry with its mirrors, or else the largest finite one."""

    def __init__(self, question: Question) -> None:
        self.question, runner = question, question.setup.runner(question.model, question.given[0])
        self.responses = Responses(runner, question.setup, question.given)
        self.spectrum = Spectrum(self.responses, question.seed)
        self.remarks: list[str] = []

    def run(self) -> Discovery:
        """An exact symmetry comes before a larger one that was learned, but for a `tolerance`."""
        spectrum, tolerance, learned = self.spectrum, self.question.tolerance, list[_Finding]()
        counts = spectrum.gaps(max(tolerance or 0, _CANDIDATE))
        for count, fewer in pairwise([*counts, 0]):
            foretold = min(float(spectrum.errors[count - 1]), _LEARNED_TOGETHER)
            usual = _LEARNED if count - fewer < _MANY else max(_LEARNED, foretold)
            limit = usual if tolerance is None else tolerance
            found = self._state(spectrum.algebra(count))
            error = found.algebra.finite_error
            if found.exact and (tolerance is None or not learned):
                return self._report(found, learned)
            if error <= limit and not (spectrum.is_saturated or spectrum.is_blind):
                learned.append(found)
            elif error < _CANDIDATE:
                self.remarks.append(f"{count} generators have an error of {error:.2g} when finite.")
        if learned:
            return self._report(learned[0], [])
        is_near = bool(counts) or spectrum.errors[0] <= (tolerance or _LEARNED)
        if spectrum.is_saturated and is_near:
            raise CannotTell("the model is saturated: it is mostly flat, and changes in steps")
        if spectrum.is_blind:
            raise CannotTell("the inputs lie near a subspace, and show nothing of the model off it")
        if spectrum.is_rough:
            raise CannotTell("the output is too rough: its differences do not add up, at any step")
        if is_near:
            lowest = ", ".join(f"{one:.2g}" for one in spectrum.errors[:12].tolist())
            reason = f"some errors are small, but no generators stand out and hold: {lowest}"
            return Discovery(errors=spectrum.errors, reason=reason, _details=self.remarks[:1])
        return self._largest_finite()

    def _motions(self, group: TransformGroup) -> Iterator[tuple[Tensor, float]]:
        """Those of a few elements that generate a group, each with its condition."""
        frame, identity = self.responses.inputs.frame, torch.eye(dim := self.responses.dim)
        for element in group.spanning(Random(self.question.seed), frame):
            placed = group.place(element, frame)
            linear = placed.matrix if group.dim == dim else placed.matrix * identity
            motion = torch.cat([linear - identity, placed.translation.expand(dim)[:, None]], 1)
            yield lie.conjugate(motion[None], self.responses.whitening)[0], element.condition

    def _holds(self, group: TransformGroup, tolerance: float | None = None) -> bool:
        """Whether `check` passes it. For speed, only the worst inputs are checked for rounding."""
        sizes = [self.responses.sizes(motion) / scale for motion, scale in self._motions(group)]
        changes, question = torch.stack(sizes).amax(0), self.question
        if changes.nanmean() > _NEARLY_EXACT + 10 * self.responses.rounding + (tolerance or 0):
            return False
        if tolerance is None:
            is_worst = changes.argsort(descending=True).argsort() < _CHECKED
            pairs = zip(question.given, is_worst.split([*map(len, question.given)]), strict=True)
            worst = [batch.take(own.nonzero()[:, 0]) for batch, own in pairs if own.any()]
            question = replace(question, given=worst)
        result = question.check(group, tolerance)
        # Outputs that were given no type are of no concern.
        holds = all(result.leaf_holds[path] for path in result.leaf_errors)
        if not holds and changes.mean() < _NEARLY_EXACT / 10:
            self.remarks.append(f"It does not pass the check of {group}. {result.reason}")
        return holds

    def _state(self, algebra: Algebra) -> _Finding:
        """As a built-in group or in round numbers, if that is as good, and else as it was found."""
        whitening, rounding = self.responses.whitening, self.responses.rounding
        error = max(float(self.spectrum.errors[len(algebra.basis) - 1]), rounding)
        parts = lie.split(algebra.basis, max(error, algebra.finite_error))
        own, name = lie.readable(*parts, whitening), lie.name_of(*parts)
        group, generators = None, own
        rounded = [(None, name, (2 * own).round() / 2)] if error < _NEARLY_EXACT / 10 else []
        for candidate in (*built_in(own), *rounded):
            change = self.spectrum.change_along(lie.conjugate(candidate[2], whitening)).max()
            if change <= _AS_GOOD * algebra.change + 10 * rounding:
                group, name, generators = candidate
                break
        if group is None:
            # A MatrixGroup goes a few units along a translation, so the unit is the spread.
            lengths = lie.conjugate(generators, whitening).norm(dim=(1, 2), keepdim=True)
            is_taken = name in (*WITH_MIRRORS, "SO(1,3)", "scale")
            title = f"{name} in a frame of its own" if is_taken else name or "an unnamed group"
            group = MatrixGroup((), lie.square(generators / lengths), title, affine=True)
        return _Finding(algebra, group, generators, name, self._holds(group))

    def _mirrors(self, found: _Finding | None) -> dict[str, Tensor]:
        """Those that hold as well as the finding, or else within the tolerance."""
        dim, held = self.responses.dim, dict[str, Tensor]()
        signs = dict(zip(lie.coordinate_names(dim), 1 - 2 * torch.eye(dim), strict=True))
        for name, one in (signs | {"all coordinates": -torch.ones(dim)}).items():
            if len(held) == dim or (found and one.prod() > 0):
                continue
            mirror = pad(one, (0, 1), value=1.0).diag()
            group = MatrixGroup([mirror], name=f"the mirror of {name}", affine=True)
            if found and not found.exact:
                change = self.spectrum.change(next(self._motions(group))[0])
                holds = bool(change <= _AS_GOOD * found.algebra.change)
            else:
                holds = self._holds(group, None if found else self.question.tolerance)
            if holds:
                held[name] = mirror
        return held

    def _report(self, found: _Finding, larger: list[_Finding]) -> Discovery:
        _, group, generators, name, exact = found
        errors, count = self.spectrum.errors, len(generators)
        remarks = [] if exact else self.remarks[:1]
        lines = [f"  {lie.spell(one, self.responses.spreads)}" for one in generators]
        following = "".join(f", and the next is {one:.2g}" for one in errors[count:][:1])
        lines.append(f"The generators' largest error is {errors[count - 1]:.2g}{following}.")
        if mirrors := self._mirrors(found):
            lines.append(f"It also holds under {_named(mirrors)}.")
            if type(group) is MatrixGroup:
                title = f"{group}, with mirrors"
                group = MatrixGroup(mirrors.values(), group.algebra, title, affine=True)
            elif str(group) in WITH_MIRRORS:
                group = parse_transforms(WITH_MIRRORS[str(group)])
        for one in larger[:1]:
            remarks.append(
                f"It nearly has {one.group}, of dimension {len(one.generators)}, with an error of "
                f"{one.algebra.finite_error:.2g}. A `tolerance` above that selects it."
            )
        symmetry, generators = self.question.symmetry(group), lie.square(generators)
        return Discovery(count, name, generators, errors, symmetry, exact, None, lines + remarks)

    def _largest_finite(self) -> Discovery:
        errors, tolerance = self.spectrum.errors, self.question.tolerance
        groups = finite_groups(self.responses.dim, on_grid=False)
        group = next((one for one in groups if self._holds(one, tolerance)), None)
        lines = [f"The lowest error of an affine generator on the last axis is {errors[0]:.2g}."]
        if 2 ** len(mirrors := self._mirrors(None)) - 1 > len((group and group.listed()) or ()):
            first = dict(islice(mirrors.items(), _MOST_MIRRORS))
            group = MatrixGroup(first.values(), name=_named(first), affine=True)
            lines += [f"It holds under {_named(mirrors)}."] if len(first) < len(mirrors) else []
        return Discovery(
            dimension=0,
            name=str(group) if group else None,
            generators=lie.square(self.spectrum.directions[:0]),
            errors=errors,
            symmetry=self.question.symmetry(group) if group else None,
            exact=group is not None and (tolerance is None or self._holds(group)),
            _details=lines + self.remarks[:1],
        )


def _named(mirrors: dict[str, Tensor]) -> str:
    return f"the mirror of {', of '.join(mirrors)}"
