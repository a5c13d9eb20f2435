"""The paper's score: how near one input's activations, as it turns, lie to an orbit of SO(2)."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor

from torchlie._batch import without_autocast
from torchlie.auditing.trace.sites import Site
from torchlie.auditing.trace.subject import Subject
from torchlie.auditing.trace.trials import Trial
from torchlie.models.batches import InputBatch
from torchlie.symmetry.groups.planar import Turn, tidy

ORBIT_INPUTS = 2
_ANGLES = 64
_DIMENSION = 8  # as in the paper
# A faster turn would have fewer than eight points to show for it.
_MAX_WEIGHT = 8
# Values sampled from each activation: plenty for its first eight principal components.
_FEATURES = 2048
# Components below this share of the curve's energy, its mean included, are rounding.
_NEGLIGIBLE = 1e-10
_MEMORY = 1 << 28


@dataclass(frozen=True)
class OrbitScore:
    """The score, and the curve (angles, 3) with its fitted orbit."""

    score: float = math.nan
    curve: Tensor | None = None
    fitted: Tensor | None = None


@lru_cache(maxsize=32)
def _sampled(size: int) -> Tensor:
    if size <= _FEATURES:
        return torch.arange(size)
    generator = torch.Generator().manual_seed(0)
    return torch.randint(size, (_FEATURES,), generator=generator).sort().values


def _curves(
    subject: Subject, sites: Sequence[Site], one: InputBatch, size: int
) -> dict[int, Tensor]:
    """For each site, sampled activations (angles, features) of the single input in `one`."""
    pieces: defaultdict[int, list[Tensor]] = defaultdict(list)

    def visit(site: Site, tensor: Tensor) -> None:
        activation = site.standardise(tensor)
        if activation.shape[1:] == site.layouts[0].shape:
            flat = activation.reshape(len(activation), -1)
            pieces[site.index].append(
                flat.index_select(1, _sampled(flat.shape[1]).to(flat.device)).cpu()
            )

    # Batches keep the size that the model has been seen to take; the last may go past 360°.
    steps = range(size * math.ceil(_ANGLES / size))
    trials = [Trial(Turn(tidy(360 * step / _ANGLES)), smooth=True) for step in steps]
    with without_autocast(one.inputs.device):
        prepared = subject.space.smoothed(subject.runner.working_copy(one))
        turned = [subject.space.transform(prepared, trial) for trial in trials]
    for start in range(0, len(turned), size):
        subject.run(turned[start].join(turned[start + 1 : start + size]), visit, sites)
    whole = {index: some for index, some in pieces.items() if sum(map(len, some)) == len(steps)}
    return {index: torch.cat(some)[:_ANGLES] for index, some in whole.items()}


def _principal_components(curve: Tensor) -> Tensor | None:
    curve = curve.double()
    centred = curve - curve.mean(0)
    if not math.isfinite(centred.sum()):
        return None
    values, vectors = torch.linalg.eigh(centred @ centred.T)
    rank = int((values > _NEGLIGIBLE * curve.square().sum()).sum())
    kept = min(rank - rank % 2, _DIMENSION)
    return (vectors[:, -kept:] * (values[-kept:] / values[-1]).sqrt()).flip(1) if kept else None


def fit_orbits(
    subject: Subject, sites: Sequence[Site], singles: Sequence[InputBatch], batch_size: int
) -> dict[int, OrbitScore]:
    """The orbit of each of `sites` whose activations move, over batches of one input each."""
    from torchlie.detection.api import detect_all
    from torchlie.detection.request.options import read_options
    from torchlie.detection.result.fit import Fit

    by_dimension: defaultdict[int, list[tuple[int, Tensor]]] = defaultdict(list)
    for one in singles:
        for index, curve in _curves(subject, sites, one, batch_size).items():
            if (cloud := _principal_components(curve)) is not None:
                by_dimension[cloud.shape[1]].append((index, cloud))

    best: dict[int, tuple[float, Fit, Tensor]] = {}
    for dim, found in by_dimension.items():
        clouds = torch.stack([cloud for _, cloud in found])
        # An evenly sampled curve needs only the first, cheapest stage of the search.
        options = replace(read_options("SO(2)", dim, max_weight=_MAX_WEIGHT), stages=1)
        fits = detect_all(clouds, options, _MEMORY, progress=False)
        for (index, cloud), fit in zip(found, fits, strict=True):
            # The better input counts: a nearly symmetric one scores badly in any network.
            score = float(fit.distances.max()) if fit.group else math.inf  # outliers count too
            if score < (best[index][0] if index in best else math.inf):
                best[index] = (score, fit, cloud)
    return {
        index: OrbitScore(score, cloud[:, :3], fit.project(cloud)[:, :3])
        for index, (score, fit, cloud) in best.items()
    }
