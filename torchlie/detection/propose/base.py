"""What a way to find orbits must offer, and the attempt that all of them share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchlie._batch import Batch, best_rows, masked_median, repeat_rows
from torchlie.detection.judge.evidence import Evidence, description_length, preference, weigh
from torchlie.detection.model.orbit import Model
from torchlie.detection.model.refine import refine
from torchlie.detection.prepare.reduction import View
from torchlie.detection.propose.weights import UNLIKELY, collides
from torchlie.detection.request.options import LARGEST_DIM, Options
from torchlie.groups import Group

# Rounds of refinement, by stage.
_ROUNDS = (4, 6, 6)


class Proposals(NamedTuple):
    """A run of K candidates for each cloud, measured on a few points."""

    models: Model
    score: Tensor  # (B, K)
    distance: Tensor  # (B, K)
    priority: Tensor  # (B, K): the lowest `keep` are refined
    keep: int


@dataclass(frozen=True)
class Tried(Batch):
    """Every candidate that was measured: (B, K) of them."""

    score: Tensor
    distance: Tensor  # the median from the points to the orbit
    sizes: Tensor
    weights: Tensor


@dataclass(frozen=True)
class Attempt(Batch):
    model: Model
    evidence: Evidence
    tried: Tried


@dataclass(frozen=True)
class Proposer(ABC):
    """Candidates for one group, at a `stage` of effort from 0 to 2."""

    group: Group
    options: Options
    # A screened score rests on a few points, so it stands this far behind the refined ones.
    behind: ClassVar[float] = 1.0

    @abstractmethod
    def serves(self) -> bool:
        """Whether it can search for this group under these options."""

    @property
    @abstractmethod
    def limits(self) -> tuple[int, ...]:
        """The largest dimension that it takes on, for each of its stages."""

    @property
    def quick_dim(self) -> int:
        """Up to this dimension, an attempt with no hope costs little."""
        return LARGEST_DIM

    @abstractmethod
    def propose(self, view: View, stage: int) -> Proposals: ...

    def spans(self, dim: int, stage: int = 0) -> bool:
        within = stage < len(self.limits) and dim <= self.limits[stage]
        return within and bool(self.group.layouts(dim, self.options.transitive))

    def numbers(self, size: int, dim: int, stage: int) -> int:
        """A generous estimate of how many an attempt holds at once for each cloud."""
        each = min(size, 1024) * dim * dim * 3 + size * dim * 12
        return (1 + 2 * stage) * self.group.dimension * each

    def attempt(self, view: View, stage: int) -> Attempt:
        """Propose, refine the most promising, and weigh them."""
        models, score, distance, priority, keep = self.propose(view, stage)
        keep = min(keep, score.shape[1])
        rows = best_rows(priority, keep)
        chosen, views = models[rows], view.repeat(keep)
        if self.options.refine:
            chosen = self.refine(chosen, views, stage)
        evidence = self.weigh(chosen, views)
        refined = evidence.score.reshape(len(view), keep)
        behind = torch.maximum(score, refined.amin(1, keepdim=True) + self.behind)
        tried = Tried(
            behind.flatten().index_copy(0, rows, evidence.score),
            distance.flatten().index_copy(0, rows, evidence.typical),
            models.orbit.action.sizes,
            models.orbit.action.weights,
        ).map(lambda column: column.unflatten(0, score.shape))
        best = best_rows(refined, 1)
        return Attempt(chosen.subset(best), evidence.subset(best), tried)

    def screen(self, models: Model, view: View) -> tuple[Tensor, Tensor]:
        """Scores and median distances (B, K) on a few points, before any refinement."""
        run, few = len(models) // len(view), slice(0, 32 * min(self.group.dimension, 2))
        points = models.place(repeat_rows(view.points[:, few], run))
        distances = models.orbit.distances(models.orbit.locate(points, 1), points)
        median = masked_median(distances, repeat_rows(view.trusted[:, few], run))
        length = description_length(models, median, repeat_rows(view.rounding, run))
        score = preference(length, models.orbit) + repeat_rows(view.log_scales.sum(1), run)
        if not self.group.spin:
            score = score + UNLIKELY * collides(models.orbit.action.weights[..., ::2])
        return score.reshape(-1, run), median.reshape(-1, run)

    def refine(self, models: Model, view: View, stage: int) -> Model:
        few = slice(0, max(512 * min(self.group.dimension, 2), 16 * view.points.shape[-1]))
        first = None if stage else 16 * view.dim * min(self.group.dimension, 2)
        return refine(models, view.points[:, few], view.valid[:, few], _ROUNDS[stage], first)

    def weigh(self, models: Model, view: View) -> Evidence:
        return weigh(models, view, self.options)
