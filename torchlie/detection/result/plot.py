"""The picture of a fit."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchlie._figures import new_figure
from torchlie.detection.judge.rivals import Candidate
from torchlie.detection.result.geometry import Geometry
from torchlie.detection.result.series import SeriesGeometry

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchlie.detection.result.fit import Fit

_POINTS, _ORBIT, _OUTLIERS, _PLAIN = "#1f2933", "#d9467f", "#e08a00", "#7b8794"
# More points than this would hide the orbit.
_SHOWN = 400
_BARS = 16
# An orbit whose third direction spreads less than this part of its first is drawn in the plane.
_FLAT = 0.03


def plot_fit(fit: "Fit", geometry: Geometry, headline: str) -> "Figure":
    # Not through pyplot, which would keep every figure alive and may need a screen.
    four_panels = fit.harmonics and not isinstance(geometry, SeriesGeometry)
    figure = new_figure((16 if four_panels else 13, 4.6))
    figure.suptitle(textwrap.fill(headline, 130), fontsize=11, parse_math=False)
    if isinstance(geometry, SeriesGeometry):
        grid = figure.add_gridspec(1, 3, width_ratios=(4, 4, 4.5), wspace=0.05)
        _series(figure, grid, fit, geometry)
        _harmonics(figure.add_subplot(grid[2]), fit)
        return figure
    widths = (5, 3.5, 3, 3)[: 4 if fit.harmonics else 3]
    grid = figure.add_gridspec(1, len(widths), width_ratios=widths, wspace=0.08)
    flat = geometry.width == 2 or (geometry.width > 3 and geometry.dim == 2)
    axes = figure.add_subplot(grid[0], projection=None if flat else "3d")
    _cloud(axes, geometry, fit.verdict != "none")
    _spectrum(figure.add_subplot(grid[1]), fit.spectrum.cpu(), geometry)
    winner = f"{fit.group} {fit.representation}"
    _runners_up(figure.add_subplot(grid[2]), winner, fit.candidates, geometry.transitive)
    if fit.harmonics:
        _harmonics(figure.add_subplot(grid[3]), fit)
    return figure


def _loop(geometry: Geometry) -> Tensor:
    return geometry.move(torch.linspace(0, math.tau, 2000)[:, None], geometry.orbit.base[0])


def _series(figure: "Figure", grid: Any, fit: "Fit", geometry: SeriesGeometry) -> None:
    """The points in the orbit's own leading directions, and in the plane of its first harmonic."""
    is_loop = geometry.group.dimension == 1
    drawn = _loop(geometry) if is_loop else geometry.draw(2000, seed=0)
    drawn, sample, loadings = (
        t.cpu().double() for t in (drawn, geometry.sample, geometry.loadings)
    )
    sized = drawn.square().mean(0).sqrt()[:, None] * loadings
    _, spreads, axes = np.linalg.svd(sized.numpy(), full_matrices=False)
    count = 3 if len(spreads) > 2 and spreads[2] > _FLAT * spreads[0] else 2
    plane, frequency = 0, []
    if not geometry.group.spin:
        plane = int(sized.square().sum(1).unflatten(0, (-1, 2)).sum(1).argmax())
        frequency = [row[plane] for row in geometry.blocks[1]]
    colours, meaning = _colours(fit, geometry.sample_elements.cpu(), frequency)
    size = min(60, max(6, 3000 / len(sample)))

    # In many dimensions there is a plane in which any cloud goes round in any order.
    chance = "The closest attempt: chance can look like this"
    named = f"harmonic {frequency[0] if is_loop else tuple(frequency)}"
    first = chance if fit.verdict == "none" else "The orbit's leading directions"
    second = f"The plane of {named}" if frequency else "Its first two axes"
    leading = loadings @ torch.from_numpy(axes[:count].T)
    own = torch.eye(geometry.dim, dtype=torch.float64)[:, 2 * plane : 2 * plane + 2]
    for place, (title, view) in enumerate([(first, leading), (second, own)]):
        projection = "3d" if view.shape[1] == 3 else None
        panel: Any = figure.add_subplot(grid[place], projection=projection)
        if is_loop:
            panel.plot(*(drawn @ view).T, color=_PLAIN, linewidth=0.8)
        elif not place:
            panel.scatter(*(drawn @ view).T, s=2, color=_PLAIN, alpha=0.3, linewidths=0)
        rim = {"edgecolors": _POINTS, "linewidths": size / 120}
        dots = panel.scatter(*(sample @ view).T, s=size, zorder=3, **colours, **rim)
        panel.set_aspect("equal", adjustable="datalim")
        panel.locator_params(nbins=4)
        panel.tick_params(labelsize=8)
        panel.set_title(title, fontsize=10)
    figure.colorbar(dots, cax=panel.inset_axes((1.03, 0, 0.04, 1)), label=meaning)


def _colours(fit: "Fit", elements: Tensor, frequency: list[int]) -> tuple[dict[str, Any], str]:
    """For each point's label or angle; and what they stand for."""
    if not frequency:
        turns = 2 * torch.rad2deg(elements[:, 0].abs().clamp_max(1).acos())
        return {"c": turns, "cmap": "viridis"}, "the label's turn, in degrees"
    angles, whole, meaning = elements[:, 0], 360.0, "angle, in degrees"
    if len(frequency) > 1:
        angles = elements @ elements.new_tensor(frequency)
        meaning = f"phase of harmonic {tuple(frequency)}, in degrees"
    elif isinstance(fit.period, float):
        whole, meaning = fit.period, f"label, modulo {fit.period:.4g}"
    values = (angles / math.tau).remainder(1) * whole
    return {"c": values, "cmap": "hsv", "vmin": 0, "vmax": whole}, meaning


def _harmonics(axes: Any, fit: "Fit") -> None:
    axes.set_title("Harmonics", fontsize=10)
    if not fit.harmonics:
        axes.text(0.5, 0.5, "None is significant.", ha="center", va="center", color=_PLAIN)
        axes.set_axis_off()
        return
    strongest = sorted(fit.harmonics, key=fit.harmonics.__getitem__)[-_BARS:]
    shares = {frequency: fit.harmonics[frequency] for frequency in sorted(strongest)}
    names = [str(frequency).replace(" ", "") for frequency in shares]
    bars = axes.bar(range(len(names)), list(shares.values()), color=_ORBIT, width=0.7)
    values = [f"{100 * share:.2g}" if share < 0.995 else "100" for share in shares.values()]
    axes.bar_label(bars, values, padding=2, fontsize=7)
    axes.set_xticks(range(len(names)), names, fontsize=8, rotation=90 * (len("".join(names)) > 36))
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    middle, reach = (len(names) - 1) / 2, max(len(names), 5) / 2 + 0.2
    axes.set(xlim=(middle - reach, middle + reach), ylabel="share of the variance")
    left_out = (
        f", the {_BARS} strongest of {len(fit.harmonics)}" if len(fit.harmonics) > _BARS else ""
    )
    axes.set_xlabel(("degree" if fit.group == "SO(3)" else "frequency") + left_out)


def _cloud(axes: Any, geometry: Geometry, believed: bool) -> None:
    as_given = geometry.width <= 3

    def shown(points: Tensor) -> Tensor:
        # Whitened principal axes are arbitrary, and show most orbits as a ball. The
        # representation's own first axes show a curve on a cylinder, or a sphere.
        return (geometry.from_canonical(points) if as_given else points[:, :3]).cpu().T

    is_loop = geometry.group.dimension == 1 and geometry.transitive
    if is_loop:
        colour = _PLAIN if believed else _ORBIT
        axes.plot(*shown(_loop(geometry)), color=colour, linewidth=1.2, label="closest orbit")
    else:
        label = "closest orbit" if geometry.transitive else "the points' orbits"
        drawn = shown(geometry.draw(4000, seed=0))
        axes.scatter(*drawn, s=12, color=_ORBIT, alpha=0.3, linewidths=0, label=label)
    marked = geometry.sample_outliers
    inliers, outliers = geometry.sample[~marked], geometry.sample[marked][:_SHOWN]
    label = "points" if len(inliers) <= _SHOWN else f"{_SHOWN} of the points"
    inliers, colours = inliers[:_SHOWN], dict[str, Any](s=5, color=_POINTS)
    if is_loop and believed:
        angles = geometry.group.log(geometry.locate(geometry.from_canonical(inliers)))[:, 0].cpu()
        colours = {"s": 10, "c": angles, "cmap": "hsv", "vmin": 0, "vmax": math.tau, "zorder": 3}
        label += ", coloured by angle"
    axes.scatter(*shown(inliers), label=label, **colours)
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
