"""A kernel estimate of how a cloud is distributed along its orbit."""

import math
from typing import Any

import torch
from torch import Tensor

from torchlie._settings import own_settings
from torchlie.analysis.inputs import geometry_of, positive, read_cloud
from torchlie.detection import Fit

# The kernel's mean over the orbit is taken on this many evenly spread elements. It is good to a few
# per cent while the kernel covers `_RESOLVED` of them.
_QUADRATURE = 1 << 17
_RESOLVED = 128
# From wider than the orbit, whose radius is 1, down to the narrowest that is resolved.
_BANDWIDTHS = [4 * 2 ** (-step / 3) for step in range(36)]
# Points held out in turn: all, unless that makes more than `_PAIRS` pairs; and at least this many.
_HELD_OUT = 512
_PAIRS = 1 << 23
# Points closer than this are copies of one, which must not vouch for each other.
_SAME = 1e-3
_DIAMETER = 2.0
_CHUNK = 1 << 18
# Terms this far below the largest add nothing, and their exponentials would underflow slowly.
_NEGLIGIBLE = -60.0


class OrbitDensity:
    """The density of a cloud along a detected orbit, relative to its uniform measure.

    The kernel is Gaussian in the distance between projections in normalised space. It needs no
    coordinates, and has the same mass at every point of the orbit.

    Args:
        orbit: The result of `detect`.
        points: (N, D), the cloud whose density is wanted.
        bandwidth: The kernel's standard deviation. By default the one that gives held-out points
            the highest likelihood.

    Example:
        >>> import torch, torchlie
        >>> t = torch.linspace(0, 2 * torch.pi, 201)[:-1]
        >>> circle = torch.stack([t.cos(), t.sin()], 1)
        >>> fit = torchlie.detect(circle, "SO(2)")
        >>> density = torchlie.analysis.OrbitDensity(fit, circle[:100])  # the upper half
        >>> round(density.log_prob([0.0, 1.0]).exp().item())  # twice as dense as uniform
        2
    """

    def __init__(self, orbit: Fit, points: Any, bandwidth: float | None = None) -> None:
        self._geometry = geometry = geometry_of(orbit, "Density estimation")
        cloud, base = read_cloud(geometry, points), geometry.orbit.base[0]
        with own_settings(cloud.device):
            self._centres = self._feet(cloud)
            elements = geometry.group.spread(_QUADRATURE, base).split(_QUADRATURE // 16)
            squares = torch.cat([(geometry.move(g, base) - base).square().sum(1) for g in elements])
            least = math.log(_RESOLVED / _QUADRATURE)
            masses = {width: float(_log_mean_kernel(squares, width)) for width in _BANDWIDTHS}
            masses = {width: mass for width, mass in masses.items() if mass >= least}
            self.bandwidth = (
                self._likeliest(masses) if bandwidth is None else positive("bandwidth", bandwidth)
            )
            self._log_mass = float(_log_mean_kernel(squares, self.bandwidth))
        if self._log_mass < least:
            raise ValueError(
                f"bandwidth={bandwidth} is too narrow to normalise on this orbit. "
                f"Use {1.01 * min(masses):.3g} or more, or leave it out."
            )

    def log_prob(self, points: Any) -> Tensor:
        """Evaluate the estimate.

        Args:
            points: (..., D).

        Returns:
            The log density (...) at their projections. For uniform data it is 0 everywhere.
        """
        cloud = self._geometry.read(points, self._geometry.width)
        if not cloud.numel():
            return self._centres.new_zeros(cloud.shape[:-1])
        with own_settings(cloud.device):
            feet = self._feet(cloud.reshape(-1, cloud.shape[-1]))
            logs = [
                _log_mean_kernel(torch.cdist(part, self._centres).square(), self.bandwidth)
                for part in feet.split(max(1, _CHUNK // len(self._centres)))
            ]
        return torch.cat(logs).reshape(cloud.shape[:-1]) - self._log_mass

    def _feet(self, cloud: Tensor) -> Tensor:
        return self._geometry.move(self._geometry.locate(cloud), self._geometry.orbit.base[0])

    def _likeliest(self, log_masses: dict[float, float]) -> float:
        count = len(self._centres)
        held_out = self._centres[:: max(1, count // max(_PAIRS // count, _HELD_OUT))]
        scores = dict.fromkeys(log_masses, 0.0)
        for part in held_out.split(max(1, _CHUNK // len(self._centres))):
            distances = torch.cdist(part, self._centres)
            squares = distances.square().masked_fill(distances < _SAME, _DIAMETER**2)
            for width, mass in log_masses.items():
                scores[width] += float((_log_mean_kernel(squares, width) - mass).sum())
        return max(scores, key=scores.__getitem__)


def _log_mean_kernel(squares: Tensor, width: float) -> Tensor:
    least = squares.amin(-1, keepdim=True)
    terms = ((least - squares) / (2 * width**2)).clamp_min(_NEGLIGIBLE).exp()
    return terms.mean(-1).log() - least[..., 0] / (2 * width**2)
