"""Point sets."""

from torch import Tensor

from torchlie.auditing.spaces.base import Space
from torchlie.transforms.base import Element


class PointSpace(Space):
    """Point sets (B, N, 2), which turn about the origin."""

    def apply(self, inputs: Tensor, element: Element) -> Tensor:
        return inputs @ element.matrix(inputs.shape[-1]).to(inputs).T
