"""Checks on what users pass to the analyses."""

import math
import warnings
from numbers import Real
from typing import Any

from torch import Tensor

from torchlie.detection import Fit
from torchlie.detection.result.geometry import Geometry


def geometry_of(fit: Fit, one_orbit_for: str | None) -> Geometry:
    """The fit's geometry. `one_orbit_for` names an analysis that a union of orbits cannot serve."""
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected the result of torchlie.detect, got a {type(fit).__name__}.")
    geometry = fit._fitted
    if one_orbit_for and not fit.transitive:
        raise ValueError(
            f"{one_orbit_for} needs one orbit, and this fit is a union of them (transitive=False)."
        )
    if fit.verdict == "none":
        warnings.warn(
            f"The fit's verdict is 'none', so what is built on it may be wrong: {fit.reason}.",
            stacklevel=3,
        )
    return geometry


def read_cloud(geometry: Geometry, points: Any) -> Tensor:
    cloud = geometry.read(points, geometry.width)
    if cloud.ndim != 2 or len(cloud) < 2:
        raise ValueError(
            f"Expected points of shape (N, {geometry.width}) with N at least 2, "
            f"got {tuple(cloud.shape)}."
        )
    return cloud


def positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"Expected {name} to be a positive number, got {value!r}.")
    return float(value)
