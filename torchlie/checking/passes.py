"""The forward passes for one batch, and what they show of each leaf."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchlie._batch import without_autocast
from torchlie.checking import draws, regions
from torchlie.checking.comparison import Gaps, difference
from torchlie.checking.leaves import Leaf, as_tensors, collated, matched, unreadable
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.models.modules import all_tensors
from torchlie.models.pytrees import find_tensors, is_nested, map_tensors, match_types
from torchlie.symmetry.domains.base import Elements, Inputs
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.types.fields import Field

LeafFor = Callable[[str, Tensor], Leaf | str]
Tensors = dict[str, Tensor]
# A leaf's path, and the number of one reading of it.
Reading = tuple[str, int]

# Inputs are nudged by this share of their spread. That is far beyond float32's rounding, so that it
# parts ties and stirs any half precision inside a model, and it leaves a fault much as it was.
_NUDGE = 1e-3
# In half precision, by this many last bits.
_NUDGE_BITS = 3


@dataclass
class Checked:
    """A model, and what each leaf of its output is held to."""

    runner: Runner
    inputs: Inputs
    leaf_for: LeafFor
    output_types: Any = None
    leaves: dict[str, Leaf | str] = field(default_factory=dict)


class Passes:
    """Calls the model on a batch and on a nudged copy, and then on whatever is asked for."""

    def __init__(self, subject: Checked, batch: InputBatch) -> None:
        self.subject, self.inputs, self.batch, self.count = subject, subject.inputs, batch, 0
        self.output: Tensors = {}
        self.is_ragged: bool | None = None
        self.dtypes: dict[str, torch.dtype] = {}
        # Once a way to call the model has worked, its errors are the user's to see.
        first = subject.runner.first_accepted if not subject.leaves else lambda run: run()
        self.whole = first(lambda: self._read(batch))
        self.output = self._tensors(self.whole)
        self.unjudged = unreadable(self.whole)
        self.leaves = self._leaves()
        self.spacing = self._spacing()
        lead = batch.inputs.cpu().double()
        spread = float(lead.std(correction=0) / lead.square().mean().sqrt().clamp_min(1e-300))
        self.nudge = max(_NUDGE * spread, _NUDGE_BITS * self.spacing)
        self.near = draws.nudged(self.inputs, batch, self.nudge)
        self.near_output = self._in_order(self.call(self.near), self.output)
        self.boxes: dict[str, list[range]] = {}
        self.interpolates = False

    def _read(self, batch: InputBatch) -> Any:
        runner, self.count = self.subject.runner, self.count + 1
        output = as_tensors(runner(runner.place(batch)))
        if self.is_ragged is None:
            self.is_ragged = self._is_ragged(output)
        if not self.is_ragged:
            return output
        return collated(output, {p: x.shape[1] for p, x in self.output.items() if x.ndim > 1})

    def _is_ragged(self, output: Any) -> bool:
        """Whether it is a list with an item for each sample, as detectors return."""
        types = self.subject.output_types
        if type(output) is not list or len(output) != len(self.batch):
            return False
        if types is None or (is_nested(types) and not isinstance(types, Mapping)):
            return False
        owned = (
            self.inputs.owners(self.batch, one.tensor) is not None for one in find_tensors(output)
        )
        return isinstance(types, Mapping) or not all(owned)

    def _tensors(self, output: Any) -> Tensors:
        found = {one.path: one.tensor.detach() for one in find_tensors(output)}
        self.dtypes = self.dtypes or {path: x.dtype for path, x in found.items()}
        # Copies, since a model may write its next output into the same storage.
        return {
            p: x.float() if x.is_floating_point() and x.itemsize < 4 else x.clone()
            for p, x in found.items()
        }

    def call(self, batch: InputBatch) -> Tensors:
        """The leaves of the output. One that has gone is empty."""
        found = self._tensors(self._read(batch))
        return {path: found.get(path, torch.empty(0)) for path in self.leaves}

    def _leaves(self) -> dict[str, Leaf]:
        subject, known = self.subject, self.subject.leaves
        types = match_types(self.whole, subject.output_types, "outputs") if self.output else {}
        for path, x in self.output.items():
            if path not in known and x.numel():
                kind = types.get(path) and self.inputs.suited(types[path], x, f"output{path}")
                known[path] = Leaf(self.inputs, kind) if kind else subject.leaf_for(path, x)
        found = {path: known[path] for path, x in self.output.items() if x.numel()}
        self.unjudged |= {path: one for path, one in found.items() if isinstance(one, str)}
        return {path: one for path, one in found.items() if isinstance(one, Leaf)}

    def _spacing(self) -> float:
        """The coarsest rounding in sight. A model in float64 often has constants from float32."""
        runner, kind = self.subject.runner, self.subject.runner.device.type
        dtypes = {runner.dtype, torch.float32, *self.dtypes.values()}
        dtypes |= {one.dtype for one in all_tensors(runner.model)}
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            dtypes.add(torch.get_autocast_dtype(kind))
        return max(map(_last_bit, dtypes))

    def _in_order(self, got: Tensors, wanted: Tensors) -> Tensors:
        return matched(got, wanted, self.leaves)

    @property
    def can_act_apart(self) -> bool:
        """Whether each sample can have an element of its own."""
        return self.inputs.can_act_apart(self.batch) and all(
            leaf.kind.is_invariant or leaf.owners(self.batch, self.output[path]) is not None
            for path, leaf in self.leaves.items()
        )

    def moved(self, batch: InputBatch, elements: Elements) -> InputBatch:
        """The batch once the elements have acted."""
        with without_autocast(batch.inputs.device):
            return self.inputs.act(batch, elements)

    def _expected(self, output: Tensors, elements: Elements) -> dict[str, list[Tensor]]:
        found = {}
        for path, leaf in self.leaves.items():
            x = output[path] if output[path].shape == self.output[path].shape else self.output[path]
            with without_autocast(x.device):
                found[path] = leaf.expected(self.batch, x, elements)
        return found

    def measure_border(self, elements: Sequence[Element]) -> None:
        """Find the interior of each leaf, from what other values at the inputs' edges reach."""
        shifted = torch.stack([self.inputs.place(one).translation for one in elements]).any(0)
        other = self.call(
            regions.with_other_edges(self.inputs, self.batch, shifted.flip(0).tolist())
        )
        for path, x in self.output.items():
            if path in self.leaves:
                change = difference(as_double(other[path]), as_double(x)).abs()
                # A transform spreads rounding over the whole map, and that is no reach.
                touched = (
                    change > 10 * _last_bit(x.dtype) * change.nan_to_num(0).clamp_max(1e30).mean()
                )
                axes = self._axes(path)
                self.boxes[path] = (
                    regions.interior(touched, axes) if axes else [range(int(not touched.any()))]
                )

    def _axes(self, path: str) -> tuple[int, ...]:
        kind = self.leaves[path].kind
        return (
            kind.positions(self.inputs.frame, self.output[path].ndim)
            if isinstance(kind, Field)
            else ()
        )

    def cells(self, path: str, elements: Elements) -> Tensor:
        """By how many of its own cells each element shifts a leaf."""
        kind, x = self.leaves[path].kind, self.output[path]
        if not (isinstance(kind, Field) and self._axes(path)):
            return torch.zeros(1, 0)
        listed = [elements] if isinstance(elements, Element) else elements
        return regions.shifted_cells(kind, list(map(self.inputs.place, listed)), x)

    def region(self, path: str, elements: Elements, x: Tensor) -> Tensor | None:
        """The entries that have to follow; None for all, also where the border leaves none."""
        axes = self._axes(path)
        if axes and self.interpolates:
            return regions.disc(axes, x)
        if path not in self.boxes:
            real = self.inputs.real_entries(self.batch, x)
            return None if real is None else real.cpu()
        if not axes:
            return torch.tensor(True) if self.boxes[path][0] else None
        kept = regions.inside(self.boxes[path], axes, self.cells(path, elements), x)
        return kept if kept.any() else None

    def table(self, path: str, x: Tensor) -> Tensor:
        """A tensor like that leaf, with a column for each channel."""
        if x.is_complex():
            return torch.cat([self.table(path, x.real), self.table(path, x.imag)], 1)
        axes = [axis % x.ndim for axis in self._axes(path) if x.ndim > 1]
        channels = [axis for axis in range(1, x.ndim) if axis not in axes]
        if not channels:
            return x.reshape(-1, 1)
        axis = channels[0] if axes else channels[-1]
        return x.movedim(axis, -1).reshape(-1, x.shape[axis])

    def moments(self, path: str) -> Tensor:
        """Of each channel of a leaf as it is: the count of its entries, their mean and variance."""
        x, near = (
            self.table(path, as_double(self.leaves[path].comparable(one[path])))
            for one in (
                self.output,
                self.near_output
                if self.near_output[path].shape == self.output[path].shape
                else self.output,
            )
        )
        return Gaps(x, x, difference(near, x), x, 0, 0, 0, 0).moments

    def compare(self, elements: Elements) -> "MovedPass":
        """One pass on the moved batch."""
        moved = self.moved(self.batch, elements)
        expected, near = (self._expected(one, elements) for one in (self.output, self.near_output))
        got = self._in_order(self.call(moved), {path: x[0] for path, x in expected.items()})
        trial = MovedPass(self, elements, moved, got, expected, near)
        for path, leaf in self.leaves.items():
            owners = leaf.owners(self.batch, self.output[path])
            for number, (wanted, nudged) in enumerate(zip(expected[path], near[path], strict=True)):
                gap = trial.gap(path, got[path], wanted)
                rows = torch.zeros(1, dtype=torch.long) if owners is None else owners
                trial.comparisons[path, number] = Gaps(
                    self.table(path, as_double(leaf.comparable(wanted))),
                    gap,
                    trial.gap(path, nudged, wanted),
                    rows.repeat_interleave(len(gap) // len(rows)),
                    1 if owners is None else len(self.batch),
                    self.spacing / self.nudge,
                    self.spacing,
                    _last_bit(self.dtypes[path]),
                )
        return trial


@dataclass
class MovedPass:
    """One pass on a moved batch: what it gave, what it should give, and how the two compare."""

    passes: Passes
    elements: Elements
    moved: InputBatch
    got: Tensors
    expected: dict[str, list[Tensor]]
    near_expected: dict[str, list[Tensor]]
    comparisons: dict[Reading, Gaps] = field(default_factory=dict)

    @property
    def condition(self) -> float:
        """The most that any of its elements magnifies rounding."""
        elements = [self.elements] if isinstance(self.elements, Element) else self.elements
        return max(one.condition for one in elements)

    def gap(self, path: str, got: Tensor, wanted: Tensor) -> Tensor:
        """The table of differences, with 0 for entries that need not follow."""
        comparable = self.passes.leaves[path].comparable
        fits, wanted = got.shape == wanted.shape, as_double(comparable(wanted))
        gap = difference(as_double(comparable(got)) if fits else torch.empty(0), wanted)
        region = self.passes.region(path, self.elements, wanted)
        return self.passes.table(path, gap if region is None else gap.where(region, 0))

    def repeat(self) -> None:
        """The same pass on the nudged batch, which shows how much of each gap is rounding."""
        passes = self.passes
        moved = passes.moved(passes.near, self.elements)
        if self.condition > draws.FAR:  # where the nudge may be less than a last bit
            moved = draws.nudged(passes.inputs, moved, 2 * passes.spacing, seed=1)
        got = passes._in_order(passes.call(moved), {p: x[0] for p, x in self.near_expected.items()})
        for (path, number), one in self.comparisons.items():
            one.change = self.gap(path, got[path], self.near_expected[path][number]) - one.gap

    def distances(self, metric: Callable[[Any, Any], Any]) -> Tensor:
        """The user's metric for each sample, given two outputs that agree where none is judged."""
        passes, sides = self.passes, (dict[str, Tensor](), dict[str, Tensor]())
        for path, readings in self.expected.items():
            gaps = [float(self.comparisons[path, n].gap.norm()) for n in range(len(readings))]
            got, wanted = self.got[path], readings[gaps.index(min(gaps))]
            if got.shape != wanted.shape:
                return torch.full((len(passes.batch),), math.inf)
            region = passes.region(path, self.elements, wanted)
            sides[0][path] = got if region is None else got.where(region.to(got.device), wanted)
            sides[1][path] = wanted
        moved, expected = (map_tensors(passes.whole, side.get) for side in sides)
        found = torch.as_tensor(metric(moved, expected)).detach().cpu().double()
        if found.shape != (len(passes.batch),):
            raise ValueError(
                f"Expected `metric` to return one distance for each of {len(passes.batch)} "
                f"samples, got shape {tuple(found.shape)}."
            )
        return found


def as_double(x: Tensor) -> Tensor:
    return x.cpu().to(torch.complex128 if x.is_complex() else torch.float64)


def _last_bit(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps if dtype.is_floating_point or dtype.is_complex else 0
