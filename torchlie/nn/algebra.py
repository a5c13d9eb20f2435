"""Step 3 of the paper as a trainable module."""

from typing import Any

import torch
from torch import Tensor, nn

from torchlie._geoopt import geoopt
from torchlie._settings import own_settings
from torchlie.detection.propose.frames import cost_form, orthonormal_generators, random_frames
from torchlie.detection.request.options import check_objective, whole_number
from torchlie.groups import Action, parse_group
from torchlie.liepca.operator import skew_basis


class ClosestAlgebra(nn.Module):
    """The paper's cost of one representation, turned by a trainable `frame` on O(n).

    Call it on Λ (..., n², n²), as `LiePCA` gives it, and train it with a Riemannian optimiser such
    as geoopt.optim.RiemannianAdam.

    Args:
        group: its name, as for `detect`.
        representation: in the form of `Fit.representation`.
        starts: hold this many independent frames, of alternating sign: train on the sum of their
            costs and keep the lowest. No step changes the sign of a frame's determinant, and the
            minimum may need either sign.
        objective: "full" for step 3, or "bottom" for step 3′.
        seed: for the first frames. By default they follow the global random state.

    Returns:
        The cost (...), or (..., starts) with `starts`. For step 3 it is Σ‖Λ(Aᵢ)‖² over an
        orthonormal basis of the turned algebra.

    Example:
        >>> import geoopt, torch, torchlie
        >>> t = torch.linspace(0, 6.25, 200)
        >>> points = torch.stack([t.cos(), t.sin(), (2 * t).cos(), (2 * t).sin()], 1)
        >>> operator = torchlie.nn.LiePCA(neighbors=2)(points)
        >>> algebra = torchlie.nn.ClosestAlgebra("SO(2)", (1, 2), starts=4, seed=0)
        >>> optimizer = geoopt.optim.RiemannianAdam(algebra.parameters(), lr=0.2)
        >>> for _ in range(100):
        ...     optimizer.zero_grad()
        ...     algebra(operator).sum().backward()
        ...     _ = optimizer.step()
        >>> bool(algebra(operator).min() < 1e-4), algebra.generators.shape
        (True, torch.Size([4, 1, 4, 4]))
    """

    _version = 1  # of the state dict, which torch stores in its metadata

    def __init__(
        self,
        group: str,
        representation: Any,
        starts: int | None = None,
        objective: str = "full",
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.group, self.representation = parse_group(group), representation
        self.objective = check_objective(objective)
        exact = torch.empty(0, dtype=torch.float64, device="cpu")
        canonical = Action.named(self.group, representation, exact).generators[0]
        if torch.linalg.matrix_rank(canonical.flatten(1)) < len(canonical):
            raise ValueError(
                f"Expected a representation in which all of {self.group.name} acts, "
                f"got {representation!r}."
            )
        # Not a buffer: `.float()` would round it, and `.double()` could not undo that.
        self._canonical = orthonormal_generators(canonical)
        count = 1 if starts is None else whole_number("starts", starts, 1)
        seed = int(torch.randint(2**31, (), device="cpu")) if seed is None else seed
        frames = random_frames(count, canonical.shape[-1], seed, torch.empty(0))
        self.frame = geoopt.ManifoldParameter(
            frames[0] if starts is None else frames, manifold=geoopt.Stiefel(canonical=False)
        )

    @property
    def generators(self) -> Tensor:
        """An orthonormal basis (d, n, n) of the turned algebra, or (starts, d, n, n)."""
        frame = self.frame.unsqueeze(-3)
        return frame @ self._canonical.to(frame.dtype).to(frame.device) @ frame.mT

    def forward(self, operator: Tensor) -> Tensor:
        size = self.frame.shape[-1]
        if operator.shape[-2:] != (size * size, size * size):
            raise ValueError(
                f"Expected Λ of shape (..., {size * size}, {size * size}) for a representation in "
                f"{size} dimensions, got shape {tuple(operator.shape)}."
            )
        with own_settings(operator.device):
            dtype = torch.promote_types(operator.dtype, self.frame.dtype)
            operator = operator.to(torch.promote_types(dtype, torch.float32))
            form = cost_form(operator, self.objective, self.group.dimension)
            basis = skew_basis(size, operator).flatten(1)
            vectors = self.generators.to(operator.dtype).flatten(-2) @ basis.T
            if self.frame.ndim == 3:
                form = form.unsqueeze(-3)
            return ((vectors @ form) * vectors).sum((-2, -1))

    def extra_repr(self) -> str:
        return f"{self.group.name}, {self.representation}, objective={self.objective!r}"
