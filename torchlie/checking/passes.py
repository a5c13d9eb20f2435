"""The forward passes for one batch, and the tables in which their leaves are compared."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import is_
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlie._batch import without_autocast
from torchlie.checking import regions
from torchlie.checking.comparison import (
    HALF,
    HUGE,
    Gaps,
    difference,
    may_be_masked,
    moments,
    unmasked,
)
from torchlie.checking.draws import Deal, nudged
from torchlie.checking.leaves import Leaf, as_tensors, collated, is_ragged, matched, unreadable
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.models.pytrees import find_tensors, map_tensors, match_types
from torchlie.models.undo import leaving_new_modes, undoing
from torchlie.symmetry.domains.base import Inputs
from torchlie.symmetry.groups.elements import IDENTITY, Element

LeafFor = Callable[[str, Tensor], Leaf | str]
Metric = Callable[[Any, Any], Any]
Outputs = dict[str, Tensor]

# Inputs are nudged by this share of their spread. That is far beyond float32's rounding, so it
# parts ties, and yet leaves a fault as it was even in a sensitive model.
_NUDGE = 1e-4
# And by at least this many of their last bits.
_NUDGE_BITS = 3
# Constants leave so many last bits of float32, at least and at most. Between these it goes with the
# grid's size, since the weights of an interpolation have the rounding of a pixel's index.
_CONSTANT_BITS = 100, 6000
# A Fourier transform spreads this share of a leaf's size over the whole map, which is no reach.
_NO_REACH = 1e-5
# The shares of a grid that count as its edge, one after another until the output's edge responds.
_DEPTHS = 0, 1 / 6, 1 / 3


@dataclass
class Checked:
    """A model, what each leaf of its output is held to, and the precisions that it uses."""

    runner: Runner
    inputs: Inputs
    leaf_for: LeafFor
    output_types: Any = None
    leaves: dict[str, Leaf | str] = field(default_factory=dict)
    dtypes: set[torch.dtype] = field(default_factory=set)


class _Precisions(TorchFunctionMode):
    """Notes what a model computes in: it may turn to half precision inside, and back."""

    def __init__(self, dtypes: set[torch.dtype]) -> None:
        super().__init__()
        self.dtypes = dtypes

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if isinstance(result := function(*args, **(kwargs or {})), Tensor):
            self.dtypes.add(result.dtype)
        return result


class Passes:
    """Calls the model on a batch, and then on whatever is asked for.

    Attributes:
        whole, output: What it returns, and the leaves of that.
        near, near_output: A nudged copy of the batch, and its leaves. Until `measure_rounding`,
            they are the batch and its own, so that no rounding is put down to the inputs.
        count: The forward passes so far.
        known: What it is known to return once the whole batch has been moved by an element.
        rounding: What repeats have shown, far from the origin (True) and near it.
        boxes: Under shifts, each leaf's interior. None if the border reaches all of it.
    """

    def __init__(
        self,
        checked: Checked,
        batch: InputBatch,
        known: Mapping[Element, Any] | None = None,
        interpolates: bool = False,
    ) -> None:
        self.runner, self.inputs, self.batch = checked.runner, checked.inputs, batch
        self.known, self.interpolates, self._dtypes = known or {}, interpolates, checked.dtypes
        self.count, self.draws_numbers = 0, False
        self.boxes: dict[str, list[range] | None] = {}
        self.rounding: dict[bool, dict[tuple[str, int], Tensor]] = {False: {}, True: {}}

        # Once a way to call the model has worked, its errors are the user's to see.
        first = (lambda run: run()) if checked.leaves else self.runner.first_accepted
        self.whole = self.known.get(IDENTITY)
        if self.whole is None:
            self.whole = first(lambda: self._read(batch))
        self.is_ragged = is_ragged(self.whole, checked.output_types, self.inputs, batch)
        self.whole = collated(self.whole, {}) if self.is_ragged else self.whole
        found = {one.path: one.tensor for one in find_tensors(self.whole)}
        self.last_bits = {path: _last_bit(x.dtype) for path, x in found.items()}
        self.output = {path: _copy(x) for path, x in found.items() if x.numel()}
        self._find_leaves(checked)

        # A model in float64 counts as one in float32, where its constants often come from.
        self._dtypes |= {torch.float32, self.runner.dtype, *(x.dtype for x in found.values())}
        self.spacing, self.nudge = max(map(_last_bit, self._dtypes)), _NUDGE
        self.near, self.near_output = batch, self.output
        # Only the nudge tells a mask from a large value, or shows that a single row can change.
        if any(may_be_masked(self.output[p]) or self.owners(p) is None for p in self.leaves):
            self.measure_rounding()

    @property
    def is_nudged(self) -> bool:
        """Whether the nudged batch has been run."""
        return self.near_output is not self.output

    def measure_rounding(self) -> bool:
        """Run the nudged batch. Returns False if that has been done before."""
        if self.is_nudged:
            return False
        with undoing() as later:  # after Ctrl-C, the mode's own exit may find it gone
            later(leaving_new_modes())
            _Precisions(self._dtypes).__enter__()
            self._nudge()
        if max(map(_last_bit, self._dtypes)) > self.spacing:
            self._nudge()
        return True

    def _nudge(self) -> None:
        lead = self.batch.inputs.cpu().real.double()
        spread = float(lead.std(correction=0) / lead.square().mean().sqrt().clamp_min(1e-300))
        self.spacing = max(map(_last_bit, self._dtypes))
        self.nudge = max(_NUDGE * spread, _NUDGE_BITS * self.spacing)
        self.near = nudged(self.inputs, self.batch, self.nudge)
        if all(map(is_, self.near.tensors().values(), self.batch.tensors().values())):
            self.nudge = 0.0
        near = self.call(self.near, self.output)
        self.near_output = {p: x if x.numel() else self.output[p] for p, x in near.items()}

    def _read(self, batch: InputBatch) -> Any:
        state = torch.get_rng_state()
        whole = as_tensors(self.runner(self.runner.place(batch)))
        self.count += 1
        self.draws_numbers |= not state.equal(torch.get_rng_state())
        return whole

    def call(self, batch: InputBatch, like: Outputs) -> Outputs:
        """The leaves, with unordered rows in the order of `like`. One of another shape is empty."""
        return self._leaves_of(self._read(batch), like)

    def recall(self, elements: Sequence[Element], like: Outputs) -> Outputs | None:
        """What `call` would give with these elements, if samples do not leak, and it is known."""
        if not set(elements) <= set(self.known):
            return None
        found: Outputs = {}
        for element in dict.fromkeys(elements):
            has_it = torch.tensor([one == element for one in elements]).expand(len(self.batch))
            for path, x in self._leaves_of(self.known[element], like).items():
                if (owners := self.owners(path)) is None or x.shape[:1] != owners.shape:
                    return None
                rows = has_it[owners].to(x.device).view(-1, *[1] * (x.ndim - 1))
                found[path] = x.where(rows, found.get(path, x))
        return found

    def _leaves_of(self, whole: Any, like: Outputs) -> Outputs:
        if self.is_ragged:
            whole = collated(whole, {p: x.shape[1] for p, x in self.output.items() if x.ndim > 1})
        found = {one.path: _copy(one.tensor) for one in find_tensors(whole)}
        for path in (path for path, x in found.items() if x.numel() and path not in self.output):
            self.unjudged[path] = "it is empty or missing for some inputs, but not once they move"
        found = {
            path: x for path, x in found.items() if path in like and x.shape == like[path].shape
        }
        return matched({p: found.get(p, torch.empty(0)) for p in self.leaves}, like, self.leaves)

    def _find_leaves(self, checked: Checked) -> None:
        known, self.unjudged = checked.leaves, unreadable(self.whole)
        self.leaves: dict[str, Leaf] = {}
        types = match_types(self.whole, checked.output_types, "outputs") if self.output else {}
        for path, x in self.output.items():
            if path not in known:
                kind = types.get(path) and self.inputs.suited(types[path], x, f"output{path}")
                known[path] = Leaf(self.inputs, kind) if kind else checked.leaf_for(path, x)
            if isinstance(leaf := known[path], Leaf):
                self.leaves[path] = leaf
            else:
                self.unjudged[path] = leaf

    def axes(self, path: str) -> tuple[int, ...]:
        """Those along which a leaf's pixels move."""
        return regions.positions(self.inputs, self.leaves[path].kind, self.output[path])

    def owners(self, path: str) -> Tensor | None:
        """The sample of each of a leaf's rows."""
        return self.leaves[path].owners(self.batch, self.output[path])

    def can_move_apart(self, path: str) -> bool:
        """Whether a leaf can follow an element for each sample. On a square grid all mix."""
        sizes = {self.output[path].shape[axis] for axis in self.axes(path)}
        may_differ = len(sizes) > 1 and len(set(self.inputs.frame.sizes)) == 1
        return self.leaves[path].kind.is_invariant or not (self.owners(path) is None or may_differ)

    def measure_border(self, shifts: list[Element]) -> None:
        """Find the interior of each leaf, from what other values at the inputs' edges reach."""
        shifted = torch.stack([self.inputs.place(one).translation for one in shifts]).any(0).flip(0)
        waiting = set(self.leaves)
        # A model that crops its inputs has its own edges further in.
        for depth in _DEPTHS:
            edged = regions.with_other_edges(self.inputs, self.batch, shifted, depth)
            for path, x in self.call(edged, self.output).items() if waiting else ():
                is_found = path in waiting and self._find_box(path, x, shifted)
                # A maximum over the map may lie anywhere in the strip that a shift takes away.
                if is_found and (depth or self.axes(path) or self.boxes[path] is None):
                    waiting.remove(path)

    def _find_box(self, path: str, edged: Tensor, shifted: Tensor) -> bool:
        """Whether each edge of the leaf was touched."""
        x, axes = self.output[path], self.axes(path)
        touched = _distance(edged, x) > _NO_REACH * self.moments(path)[2].mean().sqrt()
        box = regions.interior(touched, axes)
        self.boxes[path] = box if axes or not touched.any() else None
        ends = (run.start > 0 and run.stop < x.shape[n] for run, n in zip(box, axes, strict=True))
        return not all(box) or all(
            end or not moves for end, moves in zip(ends, shifted, strict=False)
        )

    def moments(self, path: str) -> Tensor:
        """Those of each of a leaf's channels, without any masks."""
        table, near = self.tables(path, self.output[path], self.near_output[path])
        return moments(table, unmasked(table, difference(near, table)))

    def table(self, path: str, x: Tensor) -> Tensor:
        """A tensor like that leaf, with a column for each channel."""
        if x.is_complex():
            return torch.cat([self.table(path, x.real), self.table(path, x.imag)], 1)
        moving = [axis % x.ndim for axis in self.axes(path) if x.ndim > 1]
        channels = [axis for axis in range(1, x.ndim) if axis not in moving]
        x = x.cpu()
        if not channels:
            return x.reshape(-1, 1)
        return x.movedim(channels[0 if moving else -1], -1).flatten(0, -2)

    def tables(self, path: str, *tensors: Tensor) -> list[Tensor]:
        """What is compared of each. One that is empty differs from the first in every entry."""
        comparable = self.leaves[path].comparable
        found = [self.table(path, comparable(x)) if x.numel() else None for x in tensors]
        first = found[0]
        assert first is not None
        missing = torch.tensor(10 * HUGE, dtype=torch.float64).expand(first.shape)
        return [missing if one is None else one.double() for one in found]


class MovedPass:
    """One pass on a moved batch.

    Attributes:
        got, expected: The leaves that it gave, and each reading of what it should give.
        gaps: How they compare, by a leaf's path and the number of a reading.
    """

    def __init__(self, passes: Passes, deal: Deal, may_recall: bool = False) -> None:
        self.passes, self.deal, self.expected = passes, deal, _expected(passes, passes.output, deal)
        recalled = passes.recall(deal.elements, _likeliest(self.expected)) if may_recall else None
        self.got = recalled or self._call(passes.batch, self.expected)
        self.regions = {path: self._region(path) for path in passes.leaves}
        self._growth = {path: self._find_growth(path) for path in passes.leaves}
        self._compare_all()
        # A difference within the output's own last bits needs no excuse.
        if any(one.is_suspect for one in self.gaps.values()) and passes.measure_rounding():
            self._compare_all()

    def _compare_all(self) -> None:
        near, is_nudged = self.passes.near_output, self.passes.is_nudged
        self._near = _expected(self.passes, near, self.deal) if is_nudged else self.expected
        self.gaps = {
            (path, number): self._compare(path, number)
            for path, readings in self.expected.items()
            for number in range(len(readings))
        }

    @property
    def is_blurred(self) -> bool:
        """Whether the inputs have gone so far that their precision keeps little of their shape."""
        return self.deal.is_far and self.passes.spacing > HALF

    def _call(self, batch: InputBatch, like: dict[str, list[Tensor]], stir: int = 0) -> Outputs:
        inputs = self.passes.inputs
        with without_autocast(batch.inputs.device):
            moved = inputs.act(batch, self.deal.acting)
        moved = nudged(inputs, moved, 2 * self.passes.spacing, seed=stir) if stir else moved
        return self.passes.call(moved, _likeliest(like))

    def cells(self, path: str) -> Tensor:
        """(elements, axes): by how many of its own cells each element shifts a leaf."""
        axes, x = self.passes.axes(path), self.passes.output[path]
        placed = {one: self.passes.inputs.place(one) for one in self.deal.elements if axes}
        found = {one: place.concrete(axes=axes).cells(x) for one, place in placed.items()}
        return torch.tensor([found.get(one, []) for one in self.deal.elements])

    def _region(self, path: str) -> Tensor | None:
        """A mask of the entries that have to follow; None if the border leaves no such."""
        passes, axes, x = self.passes, self.passes.axes(path), self.expected[path][0]
        if axes and passes.interpolates:
            return regions.disc(axes, x)
        if path not in passes.boxes:
            real = passes.inputs.real_entries(passes.batch, x)
            return torch.tensor(True) if real is None else real.cpu()
        if (box := passes.boxes[path]) is None:
            return None
        return kept if (kept := regions.inside(box, axes, self.cells(path), x)).any() else None

    def _within(self, path: str, x: Tensor, outside: Tensor) -> Tensor:
        region = self.regions[path]
        is_whole = region is None or bool(region.all()) or not x.numel()
        return x if is_whole else x.where(torch.as_tensor(region, device=x.device), outside)

    def _gap(self, path: str, got: Tensor, wanted: Tensor) -> Tensor:
        wanted, got = self.passes.tables(path, wanted, self._within(path, got, wanted))
        return difference(got, wanted).div_(self._growth[path])

    def _owners(self, path: str, table: Tensor) -> Tensor:
        owners = self.passes.owners(path)
        owners = torch.zeros(1, dtype=torch.long) if owners is None else owners
        return owners.repeat_interleave(len(table) // len(owners))

    def _find_growth(self, path: str) -> Tensor | float:
        """For each row, the factor by which a gain or a boost enlarges its sample's leaf."""
        if all(element.is_orthogonal for element in self.deal.elements):
            return 1
        tables = self.passes.tables(path, self.expected[path][0], self.passes.output[path])
        owners = self._owners(path, tables[0])
        after, before = (owners.bincount(x.nan_to_num(0, 0, 0).square().sum(1)) for x in tables)
        return (after / before).nan_to_num(1, 1).clamp_min(1e-30).sqrt()[owners, None]

    def _compare(self, path: str, number: int) -> Gaps:
        passes, wanted, region = self.passes, self.expected[path][number], self.regions[path]
        shown = passes.leaves[path].comparable(wanted)
        table = passes.table(path, shown).double()
        judged = torch.ones(shown.shape, dtype=torch.bool)
        if region is not None and region.ndim == shown.ndim:
            judged = judged & region
        judged = passes.table(path, judged).repeat(1, 2 if shown.is_complex() else 1)
        leaf, origin = passes.leaves[path], torch.zeros(1, 1)
        if passes.inputs.frame.sizes and not (passes.axes(path) or leaf.kind.is_invariant):
            zero = leaf.expected(passes.batch, 0 * passes.output[path], self.deal.acting)[number]
            origin = passes.tables(path, zero)[0].abs()
        sizes, (fewest, most) = passes.inputs.frame.sizes, _CONSTANT_BITS
        if not all(kind.is_trusted for kind in passes.inputs.types.values()):
            fewest = most  # a user's own action may interpolate even a quarter turn
        return Gaps(
            table / self._growth[path],
            self._gap(path, self.got[path], wanted),
            self._gap(path, self._near[path][number], wanted),
            origin,
            judged,
            self._owners(path, table),
            passes.nudge,
            passes.spacing,
            passes.last_bits[path],
            _last_bit(torch.float32) * min(max([fewest, *(10 * n for n in sizes)]), most),
            earlier=passes.rounding[self.deal.is_far].get((path, number), 0),
        )

    def squares(self, key: tuple[str, int]) -> tuple[Tensor, Tensor]:
        """For each sample, the sum of its squared differences, and the number of its entries."""
        one, size = self.gaps[key], len(self.passes.batch)
        squares = one.by_sample(one.gap.square())
        return squares.expand(size), one.by_sample(one.counted).expand(size)

    def repeat(self, again: bool = False) -> None:
        """The same pass on the nudged batch. Far away, that nudge may be less than a last bit."""
        stir = 1 + again if again or self.deal.is_far else 0
        got = self._call(self.passes.near, self._near, stir)
        for (path, number), one in self.gaps.items():
            change = (self._gap(path, got[path], self._near[path][number]) - one.gap).abs()
            one.change = change if one.change is None else change.maximum(one.change)

    def distances(self, metric: Metric) -> Tensor:
        """The user's metric for each sample, of two outputs that agree wherever none is judged."""
        size, got, wanted = len(self.passes.batch), {}, {}
        for path, readings in self.expected.items():
            if not self.got[path].numel():
                return torch.full((size,), math.inf, dtype=torch.float64)
            best = min(range(len(readings)), key=lambda n: float(self.gaps[path, n].gap.norm()))
            wanted[path] = readings[best]
            got[path] = self._within(path, self.got[path], readings[best])
        moved, expected = (map_tensors(self.passes.whole, side.get) for side in (got, wanted))
        found = torch.as_tensor(metric(moved, expected)).detach().cpu().double()
        if found.shape != (size,):
            raise ValueError(
                f"Expected `metric` to return one distance for each of {size} samples, got shape "
                f"{tuple(found.shape)}."
            )
        return found


def _expected(passes: Passes, output: Outputs, deal: Deal) -> dict[str, list[Tensor]]:
    leaves = passes.leaves.items()
    with without_autocast(passes.runner.device):
        return {p: leaf.expected(passes.batch, output[p], deal.acting) for p, leaf in leaves}


def _likeliest(expected: dict[str, list[Tensor]]) -> Outputs:
    return {path: readings[0] for path, readings in expected.items()}


def _copy(x: Tensor) -> Tensor:
    """In a precision to act in. A model may write its next output into the same storage."""
    is_half = x.is_floating_point() and x.itemsize < 4
    return x.detach().float() if is_half else x.detach().clone()


def _distance(got: Tensor, wanted: Tensor) -> Tensor:
    if not got.numel():
        return torch.ones(wanted.shape)
    got, wanted = (one.cpu().to(torch.complex128) for one in (got, wanted))
    return difference(got.real, wanted.real).abs() + difference(got.imag, wanted.imag).abs()


def _last_bit(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps if dtype.is_floating_point or dtype.is_complex else 0
