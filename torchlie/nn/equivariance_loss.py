"""Training a network toward equivariance."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchlie._settings import cpu_by_default
from torchlie.auditing.domains import open_domain
from torchlie.auditing.judge.domain import Domain
from torchlie.models.batches import InputBatch, as_batch
from torchlie.models.modules import Layers, lasting
from torchlie.models.preserve import eager, preserved_modes, without_gradients
from torchlie.nn.equivariance_terms import fixed_sites, layer_terms
from torchlie.symmetry.domains import ActionLike, Setup
from torchlie.symmetry.groups.elements import Element
from torchlie.symmetry.groups.planar import GRID_MIRRORS, Turn, read_angles
from torchlie.symmetry.statement import SymmetryLike, read_statement


class EquivarianceLoss(nn.Module):
    """The audit's relative error, squared and averaged over layers, as a loss from 0 to 4.

    Add it to the task's loss. Shrinking features, or drowning them in a constant, does not lower
    it, and constant features score 4. The model runs without dropout, and its running statistics
    stay as they are.

    Args:
        layers: Names, globs or types. "" is the model's own output. By default every layer.
        group: A `Symmetry` or a group. Each call draws an element, with torch's global generator.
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
        group: SymmetryLike = "SO(2)",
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
        parsed, *types = read_statement(group, input_types, output_types, step, angles)
        if parsed is None:
            raise ValueError("Expected a group, got None.")
        self.group, self.angles = parsed, None if angles is None else read_angles(angles)
        self.group.elements(self.angles, [])  # raises if the group takes no angles
        # In plain objects, so that a module among them does not join this one's state dict.
        self._setup = Setup(parsed, types[0], types[1], forward, action)
        self._layers, self._invariant = [lasting(layers)], [lasting(invariant)]
        self._memory: dict[Any, Any] = {}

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
            return self._by_layer(model, _read_batch(images, self._setup.input_types))

    def _by_layer(self, model: Any, batch: InputBatch) -> dict[str, Tensor]:
        setup = self._setup.settled(model, batch)
        model = setup.module(model, batch)
        with eager(), preserved_modes(model):
            learning_norms = _stop_randomness(model)
            with without_gradients():
                domain = open_domain(model, batch, setup, self._layers[0], training=True)
                domain.prepare_loss(self._memory)
            fixed = fixed_sites(domain.subject.network, self._invariant[0])
            for norm in learning_norms:
                _use_batch_statistics(norm)
            return layer_terms(domain, batch, self._elements(domain), fixed)

    def _elements(self, domain: Domain) -> list[Element]:
        inputs = domain.subject.space.inputs
        elements: list[Element] = [*map(Turn, self.angles or ())] or [self.group.draw(inputs.frame)]
        # Checked whatever was drawn, so that the first step fails rather than a later one.
        mirrors = self.group.members(GRID_MIRRORS) if self.angles is None else []
        for element in mirrors + elements:
            if not inputs.is_defined(element):
                raise ValueError(
                    f"Expected a group that acts on these inputs, but {element} does not. A custom "
                    "`action` has no mirrors, and vector inputs follow only their declared group."
                )
        return elements

    def extra_repr(self) -> str:
        turns = f"group={self.group}" if self.angles is None else f"angles={self.angles}"
        return f"layers={self._layers[0]!r}, {turns}"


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
