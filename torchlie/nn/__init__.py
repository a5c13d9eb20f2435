"""The steps of LieDetect, and losses to train with, as torch modules."""

from torchlie.nn.algebra import ClosestAlgebra
from torchlie.nn.detect import Detect
from torchlie.nn.equivariance_loss import EquivarianceLoss
from torchlie.nn.orbit_loss import OrbitLoss
from torchlie.nn.steps import LiePCA, Orthonormalize

__all__ = ["ClosestAlgebra", "Detect", "EquivarianceLoss", "LiePCA", "OrbitLoss", "Orthonormalize"]
