"""Sparse adjacency matrices, which are kept as lists of edges until the model is called."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlie.models.graphs import key_of
from torchlie.models.pytrees import map_tensors


@dataclass(frozen=True)
class Adjacency:
    """The matrix has a row for each target and a column for each source, as `adj_t` does."""

    edge_index: Tensor
    edge_weight: Tensor
    sparse_size: Tensor
    layout: torch.layout

    def matrix(self) -> Tensor:
        size = (*self.sparse_size.tolist()[::-1], *self.edge_weight.shape[1:])
        whole = torch.sparse_coo_tensor(
            self.edge_index.flip(0), self.edge_weight, size, check_invariants=True
        )
        return whole.coalesce().to_sparse(layout=self.layout)


def with_edge_lists(item: Any) -> Any:
    """The item with an `Adjacency` for each such matrix."""

    def change(path: str, tensor: Tensor) -> Any:
        is_named = key_of(path).startswith(("adj", "edge_index", "(")) or key_of(path).isdigit()
        if tensor.layout == torch.strided or tensor.sparse_dim() != 2 or not is_named:
            return tensor
        whole, size = tensor.to_sparse_coo().coalesce(), torch.tensor(tensor.shape[1::-1])
        return Adjacency(whole.indices().flip(0), whole.values(), size, tensor.layout)

    return map_tensors(item, change)


def with_matrices(item: Any) -> Any:
    """The item as the model takes it."""
    return map_tensors(item, lambda _, one: one.matrix(), leaves=lambda x: type(x) is Adjacency)
