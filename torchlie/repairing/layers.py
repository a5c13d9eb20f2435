"""Mending the layers that an audit blames, one after the other."""

import math
import re
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import takewhile
from random import Random
from typing import Any

import torch
from torch import Tensor, nn

from torchlie.auditing.api import audit
from torchlie.checking.symmetrizing.average import Call, Passes, average, evenly, run
from torchlie.checking.symmetrizing.poses import all_elements
from torchlie.models.geometric import is_field_type, is_steerable
from torchlie.models.modules import all_modules, named_layers, takes_hooks, watch
from torchlie.models.pytrees import Found, find_tensors, map_tensors, match_types
from torchlie.repairing.bench import Bench, loader
from torchlie.repairing.folding import Ties, fold, projections
from torchlie.repairing.matching import Activation, Flattened, channels_of
from torchlie.symmetry.groups.elements import IDENTITY, Element
from torchlie.symmetry.groups.planar import PlanarGroup
from torchlie.symmetry.types import read_type
from torchlie.symmetry.types.base import Type
from torchlie.symmetry.types.e3nn import read_irreps
from torchlie.symmetry.types.fields import Field

# With more weight matrices at fault than this, the model has no symmetry built in to restore.
_MOST_MATRICES = 8
# Each layer is recorded once for each element. The cube's group has this many.
_MOST_ELEMENTS = 48
# A layer's input is read together with so many outputs before it, which reach behind a ReLU.
_EARLIER = 3
# Cutting off up to this many pixels makes a stride of 4 fit, which shows what its channels do.
_MOST_CUT = 3
# A layer that is given exact inputs is off by at most so many last bits.
_LAST_BITS = 30
# A type stands out if its error is smaller than another's by this factor.
_CLEARLY = 2


class AveragedLayer(nn.Module):
    """A layer that is averaged over a finite group. Its attributes are those of `layer`."""

    def __init__(
        self, layer: nn.Module, before: Type, after: Type, elements: list[Element]
    ) -> None:
        super().__init__()
        self.layer, self.before, self.after, self.elements = layer, before, after, elements
        self.training = layer.training

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or name == "layer":
                raise
            return getattr(self.layer, name)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return run(self.layer, self._passes((args, kwargs)))

    @torch.compiler.disable
    def _passes(self, call: Call) -> Passes:
        def move(element: Element) -> Call:
            return map_tensors(call, lambda _, x: self.before.act(element, x))

        def types(output: Any, _: Element) -> dict[str, Type]:
            return {one.path: self.after for one in find_tensors(output)}

        # Away from a grid, the rows of a hidden tensor may be the points of one set.
        samples = len(next(find_tensors(call)).tensor) if self.elements[0].axes else 0
        return average(move, types, evenly(self.elements), samples, training=self.training)


class LayerMender:
    """Changes `model` in place, and raises `ValueError` with a reason if that leaves it broken.

    Attributes:
        changes: What was done, by the name of the layer.
        mended, tied: Those layers, and their tensors that were folded.
    """

    def __init__(self, bench: Bench, model: nn.Module) -> None:
        self.bench, self.model, self.run, inputs = bench, model, bench.caller(model), bench.inputs
        self.inputs = inputs
        self.probe = bench.setup.runner(model, bench.probe[0]).working_copy(bench.probe[0])
        self.changes: dict[str, str] = {}
        self.mended: list[nn.Module] = []
        self.tied: Ties = []
        self.is_finite = bool(listed := inputs.group.listed())
        self.unplaced = [IDENTITY, *(listed or inputs.group.spanning(Random(0), inputs.frame))]
        self.elements = list(map(inputs.place, self.unplaced))
        turns = [self.inputs.place(one) for one in self.unplaced[1:] if one.mixes_channels]
        is_compact = bool(turns) and all(one.is_orthogonal and not one.axes for one in turns)
        if not (len(self.elements) <= _MOST_ELEMENTS if listed else is_compact):
            raise ValueError(f"Single layers are not averaged over {inputs.group}.")
        declared = (
            getattr(module, name, None)
            for module in all_modules(model)
            for name in ("in_type", "out_type", "irreps_in", "irreps_out")
        )
        unique = {id(one): one for one in declared if is_field_type(one) or read_irreps(one)}
        self.known = [*map(read_type, unique.values()), *inputs.types.values()]

    def mend_all(self) -> None:
        """Audit and mend in turn, since one fault can hide those behind it."""
        seen: set[str] = set()
        while not (result := self.bench.check(self.model, self.bench.probe)).holds:
            if not (names := [name for name in self._blamed() if name not in seen]):
                raise ValueError(f"No further layer is blamed, and yet: {result.reason}")
            layers = named_layers(self.model)
            weights = (getattr(layers.get(name), "weight", None) for name in names)
            if (count := sum(getattr(one, "ndim", 0) > 1 for one in weights)) > _MOST_MATRICES:
                raise ValueError(f"With {count} weight matrices at fault, no symmetry is built in.")
            if not (done := list(takewhile(self.mend, names))):
                raise ValueError(f"It is not known how `{names[0] or '(model)'}` should move.")
            seen.update(done)

    def _blamed(self) -> list[str]:
        bench, group = self.bench, self.inputs.group
        angles = max(group.order, 2) if isinstance(group, PlanarGroup) and group.order else None
        options: dict[str, Any] = {"angles": angles, "orbits": False, "progress": bench.progress}
        with warnings.catch_warnings(action="ignore"):  # they are about a copy, half mended
            report = audit(self.model, loader(bench.probe), bench.symmetry, **options)
        return list(dict.fromkeys(re.split(r"[#\[]", one.layer)[0] for one in report.faults()))

    def mend(self, name: str) -> bool:
        """Mend that layer, or else the nearest module around it. Whether that could be done."""
        if any(name == done or name.startswith(f"{done}.") for done in self.changes):
            return True
        layer = named_layers(self.model).get(name)
        if layer is not None and takes_hooks(layer) and self._mend(name, layer):
            return True
        return "." in name and self.mend(name.rpartition(".")[0])

    def _activation(self, copies: Sequence[Tensor]) -> Activation:
        return Activation(copies, self.elements, self.is_finite)

    def _record(self, name: str, element: Element) -> tuple[Call, list[Tensor], Any]:
        """What the layer is first called with, the last outputs before that, and the model's."""
        earlier: deque[Tensor] = deque(maxlen=_EARLIER)
        calls: list[Call] = []

        def before(call: str, _: nn.Module, arguments: Call) -> None:
            if call == name:
                calls.append(map_tensors(arguments, lambda _, x: x.detach().clone()))

        def after(_: str, module: nn.Module, output: Any) -> None:
            for one in () if calls else find_tensors(output):
                if one.tensor.is_floating_point() and one.tensor.ndim > 1:
                    earlier.append(one.tensor.detach().clone())

        layers = named_layers(self.model)
        parents = {other.rpartition(".")[0] for other in layers if other} - {name}
        watched = {
            key: one for key, one in layers.items() if key not in parents and takes_hooks(one)
        }
        with watch(watched, before=before, after=after):
            outputs = self.run(self.inputs.act(self.probe, element))
        return calls[0] if calls else ((), {}), list(earlier), outputs

    def _mend(self, name: str, layer: nn.Module) -> bool:
        calls, earlier, outputs = zip(*(self._record(name, g) for g in self.unplaced), strict=True)
        if not all(taken := list(map(_only_tensor, calls))):
            return False
        copies, known = [one.tensor for one in taken if one], list(self.known)
        for tensors in zip(*earlier, strict=False):
            if kind := self._activation(tensors).exact_type(known):
                known += [kind, Flattened(kind, tuple(tensors[0].shape[1:]))]
        declared = [read_type(one.field_type) for one in taken[:1] if one and one.field_type]
        if (before := self._activation(copies).exact_type([*declared, *known])) is None:
            return False

        def apply(x: Tensor) -> Any:
            args, kwargs = map_tensors(calls[0], lambda *_: x.clone())
            return layer(*args, **kwargs)

        def responses(x: Tensor) -> Activation:
            moved = (find_tensors(apply(before.act(g, x))) for g in self.elements)
            return self._activation([next(found).tensor for found in moved])

        if (made := _only_tensor(apply(x := copies[0]))) is None:
            return False
        kinds, frame = (
            match_types(outputs[0], self.bench.symmetry.outputs, "outputs"),
            self.inputs.frame,
        )
        found = (one for one in find_tensors(outputs[0]) if one.path in kinds)
        typed = [(y, kinds[path].settled(y.shape, frame)) for path, y, _ in found]
        stated = [kind for y, kind in typed if y.equal(made.tensor)]
        known += [kind for _, kind in typed]
        stated += [read_type(made.field_type)] if made.field_type else []
        after = stated[0] if stated else _nearest_type(layer, x, before, responses, known)
        limit = _LAST_BITS * max(torch.finfo(x.dtype).eps, torch.finfo(torch.float32).eps)
        if (error := responses(x).error(after)) == math.inf:
            return False
        if error < limit:  # it only inherited the fault of a layer that has been mended since
            return True
        if self._fold(layer, before, after, made, lambda: responses(x).error(after) < limit):
            self.changes[name] = "folded its average into its weights"
        elif name and self.is_finite:
            wrapper = AveragedLayer(layer, before, after, all_elements(self.inputs))
            for children in [module._modules for module in all_modules(self.model)]:
                for key in [key for key, child in children.items() if child is layer]:
                    children[key] = wrapper
            self.changes[name] = f"averaged it over {len(self.elements)} poses"
        else:
            return False
        self.mended.append(layer)
        return True

    def _fold(
        self, layer: nn.Module, before: Type, after: Type, made: Found, holds: Callable[[], bool]
    ) -> bool:
        """Fold its average into its weights, and keep that if it then `holds`."""
        if is_steerable(layer):  # its weights are sound, whatever they are
            return False
        shape, place, group = made.tensor.shape, self.inputs.place, self.inputs.group
        averages = projections(layer, before, after, shape, place, group)
        tensors = {name: getattr(layer, name) for name in averages}
        saved = {name: one.clone() for name, one in tensors.items()}
        with suppress(ValueError, RuntimeError):  # a tensor is not what its shape suggests
            fold(layer, averages)
            if holds():
                self.tied += [(one, averages[name]) for name, one in tensors.items()]
                return True
        for name, one in tensors.items():
            one.copy_(saved[name])
        return False


def _only_tensor(value: Any) -> Found | None:
    found = list(find_tensors(value))
    return found[0] if len(found) == 1 and found[0].tensor.is_floating_point() else None


def _nearest_type(
    layer: nn.Module,
    x: Tensor,
    before: Type,
    responses: Callable[[Tensor], Activation],
    known: list[Type],
) -> Type:
    """The type that the layer's output was meant to have."""
    made = responses(x)
    if all(one.squeeze().ndim < 2 for one in layer.parameters()):  # it mixes no channels
        kept = min([before, *made.laid_out(channels_of(before))], key=made.error)
        if made.error(kept) < math.inf and _width(kept, made.copies[0]) == _width(before, x):
            return kept
    cut, axes = x, before.positions(made.elements[0], x.ndim) if isinstance(before, Field) else ()
    with suppress(RuntimeError, ValueError):  # it may take one size only
        for _ in range(_MOST_CUT if axes else 0):
            for axis in axes:
                cut = cut.narrow(axis, 1, cut.shape[axis] - 1)
            if found := responses(cut).exact_type(known):
                return found
    # Where none stands out, the layers around it are the best guide to what the next one needs.
    around = sorted([before, *known], key=lambda kind: channels_of(kind).is_invariant)
    errors = [(kind, made.error(kind)) for kind in made.candidates(around)]
    return next(kind for kind, error in errors if error <= _CLEARLY * min(e for _, e in errors))


def _width(kind: Type, x: Tensor) -> int:
    return x.shape[getattr(kind, "axis", -1) or 1]
