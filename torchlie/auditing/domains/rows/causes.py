"""Why a site of a model of point sets or graphs breaks a symmetry."""

from dataclasses import replace

from torch import Tensor

from torchlie.auditing.judge.ablation import (
    CHANNEL_CAUSES,
    UNTESTED,
    Ablation,
    Call,
    Suspect,
    channel_suspects,
)
from torchlie.auditing.judge.domain import Assessment
from torchlie.auditing.judge.mending import Mender
from torchlie.auditing.judge.remedies import KEEPS, REFITS, RETRAINS
from torchlie.auditing.judge.verdicts import Explanation, Verdict
from torchlie.auditing.trace.sites import INPUT, Site
from torchlie.models.geometric import samples_a_sphere
from torchlie.models.modules import module_of
from torchlie.report.findings import BROKEN, HOLDS
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.permutations import Shuffle
from torchlie.symmetry.groups.solid import Rotation, SolidGroup
from torchlie.symmetry.groups.translations import Translation
from torchlie.symmetry.types.e2cnn import sample_count

NEIGHBOURS = Explanation(
    "neighbours",
    "It picks other neighbours or points once the input has moved: its search depends on the "
    "axes, the origin or the order of the points.",
)
_CHIRALITY = Explanation(
    "chirality",
    "It keeps the rotations, but tells a shape from its mirror image, as a cross product added to "
    "a vector does, or a signed dihedral angle among scalars. For chiral molecules that may be "
    "meant.",
    "If it is, audit with {group}. If not, keep such terms apart, with their own parity. "
    + RETRAINS,
)
_POSITIONS = Explanation(
    "absolute positions",
    "It uses absolute positions, so its result depends on where the origin is.",
    f"Use differences of positions, or subtract the centroid first. {REFITS}",
)
_ORDER = Explanation(
    "order",
    "It depends on the order of the points, as a weight or an embedding for each index does, or a "
    "convolution, a recurrence or a slice along them.",
    "Treat every point alike, and combine them by a sum, a mean, a maximum or attention. "
    f"{RETRAINS}",
)
_GRID = Explanation(
    "approximate",
    "It is only approximately equivariant: it applies a nonlinearity on a grid over the sphere, "
    "which is too coarse for the frequencies that this makes.",
    f"Use a finer grid, or a gated nonlinearity, which is exact. {REFITS}",
)
_NORMALISATION = Explanation(
    "normalisation",
    "It normalises across a vector's components, or each of them apart.",
    "Divide each vector by an invariant, such as the root mean square of the vectors' lengths. "
    f"{RETRAINS}",
)
_BIAS = Explanation(
    "offset",
    "It adds something that does not turn with the input, such as a bias on a vector's components.",
    f"Add biases to scalars only. {REFITS}",
)
_DENSE = Explanation(
    "dense",
    "It is a dense layer across a vector's components, so x, y and z have weights of their own.",
    "Mix whole vectors, with one weight for all components, or take their lengths first. "
    f"{RETRAINS}",
)
_POINTWISE = Explanation(
    "pointwise",
    "It treats a vector's components one by one, as a pointwise function or a distance along the "
    "axes does. That keeps only symmetries of the cube.",
    f"Act on lengths and dot products, and scale each vector by the result. {REFITS}",
)
_OFFSET = Explanation(
    "offset",
    "It is wrong by one constant for every input: it adds something that does not follow, such as "
    "a bias.",
    f"Remove that term. {REFITS}",
)
_WHYS = {"bias": _BIAS, "norm": _NORMALISATION, "pointwise": _POINTWISE, "weights": _DENSE}
# Where the functions that measure lengths take their exponent.
_EXPONENTS = {
    "cdist": (2, "p"),
    "norm": (1, "p"),
    "linalg_norm": (1, "ord"),
    "linalg_vector_norm": (1, "ord"),
}
_OTHER_ORDER = (
    "turns in another way, as it would with its components in another order, such as y, z, x in "
    "place of x, y, z"
)
_OTHER_PARITY = "has the other sign in a mirror, as a cross product has where a vector is declared"


class RowCauses:
    """Explains the faults of one audit."""

    def __init__(self, found: Assessment, mender: Mender) -> None:
        self._inputs, self._modules = mender.subject.space.inputs, mender.subject.network.modules
        self._verdicts, self._blames = found.verdicts, found.blames
        self._ablation = Ablation(found, mender, _suspects, [*CHANNEL_CAUSES])

    def explain(self, site: Site, element: Element) -> Explanation:
        """Why `site` breaks `element`."""
        verdict, alone = self._verdicts[site.index], self._blames[site.index].alone
        if alone is not None and element in alone.status:
            verdict = replace(alone, status=verdict.status | alone.status)
        why = self._by_type(site, verdict, element) or self._by_symptoms(site, verdict, element)
        unturned = self._inputs.unmoved
        if INPUT in site.sources and unturned and element.mixes_channels:
            names = " and ".join(f"input{path}" for path in unturned)
            hint = (
                f" Or {names} should have turned too, as a periodic cell must: give it the type "
                '"vectors" in `input_types`.'
            )
            return why._replace(text=why.text + hint)
        return why

    def _by_type(self, site: Site, verdict: Verdict, element: Element) -> Explanation | None:
        own = verdict.scores
        if site.kind is not None:
            before = self._verdicts[site.sources[0]].scores
            if isinstance(element, Translation):
                moved = before.offset is not None
                does = "moves with a translation" if moved else "stays as it is under a translation"
            elif not self._inputs.group.is_rigid:
                does = "stays as it is" if before.is_unchanged(element) else "moves in another way"
            elif element.reflects:
                does = _OTHER_PARITY
            elif before.is_rounding(before.unchanged.get(element, 1)):
                does = "stays as it is"
            else:
                does = "turns with the input" if site.kind.is_invariant else _OTHER_ORDER
            if before.seen is not None and not before.seen.is_invariant:
                does += f": its type is {before.seen!r}"
            text = f"The declared type is not obeyed: it is declared {site.kind}, but it {does}."
            return Explanation("output type", text)
        if not own.is_rounding(own.refitted.get(element, 1)):
            return None
        whose = "What it is given" if site.entering else "It"
        text = f"The declared type, {site.declared}, is not obeyed. {whose} "
        if own.is_rounding(own.unchanged[element]) and not element.reflects:
            needs = " It may be an input that needs `input_types`." if INPUT in site.sources else ""
            return Explanation("field type", f"{text}stays as it is.{needs}")
        return Explanation(
            "field type",
            f"{text}{_OTHER_PARITY if element.reflects else _OTHER_ORDER}.",
            "Declare the type that it really has, or put its channels in the declared order. "
            f"{REFITS}",
        )

    def _by_symptoms(self, site: Site, verdict: Verdict, element: Element) -> Explanation:
        own = verdict.scores
        if isinstance(element, Shuffle):
            return _ORDER
        chosen_here = not any(element in self._verdicts[s].scores.rechosen for s in site.sources)
        if element in own.misshapen or (element in own.rechosen and chosen_here):
            return NEIGHBOURS
        if isinstance(element, Translation):
            return _POSITIONS
        if not self._inputs.group.is_rigid:
            return _OFFSET if element in own.biased else UNTESTED
        turns = {e: status for e, status in verdict.status.items() if not e.optional}
        if element.reflects and BROKEN not in turns.values():
            dim = self._inputs.group.dim
            group = f'"SE({dim})" or "SO({dim})"'
            return _CHIRALITY._replace(remedy=_CHIRALITY.remedy.format(group=group))
        module = None if site.entering else self._modules[module_of(site.call)]
        if module is not None and (samples_a_sphere(module) or sample_count(module)):
            return _GRID
        if tested := self._ablation.causes(site, element):
            return tested[-1].why
        if element in own.biased or own.residuals[element][0].is_offset:
            return _BIAS
        held = [e for e, status in turns.items() if status == HOLDS]
        for turn in (turn for turn in held if isinstance(turn, Rotation) and turn.is_generic):
            kept = SolidGroup(axis=turn.axis)
            text = (
                "It singles out one direction, as gravity, a height or a constant vector does, and "
                f"keeps only {kept}."
            )
            return Explanation("axis", text, f'If that is meant, audit with "{kept}". {KEEPS}')
        return UNTESTED


def _suspects(site: Site, call: Call, result: Tensor, element: Element) -> list[Suspect]:
    place, keyword = _EXPONENTS.get(call.name, (0, ""))
    if keyword and call.given(place, keyword) not in (None, 2, "fro"):
        return [Suspect("pointwise", _POINTWISE, lambda one: one.having(place, keyword, 2))]
    return channel_suspects(call, result, _WHYS, axis=-1)
