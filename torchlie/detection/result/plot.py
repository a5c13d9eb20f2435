"""The picture of a fit."""

import textwrap
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchlie._figures import new_figure
from torchlie.detection.judge.rivals import Candidate
from torchlie.detection.result.geometry import Geometry

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS, _ORBIT, _OUTLIERS, _PLAIN = "#1f2933", "#d9467f", "#e08a00", "#7b8794"
# More points than this would hide the orbit.
_SHOWN = 400


def plot_fit(
    geometry: Geometry,
    headline: str,
    spectrum: Tensor,
    winner: str,
    candidates: tuple[Candidate, ...],
) -> "Figure":
    # Not through pyplot, which would keep every figure alive and may need a screen.
    figure = new_figure((13, 4.6))
    figure.suptitle(textwrap.fill(headline, 130), fontsize=11, parse_math=False)
    grid = figure.add_gridspec(1, 3, width_ratios=(5, 3.5, 3), wspace=0.08)
    flat = geometry.width == 2 or (geometry.width > 3 and geometry.dim == 2)
    _cloud(figure.add_subplot(grid[0], projection=None if flat else "3d"), geometry)
    _spectrum(figure.add_subplot(grid[1]), spectrum.cpu(), geometry)
    _runners_up(figure.add_subplot(grid[2]), winner, candidates, geometry.transitive)
    return figure


def _cloud(axes: Any, geometry: Geometry) -> None:
    as_given = geometry.width <= 3

    def shown(points: Tensor) -> Tensor:
        # Whitened principal axes are arbitrary, and show most orbits as a ball. The
        # representation's own first axes show a curve on a cylinder, or a sphere.
        return (geometry.from_canonical(points) if as_given else points[:, :3]).cpu().T

    if geometry.group.dimension == 1 and geometry.transitive:
        angles = torch.linspace(0, 2 * torch.pi, 2000)[:, None]
        curve = geometry.move(angles, geometry.orbit.base[0])
        axes.plot(*shown(curve), color=_ORBIT, linewidth=1.2, label="closest orbit")
    else:
        label = "closest orbit" if geometry.transitive else "the points' orbits"
        drawn = shown(geometry.draw(4000, seed=0))
        axes.scatter(*drawn, s=12, color=_ORBIT, alpha=0.3, linewidths=0, label=label)
    marked = geometry.sample_outliers
    inliers, outliers = geometry.sample[~marked], geometry.sample[marked][:_SHOWN]
    label = "points" if len(inliers) <= _SHOWN else f"{_SHOWN} of the points"
    axes.scatter(*shown(inliers[:_SHOWN]), s=5, color=_POINTS, label=label)
    if len(outliers):
        axes.scatter(*shown(outliers), s=16, marker="x", color=_OUTLIERS, label="outliers")
    axes.set_box_aspect((1, 1, 1) if axes.name == "3d" else None)
    axes.set_aspect("equal", adjustable="datalim")
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize=8)
    count = min(geometry.dim, 3)
    view = "as given" if as_given else f"in {count} of its {geometry.dim} normalised axes"
    axes.set_title(f"The cloud, {view}", fontsize=10)
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.06), "ncols": 3, "frameon": False}
    for handle in axes.legend(fontsize=8, markerscale=1.5, **below).legend_handles:
        handle.set_alpha(1)


def _spectrum(axes: Any, spectrum: Tensor, geometry: Geometry) -> None:
    ranks, needed = torch.arange(1, len(spectrum) + 1), geometry.group.dimension
    label = "a symmetry needs " + ("this" if needed == 1 else f"these {needed}") + " near 0"
    for part, colour, name in ((slice(needed), _ORBIT, label), (slice(needed, None), _PLAIN, None)):
        axes.vlines(ranks[part], 0, spectrum[part], color=colour, linewidth=2)
        axes.scatter(ranks[part], spectrum[part], s=28, color=colour, clip_on=False, label=name)
    # One scale for every cloud, or a lone eigenvalue near 0 would fill the frame.
    axes.set(ylim=(0, 1.15 * max(1, *spectrum.tolist())), xlim=(0.3, len(spectrum) + 0.7))
    axes.set(xlabel="rank", ylabel="eigenvalue", xticks=ranks[:: 1 + len(ranks) // 10].tolist())
    axes.set_title("Spectrum of Λ", fontsize=10)
    axes.legend(loc="upper left", fontsize=8, frameon=False, handletextpad=0)


def _runners_up(
    axes: Any, winner: str, candidates: tuple[Candidate, ...], transitive: bool
) -> None:
    axes.set_title("Runners-up", fontsize=10)
    if not candidates:
        words = f"{textwrap.fill(winner, 36)}\nwas the only candidate."
        axes.text(0.5, 0.5, words, ha="center", va="center", color=_PLAIN)
        axes.set_axis_off()
        return
    names = [winner, *(f"{rival.group} {rival.representation}" for rival in candidates)]
    scores = [0.0, *(rival.score for rival in candidates)]
    bars = axes.barh(range(len(names)), scores, height=0.6, color=_PLAIN)
    axes.bar_label(bars, ["best", *(f"+{score:.2f}" for score in scores[1:])], padding=3)
    # Wrapped rather than shortened, since rivals often differ in their last weight only.
    labels = [textwrap.fill(name, 26, max_lines=4, placeholder=" …") for name in names]
    axes.set_yticks(range(len(names)), labels, fontsize=8)
    axes.get_yticklabels()[0].set(color=_ORBIT, fontweight="bold")
    axes.set(ylim=(max(len(names), 4) - 0.5, -0.5), xlim=(0, 1.3 * max(scores) or 1))
    axes.set_xlabel("behind the best" + (", in nats per point" if transitive else ""))
