"""Counts the kernels that a call would launch on a GPU, and the times that the host would wait.

The "meta" device stands in for the GPU. Inside `count`, its tensors carry real values.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
aten = torch.ops.aten
# Their result is a number on the host, has a shape that depends on values, or is checked there.
_WAITING = {
    *(aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten._unique2),
    *(aten.bincount, aten._linalg_check_errors, aten.linalg_lstsq, aten.linalg_eig),
}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = values.shape, values.stride(), values.storage_offset()
        remote = cls._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=DEVICE)
        remote.held = values
        return remote

    @classmethod
    def __torch_dispatch__(cls, *call):
        raise RuntimeError("A tensor of the pretended device was used outside `count`.")

    def tolist(self):
        return self.cpu().tolist()


class Counter(TorchDispatchMode):
    launches = waits = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        given = any(isinstance(value, Remote) for value in tree_leaves((args, kwargs)))
        stays = kwargs.get("device") == DEVICE or (given and kwargs.get("device") is None)
        if not (given or stays):
            return op(*args, **kwargs)
        if "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        plain, options = tree_map(lambda x: x.held if isinstance(x, Remote) else x, (args, kwargs))
        result = op(*plain, **options)
        indexed = op.overloadpacket in (aten.index, aten.index_put, aten.index_put_)
        masked = indexed and any(isinstance(i, Remote) and i.dtype == torch.bool for i in args[1])
        self.launches += not op.is_view
        self.waits += masked or not stays or op.overloadpacket in _WAITING
        if result is plain[0]:  # in place
            return args[0]
        wrapped = tree_map(lambda x: Remote(x) if isinstance(x, torch.Tensor) else x, result)
        return wrapped if stays else result


def count(call):
    """The launches and waits of `call()`, which moves its input with `.to(DEVICE)`."""
    with Counter() as counter:
        call()
    return counter.launches, counter.waits
