"""Finding the orbit that a point cloud lies on."""

from torchlie.detection.api import detect, detect_batch
from torchlie.detection.judge.rivals import Candidate
from torchlie.detection.result.collection import Fits
from torchlie.detection.result.fit import Fit

__all__ = ["Candidate", "Fit", "Fits", "detect", "detect_batch"]
