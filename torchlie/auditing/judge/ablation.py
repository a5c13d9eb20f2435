"""A cause is named only if it was tested: take it away, and the error goes.

The torch calls of a faulty layer are replaced, one kind after another, by calls that lack the
suspected flaw. These keep each result's shape, so that the layer can be measured as before.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Generator, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlie._batch import without_autocast
from torchlie.auditing.judge.domain import Assessment
from torchlie.auditing.judge.mending import Mender
from torchlie.auditing.judge.verdicts import Explanation
from torchlie.auditing.measure.precision import spacings
from torchlie.auditing.measure.scores import best_reading
from torchlie.auditing.trace.operations import NORMS
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.subject import Done
from torchlie.auditing.trace.trials import BASE, Trial
from torchlie.report.findings import UNKNOWN
from torchlie.symmetry.groups.elements import Element

UNTESTED = Explanation(
    "unknown", "The cause is unknown: taking the usual ones away did not end the error."
)
# A few roundings in single precision: those of the entries average out in the length of them all.
_SAME_LENGTH = 5e-7
CHANNEL_CAUSES = ("bias", "norm", "pointwise", "weights")
_POINTWISE = re.compile(
    "(leaky_|[sc])?r?elu6?|gelu|silu|mish|softplus|hardswish|(hard)?tanh|sigmoid|clamp(_min)?"
)


class Call(NamedTuple):
    """A call of a torch function on a tensor, in a pass whose input `element` has moved."""

    name: str
    function: Callable[..., Any]
    args: tuple
    kwargs: dict[str, Any]
    element: Element

    def given(self, position: int, keyword: str) -> Any:
        return self.args[position] if position < len(self.args) else self.kwargs.get(keyword)

    def having(self, position: int, keyword: str, value: Any) -> "Call":
        """With another value for one argument."""
        if position < len(self.args):
            return self._replace(args=(*self.args[:position], value, *self.args[position + 1 :]))
        return self._replace(kwargs=self.kwargs | {keyword: value})

    def then(self, change: Callable[[Tensor], Tensor]) -> "Call":
        return self._replace(function=lambda *args, **named: change(self.function(*args, **named)))

    def bypassed(self) -> "Call":
        return self._replace(function=lambda tensor, *_, **__: tensor.clone())


class Suspect(NamedTuple):
    """A possible cause in one call, and that call `without` it.

    Without one that is `blunt`, channels come out alike, which would hide the flaws of later calls
    too. So it is cleared once the call's result is seen to keep its length under the element.
    """

    cause: str
    why: Explanation
    without: Callable[[Call], Call]
    blunt: bool = False


# The suspects in a call of a site's code, which had this result, under an element.
Suspects = Callable[[Site, Call, Tensor, Element], Iterable[Suspect]]


def channel_suspects(
    call: Call, result: Tensor, whys: Mapping[str, Explanation], axis: int
) -> list[Suspect]:
    """Those that any kind of input has, in a domain's words. `axis` has its channels."""
    found = []
    if call.name in NORMS or call.name == "prelu":
        found.append(Suspect("norm", whys["norm"], Call.bypassed))
    elif _POINTWISE.fullmatch(call.name.removesuffix("_")):
        found.append(Suspect("pointwise", whys["pointwise"], Call.bypassed))
    elif call.name == "abs" and result.ndim > 1:
        # It may measure a size, which a plain bypass would make 0, and so switch a branch off.
        found.append(Suspect("pointwise", whys["pointwise"], partial(_as_lengths, axis=axis)))
    elif call.name == "linear" or call.name.startswith("conv"):
        if call.given(2, "bias") is not None:
            found.append(Suspect("bias", whys["bias"], lambda one: one.having(2, "bias", None)))
        square = call.name == "linear" and result.shape == call.args[0].shape
        without = Call.bypassed if square else _on_lengths
        found.append(Suspect("weights", whys["weights"], without, blunt=not square))
    return found


def _as_lengths(call: Call, axis: int) -> Call:
    """The same call on the length of its channels, in place of each."""
    given = call.args[0]
    return call.having(0, "input", given.norm(dim=axis, keepdim=True).expand_as(given))


def _on_lengths(call: Call) -> Call:
    """A linear map that gets only the length of its channels, and treats its results alike."""
    axis = -1 if call.name == "linear" else 1
    return _as_lengths(call, axis).then(
        lambda result: result.mean(axis, keepdim=True).expand_as(result).contiguous()
    )


class Ablation:
    """Tests the causes of one audit's faults, all in the same passes.

    `order` lists the causes as they are to be tried: those that take the least away come first.
    """

    def __init__(
        self, found: Assessment, mender: Mender, suspects: Suspects, order: list[str]
    ) -> None:
        self.found, self.mender, self.suspects, self.order = found, mender, suspects, order
        self._tested: dict[Element, dict[int, list[Suspect]]] = {}

    def causes(self, site: Site, element: Element) -> list[Suspect]:
        """Those that must all be taken away for the site to follow; none if that is not enough."""
        blame = self.found.blames[site.index]

        def kind(one: Element) -> tuple[Any, ...]:
            return one in blame.own, one in blame.expected, one.kind, one.reflects

        element = next((one for one in self._tested if kind(one) == kind(element)), element)
        if element not in self._tested:
            self._tested[element] = self._test(element)
        return self._tested[element].get(site.index, [])

    def _test(self, element: Element) -> dict[int, list[Suspect]]:
        surgeon = _Surgeon(self, element)
        unseen = surgeon.cured(dict.fromkeys(surgeon.faults, ()))
        first = {index: surgeon.first_suspects(index) for index in surgeon.faults - unseen}
        searches = {i: _search(sorted(some, key=self.order.index)) for i, some in first.items()}
        answers: dict[int, Any] = dict.fromkeys(searches)
        found = {}
        while answers:
            taken = {}
            for index, answer in answers.items():
                try:
                    taken[index] = searches[index].send(answer)
                except StopIteration as end:
                    found[index] = [first[index][cause] for cause in end.value]
            cured = surgeon.cured(taken) if taken else set()
            answers = {index: index in cured for index in taken}
        return found


def _search(causes: list[str]) -> Generator[list[str], bool, list[str]]:
    """Takes more away until it is told that the error has gone, then puts back what it can."""
    for count in range(1, len(causes) + 1):
        if (yield (needed := causes[:count])):
            for cause in needed[-2::-1]:
                if (yield (fewer := [one for one in needed if one != cause])):
                    needed = fewer
            return needed
    return []


class _Surgeon(TorchFunctionMode):
    """Finds the suspects in its first measurement, and takes them away in the later ones.

    A call counts for the next site to be seen, or for the fault behind it if that is not judged.
    """

    def __init__(self, ablation: Ablation, element: Element) -> None:
        super().__init__()
        self.ablation, self.element, self.subject = ablation, element, ablation.mender.subject
        blames, verdicts = ablation.found.blames, ablation.found.verdicts
        self.faults = {index for index, blame in enumerate(blames) if element in blame.own}
        self._owners = {index: index for index in self.faults}
        for site in self.subject.sites[::-1]:
            for source in site.sources if site.index in self._owners else ():
                if verdicts[source].status[element] == UNKNOWN:
                    self._owners.setdefault(source, self._owners[site.index])
        # By a call's place: its site, its name, and how many such calls came before it there.
        self._found: dict[tuple[int, str, int], list[Suspect]] = {}
        self._lengths: dict[tuple[int, str, int], dict[Trial, Tensor]] = defaultdict(dict)
        self._taken: Mapping[int, Collection[str]] = {}
        self._next, self._trial, self._counts = -1, BASE, defaultdict[str, int](int)

    def cured(self, taken: Mapping[int, Collection[str]]) -> set[int]:
        """Those of these faults that follow the element, once these causes are taken away."""
        mender, element, sites = self.ablation.mender, self.element, self.subject.sites
        measurement, self._taken = mender.measurement([element]), taken
        measurement.substitute = self._passed
        with self:
            measurement.add(mender.few(self.ablation.found.batch), 0)
        while self._lengths:
            place, lengths = self._lengths.popitem()
            if _are_equal(lengths.get(BASE), lengths.get(Trial(element))):
                self._found[place] = [one for one in self._found[place] if not one.blunt]

        def follows(site: Site, spacing: float) -> bool:
            scores = best_reading(measurement.scorers(site), spacing, None).scores
            error, before = scores.around.get(element, 1), mender.verdicts[site.index].scores
            return not scores.problem and any(
                one.is_rounding(error, element) for one in (scores, before)
            )

        with without_autocast(torch.device("cpu")):
            pairs = zip(sites, spacings(sites), strict=True)
            return {one.index for one, eps in pairs if one.index in taken and follows(one, eps)}

    def first_suspects(self, index: int) -> dict[str, Suspect]:
        """For each cause that a fault may have, the first call that has it."""
        found: dict[str, Suspect] = {}
        for (at, *_), suspects in self._found.items():
            for one in suspects if self._owners[at] == index else ():
                text = one.why.text if at == index else f"{one.why.text} That is done before it."
                found.setdefault(one.cause, one._replace(why=one.why._replace(text=text)))
        return found

    def _passed(self, site: Site, tensor: Tensor, trial: Trial) -> Tensor | None:
        self._next, self._trial = site.index + 1, trial
        self._counts.clear()
        if site.index >= max(self._taken):
            self._next = -1
            raise Done
        mend = site.index in self.faults and tensor.is_floating_point()
        return self.ablation.mender.stand_in(site, tensor, trial) if mend else None

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        owner, name = self._owners.get(self._next), getattr(func, "__name__", "")
        if owner is None or owner not in self._taken or not (args and isinstance(args[0], Tensor)):
            return func(*args, **kwargs or {})
        place = self._next, name, self._counts[name]
        self._counts[name] += 1
        call = Call(name, func, args, kwargs or {}, self._trial.element)
        taken = [one for one in self._found.get(place, ()) if one.cause in self._taken[owner]]
        for suspect in taken:
            call = suspect.without(call)
        result = call.function(*call.args, **call.kwargs)
        if isinstance(result, Tensor) and result.is_floating_point():
            if self._trial == BASE and place not in self._found and not self._taken[owner]:
                site = self.subject.sites[owner]
                self._found[place] = list(self.ablation.suspects(site, call, result, self.element))
            blunt = [one for one in self._found.get(place, ()) if one.blunt]
            if blunt and not any(one.blunt for one in taken):
                rows = torch.atleast_2d(result.detach()).flatten(1)
                self._lengths[place][self._trial] = rows.cpu().double().norm(dim=1)
        return result


def _are_equal(one: Tensor | None, other: Tensor | None) -> bool:
    if one is None or other is None or one.shape != other.shape:
        return False
    return torch.allclose(one, other, _SAME_LENGTH, 0)
