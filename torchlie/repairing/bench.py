"""The original model, and the data on which its copies are trained and measured."""

import copy
import math
import os
import statistics
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, cycle
from random import Random
from typing import Any, NoReturn

import torch
from torch import Tensor, nn
from tqdm import tqdm

from torchlie.checking.api import check
from torchlie.checking.leaves import as_tensors
from torchlie.checking.reading import read_batches
from torchlie.checking.result import CheckResult
from torchlie.models.batches import GraphBatch, InputBatch
from torchlie.models.calling import Runner
from torchlie.models.modules import all_modules, named_layers, takes_hooks, watch
from torchlie.models.pytrees import find_tensors
from torchlie.repairing.distillation import agreement, descend, loss
from torchlie.repairing.folding import Ties
from torchlie.symmetry.domains import Setup
from torchlie.symmetry.statement import Symmetry

# Data is read up to this many values, which are 1 GB in float32.
_MOST_VALUES = 2**28
# Inputs in a step of training; that are audited; and on which agreement is measured, at most.
_BATCH, _PROBE, _HELD_OUT = 32, 16, 512
# The peak rate of training, relative to each tensor's size. Of 0.01, 0.03 and 0.1 it did best.
_RATE = 0.1
# A pass is timed between so many times, and more than the fewest only within so many seconds.
_FEWEST_TIMINGS, _MOST_TIMINGS, _SECONDS = 3, 20, 0.5


class Bench:
    """What every way of repair is held to.

    Attributes:
        batches, held_out, probe: All the data; what is not trained on; and what is audited.
        before: The check of the original.
        by_class: Whether its one output holds scores of classes.
    """

    def __init__(
        self,
        model: nn.Module,
        symmetry: Symmetry,
        data: Any,
        steps: int,
        batch_size: int | None,
        progress: bool | None,
    ) -> None:
        self.model, self.symmetry, self.steps, self.progress = model, symmetry, steps, progress
        read, group = read_batches(data, batch_size, symmetry.inputs, _MOST_VALUES), symmetry.group
        self.setup = Setup(group, symmetry.inputs).settled(model, read[0])
        self.inputs = self.setup.inputs(self.setup.runner(model, read[0]).working_copy(read[0]))
        if not all(map(self.inputs.is_exact, group.spanning(Random(0), self.inputs.frame))):
            raise ValueError(
                f"Expected a group that maps pixels to pixels, such as {group.exact_part}, got "
                f"{group}. No model is exact at angles that have to be interpolated."
            )
        held = min(_HELD_OUT, math.ceil(sum(map(len, read)) / (4 if steps else 1)))
        if self.inputs.can_act_apart(read[0]):
            read = _shuffled(read, min(batch_size or _BATCH, held))
        self.batches, self.held_out, self.probe = read, _first(read, held), _first(read, _PROBE)
        if steps and len(self.held_out) == len(read):
            raise ValueError("Expected more data, or a loader of it, to hold some out of `steps`.")
        self.before, self._original = self.check(model, read), self.caller(model)
        self._wanted = [_tensors(self._original(batch)) for batch in self.held_out]
        self.by_class = self.before.top_class_changes is not None and len(self._wanted[0]) == 1

    def check(self, model: nn.Module, some: Sequence[InputBatch]) -> CheckResult:
        return check(model, loader(some), self.symmetry, batch_size=max(map(len, some)))

    def _runner(self, model: nn.Module) -> Runner:
        runner = self.setup.runner(model, first := self.batches[0])
        runner.first_accepted(lambda: runner(runner.place(first)))
        return runner

    def caller(self, model: nn.Module) -> Callable[[InputBatch], Any]:
        """A function from a batch to the model's output."""
        runner = self._runner(model)
        return lambda batch: as_tensors(runner(runner.place(batch)))

    def independent(self, copied: nn.Module) -> nn.Module:
        """The copy, unless it calls the original's layers: a deep copy shares closures."""

        def refuse(name: str, *_: Any) -> NoReturn:
            raise ValueError(
                f"Cannot copy the model: a function that it holds still calls the original's "
                f"`{name}`. Make that function a method, or use `symmetrize`."
            )

        layers = {name: one for name, one in named_layers(self.model).items() if takes_hooks(one)}
        with watch(layers, before=refuse):
            self._runner(copied)
        return copied

    def agreement(self, model: nn.Module) -> float:
        got = [_tensors(output) for output in map(self.caller(model), self.held_out)]
        return agreement(got, self._wanted, self.by_class)

    def cost(self, model: nn.Module) -> float:
        """Its typical time for a batch over the original's, all of whose work it also does."""
        new, old, batch = self._runner(model), self._runner(self.model), self.probe[0]
        ratios, end = list[float](), time.perf_counter() + _SECONDS
        while len(ratios) < (_MOST_TIMINGS if time.perf_counter() < end else _FEWEST_TIMINGS):
            ratios.append(_seconds(new, batch) / _seconds(old, batch))
        return max(1.0, statistics.median(ratios))

    def train(
        self, model: nn.Module, method: str, mended: list[nn.Module], tied: Ties
    ) -> list[str]:
        """Keep the first training that raises the agreement and stays exact; say which it was."""
        if not self.steps:
            return []
        untrained, state = self.agreement(model), copy.deepcopy(model.state_dict())
        # Some models need smaller steps. And layers that hold only for their weights must stay.
        plans = [("All weights", model, _RATE), ("All weights", model, _RATE / 10)]
        for what, part, rate in [*plans, ("Those layers", nn.ModuleList(mended), _RATE)]:
            descend(part, tied, self._losses(model, method), self.steps, rate)
            if self.agreement(model) > untrained and self.check(model, self.probe).holds:
                return [f"{what}: trained for {self.steps} steps."]
            model.load_state_dict(state)
        return []

    def _losses(self, model: nn.Module, method: str) -> Iterator[Tensor]:
        """One for each step. Norms keep their statistics, since new ones would undo a fold."""
        call, hidden = self.caller(model), None if self.progress is None else not self.progress
        for module in all_modules(model):
            if hasattr(module, "expand_parameters"):  # else e2cnn keeps its filters as they are
                module.train()
        bar = tqdm(range(self.steps), f'Training "{method}"', leave=False, disable=hidden)
        for _, batch in zip(bar, cycle(self.batches[len(self.held_out) :])):
            wanted = _tensors(self._original(batch))
            with torch.enable_grad():
                value = loss(_tensors(call(batch)), wanted, self.by_class)
            yield value
        model.eval()


def _tensors(output: Any) -> list[Tensor]:
    """Without their graph, unless one is being recorded."""
    return [x if torch.is_grad_enabled() else x.detach() for _, x, _ in find_tensors(output)]


def _seconds(runner: Runner, batch: InputBatch) -> float:
    """The thread's own clock leaves out other programs' turns, but is too coarse on Windows."""
    on_cpu = runner.device.type == "cpu"
    clock = time.thread_time if on_cpu and os.name == "posix" else time.perf_counter
    placed, start = runner.place(batch), clock()
    output = runner(placed)
    if not on_cpu:
        next(find_tensors(as_tensors(output))).tensor.sum().item()  # waits for the device
    return max(clock() - start, 1e-9)


def loader(some: Sequence[InputBatch]) -> deque[Any]:
    """Their items, in a container that cannot be taken for one batch."""
    return deque(batch.item for batch in some)


def _first(some: list[InputBatch], count: int) -> list[InputBatch]:
    """As many batches as it takes to have so many inputs."""
    return some[: 1 + sum(total < count for total in accumulate(map(len, some)))]


def _shuffled(some: list[InputBatch], size: int) -> list[InputBatch]:
    """The same inputs in random batches, if they can be joined: data is often sorted."""
    shapes = {tuple(x.shape[1:] for x in one.tensors().values()) for one in some}
    if not (some[0].graphs.can_join if isinstance(some[0], GraphBatch) else len(shapes) == 1):
        return some
    whole = some[0].join(some[1:])
    order = torch.randperm(len(whole), generator=torch.Generator().manual_seed(0))
    return [whole.take(rows.sort().values) for rows in order.split(size)]
