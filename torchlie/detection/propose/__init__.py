"""The ways to find candidate orbits, and angles along a loop: one file for each."""

from torchlie.detection.propose.algebras import ByFrames
from torchlie.detection.propose.base import Proposer
from torchlie.detection.propose.torus import ByPhases
from torchlie.detection.propose.unions import Unions
from torchlie.detection.request.options import Options

_KINDS: tuple[type[Proposer], ...] = (ByPhases, ByFrames, Unions)
# Every denominator up to the bound is tried, and float32 tells no finer fractions apart.
LARGEST_WEIGHT = 4096


def proposers(options: Options) -> list[Proposer]:
    """Those that serve each of the groups, simplest group first."""
    if (options.max_weight or 0) > LARGEST_WEIGHT:
        raise ValueError(
            f"Expected max_weight to be at most {LARGEST_WEIGHT}, got {options.max_weight}: "
            "that search is too large to finish."
        )
    found = [way for g in options.groups for kind in _KINDS if (way := kind(g, options)).serves()]
    dim, largest = options.dim, max(way.limits[0] for way in found)
    if dim and dim > largest:
        raise ValueError(
            f"The search for {options.asked} is limited to {largest} dimensions, "
            f"got dim={dim}. Pass a smaller dim to keep only the leading components."
        )
    if dim and not any(way.spans(dim) for way in found):
        raise ValueError(
            f"No orbit of {options.asked} spans dim={dim} dimensions: a torus T^d needs an even "
            "number of at least 2d, and SU(2) a sum of its irreps (3, 4, 5, 7, 8, ...)."
        )
    return found
