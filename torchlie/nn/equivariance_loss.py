"""Training a network toward equivariance."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchlie.auditing.spaces.base import ActionLike, Space
from torchlie.auditing.spaces.trials import read_angles
from torchlie.models.batches import InputBatch, as_batch
from torchlie.models.modules import Layers, unwrap
from torchlie.models.preserve import eager, preserved_modes
from torchlie.nn.equivariance_terms import Choices, Plan
from torchlie.transforms.planar import Element, PlanarGroup, tidy

# Inputs for the two passes that find the layers' layouts and borders.
_SCOUTS = 2


class EquivarianceLoss(nn.Module):
    """The audit's relative error, squared and averaged over layers, as a loss from 0 to 4.

        equivariance = EquivarianceLoss(["block3", "head"], "SO(2)")
        loss = cross_entropy(model(images), labels) + equivariance(model, images)

    Shrinking features, or drowning them in a constant, does not lower it, and constant features
    score 4. The model runs without dropout, and its running statistics stay as they are.

    Args:
        layers: Names, globs or types. "" is the model's own output. By default every layer.
        group: Each call draws one of its elements, with torch's global generator.
        angles: Rotations to use in every call instead: degrees, or a number of equal steps.
        invariant: Those of `layers` whose channels must stay as they are, such as class scores.
            In the others they may mix, as declared or by the orthogonal matrix that fits best.
        forward, action: As for `torchlie.audit`.
    """

    def __init__(
        self,
        layers: Layers = None,
        group: str = "SO(2)",
        *,
        angles: int | Iterable[float] | None = None,
        invariant: Layers = None,
        forward: Callable[..., Any] | None = None,
        action: ActionLike = None,
    ) -> None:
        super().__init__()
        self.group = PlanarGroup.parse(group)
        self.angles = None if angles is None else [angle for angle in read_angles(angles) if angle]
        # In a plain object, so that a module among them does not join this one's state dict.
        self._choices = Choices(lasting(layers), lasting(invariant), forward, action)

    def forward(self, model: nn.Module, images: Any) -> Tensor:
        """The loss on one batch: a tensor (B, C, H, W), or a loader's tuple or dict."""
        return torch.stack(list(self.by_layer(model, images).values())).mean()

    @torch.compiler.disable  # hooks come and go, which a compiled training step cannot follow
    def by_layer(self, model: nn.Module, images: Any) -> dict[str, Tensor]:
        """Each layer's term, to log or to weigh."""
        model, batch = unwrap(model), _read_batch(images)
        with eager(), preserved_modes(model):
            learning_norms = _stop_randomness(model)
            with _without_gradients():
                plan = Plan(model, batch.take(slice(_SCOUTS)), self._choices)
            for norm in learning_norms:
                _use_batch_statistics(norm)
            return plan.errors(batch, self._elements(plan.action))

    def _elements(self, action: Space) -> list[Element]:
        elements = [_draw(self.group)] if self.angles is None else list(map(Element, self.angles))
        # Checked whatever was drawn, so that the first step fails rather than a later one.
        mirrors = [Element(90, mirror=True)] * (self.group.mirrors and self.angles is None)
        for element in mirrors + elements:
            if not action.is_defined(element):
                raise ValueError(
                    f"Expected a group that acts on these inputs, but {element} does not. A custom "
                    "`action` has no mirrors, and vector inputs follow only their declared group."
                )
        return elements

    def extra_repr(self) -> str:
        turns = f"group={self.group}" if self.angles is None else f"angles={self.angles}"
        return f"layers={self._choices.layers!r}, {turns}"


def lasting(layers: Layers) -> Layers:
    """`layers` in a form that can be read more than once."""
    return list(layers) if isinstance(layers, Iterator) else layers


def _read_batch(images: Any) -> InputBatch:
    batch = as_batch(images)
    if len(batch) < 2:
        raise ValueError(
            f"Expected at least 2 inputs, got {len(batch)}: the error is relative to how much the "
            "features differ between inputs. Pass drop_last=True to the DataLoader."
        )
    # `as_batch` detaches, and the images may come from a module that is being trained.
    return replace(batch, inputs=images) if isinstance(images, Tensor) else batch


def _draw(group: PlanarGroup) -> Element:
    """A random element other than the identity."""
    if group.order == 0:
        angle, flip, kind = torch.rand(3, device="cpu").tolist()
        # Only elements on the grid reach fine detail and the border, so they get half the draws.
        if kind < 0.5:
            return _draw(PlanarGroup(4, group.mirrors))
        mirror = group.mirrors and flip < 0.5
        return Element(tidy(360 * angle, 180 if mirror else 360), mirror)
    index = int(torch.randint(1, group.order * (1 + group.mirrors), (), device="cpu"))
    if index < group.order:
        return Element(tidy(360 * index / group.order))
    return Element(tidy(90 + 180 * index / group.order, 180), mirror=True)


def _stop_randomness(model: nn.Module) -> list[nn.Module]:
    """Set evaluation flags, and return the batch norms that were learning.

    Not `eval()`, which may rewrite weights. Steerable convolutions build their filters only while
    they train, and cuDNN's recurrent layers have a backward pass only then.
    """
    norms = []
    for module in model.modules():
        if module.training and any("BatchNorm" in base.__name__ for base in type(module).__mro__):
            norms.append(module)
        if not (hasattr(module, "expand_parameters") or isinstance(module, nn.RNNBase)):
            module.training = False
    return norms


def _use_batch_statistics(norm: nn.Module) -> None:
    """With running ones, the gradient would push on means and scales that the next step undoes."""
    norm.training = True
    for name, buffer in list(norm.named_buffers(recurse=False)):
        setattr(norm, name, buffer.clone())


@contextmanager
def _without_gradients() -> Iterator[None]:
    # Autocast would keep the weights that it cast without a graph, and starve the backward pass.
    caching = torch.is_autocast_cache_enabled()
    torch.set_autocast_cache_enabled(False)
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        torch.set_autocast_cache_enabled(caching)
