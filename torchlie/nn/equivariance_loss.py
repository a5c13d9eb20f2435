"""Training a network toward equivariance."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchlie._settings import cpu_by_default
from torchlie.auditing.spaces.arguments import ActionLike, Arguments
from torchlie.auditing.spaces.kinds import takes_rows
from torchlie.auditing.trace.subject import Wiring
from torchlie.models.batches import InputBatch, as_batch
from torchlie.models.modules import Layers, lasting
from torchlie.models.preserve import eager, preserved_modes, without_gradients
from torchlie.nn.equivariance_rows import RowTerms
from torchlie.nn.equivariance_shifts import ShiftTerms, Surveys
from torchlie.nn.equivariance_terms import Terms
from torchlie.symmetry.groups import parse_transforms
from torchlie.symmetry.groups.elements import Element, Frame
from torchlie.symmetry.groups.planar import GRID_MIRRORS, Turn, read_angles
from torchlie.symmetry.groups.shifts import Shifts, with_step

# Inputs for the two passes that find the layers' layouts and borders.
_SCOUTS = 2


class EquivarianceLoss(nn.Module):
    """The audit's relative error, squared and averaged over layers, as a loss from 0 to 4.

    Add it to the task's loss. Shrinking features, or drowning them in a constant, does not lower
    it, and constant features score 4. The model runs without dropout, and its running statistics
    stay as they are.

    Args:
        layers: Names, globs or types. "" is the model's own output. By default every layer.
        group: Each call draws one of its elements, with torch's global generator.
        angles: Rotations to use in every call instead: degrees, or a number of equal steps.
        step: With "shifts", draw 1 to 4 times so many pixels, and not 1 to 4.
        invariant: Those of `layers` whose channels must stay as they are, such as class scores.
            In the others they may mix, as declared or by the orthogonal matrix that fits best.
        forward: How to call the model, as for `torchlie.audit`.
        action: How a rotation acts on the inputs, as for `torchlie.audit`.
        input_types: What each input is, as for `torchlie.audit`.
        output_types: How the output must move, as for `torchlie.audit`.

    Example:
        Pooling follows the quarter turns, and an ordinary convolution has to learn them.

        >>> import torch
        >>> from torch import nn
        >>> from torchlie.nn import EquivarianceLoss
        >>> _ = torch.manual_seed(0)
        >>> model = nn.Sequential(nn.AvgPool2d(3, 1), nn.Conv2d(1, 2, 3))
        >>> images = torch.randn(8, 1, 12, 12)
        >>> equivariance = EquivarianceLoss(["0", "1"], "C4", angles=4)
        >>> {name: bool(term < 1e-6) for name, term in equivariance.by_layer(model, images).items()}
        {'0': True, '1': False}
        >>> equivariance(model, images).backward()
        >>> model[1].weight.grad.shape
        torch.Size([2, 1, 3, 3])
    """

    def __init__(
        self,
        layers: Layers = None,
        group: str = "SO(2)",
        *,
        angles: int | Iterable[float] | None = None,
        step: int | None = None,
        invariant: Layers = None,
        forward: Callable[..., Any] | None = None,
        action: ActionLike = None,
        input_types: Any = None,
        output_types: Any = None,
    ) -> None:
        super().__init__()
        self.group = parse_transforms(with_step(group, step, angles))
        self.angles = None if angles is None else read_angles(angles)
        self.group.elements(self.angles, [])  # raises if the group takes no angles
        # In plain objects, so that a module among them does not join this one's state dict.
        self._wiring = Wiring(lasting(layers), forward, action, input_types, output_types)
        self._invariant = [lasting(invariant)]
        self._surveys: Surveys = {}

    def forward(self, model: nn.Module | Callable[..., Any], images: Any) -> Tensor:
        """The loss on one batch.

        Args:
            model: A module, or any callable.
            images: At least 2 inputs: a tensor, a batch of graphs, or a loader's tuple or dict.

        Returns:
            The mean of the layers' terms, as a scalar with gradients.
        """
        return torch.stack(list(self.by_layer(model, images).values())).mean()

    @torch.compiler.disable  # hooks come and go, which a compiled training step cannot follow
    def by_layer(self, model: nn.Module | Callable[..., Any], images: Any) -> dict[str, Tensor]:
        """Each layer's term, to log or to weigh.

        Args:
            model: A module, or any callable.
            images: At least 2 inputs: a tensor, a batch of graphs, or a loader's tuple or dict.

        Returns:
            A scalar with gradients for each layer, by its name.
        """
        with cpu_by_default():
            return self._by_layer(model, _read_batch(images, self._wiring.input_types))

    def _by_layer(self, model: Any, batch: InputBatch) -> dict[str, Tensor]:
        wiring = self._wiring.settled(self.group, model, batch)
        # In a part of a batch, the numbers of graphs, nodes and edges too easily coincide.
        has_rows = takes_rows(batch, wiring.types(batch), self.group)
        scouts = batch if has_rows else batch.take(slice(_SCOUTS))
        model = wiring.module(model, scouts)
        with eager(), preserved_modes(model):
            learning_norms = _stop_randomness(model)
            with without_gradients():
                terms = self._terms(model, scouts, wiring, has_rows)
            for norm in learning_norms:
                _use_batch_statistics(norm)
            return terms.errors(batch, self._elements(terms.subject.arguments))

    def _terms(self, model: nn.Module, scouts: InputBatch, wiring: Wiring, has_rows: bool) -> Terms:
        if isinstance(self.group, Shifts):
            return ShiftTerms(model, scouts, wiring, self._invariant[0], self._surveys)
        return (RowTerms if has_rows else Terms)(model, scouts, wiring, self._invariant[0])

    def _elements(self, arguments: Arguments) -> list[Element]:
        elements: list[Element] = [*map(Turn, self.angles or ())] or [self.group.draw(Frame())]
        # Checked whatever was drawn, so that the first step fails rather than a later one.
        mirrors = self.group.members(GRID_MIRRORS) if self.angles is None else []
        for element in mirrors + elements:
            if not arguments.is_defined(element):
                raise ValueError(
                    f"Expected a group that acts on these inputs, but {element} does not. A custom "
                    "`action` has no mirrors, and vector inputs follow only their declared group."
                )
        return elements

    def extra_repr(self) -> str:
        turns = f"group={self.group}" if self.angles is None else f"angles={self.angles}"
        return f"layers={self._wiring.layers!r}, {turns}"


def _read_batch(images: Any, types: Any) -> InputBatch:
    batch = as_batch(images, types)
    if len(batch) < 2:
        raise ValueError(
            f"Expected at least 2 inputs, got {len(batch)}: the error is relative to how much the "
            "features differ between inputs. Pass drop_last=True to the DataLoader."
        )
    return batch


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
