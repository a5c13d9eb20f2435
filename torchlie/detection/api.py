"""`detect` and `detect_batch`, with chunks within a memory budget and shares across processes."""

import os
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlie._processes import Processes
from torchlie.detection.batching.background import Sifted
from torchlie.detection.batching.batches import Detector, detect_each
from torchlie.detection.batching.source import CloudSource, GivenCloud, length
from torchlie.detection.batching.unlabelled import Unlabelled
from torchlie.detection.labelled.design import read_design
from torchlie.detection.labelled.detector import Labelled
from torchlie.detection.prepare.clouds import as_tensor
from torchlie.detection.request.options import Options, read_options, whole_number
from torchlie.detection.request.progress import progress_bar
from torchlie.detection.result.collection import Fits
from torchlie.detection.result.fit import Fit
from torchlie.detection.screening.job import screen

_NOT_OF_THE_FITS = ("clouds", "max_memory", "progress", "distributed", "out")


def detect(
    points: Any,
    group: str | Sequence[str] = "auto",
    *,
    labels: Any = None,
    period: float | Sequence[float | None] | None = None,
    period_range: tuple[float, float] | None = None,
    objects: Any = None,
    independent: bool = False,
    harmonics: str = "significant",
    background: float = 0.0,
    dim: int | None = None,
    neighbors: int | None = None,
    max_weight: int | None = None,
    transitive: bool = True,
    refine: bool = True,
    objective: str | None = None,
    seed: int = 0,
) -> Fit:
    """Find the orbit of a compact Lie group that a point cloud lies on, or say that there is none.

    Noisy loops, finite cycles and parts of orbits are found too, and called "approximate". The
    order of the rows does not matter. In a terminal or a notebook, a search that takes over three
    seconds shows its progress.

    Args:
        points: (N, D) tensor, array or DataFrame.
        group: "SO(2)", "T^d", "SO(3)", "SU(2)", "SO(2)xSU(2)", "T^2xSU(2)", a list, or "auto".
        labels: where each point belongs, if that is known: (N,) numbers, dates or names of days or
            months for a circle; (N, d) for a torus; for SO(3), (N, 3) directions, (N, 4)
            quaternions x, y, z, w, (N, 3, 3) matrices or a SciPy `Rotation`. Of the options from
            `dim` on, only `max_weight` and `seed` then apply.
        period: that of the labels, in their unit, or one for each column. By default it is found.
        period_range: the shortest and the longest period to look for.
        objects: (N,) names or numbers. Rows with the same one show one thing, such as one prompt.
        independent: the rows are independent samples, so do not guard against drifts or recordings.
        harmonics: "all" also keeps those that are too faint to be significant, as steering needs.
        background: up to this share of the points may be off the orbit. They become `outliers`.
        dim: keep this many principal components. By default the variances decide.
        neighbors: the neighbourhood size for tangents. By default several are tried.
        max_weight: the largest weight to consider; 64 for SO(2) and 12 for the other groups.
        transitive: False if the cloud is a union of orbits.
        refine: False for the paper's algorithm, which does not fit the orbit to the points.
        objective: the paper's step 3 ("full") or 3′ ("bottom") in place of the default search.
        seed: for subsampling and random starts. The global random state is not touched.

    Returns:
        A `Fit`. Read its `verdict` first: a cloud with no orbit gives "none", and is no error.

    Raises:
        ValueError: for bad points or options, or a search too large to finish.
        TypeError: for points that are not real numbers.

    Example:
        >>> import torch, torchlie
        >>> t = torch.linspace(0, 6.25, 200)
        >>> points = torch.stack([t.cos(), t.sin(), (3 * t).cos(), (3 * t).sin()], 1)
        >>> fit = torchlie.detect(points)
        >>> fit.verdict, fit.group, fit.representation
        ('orbit', 'SO(2)', (1, 3))
    """
    options = read_options(group, dim, neighbors, max_weight, transitive, refine, objective, seed)
    design = read_design(options, labels, objects, period, period_range, independent, harmonics)
    search = Labelled(design, options, 1) if design else Unlabelled(options, 1)
    detector = _with_background(search, background, options)
    _, cloud = detector.admit(GivenCloud(as_tensor(points), labels, objects))
    with progress_bar(None):
        (result,) = detector([cloud])
    if isinstance(result, Exception):
        raise ValueError(*result.args)
    return result


def detect_batch(
    clouds: Any,
    group: str | Sequence[str] = "auto",
    *,
    labels: Any = None,
    period: float | Sequence[float | None] | None = None,
    period_range: tuple[float, float] | None = None,
    objects: Any = None,
    independent: bool = False,
    harmonics: str = "significant",
    background: float = 0.0,
    dim: int | None = None,
    neighbors: int | None = None,
    max_weight: int | None = None,
    transitive: bool = True,
    refine: bool = True,
    objective: str | None = None,
    seed: int = 0,
    max_memory: int = 1 << 30,
    progress: bool = True,
    distributed: bool = False,
    out: str | os.PathLike[str] | None = None,
) -> Fits:
    """Run `detect` on each of many clouds, computed together.

    A cloud that `detect` would refuse gets the verdict "none", with the error as its `reason`.

    Args:
        clouds: a (B, N, D) tensor or array, which may be memory-mapped; or clouds of any sizes.
        group: as for `detect`.
        labels: one set for all the clouds, which is fastest, or a set for each: (B, N), or a list.
        objects: which rows show one thing. As with `labels`, one set or a set for each cloud.
        period, period_range, independent, harmonics, background: as for `detect`.
        dim, neighbors, max_weight, transitive, refine, objective, seed: as for `detect`.
        max_memory: the bytes of working memory to aim for. At least one cloud is taken at a time.
        progress: in a terminal or a notebook, show a bar once the run has taken three seconds.
        distributed: share the work over the ranks of torch.distributed. Every rank passes the
            same clouds, reads only its share of them, and gets all the fits.
        out: a folder that keeps the fits, so that the same call goes on after a kill. `clouds` may
            then be any sequence, read when needed, and so are the fits.

    Returns:
        `Fits`: a sequence with one `Fit` for each cloud, in the order given.

    Raises:
        ValueError: for bad options, or an array that is not (B, N, D).
        TypeError: for something that is neither an array nor a list of clouds.

    Example:
        >>> import torch, torchlie
        >>> t = torch.linspace(0, 6.25, 200)[:, None]
        >>> phases = torch.stack([t * torch.tensor([1, 2]), t * torch.tensor([2, 5])])
        >>> fits = torchlie.detect_batch(torch.cat([phases.cos(), phases.sin()], -1), "SO(2)")
        >>> [fit.representation for fit in fits]
        [(1, 2), (2, 5)]
    """
    given = dict(locals())
    options = read_options(group, dim, neighbors, max_weight, transitive, refine, objective, seed)
    design = read_design(options, labels, objects, period, period_range, independent, harmonics)
    memory = whole_number("max_memory", max_memory, 1)
    search = Labelled(design, options, memory) if design else Unlabelled(options, memory // 2)
    detector = _with_background(search, background, options)
    source = CloudSource(clouds, labels, objects, on_demand=out is not None)
    processes = Processes(distributed)
    if isinstance(search, Labelled) and len(source) and not source.own:
        # Bad labels that all the clouds share are an error, and no reason for "none".
        is_array = isinstance(clouds, Tensor | np.ndarray) and clouds.ndim == 3
        shared = source.given["labels"], source.given["objects"]
        search.searcher(*shared, clouds.shape[1] if is_array else length(shared[0]))
    if out is not None:
        stated = {name: value for name, value in given.items() if name not in _NOT_OF_THE_FITS}
        defaults = detect_batch.__kwdefaults__ or {}
        return screen(source, detector, out, stated, defaults, memory, processes, progress)

    def detect_rows(rows: range) -> list[Fit]:
        with progress_bar(len(rows), progress and processes.rank == 0) as bar:
            return detect_each(detector, map(source.read, rows), bar.update)

    if not processes.several:
        return Fits(detect_rows(range(len(source))))
    counts, rank = processes.gather(len(source)), processes.rank
    if len(set(counts)) > 1:
        raise ValueError(f"Expected the same clouds on every rank, got {counts} of them.")
    start, stop = (len(source) * place // len(counts) for place in (rank, rank + 1))
    with processes.failing_together():
        own = [fit._state() for fit in detect_rows(range(start, stop))]
    states = (state for part in processes.gather(own) for state in part)
    devices = (one.device if isinstance(one, Tensor) else "cpu" for one in source.clouds)
    return Fits(map(Fit._from_state, states, map(torch.device, devices)))


def detect_all(clouds: Any, options: Options, memory: int, progress: bool) -> list[Fit]:
    """For a list or an array of clouds with no labels."""
    with progress_bar(len(clouds), progress) as bar:
        return detect_each(Unlabelled(options, memory // 2), map(GivenCloud, clouds), bar.update)


def _with_background(search: Detector, share: Any, options: Options) -> Detector:
    if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= float(share) < 1:
        raise ValueError(f"Expected background to be a share from 0 to under 1, got {share!r}.")
    if share and not options.transitive:
        raise ValueError("Expected no background with transitive=False: every point has an orbit.")
    return Sifted(search, float(share)) if share else search
